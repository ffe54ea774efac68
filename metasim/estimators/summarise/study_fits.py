"""The fits of the studies, or of the parts of a split. Any contrast of them can be made into effects."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from metasim.data.effects import INTERCEPT, Effects
from metasim.errors import FitError
from metasim.estimators.summarise.dependence import Groupings
from metasim.formula.aliasing import Weights
from metasim.formula.frame import Frame
from metasim.inference.fit import Fit, Moments

_LACKS_MODERATOR = "a moderator or a grouping is missing, or is not among its summaries"


class StudyFit(NamedTuple):
    label: str
    fits: tuple[Fit, ...]  # the first that can estimate a contrast gives it
    reason: str = ""  # for having no estimate, where the fits' own messages would not say it

    def moments(self, weights: Weights) -> Moments | str:
        """The study's estimate of this very contrast, or why it has none."""
        reason = self.reason
        for fit in self.fits:
            try:
                moments = fit.moments(weights)
            except FitError as error:
                reason = reason or error.message
            else:
                if moments.variance > 0:
                    return moments
        return reason or "its variance is unknown, or 0"


@dataclass(frozen=True)
class StackedStudies(Sequence[StudyFit]):
    """Studies that all have every coefficient. A contrast is then taken in all of them at once."""

    labels: Sequence[str]
    fit: Fit  # whose last axis is the studies

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, at: Any) -> Any:
        fit = self.fit
        return StudyFit(self.labels[at], (Fit(fit.names, fit.estimates[:, at], fit.covariance[:, :, at]),))


class StudyModerators(NamedTuple):
    names: tuple[str, ...]
    values: np.ndarray  # [column, study]; NaN where a study lacks one
    frame: Frame
    groupings: Groupings

    @property
    def all_names(self) -> tuple[tuple[str, ...], ...]:
        """Of the fixed columns, and of each random term's. Data sets can be stacked if these are the same."""
        return self.names, *(term.names for term in self.groupings.random)


@dataclass(frozen=True)
class StudyFits:
    names: Sequence[str]  # of the coefficients, whichever studies have them
    studies: Sequence[StudyFit]
    notes: Sequence[str] = ()
    noun: str = "study"
    main: str | None = None  # what `tau2` alone is of; by default the first coefficient after the intercept
    moderators: StudyModerators | None = field(default=None, repr=False)
    seed: int | None = None  # for a bootstrap

    @property
    def main_name(self) -> str:
        return self.main or next((name for name in self.names if name != INTERCEPT), INTERCEPT)

    @property
    def labels(self) -> Sequence[str]:
        return (
            self.studies.labels if isinstance(self.studies, StackedStudies) else [each.label for each in self.studies]
        )

    def require_an_estimate(self) -> None:
        if not any(fit.names for study in self.studies for fit in study.fits):
            first = self.studies[0]
            raise FitError(
                "not_estimable", f"no {self.noun} has an estimate; {self.noun} {first.label}: {first.reason}"
            )

    @cached_property
    def _effects_by_contrast(self) -> dict[tuple[tuple[str, float], ...], Effects]:
        return {}

    def effects(self, weights: Weights) -> Effects:
        """Estimators that share these fits share their effects too."""
        key = tuple(weights.items())
        if key not in self._effects_by_contrast:
            self._effects_by_contrast[key] = self._effects(weights)
        return self._effects_by_contrast[key]

    def _moments(self, weights: Weights) -> tuple[np.ndarray, dict[int, str]]:
        """Return [estimate or variance, study], and why each study that has NaN there has no estimate."""
        if isinstance(self.studies, StackedStudies) and weights and all(name in self.names for name in weights):
            table = np.array(self.studies.fit.moments(weights))
            if table[1].min() > 0:
                return table, {}
        table, reasons = np.full((2, len(self.studies)), np.nan), {}
        for at, study in enumerate(self.studies):
            moments = study.moments(weights)
            if isinstance(moments, str):
                reasons[at] = moments
            else:
                table[:, at] = moments
        return table, reasons

    def _effects(self, weights: Weights) -> Effects:
        count, moderators = len(self.studies), self.moderators
        table, reasons = self._moments(weights)
        if moderators and (lacking := np.flatnonzero(np.isnan(moderators.values).any(axis=0)).tolist()):
            table[:, lacking] = np.nan
            reasons = {at: reasons.get(at, _LACKS_MODERATOR) for at in sorted({*reasons, *lacking})}
        groupings = moderators.groupings if moderators else Groupings()
        return Effects(
            estimates=table[:1],
            variances=table[1:],
            bounds=np.array([0, count]),
            moderators=moderators.values if moderators else np.ones((1, count)),
            moderator_names=moderators.names if moderators else (INTERCEPT,),
            labels=self.labels,
            reasons=reasons,
            clusters=groupings.clusters,
            random=groupings.random,
            seed=self.seed,
        )

    def account(self, effects: Effects, weights: Weights, needs_all: bool) -> list[str]:
        """A note on the studies that the effects lack. Raises FitError if that is all, or any with `needs_all`."""
        if not effects.reasons:
            return []
        at, reason = next(iter(effects.reasons.items()))
        text = (
            f"no estimate of {', '.join(weights)} in {len(effects.reasons)} of {len(self.studies)} "
            f"({self.noun} {effects.labels[at]}: {reason})"
        )
        if needs_all or len(effects.reasons) == len(self.studies):
            raise FitError("not_estimable", text)
        return [text]


def side_by_side(each: Sequence[Effects], contrasts: Sequence[str]) -> Effects:
    """Effects of one contrast each, in one data set, as several contrasts of the same studies, matched by label."""
    labels = list(dict.fromkeys(label for effects in each for label in effects.labels))
    places = {label: at for at, label in enumerate(labels)}
    estimates, variances = np.full((2, len(each), len(labels)), np.nan)
    for row, effects in enumerate(each):
        columns = [places[label] for label in effects.labels]
        estimates[row, columns], variances[row, columns] = effects.estimates[0], effects.variances[0]
    bounds, ones = np.array([0, len(labels)]), np.ones((1, len(labels)))
    return Effects(estimates, variances, bounds, ones, contrasts=tuple(contrasts), labels=labels)
