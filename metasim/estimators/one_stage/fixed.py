"""One regression over all participants, without random effects."""

from collections.abc import Collection
from functools import cached_property
from typing import Annotated, ClassVar, Literal

from metasim.data.rows import Rows
from metasim.estimators.base import Estimator
from metasim.estimators.needs import Needs
from metasim.formula.design import Blueprint
from metasim.formula.variables import column_variable
from metasim.inference.fit import Fit
from metasim.models.regression_fit import conflicts_of_test
from metasim.models.specification import Regression
from metasim.models.stratified import regression_fit, regression_quantities
from metasim.options import Neutral


class OneStage(Regression, Estimator):
    method: ClassVar[str] = "one_stage"

    test: Literal["wald", "lr", "score"] = "wald"
    robust: Annotated[bool, Neutral(False)] = False
    cluster: str | None = None

    @property
    def is_robust(self) -> bool:
        return super().is_robust or self.robust or bool(self.cluster)

    @cached_property
    def blueprint(self) -> Blueprint:
        return super().blueprint._replace(cluster=column_variable(self.cluster) if self.cluster else None)

    @property
    def named_columns(self) -> dict[str, list[str]]:
        return super().named_columns | ({"cluster": [self.cluster]} if self.cluster else {})

    def conflicts(self) -> list[tuple[str, str]]:
        random = [("formula", "one_stage takes no random terms; use method: mixed")] if self.formula.random else []
        return super().conflicts() + conflicts_of_test(self, self.test) + random

    @cached_property
    def needs(self) -> Needs:
        return Needs.of_regression(self)

    def quantities(self, data: Rows) -> Collection[str]:
        return regression_quantities(self, data)

    def estimate(self, data: Rows) -> Fit:
        return regression_fit(self, data, "residual" if self.has_scale else "normal", self.test)
