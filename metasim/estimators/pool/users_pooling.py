"""A user's function as a pooling method: `function(y, v, **options)`, for many meta-analyses at once.

Its arrays have a row for each meta-analysis and a column for each study. So a stack is given to it in groups of data
sets that have equally many usable studies.
"""

import copy
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from metasim.data.effects import Effects
from metasim.errors import FitError, InputError, listing, unknown
from metasim.estimators.plugin_answers import impossibilities
from metasim.estimators.pool.adjust.base import failures_where
from metasim.estimators.pool.method import PoolingMethod, Settings
from metasim.formula.aliasing import Weights
from metasim.inference.estimate import FIGURES, Estimate
from metasim.inference.fit import Fit
from metasim.numerics.status import BAD_VARIANCE, CONVERGED, TOO_FEW, failures_of
from metasim.plugins.base import NOT_RETURNED, PluginFunction, failing_the_fit, guarded, keywords_of
from metasim.plugins.r_files import RFunction

Figures = dict[str, np.ndarray]  # by name, each with an entry for every data set

_TAU2 = "tau2"
_ANSWERS = (*FIGURES, _TAU2)
_FORM = 'a dict such as {"estimate": b, "se": s}, with an entry in each array for every row of y'
_ROUNDING = 1e-9  # as a share of a figure, or of the estimates' size
_CHECKED_ROWS = (slice(-1, None), slice(0, None, 4))  # the last alone, and every fourth
_warned_of: set[str] = set()  # the functions, in this process


def _figures_of(result: object, n_sets: int) -> Figures:
    if isinstance(result, tuple):
        result = dict(zip(FIGURES, result, strict=False))
    if not isinstance(result, Mapping) or "estimate" not in result:
        raise FitError("error", f"the function must return {_FORM}")
    figures = {}
    for name, values in result.items():
        if name not in _ANSWERS:
            raise FitError("error", unknown("figure", name, _ANSWERS))
        if values is None:
            continue
        numbers = np.asarray(values, float)
        if numbers.size != 1 and numbers.shape not in ((n_sets,), (n_sets, 1)):
            raise FitError("error", f"the {name} has the shape {numbers.shape}; return {_FORM}")
        figures[name] = np.broadcast_to(numbers.ravel(), n_sets)
    return figures


class _UsersFit(Fit):
    def __init__(self, names: tuple[str, ...], figures: Figures, n_studies: np.ndarray) -> None:
        self._given = given = Estimate(**{name: values for name, values in figures.items() if name != _TAU2})  # type: ignore[arg-type]
        variances = np.broadcast_to(np.square(given.se), len(n_studies))
        statistics = {"n_studies": n_studies} | ({_TAU2: figures[_TAU2]} if _TAU2 in figures else {})
        singular = figures[_TAU2] <= 0 if _TAU2 in figures else False
        super().__init__(names, [given.estimate], [[variances]], df=given.df, singular=singular, statistics=statistics)
        failures = failures_where(~np.isfinite(given.estimate), "the function returned no finite estimate")
        for fault, is_present in impossibilities(given).items():
            failures |= failures_where(is_present, f"the function returned impossible figures, with {fault}", "error")
        self.failures = failures

    def tested(self, weights: Weights, constant: float) -> Estimate:
        is_the_mean = list(weights.values()) == [1] and not constant
        return self._given if is_the_mean else super().tested(weights, constant)

    def statistic(self, name: str) -> Estimate:
        if name == _TAU2 and name not in self.statistic_names():
            raise FitError("not_estimable", f"{NOT_RETURNED} {name}")
        return super().statistic(name)


@dataclass(frozen=True, eq=False)
class UsersPooling:
    function: Callable[..., object]
    options: Mapping[str, object]

    def __repr__(self) -> str:
        """This stands for it in a fingerprint."""
        return f"{self.function!r}{dict(sorted(self.options.items()))!r}"

    def check(self) -> None:
        """Raise InputError unless the function takes y, v and these options."""
        if isinstance(self.function, RFunction):
            raise InputError("a pooling function must be in Python; one in R can be an estimator's 'method'")
        function = self.function.load() if isinstance(self.function, PluginFunction) else self.function
        try:
            conflicts = keywords_of(function, skipped=2).conflicts(self.options)
        except InputError as error:
            raise InputError(f"{error}: the estimates and their variances") from None
        if conflicts:
            raise InputError("; ".join(cause for _, cause in conflicts))

    @cached_property
    def method(self) -> PoolingMethod:
        return PoolingMethod(self._pool, statistics=(_TAU2, "n_studies"), intervals=())

    def _call(self, y: np.ndarray, v: np.ndarray) -> Figures:
        with failing_the_fit(self.function), np.errstate(all="ignore"):
            return _figures_of(self.function(y.copy(), v.copy(), **copy.deepcopy(self.options)), len(y))

    def _checked_call(self, y: np.ndarray, v: np.ndarray) -> Figures:
        """Some of the data sets are pooled again in other company. A function that mixes the rows, as by a sum without
        its axis, fails that check for a batch, and a run then gives it the data sets one by one."""
        figures, differing = self._call(y, v), {}
        least_difference = _ROUNDING * np.abs(y).max()
        for rows in _CHECKED_ROWS if len(y) > 1 else _CHECKED_ROWS[:1]:
            again = self._call(y[rows], v[rows])
            for name, values in figures.items():
                if not np.allclose(values[rows], again.get(name, np.nan), _ROUNDING, least_difference, equal_nan=True):
                    differing[name] = True
        if not differing:
            return figures
        if len(y) == 1:
            raise FitError("error", "two calls on the same studies differ; one that draws numbers must be a 'method'")
        cause = f"a row's {listing(differing)} from the pooling function depends on the other rows"
        if repr(self) not in _warned_of:
            _warned_of.add(repr(self))
            print(f"Note: {cause}, so it gets one at a time, which is slow. Is axis=1 missing?", file=sys.stderr)
        raise FitError("error", cause)

    def _figures(self, y: np.ndarray, v: np.ndarray, sizes: np.ndarray, is_wanted: np.ndarray) -> Figures:
        """Return the figures of the data sets that lie end to end in y and v; NaN for those that are not wanted."""
        starts, figures = np.cumsum(sizes) - sizes, {"estimate": np.full(len(sizes), np.nan)}
        for at, size in enumerate(np.unique(sizes[is_wanted])):
            data_sets = np.flatnonzero(is_wanted & (sizes == size))
            studies = starts[data_sets, None] + np.arange(size)
            of_group = self._checked_call(y[studies], v[studies])
            if at and of_group.keys() != figures.keys():
                raise FitError("error", "the function returns other figures for other numbers of studies")
            for name, values in of_group.items():
                figures.setdefault(name, np.full(len(sizes), np.nan))[data_sets] = values
        return figures

    def _pool(self, effects: Effects, settings: Settings) -> Fit:
        usable = effects.where(effects.is_usable[0])
        (y,), (v,), sizes = usable.estimates, usable.variances, usable.n_offered
        status = np.where(sizes > 0, CONVERGED, TOO_FEW)
        status[usable.total(~((v > 0) & np.isfinite(v))) > 0] = BAD_VARIANCE
        figures = guarded(self._figures, y, v, sizes, status == CONVERGED)
        fit = _UsersFit(effects.moderator_names, figures, sizes.astype(float))
        fit.left_out = (effects.n_offered - sizes).astype(float)
        fit.failures = {**fit.failures, **failures_of(status)}
        return fit
