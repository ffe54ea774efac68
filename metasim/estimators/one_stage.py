"""One regression over all participants, without random effects."""

from collections.abc import Collection
from typing import Literal

from metasim.estimators.fit import Fit
from metasim.estimators.regression.inference import conflicts_of_test
from metasim.estimators.regression.options import Regression
from metasim.estimators.regression.stratified import regression_fit, regression_quantities
from metasim.generate.dataset import Dataset


class OneStage(Regression):
    test: Literal["wald", "lr", "score"] = "wald"

    def conflicts(self) -> list[tuple[str, str]]:
        random = [("formula", "one_stage takes no random terms; use method: mixed")] if self.formula.random else []
        return super().conflicts() + conflicts_of_test(self, self.test) + random

    def quantities(self, data: Dataset) -> Collection[str]:
        return regression_quantities(self, data, self.test)

    def estimate(self, data: Dataset) -> Fit:
        return regression_fit(self, data, "residual" if self.has_scale else "normal", self.test)
