"""Multilevel models: one regression over all participants, with random effects."""

from collections.abc import Collection
from functools import cached_property
from typing import ClassVar, Literal

from pydantic import PositiveFloat

from metasim.data.rows import Rows
from metasim.estimators.base import Estimator
from metasim.estimators.needs import Needs
from metasim.inference.fit import Fit
from metasim.models.regression_fit import conflicts_of_test
from metasim.models.specification import MixedRegression
from metasim.models.stratified import regression_fit, regression_quantities


class Mixed(MixedRegression, Estimator):
    method: ClassVar[str] = "mixed"

    df: Literal["normal", "containment", "satterthwaite", "kenward_roger"] | PositiveFloat = "normal"
    test: Literal["wald", "lr", "score"] = "wald"

    def conflicts(self) -> list[tuple[str, str]]:
        conflicts = super().conflicts() + conflicts_of_test(self, self.test)
        if self.ar1_within and self.df in ("satterthwaite", "kenward_roger"):
            conflicts.append(("df", f"{self.df} is not available with AR(1) residuals; use containment"))
        if not self.formula.random and not self.ar1_within:
            conflicts.append(
                ("formula", "mixed needs a random term such as (1 | study); without one use method: one_stage")
            )
        if self.df in ("satterthwaite", "kenward_roger") and self.fitter.integrates:
            remedy = "df: containment" if self.formula.is_survival else "fit: pql, or df: containment"
            conflicts.append(("df", f"{self.df} needs a linear model; use {remedy}"))
        if self.df == "kenward_roger" and not (self.is_restricted or self.fitter.integrates):
            conflicts.append(("df", "kenward_roger needs a restricted fit"))
        return conflicts

    @cached_property
    def needs(self) -> Needs:
        return Needs.of_regression(self)

    def quantities(self, data: Rows) -> Collection[str]:
        return regression_quantities(self, data)

    def estimate(self, data: Rows) -> Fit:
        return regression_fit(self, data, self.df, self.test)
