"""The consistency model of a network: one effect for each treatment, and one tau2."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import special

from metasim.data.effects import Effects
from metasim.errors import FitError, listing
from metasim.estimators.network.comparisons import NO_ARM, Comparisons, StudyArms, comparisons_of
from metasim.estimators.network.inconsistency import Inconsistency, inconsistency_of
from metasim.estimators.network.treatments import Treatments
from metasim.estimators.pool.inverse_variance import InverseVarianceFit
from metasim.estimators.pool.method import Settings
from metasim.estimators.pool.tau2 import Tau2Rule
from metasim.expressions.scope import owners
from metasim.formula.aliasing import Weights
from metasim.inference.estimate import Estimate, Numbers
from metasim.inference.fit import Fit, Moments
from metasim.inference.terms import Linear

_OF_POOLING = ("tau2", "tau", "q", "q_p_value", "i2")
_OF_INCONSISTENCY = ("inconsistency_q", "inconsistency_df", "inconsistency")
STATISTICS = (*_OF_POOLING, "n_studies", *_OF_INCONSISTENCY)

_NEGLIGIBLE = 1e-9  # as a share of a contrast's weights
_TREATMENTS_NAMED = 5
_NO_TAU2 = "tau2 needs a loop of treatments, or two studies of one comparison; use pooling: fixed"
_NO_LOOP = "inconsistency has no test, as no two designs of study give evidence on the same contrast"
_NO_REPEATS = "inconsistency cannot be told from heterogeneity, as no two studies have the same treatments"


def _pieces(comparisons: Comparisons, n_treatments: int, n_sets: int) -> np.ndarray:
    """Return, for each [treatment, data set], the first treatment that a chain of studies links it with."""
    comparison, arm = np.nonzero(comparisons.treatments[:, 1:] != NO_ARM)
    data_sets = comparisons.data_sets[comparison]
    ends = [comparisons.treatments[comparison, place] * n_sets + data_sets for place in (0, arm + 1)]
    pieces = np.arange(n_treatments).repeat(n_sets)
    for _ in range(n_treatments):  # each pass carries a piece's first treatment at least one study further
        first, second = pieces[ends[0]], pieces[ends[1]]
        if (first == second).all():
            break
        np.minimum.at(pieces, ends[0], second)
        np.minimum.at(pieces, ends[1], first)
    return pieces.reshape(n_treatments, n_sets)


class NetworkFit(Fit):
    """Of one data set, or of a stack. Within each piece of a network, the effects are against its first treatment.

    A data set of a stack that has no answer for a term becomes `irregular`, so that a fit of its own says why.
    """

    def __init__(self, arms: StudyArms, treatments: Treatments, rule: Tau2Rule, is_stack: bool) -> None:
        self._treatments, self._rule, self._is_stack = treatments, rule, is_stack
        comparisons = comparisons_of(arms)
        if comparisons is None:
            example = "".join(f" (study {arms.labels[at]}: {reason})" for at, reason in list(arms.reasons.items())[:1])
            raise FitError("not_estimable", f"no study compares two treatments{example}")
        self._comparisons = comparisons
        n_treatments, n_sets = len(treatments.levels), len(arms.bounds) - 1
        self._pieces = _pieces(comparisons, n_treatments, n_sets)
        is_first = self._pieces == np.arange(n_treatments)[:, None]  # of its piece

        has_column = ~is_first[comparisons.treatments, comparisons.data_sets[:, None]]
        moderators = comparisons.moderators(np.where(has_column, comparisons.treatments - 1, -1), n_treatments - 1)
        names = tuple(treatments.coefficient_names)
        self._effects = Effects(
            comparisons.estimates[None], comparisons.variances[None], comparisons.bounds(n_sets), moderators, names
        )
        self._pooled = pooled = InverseVarianceFit(rule, self._effects, Settings())
        n_effects = (~is_first).sum(axis=0)
        self._refuse((self._effects.n_offered == n_effects) & rule.is_random_effects, lambda: _NO_TAU2)
        if pooled.failures and not is_stack:
            raise pooled.failures[0]
        self.irregular |= set(pooled.failures)

        def where(is_kept: np.ndarray, otherwise: float) -> tuple[np.ndarray, np.ndarray]:
            covariance = np.where(is_kept & is_kept[:, None], pooled.covariance, otherwise)
            return self._plain(np.where(is_kept, pooled.estimates, otherwise)), self._plain(covariance)

        is_linked_with_reference = self._pieces[1:] == 0
        super().__init__(names, *where(is_linked_with_reference, np.nan), singular=self._plain(pooled.singular))
        self._within_pieces = Fit(names, *where(~is_first[1:], 0.0))
        is_used = np.bincount(comparisons.studies, minlength=len(arms.treatments)) > 0
        self._n_studies = np.bincount(owners(arms.bounds), is_used, n_sets)
        self.left_out = self._plain(np.diff(arms.bounds) - self._n_studies)
        if not is_stack:
            self.notes += [*arms.notes, *_notes_on_studies(arms, is_used)]

    def _plain(self, values: Numbers) -> Numbers:
        """Return the values of one data set without their axis over the stack."""
        return values if self._is_stack or not np.ndim(values) else np.take(values, 0, axis=-1)

    def _refuse(self, has_no_answer: Numbers, message: Callable[[], str]) -> None:
        if self._is_stack:
            self.irregular |= set(np.flatnonzero(has_no_answer).tolist())
        elif has_no_answer[0]:
            raise FitError("not_estimable", message())

    def _why_unlinked(self, unbalanced: list[int]) -> str:
        """Return why a contrast between these pieces of one data set has no estimate."""
        labels, pieces = np.array(self._treatments.labels), self._pieces[:, 0]
        members = [labels[pieces == piece] for piece in unbalanced]
        if absent := [piece[0] for piece in members if len(piece) == 1]:
            return f"no study compares {listing(absent, _TREATMENTS_NAMED)} with another treatment"
        first, second, *_ = (listing(piece, _TREATMENTS_NAMED) for piece in members)
        return f"the network is in pieces: no study links {first} with {second}"

    def _require_linked(self, weights: Weights) -> None:
        """A contrast has an estimate if its weights, with the reference's, sum to 0 in each piece."""
        if unknown := [name for name in weights if name not in self._index]:
            raise FitError("not_estimable", f"there is no estimate of {unknown[0]}")
        data_sets, sums = np.arange(self._pieces.shape[1]), np.zeros(self._pieces.shape)
        for name, weight in weights.items():
            sums[self._pieces[self._index[name] + 1], data_sets] += weight
            sums[0] -= weight
        is_unbalanced = np.abs(sums) > _NEGLIGIBLE * sum(map(np.abs, weights.values()))
        self._refuse(is_unbalanced.any(axis=0), lambda: self._why_unlinked(np.flatnonzero(is_unbalanced).tolist()))

    def moments(self, weights: Weights) -> Moments:
        self._require_linked(weights)
        return self._within_pieces.moments(weights)

    def joint_statistic(self, hypotheses: Sequence[Linear]) -> Numbers:
        for hypothesis in hypotheses:
            self._require_linked(hypothesis.weights)
        return self._within_pieces.joint_statistic(hypotheses)

    @cached_property
    def _inconsistency(self) -> Inconsistency:
        effects = self._effects
        consistent = effects.regressions
        return inconsistency_of(self._comparisons, consistent, self._rule)

    def _of_inconsistency(self, name: str) -> Estimate:
        q, df = self._inconsistency
        self._refuse(df < 1, lambda: _NO_LOOP)
        self._refuse(np.isnan(q), lambda: _NO_REPEATS)
        p_value = special.chdtrc(df, q)
        return {
            "inconsistency_q": Estimate(q, df=df, p_value=p_value),
            "inconsistency_df": Estimate(df),
            "inconsistency": Estimate.of_test(p_value, df),
        }[name]

    def statistic_names(self) -> list[str]:
        return list(STATISTICS)

    def statistic(self, name: str) -> Estimate:
        if name in _OF_POOLING:
            self._pooled.level = self.level
            estimate = self._pooled.statistic(name)
        elif name in _OF_INCONSISTENCY:
            estimate = self._of_inconsistency(name)
        elif name == "n_studies":
            estimate = Estimate(self._n_studies)
        else:
            return super().statistic(name)
        return Estimate(*map(self._plain, estimate))


def _notes_on_studies(arms: StudyArms, is_used: np.ndarray) -> list[str]:
    """Return notes on the studies of one data set that were left out, and on those that lost an arm."""
    notes = []
    if left_out := np.flatnonzero(~is_used).tolist():
        first = left_out[0]
        has_arms = (arms.treatments[first] != NO_ARM).sum() > 1
        reason = "a contrast has a variance of 0" if has_arms else arms.reasons.get(first, "it has no second arm")
        notes.append(f"{len(left_out)} of {len(is_used)} studies were left out (study {arms.labels[first]}: {reason})")
    if narrowed := [at for at in arms.reasons if is_used[at]]:
        example = f"study {arms.labels[narrowed[0]]}: {arms.reasons[narrowed[0]]}"
        notes.append(f"{len(narrowed)} of {len(is_used)} studies lost an arm, and give the others ({example})")
    return notes
