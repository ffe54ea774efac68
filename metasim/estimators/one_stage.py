"""One regression over all participants, without random effects."""

from collections.abc import Collection
from typing import Literal

from metasim.estimators.fit import Fit
from metasim.estimators.regression.inference import RegressionFit, conflicts_of_test, quantities
from metasim.estimators.regression.options import Regression
from metasim.generate.dataset import Dataset


class OneStage(Regression):
    test: Literal["wald", "lr", "score"] = "wald"

    def conflicts(self) -> list[tuple[str, str]]:
        random = [("formula", "one_stage takes no random terms; use method: mixed")] if self.formula.random else []
        return super().conflicts() + conflicts_of_test(self, self.test) + random

    def quantities(self, data: Dataset) -> Collection[str]:
        return quantities(self, self.design(data).layout)

    def estimate(self, data: Dataset) -> Fit:
        return RegressionFit(self, self.design(data), "residual" if self.has_scale else "normal", self.test)
