"""The options of pooling that need the studies' own columns, so that `aggregate` and `two_stage` have them."""

from pydantic import Field

from metasim import limits
from metasim.data.effects import Effects
from metasim.data.rows import Rows, is_named_like_studies
from metasim.errors import InputError, listing
from metasim.estimators.pool.adjust.options import ADJUSTMENTS
from metasim.estimators.pool.dependent.correlated_effects import USUAL_CORRELATION
from metasim.estimators.pool.dependent.likelihood import DEPENDENT_METHODS
from metasim.estimators.pool.method import PoolingMethod, Settings
from metasim.estimators.pool.pooling import Pooling
from metasim.estimators.repeat.wild_bootstrap import WildBootstrapFit
from metasim.formula.plan import Formula
from metasim.formula.variables import Variable, column_variable
from metasim.inference.fit import Fit

_LARGEST_SEED = 2**63


class DependentPooling(Pooling):
    cluster: str | None = None
    correlation: float | None = Field(None, gt=-1, le=1)
    bootstrap: int | None = Field(None, ge=19, le=limits.BOOTSTRAP_DRAWS)

    @property
    def pooled_formula(self) -> Formula | None:
        """The formula that holds the moderators and the random terms."""
        raise NotImplementedError

    @property
    def _has_random_terms(self) -> bool:
        return bool(self.pooled_formula and self.pooled_formula.random)

    @property
    def _has_working_model(self) -> bool:
        """Whether the method brings its own model of the dependence."""
        return "correlation" in self.chosen_method.options

    @property
    def _needs_likelihood(self) -> bool:
        return self._has_random_terms or (bool(self.correlation) and not self._has_working_model)

    @property
    def uses_clusters(self) -> bool:
        return bool(self.correlation) or self.pooling_settings.interval == "robust"

    @property
    def unadjusted_method(self) -> PoolingMethod:
        if self._needs_likelihood and self.pooling_name in DEPENDENT_METHODS:
            return DEPENDENT_METHODS[self.pooling_name]
        return super().unadjusted_method

    @property
    def pooling_settings(self) -> Settings:
        correlation = USUAL_CORRELATION if self.correlation is None and self._has_working_model else self.correlation
        return super().pooling_settings._replace(correlation=correlation)

    def resolved(self) -> dict[str, object]:
        return super().resolved() | {"correlation": self.pooling_settings.correlation}

    def pooling_conflicts(self, moderators: Formula | None = None, option: str = "") -> list[tuple[str, str]]:
        if self._has_random_terms and self.pooling_name not in ("reml", "ml"):
            return [("pooling", "random terms are fitted by reml or ml")]
        if self._needs_likelihood and self.pooling_name not in DEPENDENT_METHODS:
            return [
                ("correlation", f"this needs one of the poolings {listing([*DEPENDENT_METHODS, 'correlated_effects'])}")
            ]
        if self._needs_likelihood and self.interval not in (intervals := self.pooling_method.intervals):
            return [("interval", f"dependent effects take only {listing(intervals)}")]
        if (self._has_random_terms or self.uses_clusters) and not ADJUSTMENTS[self.adjust].takes_clusters:
            return [("adjust", f"{self.adjust} is for independent studies, without clusters or random terms")]
        conflicts = super().pooling_conflicts(moderators, option)
        if self.bootstrap and self.adjust != "none":
            conflicts.append(("bootstrap", "this takes no 'adjust'; for PET, make the standard error a moderator"))
        if self.bootstrap and self.pooling_settings.interval != "robust":
            conflicts.append(("bootstrap", "the wild bootstrap tests with the robust variance; add interval: robust"))
        return conflicts

    def cluster_variable(self, data: Rows, study: str | None = None) -> Variable | None:
        """Return the clusters' column; None if they are not needed, or follow from the random terms, or if each effect
        is one. `study` is the column whose groups give one effect each, if the method makes the effects itself."""
        if not self.uses_clusters:
            if self.cluster:
                data.remark(f"cluster: {self.cluster} changes nothing without interval: robust or a correlation")
            return None
        if self.cluster or self._has_random_terms:
            return column_variable(self.cluster) if self.cluster else None
        candidates = [] if study else [data.study] if data.study in data else list(filter(is_named_like_studies, data))
        if candidates:
            data.remark(f"the clusters are the groups of {candidates[0]}; 'cluster' chooses another column")
            return column_variable(candidates[0])
        if self.correlation:
            raise InputError("correlation: this is between the effects of one cluster, so give 'cluster', their column")
        return None

    def bootstrap_seed(self, data: Rows) -> int | None:
        return int(data.rng.integers(_LARGEST_SEED)) if self.bootstrap and data.rng else None

    def pool(self, effects: Effects) -> Fit:
        return WildBootstrapFit(super().pool, effects, self.bootstrap) if self.bootstrap else super().pool(effects)
