"""A fit in each study, then a meta-analysis of the estimates.

The chain is: a fit in each study, or an effect size of its arms; then pooling, term by term.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

from metasim.data.rows import Batch, Rows
from metasim.errors import listing
from metasim.estimators.base import Estimator
from metasim.estimators.needs import Needs
from metasim.estimators.pool.dependent.options import DependentPooling
from metasim.estimators.pool.term_by_term import TermByTermFit, quantities_of
from metasim.estimators.summarise.measured import MeasuredStage
from metasim.estimators.summarise.study_fits import StudyFits, StudyModerators
from metasim.estimators.summarise.study_moderators import moderators_of
from metasim.formula.option import ModeratorsAndRandomTerms
from metasim.formula.plan import Formula, parse_formula
from metasim.inference.fit import Fit

_NO_MODERATORS = parse_formula("0 ~ 1")


class TwoStage(MeasuredStage, DependentPooling, Estimator):
    method: ClassVar[str] = "two_stage"

    moderators: ModeratorsAndRandomTerms | None = None

    @property
    def pooled_formula(self) -> Formula | None:
        return self.moderators or (_NO_MODERATORS if self.cluster else None)

    def conflicts(self) -> list[tuple[str, str]]:
        conflicts = super().conflicts() + self.pooling_conflicts(self.moderators, "moderators")
        in_formula = {variable.label for variable in self.formula.predictors}
        if self.moderators and (twice := [v.label for v in self.moderators.predictors if v.label in in_formula]):
            conflicts.append(("moderators", f"{listing(twice)} cannot be both a moderator and a term of the formula"))
        return conflicts

    @cached_property
    def needs(self) -> Needs:
        needs = replace(
            self.first_stage_needs,
            batches=not self.bootstrap,
            random_numbers=bool(self.bootstrap),
            user_pooling=self.has_users_pooling,
        )
        if (formula := self.pooled_formula) is None:
            return replace(needs, frequencies=None) if self.measure else needs
        columns = {"moderators": formula.columns, "cluster": [self.cluster] if self.cluster else []}
        formulas = (*needs.formulas, formula)
        return replace(needs, columns={**(needs.columns or {}), **columns}, formulas=formulas, frequencies=None)

    def _moderators(self, data: Rows, labels: Sequence[str]) -> StudyModerators | None:
        formula, cluster = self.pooled_formula, self.cluster_variable(data, self.study)
        return moderators_of(formula, data, self.study, labels, cluster) if formula else None

    def quantities(self, data: Rows) -> Collection[str]:
        return quantities_of(self.coefficient_names(data), self, self._moderators(data, ()))

    def _with_moderators(self, data: Rows) -> StudyFits:
        fits = self.study_fits(data)
        moderators = self._moderators(data, fits.labels)
        if moderators is None and not self.bootstrap:
            return fits
        return replace(fits, moderators=moderators, seed=self.bootstrap_seed(data))

    def estimate(self, data: Rows) -> Fit:
        return TermByTermFit(self._with_moderators(data), self, needs_all=self.on_failed_study == "fail")

    def estimate_batch(self, batch: Batch) -> Fit | None:
        data_sets = [self._with_moderators(data) for data in batch.data_sets]
        if len({fits.moderators.all_names for fits in data_sets if fits.moderators}) > 1:
            return None
        return TermByTermFit(data_sets, self, needs_all=self.on_failed_study == "fail")
