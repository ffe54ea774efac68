"""The table of adjustments, and the options that choose one."""

from collections.abc import Callable
from functools import lru_cache, partial
from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, Literal, NamedTuple

import numpy as np

from metasim.data.effects import INTERCEPT, Effects
from metasim.errors import FitError, listing
from metasim.estimators.pool.adjust.asymmetry import begg, egger
from metasim.estimators.pool.adjust.base import Adjust, AdjustedFit, Choices, Pooler
from metasim.estimators.pool.adjust.p_curve import p_curve
from metasim.estimators.pool.adjust.p_uniform import p_uniform
from metasim.estimators.pool.adjust.regressions import peese, pet, pet_peese, waap
from metasim.estimators.pool.adjust.selection import selection, selection_statistics
from metasim.estimators.pool.adjust.trim_and_fill import trim_and_fill
from metasim.estimators.pool.method import PoolingMethod, Settings
from metasim.formula.plan import Formula
from metasim.inference.estimate import Estimate
from metasim.inference.fit import Fit, MetaAnalysis
from metasim.inference.forwarding import ForwardingFit
from metasim.inference.names import ASYMMETRY_TESTS
from metasim.options import Neutral, Options

_DEFAULT_CUTS = (0.025,)
_MOST_CUTS = 20


class Adjustment(NamedTuple):
    fit: Adjust
    statistics: Callable[[Choices], tuple[str, ...]] = lambda choices: ()  # that it adds to the pooling's
    poolings: tuple[str, ...] = ()  # if it stands in for the pooling, and has only its own statistics: those it fits
    regresses: bool = False  # on the standard errors, so that the pooling must take moderators
    takes_moderators: bool = False
    takes_clusters: bool = False  # of dependent effects
    options: tuple[str, ...] = ("side",)


def _unadjusted(effects: Effects, pool: Pooler, choices: Choices) -> Fit:
    return pool(effects)


def _of_significant(choices: Choices) -> tuple[str, ...]:
    return "n_studies", "n_significant"


_REGRESSION = partial(Adjustment, regresses=True, takes_moderators=True, takes_clusters=True)
ADJUSTMENTS = {
    "none": Adjustment(_unadjusted, takes_moderators=True, takes_clusters=True, options=()),
    "trim_and_fill": Adjustment(trim_and_fill, lambda choices: ("n_filled",)),
    "pet": _REGRESSION(pet),
    "peese": _REGRESSION(peese),
    "pet_peese": _REGRESSION(pet_peese, lambda choices: ("uses_peese",)),
    "waap": Adjustment(waap, lambda choices: ("n_adequate",)),
    "selection": Adjustment(
        selection, selection_statistics, ("ml", "fixed"), takes_moderators=True, options=("side", "cuts")
    ),
    "p_uniform": Adjustment(p_uniform, _of_significant, ("fixed",), options=("side", "n")),
    "p_curve": Adjustment(p_curve, _of_significant, ("fixed",), options=("side", "n", "bounds")),
}

if TYPE_CHECKING:
    AdjustmentName = str
else:
    AdjustmentName = Literal[tuple(ADJUSTMENTS)]


class PooledFit(ForwardingFit):
    """A stack's fit, adjusted or not, with the studies that it is of and the tests of their asymmetry."""

    def __init__(self, inner: Fit, effects: Effects, pool: Pooler, tests: tuple[str, ...]) -> None:
        super().__init__(inner)
        self._effects, self._pool, self._tests = effects, pool, tests

    def meta_analysis(self) -> MetaAnalysis:
        return MetaAnalysis(self, self._effects, self.inner.filled if isinstance(self.inner, AdjustedFit) else None)

    def statistic_names(self) -> list[str]:
        return [*super().statistic_names(), *self._tests]

    def statistic(self, name: str) -> Estimate:
        if name not in self._tests:
            return super().statistic(name)
        if name == "begg" and (self._effects.clusters is not None or self._effects.random):
            raise FitError("not_estimable", "Begg's test needs independent studies")
        with np.errstate(all="ignore"):
            return egger(self._effects, self._pool, self.level) if name == "egger" else begg(self._effects)


def _tests_of(method: PoolingMethod) -> tuple[str, ...]:
    return tuple(test for test in ASYMMETRY_TESTS if test != "egger" or method.takes_moderators)


def _pool(method: PoolingMethod, adjust: str, choices: Choices, effects: Effects, settings: Settings) -> Fit:
    pool = Pooler(method, settings)
    with np.errstate(all="ignore"):
        return PooledFit(ADJUSTMENTS[adjust].fit(effects, pool, choices), effects, pool, _tests_of(method))


@lru_cache(maxsize=256)
def _adjusted(method: PoolingMethod, adjust: str, choices: Choices) -> PoolingMethod:
    adjustment = ADJUSTMENTS[adjust]
    inherited = () if adjustment.poolings else method.statistics
    statistics = (*inherited, *adjustment.statistics(choices), *_tests_of(method))
    return method._replace(pool=partial(_pool, method, adjust, choices), statistics=statistics)


class Adjusting(Options):
    """The options of an adjustment for publication bias."""

    adjust: Annotated[AdjustmentName, Neutral("none")] = "none"
    side: Literal["auto", "left", "right"] | None = None
    cuts: list[float] | None = None
    bounds: list[float] | None = None

    @property
    def _side(self) -> str:
        return self.side or ("auto" if self.adjust == "trim_and_fill" else "left")

    @property
    def _cuts(self) -> tuple[float, ...]:
        """A last cut of 1, as R's packages may have it, adds nothing."""
        return _DEFAULT_CUTS if self.cuts is None else tuple(sorted(cut for cut in self.cuts if cut != 1))

    def adjusted(self, method: PoolingMethod, pooling: str) -> PoolingMethod:
        """The pooling method of that name, within the adjustment."""
        low, high = self.bounds if self.bounds and len(self.bounds) == 2 else (-np.inf, np.inf)
        return _adjusted(method, self.adjust, Choices(self._side, self._cuts, (low, high), pooling == "fixed"))

    def resolved(self) -> dict[str, object]:
        meanings = {"side": self._side, "cuts": list(self._cuts)}
        taken = ADJUSTMENTS[self.adjust].options
        return super().resolved() | {option: value for option, value in meanings.items() if option in taken}

    def _conflicts_among_options(self) -> list[tuple[str, str]]:
        conflicts = []
        for option in ("side", "cuts", "bounds", "n"):
            if getattr(self, option, None) is not None and option not in ADJUSTMENTS[self.adjust].options:
                able = [name for name, other in ADJUSTMENTS.items() if option in other.options]
                conflicts.append((option, f"this is for adjust: {listing(able)}"))
        if self.side == "auto" and self.adjust not in ("none", "trim_and_fill"):
            conflicts.append(("side", "only trim_and_fill can tell the side; write left or right"))
        if not 0 < len(self._cuts) <= _MOST_CUTS or not all(a < b for a, b in pairwise([0, *self._cuts, 1])):
            cause = f"give 1 to {_MOST_CUTS} different one-sided p-values between 0 and 1, as in [0.025, 0.5]"
            conflicts.append(("cuts", cause))
        if self.bounds is not None and not (len(self.bounds) == 2 and self.bounds[0] < self.bounds[1]):
            conflicts.append(("bounds", "give the least and the greatest effect, as in [0, 4]"))
        return conflicts

    def adjustment_conflicts(
        self, method: PoolingMethod, pooling: str, interval: str, moderators: Formula | None, option: str
    ) -> list[tuple[str, str]]:
        """`method` is the one named `pooling`, and `option` is the one that holds the moderators."""
        name, adjustment, conflicts = self.adjust, ADJUSTMENTS[self.adjust], self._conflicts_among_options()
        if adjustment.poolings:
            for given in {"pooling", "rule"} & self.model_fields_set:
                if pooling not in (*adjustment.poolings, type(self).model_fields[given].default):
                    cause = (
                        f"{name} has a model of its own; leave this out, or write {' or '.join(adjustment.poolings)}"
                    )
                    conflicts.append((given, cause))
            if interval != "z":
                conflicts.append(("interval", f"{name} has no choice of interval, so leave this out"))
        if adjustment.regresses and not method.takes_moderators:
            conflicts.append(("adjust", f"{name} is a meta-regression, and {pooling} takes no moderators"))
        if name == "trim_and_fill" and self._side == "auto" and not method.takes_moderators:
            conflicts.append(("side", f"{pooling} cannot tell the side, so write left or right"))
        if moderators and moderators.predictors and not adjustment.takes_moderators:
            conflicts.append((option, f"{name} takes no moderators"))
        if moderators and name == "pet_peese" and () not in moderators.fixed:
            conflicts.append((option, f"pet_peese chooses by the {INTERCEPT}, so the formula needs one"))
        return conflicts
