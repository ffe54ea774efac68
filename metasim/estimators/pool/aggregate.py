"""Meta-analysis and meta-regression of the studies' estimates, with one or several from each.

The chain is: an effect size, or the user's own estimates; then pooling.
"""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from typing import Annotated, ClassVar, Literal

import numpy as np

from metasim.data.effects import Effects
from metasim.data.rows import Batch, Rows
from metasim.errors import InputError
from metasim.estimators.base import Estimator
from metasim.estimators.needs import ColumnsByOption, Needs
from metasim.estimators.pool.adjust.significant import t_tests
from metasim.estimators.pool.dependent.options import DependentPooling
from metasim.estimators.pool.single import SingleFit, moderator_aliasing, with_aliasing
from metasim.estimators.summarise.arm_estimates import Correction, EmptyCells
from metasim.estimators.summarise.effect_sizes import EFFECT_SIZES, Impossible, Sizes, effect_size
from metasim.estimators.summarise.study_rows import StudyRows, can_be_stacked, question_name
from metasim.formula.option import Computed, formula_option
from metasim.formula.plan import Formula
from metasim.formula.variables import Variable
from metasim.inference.fit import Fit


class Aggregate(DependentPooling, Estimator):
    method: ClassVar[str] = "aggregate"

    formula: Annotated[Formula, formula_option(*EFFECT_SIZES)]
    variance: Computed | None = None
    se: Computed | None = None
    n: Computed | None = None
    correction: Correction = 0.5
    double_zero: Literal["keep", "drop"] = "keep"

    @property
    def pooled_formula(self) -> Formula:
        return self.formula

    def conflicts(self) -> list[tuple[str, str]]:
        conflicts, measure = self.pooling_conflicts(self.formula, "formula"), self.formula.wrapper
        if self.formula.offsets:
            conflicts.append(("formula", "aggregate takes no offset"))
        if measure and len(self.formula.response) != len(EFFECT_SIZES[measure].arguments):
            conflicts.append(("formula", f"write {measure}({', '.join(EFFECT_SIZES[measure].arguments)})"))
        if measure and (self.variance or self.se):
            conflicts.append(("variance" if self.variance else "se", f"{measure}() brings its own variance"))
        if self.n and measure not in ("", "smd"):
            conflicts.append(("n", f"this is for standardised mean differences; {measure}() has z statistics"))
        if self.variance and self.se:
            conflicts.append(("se", "give 'variance' or 'se', not both"))
        if not (measure or self.variance or self.se):
            cause = "this method needs the option 'variance', the column of sampling variances, or else 'se'"
            conflicts.append(("variance", cause))
        return conflicts

    @cached_property
    def needs(self) -> Needs:
        columns: ColumnsByOption = {
            "formula": self.formula.columns,
            "variance": [self.variance] if self.variance else [],
            "se": [self.se] if self.se else [],
            "cluster": [self.cluster] if self.cluster else [],
            "n": [self.n] if self.n else [],
        }
        return Needs(
            columns,
            (self.formula,),
            random_numbers=bool(self.bootstrap),
            batches=True,
            user_pooling=self.has_users_pooling,
        )

    def _uncertainty(self, data: Rows) -> list[Variable]:
        """The variance or the SE; nothing for an effect size."""
        return [option.variable_among(data) for option in (self.variance, self.se) if option]

    def _arm_size(self, data: Rows) -> list[Variable]:
        return [self.n.variable_among(data)] if self.n else []

    def study_rows(self, data: Rows) -> StudyRows:
        uncertainty = self._uncertainty(data)
        for variable in uncertainty:
            question_name(data, variable, is_se=self.se is not None)
        required = [*uncertainty, *filter(None, [self.cluster_variable(data)])]
        return StudyRows.of(self.formula, data, required, optional=self._arm_size(data))

    def _sizes(self, studies: StudyRows) -> Sizes:
        frame, measure = studies.frame, self.formula.wrapper
        response = [studies.for_all(frame.numbers(variable)) for variable in self.formula.response]
        if measure:
            try:
                return effect_size(measure, response, EmptyCells(self.correction, self.double_zero == "drop"))
            except Impossible as error:
                raise InputError(f"{measure}: {error} ({studies.name(error.studies)})") from None
        (variable,) = self._uncertainty(frame.data)
        values = studies.for_all(frame.numbers(variable))
        studies.require_positive(variable, values, "standard errors" if self.se else "variances")
        return Sizes(response[0], np.square(values) if self.se else values)

    def _effects(self, studies: StudyRows) -> Effects:
        estimates, variances = self._sizes(studies)
        effects, data = studies.effects(estimates[None], variances[None]), studies.frame.data
        for n in map(studies.numbers, self._arm_size(data)):
            effects = replace(effects, t_tests=t_tests(estimates, variances, n, self.formula.wrapper == "smd"))
        if not (self.uses_clusters or self.formula.random):
            return effects
        clusters, random = studies.groupings(self.cluster_variable(data))
        return replace(effects, clusters=clusters, random=random, seed=self.bootstrap_seed(data))

    def quantities(self, data: Rows) -> Collection[str]:
        studies = self.study_rows(data)
        names = [column.name for column in studies.frame.columns(self.formula.fixed)]
        return [*names, *self.pooling_method.statistics_with(names, studies.groupings(None).random)]

    def estimate(self, data: Rows) -> Fit:
        studies = self.study_rows(data)
        effects = self._effects(studies)
        fit = SingleFit(self.pool(effects), quantity=self.formula.text.partition("~")[0].strip(), labels=studies.labels)
        fit.aliasing = moderator_aliasing(effects, 0, fit.names, studies.frame)
        fit.notes += studies.frame.notes(fit.aliasing.dropped if fit.aliasing else ())
        is_complete = ~np.isnan(effects.moderators[0])
        if (lack_size := is_complete & ~effects.is_usable[0]).any():
            count = f"{lack_size.sum()} of {is_complete.sum()} studies"
            fit.notes.append(f"{count} have no effect size and were left out: {studies.name(lack_size)}")
        return fit

    def estimate_batch(self, batch: Batch) -> Fit | None:
        stack = batch.stack
        if stack is None or self.bootstrap:
            return None
        if not can_be_stacked(self.formula, self._uncertainty(stack) + self._arm_size(stack), stack):
            return None
        variables = *self._uncertainty(stack), self.se is None, *self._arm_size(stack), self.cluster_variable(stack)
        key = "effects", self.formula, variables, self.correction, self.double_zero, self.uses_clusters
        fit = self.pool(stack.shared(key, lambda: self._effects(self.study_rows(stack))))
        fit.irregular = with_aliasing(fit)
        return fit
