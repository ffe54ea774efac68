"""The step from rows to a fit in each study. A study without rows is fitted from its arms' summaries."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from itertools import compress, pairwise
from typing import Annotated, Literal

import numpy as np

from metasim.data.effects import INTERCEPT
from metasim.data.rows import Reference, Rows
from metasim.errors import FitError, InputError
from metasim.estimators.needs import Needs
from metasim.estimators.summarise.arm_estimates import ArmEstimates, Correction, Counts, EmptyCells
from metasim.estimators.summarise.arm_fits import (
    FROM_COUNTS,
    ArmFit,
    Coding,
    arm_variable,
    coding_of,
    fits_of_summaries,
)
from metasim.estimators.summarise.hazard_ratios import fits_of_hazard_ratios
from metasim.estimators.summarise.study_fits import StackedStudies, StudyFit, StudyFits
from metasim.expressions.pointwise import is_missing, is_text
from metasim.expressions.scope import owners
from metasim.expressions.syntax import Name, label_of
from metasim.formula.design import Design, Layout
from metasim.formula.frame import in_factor_order
from metasim.formula.plan import is_strata
from metasim.formula.variables import Variable, column_variable
from metasim.inference.fit import Fit
from metasim.models.each_study import Coefficients, fit_each_study
from metasim.models.model import Solution
from metasim.models.partial_likelihood import infinite_estimate
from metasim.models.proportional_hazards import log_rank
from metasim.models.specification import MixedRegression
from metasim.options import Neutral


def _meaningless_without(layout: Layout, variable: Variable) -> set[str]:
    """The coefficients that mean something else in a study which did not collect a covariate.

    They are those of each term that holds it, and of that term without it: in y ~ trt * age, `trt` is the effect at an
    age of 0, and `Intercept` is the mean there.
    """
    holding = [frozenset(term) for term in layout.terms if variable in term]
    terms = {*holding, *(term - {variable} for term in holding)}
    names = {name for name, term in zip(layout.names, layout.terms, strict=True) if frozenset(term) in terms}
    return names | set(layout.cuts) if INTERCEPT in names else names


def _study_fit(design: Design, rows: tuple[int, int], answer: Coefficients, meaningless: set[str]) -> Fit:
    names = design.layout.coefficients
    if answer.is_whole and not meaningless:
        return Fit(names, answer.estimates, answer.covariance)
    usable = answer.present & [name not in meaningless for name in names] if meaningless else answer.present
    fit = Fit(tuple(compress(names, usable)), answer.estimates[usable], answer.covariance[usable][:, usable])
    fit.aliasing = design.aliasing(answer.aliased, answer.entangled, rows)
    return fit


@lru_cache(maxsize=64)
def _labels_of(*studies: float | str) -> tuple[str, ...]:
    """The replicates of a cell mostly have the same ones."""
    return tuple(map(label_of, studies))


def _main_name(layout: Layout) -> str | None:
    """The first coefficient after the intercept, where that is a factor's level which these rows might lack."""
    frame = layout.frame
    first = next((term for term in frame.formula.fixed if term and not is_strata(term)), ())
    if len(first) != 1 or not frame.is_factor(first[0], frame.values[first[0]]):
        return None
    levels = frame.fixed_levels(first[0])[() in frame.formula.fixed :]
    return first[0].label + label_of(levels[0]) if levels else None


class FirstStage(MixedRegression):
    study: str = "study"
    on_failed_study: Literal["drop", "fail"] = "drop"
    correction: Annotated[Correction, Neutral(0.0)] = 0.0
    double_zero: Annotated[Literal["keep", "drop"], Neutral("keep")] = "keep"
    hazard_ratio: Annotated[Literal["cox", "log_rank"], Neutral("cox")] = "cox"

    def conflicts(self) -> list[tuple[str, str]]:
        conflicts = super().conflicts()
        if any(term.label == self.study for term in self.formula.random):
            conflicts.append(("formula", f"each study is fitted alone, so it takes no random effect of {self.study}"))
        if self.residual_by:
            cause = "a first stage has one residual variance in each study; use method: mixed"
            conflicts.append(("residual_by", cause))
        if self.correction and self.family not in FROM_COUNTS:
            conflicts.append(("correction", f"this is for the empty cells of a {' or '.join(FROM_COUNTS)} outcome"))
        if self.hazard_ratio == "log_rank":
            conflicts += self._log_rank_conflicts()
        return conflicts

    def _log_rank_conflicts(self) -> list[tuple[str, str]]:
        formula = self.formula
        n_terms = sum(not is_strata(term) for term in formula.fixed if term)
        if not formula.is_survival or n_terms != 1 or formula.random or formula.offsets:
            return [("hazard_ratio", "log_rank takes Surv(time, status) ~ trt, and no other term but strata()")]
        if self.weights_kind != "frequency" or self.ties != "efron":
            return [("hazard_ratio", "log_rank takes no weights but frequencies, and has its own rule for ties")]
        return []

    def solve(self, design: Design, unrestricted: bool = False) -> Solution:
        return log_rank(design) if self.hazard_ratio == "log_rank" else super().solve(design, unrestricted)

    @cached_property
    def first_stage_needs(self) -> Needs:
        needs = Needs.of_regression(self)
        return replace(
            needs,
            columns={**self.named_columns, "study": [self.study]},
            summaries=True,
            frequencies=needs.frequencies and needs.frequencies.also([self.study]),
        )

    @cached_property
    def _key(self) -> tuple[object, ...]:
        """Equal for the estimators that can share one first stage."""
        return ("first stage", *(getattr(self, option) for option in FirstStage.model_fields))

    @property
    def _empty_cells(self) -> EmptyCells:
        return EmptyCells(self.correction, self.double_zero == "drop")

    def coefficient_names(self, data: Rows) -> tuple[str, ...]:
        """Found without fitting. Raises InputError where `correction` does not suit the model."""
        design = self.design(self.weighted(data), self.study)
        if self.correction:
            self._arm_coding(design)
        return design.layout.coefficients

    def study_fits(self, data: Rows) -> StudyFits:
        return data.shared(self._key, partial(self._study_fits, data))

    def _study_fits(self, data: Rows) -> StudyFits:
        if data.aggregate is None:
            return self._from_rows(data)
        data, levels = self._with_all_arms(data)
        fits = self._from_rows(data) if data.n_rows else StudyFits((), ())
        assert data.aggregate is not None
        if self.formula.is_survival:
            published = fits_of_hazard_ratios(self.formula, data.aggregate, data.arm, levels)
        else:
            published = fits_of_summaries(
                self.formula, self.family, data.aggregate, data.arm, levels, self._empty_cells
            )
        names = dict.fromkeys([*fits.names, *(name for study in published for fit in study.fits for name in fit.names)])
        return replace(fits, names=list(names), studies=[*fits.studies, *published])

    def _with_all_arms(self, data: Rows) -> tuple[Rows, Sequence[float | str]]:
        """The data, with the arms of the rows and of the summaries as the levels of one factor; and those levels."""
        assert data.aggregate is not None
        published = data.aggregate.arms
        arm = next((variable for variable in self.formula.predictors if variable.node == Name(data.arm)), None)
        if arm is None or not (arm.is_factor or is_text(published)):
            return data, published.tolist()
        reference = Reference.of(data)
        in_cell = reference.declared[data.arm] if data.arm in reference.declared else reference.rows[data.arm]
        levels = np.unique(np.concatenate([published, data[data.arm], in_cell]))
        levels = levels[~is_missing(levels)]
        data = replace(data, reference=reference.declaring(data.arm, levels.tolist()))
        return data, levels[in_factor_order(data, arm, levels)].tolist()

    def _from_rows(self, data: Rows) -> StudyFits:
        weighted = self.weighted(data)
        design_of = self.own_design if self.correction else self.design  # a correction reads the frame's arms
        design = design_of(weighted, self.study)
        layout, bounds = design.layout, design.study_bounds()
        frame, first_rows = layout.frame, design.rows[bounds[:-1]]
        labels = _labels_of(*frame.values[column_variable(self.study)][first_rows].tolist())
        answers, together = fit_each_study(self, design, bounds)
        notes = frame.notes()
        studies: Sequence[StudyFit]
        if together and not frame.uncollected:
            studies = StackedStudies(labels, together)
        else:
            studies = self._one_by_one(design, bounds, labels, answers)
            if self.correction:  # which is for counts, and those are never fitted together
                notes += self._correct_empty_cells(design, bounds, studies)
        if len(design.rows) < weighted.n_rows:
            everyone = set(map(label_of, np.unique(data[self.study]).tolist())) - {"", "nan"}
            studies = [*studies, *(StudyFit(label, (), "no complete row") for label in sorted(everyone - set(labels)))]
        return StudyFits(layout.coefficients, studies, notes, main=_main_name(layout))

    def _one_by_one(
        self, design: Design, bounds: np.ndarray, labels: Sequence[str], answers: Iterable[Coefficients | FitError]
    ) -> list[StudyFit]:
        """Return each study's fit, without the coefficients that it cannot give, and with the reason for that."""
        meaningless: list[set[str]] = [set() for _ in labels]
        for variable, is_uncollected in design.layout.frame.uncollected.items():
            names = _meaningless_without(design.layout, variable)
            for at in np.flatnonzero(is_uncollected[design.rows[bounds[:-1]]]):
                meaningless[at] |= names

        studies = []
        for label, rows, answer, names in zip(labels, pairwise(bounds.tolist()), answers, meaningless, strict=True):
            if isinstance(answer, FitError):
                studies.append(StudyFit(label, (), str(answer)))
                continue
            reason = "it did not collect a covariate that the term depends on" if names else ""
            if answer.is_separated:
                reason = infinite_estimate().message if self.formula.is_survival else "separation"
            studies.append(StudyFit(label, (_study_fit(design, rows, answer, names),), reason))
        return studies

    def _arm_coding(self, design: Design) -> tuple[Coding, np.ndarray, int]:
        """The coefficients that the arms' counts give, each row's arm, and the number of arms."""
        frame, formula = design.layout.frame, self.formula
        predictors = {variable for term in formula.fixed for variable in term}
        if not predictors:
            return {INTERCEPT: np.ones(1)}, np.zeros(len(design.rows), np.int64), 1
        only = next(iter(predictors)).node
        column = only.name if len(predictors) == 1 and isinstance(only, Name) else frame.data.arm
        try:
            arm = arm_variable(formula, column)
            present, codes = frame.levels(arm)
            levels = present.tolist()
            if frame.is_factor(arm, present):
                levels = list(dict.fromkeys([*frame.fixed_levels(arm), *levels]))
            elif len(levels) == 1:
                return {}, codes[design.rows], 1
            places = np.array([levels.index(level) for level in present.tolist()])
            return coding_of(formula, arm, levels), places[codes[design.rows]], len(levels)
        except FitError:
            raise InputError(
                "correction: this adds to the cells of a table of arms by outcome, so the model needs an intercept "
                f"and the main effect of {column}, as two numbers or a factor, in no interaction; 'arm' names it"
            ) from None

    def _correct_empty_cells(self, design: Design, bounds: np.ndarray, studies: list[StudyFit]) -> list[str]:
        """Give each study that has an empty cell the fit of its corrected table, and return a note on that."""
        coding, arms, n_arms = self._arm_coding(design)
        cells = arms * len(studies) + owners(bounds)
        copies = 1.0 if design.weights is None else design.weights

        def totals(values: np.ndarray) -> np.ndarray:
            return np.bincount(cells, values * copies, n_arms * len(studies)).reshape(n_arms, len(studies))

        exposures = np.ones(len(cells)) if design.offset is None else np.exp(design.offset)
        if design.trials is not None and design.offset is not None:
            raise InputError("correction: a table of a binomial outcome cannot stand for an offset")
        counts = Counts(totals(design.columns[-1]), totals(exposures if design.trials is None else design.trials))
        as_they_are = FROM_COUNTS[self.family](counts, EmptyCells(0.0, False))
        corrected = FROM_COUNTS[self.family](counts, self._empty_cells)
        n_corrected = 0
        for at in np.flatnonzero((~as_they_are.is_known & (counts.sizes > 0)).any(axis=0)):
            fit = ArmFit(coding, ArmEstimates(corrected.estimates[:, at], corrected.variances[:, at]))
            studies[at] = studies[at]._replace(fits=(fit, *studies[at].fits))
            n_corrected += bool(fit.names)
        if not n_corrected:
            return []
        return [
            f"{n_corrected} of {len(studies)} studies have an empty cell, and give the unadjusted effect of their "
            f"table with {self._empty_cells} added to each cell"
        ]
