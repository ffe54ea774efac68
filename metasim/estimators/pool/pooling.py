"""The table of pooling methods, and the options that choose one. Each works in every method that pools."""

from typing import TYPE_CHECKING, Literal

from pydantic import InstanceOf

from metasim.data.effects import Effects
from metasim.errors import listing
from metasim.estimators.pool.adjust.options import Adjusting
from metasim.estimators.pool.bayes.fit import BAYES
from metasim.estimators.pool.bayes.priors import DEFAULT_PRIOR, TauPriorOption
from metasim.estimators.pool.dependent.correlated_effects import CORRELATED_EFFECTS
from metasim.estimators.pool.inverse_variance import inverse_variance
from metasim.estimators.pool.method import PoolingMethod, Settings
from metasim.estimators.pool.stevens_taylor import STEVENS_TAYLOR
from metasim.estimators.pool.tau2 import TAU2_RULES
from metasim.estimators.pool.users_pooling import UsersPooling
from metasim.formula.plan import Formula
from metasim.inference.fit import Fit

POOLING_METHODS = {
    **{name: inverse_variance(rule) for name, rule in TAU2_RULES.items()},
    "bayes": BAYES,
    "correlated_effects": CORRELATED_EFFECTS,
    "stevens_taylor": STEVENS_TAYLOR,
}

if TYPE_CHECKING:
    PoolingName = str
    IntervalName = str
else:
    PoolingName = Literal[tuple(POOLING_METHODS)]
    IntervalName = Literal[tuple(dict.fromkeys(name for row in POOLING_METHODS.values() for name in row.intervals))]


class Pooling(Adjusting):
    """The step from effects to a fit."""

    pooling: InstanceOf[UsersPooling] | PoolingName = "reml"
    interval: IntervalName = "z"
    truncate: bool = True
    prediction: Literal["t", "as_interval"] = "t"
    tau_prior: TauPriorOption | None = None

    @property
    def has_users_pooling(self) -> bool:
        return isinstance(self.pooling, UsersPooling)

    @property
    def pooling_name(self) -> str:
        return "a pooling function" if isinstance(self.pooling, UsersPooling) else self.pooling

    @property
    def chosen_method(self) -> PoolingMethod:
        return self.pooling.method if isinstance(self.pooling, UsersPooling) else POOLING_METHODS[self.pooling_name]

    @property
    def unadjusted_method(self) -> PoolingMethod:
        return self.chosen_method

    @property
    def pooling_method(self) -> PoolingMethod:
        return self.adjusted(self.unadjusted_method, self.pooling_name)

    @property
    def pooling_settings(self) -> Settings:
        intervals = self.unadjusted_method.intervals
        has_other_default = intervals and self.interval not in intervals and "interval" not in self.model_fields_set
        interval = intervals[0] if has_other_default else self.interval
        return Settings(interval, self.truncate, self.prediction, self.tau_prior or DEFAULT_PRIOR)

    def resolved(self) -> dict[str, object]:
        settings = self.pooling_settings
        prior = settings.tau_prior.spelled_out if "tau_prior" in self.pooling_method.options else None
        return super().resolved() | {"interval": settings.interval, "tau_prior": prior}

    def pooling_conflicts(self, moderators: Formula | None = None, option: str = "") -> list[tuple[str, str]]:
        """`option` is the one that holds the moderators."""
        method, conflicts = self.pooling_method, []
        if not self.truncate and not method.may_be_negative:
            able = [name for name, other in POOLING_METHODS.items() if other.may_be_negative]
            conflicts.append(("truncate", f"only {listing(able)} can give a negative tau2"))
        if self.tau_prior and "tau_prior" not in method.options:
            conflicts.append(("tau_prior", "this is for pooling: bayes"))
        if not method.intervals and self.interval != "z":
            conflicts.append(("interval", f"{self.pooling_name} has an interval of its own, so leave this out"))
        elif method.intervals and self.pooling_settings.interval not in method.intervals:
            able = [name for name, other in POOLING_METHODS.items() if self.interval in other.intervals]
            remedy = f"; {self.interval} needs pooling: {able[0]}" if len(able) == 1 else ""
            conflicts.append(("interval", f"{self.pooling_name} takes only {listing(method.intervals)}{remedy}"))
        if moderators and moderators.predictors and not method.takes_moderators:
            conflicts.append((option, f"{self.pooling_name} takes no moderators"))
        return conflicts + self.adjustment_conflicts(method, self.pooling_name, self.interval, moderators, option)

    def pool(self, effects: Effects) -> Fit:
        """The fit of every data set of the stack."""
        return self.pooling_method.pool(effects, self.pooling_settings)
