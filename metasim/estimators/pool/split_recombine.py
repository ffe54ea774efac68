"""Split a data set, fit each part, and pool the fits as if they were studies (Wang 2016, PhD dissertation, VCU).

The chain is: a split; a fit of each part; then pooling, term by term.
"""

from collections.abc import Collection
from functools import cached_property
from pathlib import Path
from typing import ClassVar, Literal

from pydantic import Field, InstanceOf

from metasim.data.rows import Rows
from metasim.errors import FitError, InputError
from metasim.estimators.base import Estimator
from metasim.estimators.needs import Needs
from metasim.estimators.pool.pair import PAIR, PAIR_STATISTICS, pool_pair
from metasim.estimators.pool.pooling import Pooling, PoolingName
from metasim.estimators.pool.term_by_term import N_FAILED, TermByTermFit, quantities_of
from metasim.estimators.pool.users_pooling import UsersPooling
from metasim.estimators.summarise.large_files import can_be_streamed, fit_parts_of_file
from metasim.estimators.summarise.splitting import at_random, by_cluster, fit_each_part, part_fits
from metasim.estimators.summarise.study_fits import StudyFits, side_by_side
from metasim.inference.fit import Fit
from metasim.inference.terms import Term, parse_term

_BIVARIATE = "bivariate_ml"


class SplitRecombine(Pooling, Estimator):
    method: ClassVar[str] = "split_recombine"
    children: ClassVar[tuple[str, ...]] = ("analysis",)

    analysis: Estimator
    parts: int | None = Field(None, ge=2, le=100_000)
    strata: list[str] = Field(default=[])
    subject: str | None = None
    by: str | None = None
    rule: Literal["dl2", "stevens_taylor", "bivariate_ml"] = "dl2"
    pooling: InstanceOf[UsersPooling] | PoolingName | None = None  # type: ignore[assignment]
    pair: list[str] | None = Field(None, min_length=2, max_length=2)
    semidefinite: bool = True
    on_failed_part: Literal["drop", "fail"] = "drop"

    @property
    def pooling_name(self) -> str:
        return super().pooling_name if self.pooling else self.rule

    @cached_property
    def _pair(self) -> list[Term]:
        return [parse_term(text) for text in self.pair or ()]

    @property
    def _kept_whole(self) -> str | None:
        """The column whose groups a random split keeps together."""
        return self.subject or getattr(self.analysis, "ar1_within", None)

    def resolved(self) -> dict[str, object]:
        of_pooling = {} if self.rule == _BIVARIATE else super().resolved()
        pair = [term.spelled_out for term in self._pair]
        return of_pooling | {"rule": None, "pooling": self.pooling or self.rule, "pair": pair}

    def conflicts(self) -> list[tuple[str, str]]:
        conflicts = []
        if (self.parts is None) == (self.by is None):
            cause = "give either 'parts', a number of random parts, or 'by', the column of clusters"
            conflicts.append(("parts", cause))
        if self.by and (self.strata or self.subject):
            conflicts.append(("by", "'strata' and 'subject' are for a random split"))
        if self.pooling and "rule" in self.model_fields_set:
            return [*conflicts, ("pooling", "give 'rule' or 'pooling', not both")]
        if (self.rule == _BIVARIATE) != (self.pair is not None):
            cause = "bivariate_ml, and no other rule, needs a 'pair' of terms such as [time + time:trt, time]"
            conflicts.append(("pair", cause))
        return conflicts + (self._pair_conflicts() if self.rule == _BIVARIATE else self.pooling_conflicts())

    def _pair_conflicts(self) -> list[tuple[str, str]]:
        given = [option for option in Pooling.model_fields if option in self.model_fields_set]
        conflicts = [(option, "bivariate_ml does not take this") for option in given]
        try:
            if not all(term.linear for term in self._pair):
                conflicts.append(("pair", "each must be a sum of coefficients"))
        except InputError as error:
            conflicts.append(("pair", str(error)))
        return conflicts

    @cached_property
    def needs(self) -> Needs:
        child = self.analysis.needs
        columns = {
            "strata": self.strata,
            "subject": [self.subject] if self.subject else [],
            "by": [self.by] if self.by else [],
        }
        needs = Needs(
            columns,
            random_numbers=True,
            stream=repr((self.parts, self.strata, self._kept_whole)),  # so that rules are compared on the same parts
            user_pooling=self.has_users_pooling,
            large_files=True,
            frequencies=child.frequencies and child.frequencies.also([self.by, *self.strata], self._kept_whole),
        )
        return needs.wrapping(child, "analysis")

    def quantities(self, data: Rows) -> Collection[str] | None:
        names = self.analysis.quantities(data)
        if self.rule == _BIVARIATE:
            return [*PAIR, *PAIR_STATISTICS, N_FAILED]
        return None if names is None else quantities_of(list(names), self)

    @cached_property
    def _key(self) -> str:
        """Equal for the estimators that can share the fits of one split."""
        return repr(("parts", self.parts, self.strata, self.subject, self.by, self.analysis))

    def _part_fits(self, data: Rows) -> StudyFits:
        assert data.rng is not None
        if self.by:
            parts = by_cluster(data, self.by)
        else:
            parts = at_random(data, self.parts or 0, self.strata, self._kept_whole or data.weights_level, data.rng)
        return part_fits(fit_each_part(self.analysis, parts))

    def _recombined(self, fits: StudyFits) -> Fit:
        needs_all = self.on_failed_part == "fail"
        if self.rule != _BIVARIATE:
            return TermByTermFit(fits, self, needs_all)
        fits.require_an_estimate()
        each, notes = [], []
        for term in self._pair:
            linear = term.among(fits.names).linear
            assert linear is not None
            each.append(fits.effects(linear.weights))
            notes += fits.account(each[-1], linear.weights, needs_all)
        fit = pool_pair(side_by_side(each, PAIR), self.semidefinite)
        fit.notes += dict.fromkeys([*fits.notes, *notes])
        return fit

    def estimate(self, data: Rows) -> Fit:
        if not data.n_rows:
            raise FitError("no_data", "there are no participant data")
        return self._recombined(data.shared(self._key, lambda: self._part_fits(data)))

    def estimate_file(self, path: Path, seed: int, jobs: int | None) -> Fit | None:
        key = self.by or self._kept_whole
        if not can_be_streamed(self.needs, key):
            return None
        return self._recombined(fit_parts_of_file(path, self.analysis, self.needs, key, self.parts, seed, jobs))
