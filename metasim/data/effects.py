"""Effects: the studies' estimates and their variances, which is all that a pooling method sees."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from metasim.expressions.scope import owners
from metasim.numerics.pooling import MetaRegressions

INTERCEPT = "Intercept"


class RandomEffects(NamedTuple):
    """One random term, such as (1 + dose | study), whose effects may be correlated."""

    group: str
    names: tuple[str, ...]  # of its effects
    codes: np.ndarray  # [study]: equal within a data set for the studies of one group
    columns: np.ndarray  # [effect, study]

    def at(self, studies: np.ndarray) -> "RandomEffects":
        return self._replace(codes=self.codes[studies], columns=self.columns[:, studies])


@dataclass(frozen=True)
class Effects:
    """The studies of one or more data sets, end to end. One data set is a stack of one.

    A study that has no estimate of a contrast holds NaN there, so that it can be counted and explained.
    """

    estimates: np.ndarray  # [contrast, study]; most methods have one contrast
    variances: np.ndarray  # [contrast, study]
    bounds: np.ndarray  # where each data set's studies start, and the last one's end
    moderators: np.ndarray  # [column, study], with the intercept's column
    moderator_names: tuple[str, ...] = (INTERCEPT,)
    contrasts: tuple[str, ...] = ("",)
    correlations: np.ndarray | None = None  # [pair, study]: of a study's sampling errors, in the order 1-2, 1-3, 2-3
    labels: Sequence[str] = ()  # of the studies, where they have any
    reasons: Mapping[int, str] = field(default_factory=dict)  # why a study has no estimate, where that is known
    t_tests: np.ndarray | None = None  # [t or the size of an arm, study], for the methods that go by p-values
    # Where the estimates are dependent, each is still called a study here.
    clusters: np.ndarray | None = None  # [study]: codes, which are equal within a data set for one cluster
    random: tuple[RandomEffects, ...] = ()
    seed: int | None = None  # for a bootstrap

    @classmethod
    def stacked(cls, data_sets: Sequence["Effects"]) -> "Effects":
        """Data sets of the same contrasts and moderators, as one stack."""
        if len(data_sets) == 1:
            return data_sets[0]
        clusters = [effects.clusters for effects in data_sets if effects.clusters is not None]
        random = [
            terms[0]._replace(
                codes=np.concatenate([term.codes for term in terms]),
                columns=np.concatenate([term.columns for term in terms], axis=1),
            )
            for terms in zip(*(effects.random for effects in data_sets), strict=True)
        ]
        return cls(
            estimates=np.concatenate([effects.estimates for effects in data_sets], axis=1),
            variances=np.concatenate([effects.variances for effects in data_sets], axis=1),
            bounds=np.cumsum([0, *(effects.estimates.shape[1] for effects in data_sets)]),
            moderators=np.concatenate([effects.moderators for effects in data_sets], axis=1),
            moderator_names=data_sets[0].moderator_names,
            contrasts=data_sets[0].contrasts,
            clusters=np.concatenate(clusters) if clusters else None,
            random=tuple(random),
        )

    def at(self, studies: np.ndarray, bounds: np.ndarray) -> "Effects":
        """The studies at these places, as data sets that start at `bounds`. They lose their labels."""
        return replace(
            self,
            estimates=self.estimates[:, studies],
            variances=self.variances[:, studies],
            bounds=bounds,
            moderators=self.moderators[:, studies],
            correlations=None if self.correlations is None else self.correlations[:, studies],
            t_tests=None if self.t_tests is None else self.t_tests[:, studies],
            labels=(),
            reasons={},
            clusters=None if self.clusters is None else self.clusters[studies],
            random=tuple(term.at(studies) for term in self.random),
        )

    def where(self, is_kept: np.ndarray) -> "Effects":
        """The studies that a mask picks. A stack stays a stack of as many data sets."""
        studies = np.flatnonzero(is_kept)
        return self.at(studies, np.searchsorted(studies, self.bounds))

    @property
    def n_sets(self) -> int:
        return len(self.bounds) - 1

    @property
    def data_sets(self) -> np.ndarray:
        """[study]: the data set that it is in."""
        return owners(self.bounds)

    @property
    def n_offered(self) -> np.ndarray:
        """The studies in each data set, with an estimate or without."""
        return self.bounds[1:] - self.bounds[:-1]

    @property
    def is_usable(self) -> np.ndarray:
        """[contrast, study]: where there is an estimate, its variance and every moderator."""
        return ~np.isnan(self.estimates + self.variances + self.moderators.sum(axis=0))

    @cached_property
    def regressions(self) -> MetaRegressions:
        """Those of the first contrast, ready for any weights."""
        return MetaRegressions(self.estimates[0], self.variances[0], self.moderators, self.bounds)

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum over each data set's studies. Of flags, that is how many are set."""
        return np.bincount(self.data_sets, values, self.n_sets)
