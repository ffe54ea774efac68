"""The fit of a model with many stratified coefficients, which gives them columns only when one of them is asked for."""

from collections.abc import Callable, Collection
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

from metasim.data.rows import Rows
from metasim.errors import FitError, InputError
from metasim.formula.aliasing import Weights
from metasim.formula.strata import NarrowDesign, without_strata
from metasim.inference.estimate import Estimate
from metasim.inference.fit import Fit, Moments
from metasim.inference.terms import Term
from metasim.models.regression_fit import RegressionFit, quantities
from metasim.models.specification import Regression

if TYPE_CHECKING:
    import pandas as pd


def _narrow_design(options: Regression, data: Rows) -> NarrowDesign | None:
    """Return the design without a column for each stratum, or None if this model or these data need those."""
    if options.is_robust or options.blueprint.subject:
        return None
    narrow = without_strata(options.blueprint, data)
    if narrow:
        options.check(narrow.design)
    return narrow


def regression_quantities(options: Regression, data: Rows) -> Collection[str]:
    """Return the names of the coefficients and statistics that a fit of such data has."""
    data = options.weighted(data)
    if narrow := _narrow_design(options, data):
        return [*narrow.stratified, *quantities(options, narrow.design.layout)]
    return quantities(options, options.design(data).layout)


def regression_fit(options: Regression, data: Rows, df: str | float, test: str) -> Fit:
    """Return the fit of any regression model."""
    data = options.weighted(data)

    def fit_whole() -> Fit:
        return RegressionFit(options, options.design(data), df, test)

    if narrow := _narrow_design(options, data):
        with suppress(FitError):  # such as a common coefficient's separation, whose limit takes all the columns to find
            fit = RegressionFit(options, narrow.design, df, test)
            if fit.names == narrow.design.layout.coefficients:  # or else the order of all the columns decides
                if fit.n_separated:
                    fit.note(
                        f"{fit.n_separated} observations add nothing, as their stratum's own coefficients predict them "
                        "perfectly; a stratum with no events, or only events, is such"
                    )
                return StratifiedFit(fit, narrow.stratified, fit_whole)
    return fit_whole()


class StratifiedFit(Fit):
    def __init__(self, narrow: Fit, stratified: list[str], whole: Callable[[], Fit]) -> None:
        self._narrow, self._stratified, self._fit_whole = narrow, dict.fromkeys(stratified), whole
        self.df, self.singular, self.notes = narrow.df, narrow.singular, narrow.notes

    @cached_property
    def _whole(self) -> Fit:
        return self._fit_whole()

    def __getattr__(self, name: str) -> object:
        """The arrays of all the coefficients are the whole fit's, which is made when one of them is first read."""
        if name not in ("names", "estimates", "covariance", "_index"):
            raise AttributeError(name)
        return getattr(self._whole, name)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {', '.join(self._narrow.names)} and {len(self._stratified)} stratified>"

    def _fit_with(self, names: Collection[str]) -> Fit:
        """Return the narrow fit if it has all these names, or else the whole one."""
        fit = self._narrow if self._stratified.keys().isdisjoint(names) else self._whole
        fit.level = self.level
        return fit

    def score(self, term: Term) -> Estimate:
        spelled = term.among([*self._narrow.names, *self._stratified])
        return self._fit_with([spelled.text, *spelled.names]).score(term)

    def contrast(self, weights: Weights, constant: float = 0.0) -> Estimate:
        return self._fit_with(weights).contrast(weights, constant)

    def moments(self, weights: Weights) -> Moments:
        return self._fit_with(weights).moments(weights)

    def coefficients(self) -> Fit:
        return self._whole.coefficients()

    def statistic_names(self) -> list[str]:
        return self._narrow.statistic_names()

    def statistic(self, name: str) -> Estimate:
        return self._narrow.statistic(name)

    def blups(self) -> "pd.DataFrame":
        return self._narrow.blups()

    def to_dict(self) -> dict[str, Any]:
        try:
            answer = self._fit_with(self._stratified).to_dict()
        except InputError:
            self.note(f"the {len(self._stratified)} stratified coefficients are fitted, but are too many to list")
            answer = self._fit_with(()).to_dict()
        return answer | {"notes": list(dict.fromkeys([*answer["notes"], *self.notes]))}
