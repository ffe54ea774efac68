"""The corrections that have changed results, and the definitions that each can touch.

A correction is added at the end of the table and never changed, since stored fingerprints hold the number of the
latest that touches them. docs/corrections.md lists them for users.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from metasim.data.effects import INTERCEPT
from metasim.data.rows import Rows
from metasim.errors import FitError, InputError
from metasim.estimators.base import Estimator
from metasim.estimators.mixed_data.sipd import Sipd
from metasim.estimators.mixed_data.trials import TwoArms
from metasim.estimators.one_stage.fixed import OneStage
from metasim.estimators.one_stage.mixed import Mixed
from metasim.estimators.pool.aggregate import Aggregate
from metasim.estimators.pool.multivariate import Multivariate
from metasim.estimators.pool.split_recombine import SplitRecombine
from metasim.estimators.pool.two_stage import TwoStage
from metasim.estimators.summarise.first_stage import FirstStage
from metasim.estimators.summarise.study_rows import is_constant_within
from metasim.expressions.pointwise import is_missing, is_text
from metasim.expressions.syntax import names_in
from metasim.formula.frame import Frame
from metasim.formula.plan import Formula, ModelTerm, term_label
from metasim.formula.serial import lies_within
from metasim.generate.source import EVERY_STUDY, Source
from metasim.inference.names import STATISTICS, parts_of, standard_spelling
from metasim.inference.terms import Term, parse_term
from metasim.models.specification import MixedRegression, Regression
from metasim.runner.competitor import KEEP_NAMES, Competitor, Target

_COMPONENTS = ("var", "cov", "cor", "icc")
_OTHER_STATISTICS = ("loglik", "n", "rho", "acceptance", "effective_size")
_FEW_VALUES = 10  # a column with no more might lack one of them in a replicate


@dataclass(frozen=True)
class Case:
    """One series of a cell."""

    competitor: Competitor
    target: Target
    sample: Rows | None  # the cell's first data set; None if only a user's code could draw it
    source: Source

    @property
    def estimator(self) -> Estimator:
        return self.competitor.estimator

    @cached_property
    def term(self) -> Term:
        labels = [term_label(term) for formula in self.estimator.needs.all_formulas for term in formula.fixed]
        return self.target.term.among(labels)

    @cached_property
    def names(self) -> list[str]:
        """The coefficients and statistics that its rows depend on."""
        in_keep = self.competitor.keep.names if self.competitor.keep else []
        return self.term.names + [name for name in in_keep if name not in KEEP_NAMES]

    @cached_property
    def analyses(self) -> list[Estimator]:
        return list(_with_children(self.estimator))


def _with_children(estimator: Estimator) -> Iterator[Estimator]:
    yield estimator
    for option in estimator.children:
        if child := getattr(estimator, option):
            yield from _with_children(child)
    if isinstance(estimator, Multivariate):
        yield from estimator.first_stages


def _kind(name: str) -> str:
    return name.partition("(")[0]


def _stands_alone(formula: Formula, name: str) -> bool:
    """Whether a coefficient is a slope that no other term helps to define, as `trt` is in y ~ trt + age. The
    intercept, a factor's level, and a main effect beside its interaction are not."""
    for term in formula.fixed:
        if standard_spelling(term_label(term) or INTERCEPT) == standard_spelling(name):
            columns = set(names_in(*(variable.node for variable in term)))
            others = (other for other in formula.fixed if other != term)
            is_within_another = any(columns <= set(names_in(*(v.node for v in other))) for other in others)
            return not is_within_another and not any(variable.is_factor for variable in term)
    return False


def _pooled_coefficients(formula: Formula, names: Sequence[str]) -> list[str]:
    """A statistic of a two-stage fit belongs to a coefficient: its own, or the first after the intercept."""
    first = next((term_label(term) for term in formula.fixed if term), INTERCEPT)
    return [(name.partition("(")[2][:-1] or first) if _kind(name) in STATISTICS else name for name in names]


def _pooled_another_contrast(case: Case) -> bool:
    names = case.names
    for analysis in case.analyses:
        if isinstance(analysis, Multivariate) and analysis.first_stages:
            names = parse_term(analysis.term).names
        if isinstance(analysis, SplitRecombine):
            names = [name for text in analysis.pair for name in parse_term(text).names] if analysis.pair else names
            if not all(formula.is_pointwise for formula in analysis.needs.all_formulas):
                return True
        if isinstance(analysis, TwoStage | SplitRecombine):
            for formula in analysis.needs.all_formulas:
                coefficients = [name for name in _pooled_coefficients(formula, names) if name not in _OTHER_STATISTICS]
                if not all(_stands_alone(formula, name) for name in coefficients):
                    return True
    return False


def _may_lack_a_level(formula: Formula, sample: Rows | None) -> bool:
    if sample is None:
        return len(formula.fixed) > 1
    for variable in {variable for term in formula.fixed for variable in term}:
        values = sample.evaluate(variable.node)
        if Frame.is_factor(variable, values):
            return True
        distinct = np.unique(values[np.isfinite(values)])
        if len(distinct) <= 2 or (len(distinct) <= _FEW_VALUES and (distinct == np.floor(distinct)).all()):
            return True
    return False


def _scored_another_contrast(case: Case) -> bool:
    analysis = case.estimator.analysis if isinstance(case.estimator, Sipd) else case.estimator
    if not isinstance(analysis, Regression | Aggregate | Multivariate) or isinstance(analysis, TwoStage):
        return False
    names = [INTERCEPT if name == "prediction" else name for name in case.names]
    names = [name for name in names if _kind(name) not in STATISTICS and name not in _OTHER_STATISTICS]
    if isinstance(analysis, Multivariate):
        names = [":".join(parts_of(name, ":")[1:]) or INTERCEPT for name in names]
    if all(_stands_alone(analysis.formula, name) for name in names):
        return False
    has_cuts = isinstance(analysis, Regression) and analysis.outcome_family.has_cuts
    return has_cuts or _may_lack_a_level(analysis.formula, case.sample)


def _narrowed_serial_correlation(case: Case) -> bool:
    for model in case.analyses:
        if isinstance(model, MixedRegression) and model.blueprint.subject and model.formula.random:
            if case.sample is None:
                return True
            frame = model.blueprint.frame(case.sample)
            subjects = frame.groups((model.blueprint.subject,))
            if not all(lies_within(subjects, frame.groups(term.group)) for term in model.formula.random):
                return True
    return False


def _counted_a_study_many_times(case: Case) -> bool:
    if case.competitor.view.depth is not None:
        return True
    for analysis in case.analyses:
        if isinstance(analysis, Aggregate | Multivariate) and not analysis.needs.summaries:
            return case.sample is None or analysis.study_rows(case.sample).frame.n_offered < case.sample.n_rows
    return False


def _tested_a_ratio_against_zero(case: Case) -> bool:
    return case.term.transformed is not None


def _ordered_labels_by_code_point(case: Case) -> bool:
    sample = case.sample
    for analysis in case.analyses:
        if isinstance(analysis, TwoArms) and (sample is None or is_text(sample[sample.arm])):
            return True
        if isinstance(analysis, Regression) and analysis.outcome_family.has_trials and not analysis.formula.wrapper:
            outcome = analysis.formula.response[0].node
            if sample is None or is_text(sample.evaluate(outcome)):
                return True
    return False


def _may_be_unidentified(formula: Formula, sample: Rows) -> bool:
    """Whether a random term has too few rows in a group, repeats another term, or has a slope that is constant
    within its groups."""
    frame = Frame(formula, sample)
    fixed = [frame.groups(factors) for factors in _factors_of_each(frame)]
    groupings = [frame.groups(term.group) for term in formula.random]
    for term, groups in zip(formula.random, groupings, strict=True):
        slopes = [column.values for column in frame.columns(term.terms) if isinstance(column.values, np.ndarray)]
        if (groups.max() + 1) * (len(slopes) + (() in term.terms)) >= frame.size:
            return True
        if any(lies_within(levels, groups) for levels in fixed) or any(is_constant_within(x, groups) for x in slopes):
            return True
    for first, second in combinations(range(len(groupings)), 2):
        share_an_effect = set(formula.random[first].terms) & set(formula.random[second].terms)
        if share_an_effect and _are_alike(groupings[first], groupings[second]):
            return True
    return False


def _factors_of_each(frame: Frame) -> list[ModelTerm]:
    """The factors in each fixed term that has any."""
    each = (tuple(v for v in term if frame.is_factor(v, frame.values[v])) for term in frame.formula.fixed)
    return [factors for factors in each if factors]


def _are_alike(first: np.ndarray, second: np.ndarray) -> bool:
    return lies_within(first, second) and lies_within(second, first)


def _gave_an_arbitrary_variance(case: Case) -> bool:
    estimator, sample = case.estimator, case.sample
    kinds = set(map(_kind, case.names))
    if isinstance(estimator, Mixed) and estimator.formula.random:
        if not kinds.isdisjoint(_COMPONENTS):
            return sample is None or _may_be_unidentified(estimator.formula, sample)
        if sample is not None and estimator.outcome_family.latent_variance and not estimator.formula.wrapper:
            frame = Frame(estimator.formula, sample)  # there such a variance rescaled the coefficients too
            return any(frame.groups(term.group).max() + 1 == frame.size for term in estimator.formula.random)
    if isinstance(estimator, Multivariate) and not kinds.isdisjoint(("cov", "cor")):
        return sample is None or any(np.isnan(sample[outcome]).any() for outcome in estimator.outcomes)
    return False


def _combined_coefficients_apart(case: Case) -> bool:
    pools_term_by_term = any(isinstance(analysis, TwoStage | SplitRecombine) for analysis in case.analyses[1:])
    return bool(case.estimator.children) and pools_term_by_term and len(case.term.names) > 1


def _counted_participants_without_an_outcome(case: Case) -> bool:
    sees = case.competitor.sees or case.source.ipd
    if sees is None or sees.node == EVERY_STUDY.node:
        return False
    for analysis in case.analyses:
        if isinstance(analysis, FirstStage | TwoArms):
            if case.sample is None:
                return True
            outcomes = (
                [analysis.outcome] if isinstance(analysis, TwoArms) else names_in(analysis.formula.response[0].node)
            )
            if any(is_missing(case.sample[name]).any() for name in outcomes):
                return True
    return False


def _counted_infinite_coefficients_twice(case: Case) -> bool:
    fixed = (analysis for analysis in case.analyses if isinstance(analysis, OneStage))
    return any(analysis.has_scale and not analysis.outcome_family.is_linear for analysis in fixed)


def _had_residual_groups(case: Case) -> bool:
    mixed = (analysis for analysis in case.analyses if isinstance(analysis, Mixed))
    return any(analysis.residual_by for analysis in mixed)


class Correction(NamedTuple):
    what_was_wrong: str
    can_touch: Callable[[Case], bool]


CORRECTIONS = {
    1: Correction(
        "a study or part could give another contrast under the term's name, such as men's effect for women's",
        _pooled_another_contrast,
    ),
    2: Correction(
        "a replicate that lacked a reference level or an ordinal category was scored on another contrast",
        _scored_another_contrast,
    ),
    3: Correction("ar1_within was narrowed to the innermost random grouping", _narrowed_serial_correlation),
    4: Correction("each study was counted once for every row of a lower level", _counted_a_study_many_times),
    5: Correction(
        "exp, expit or tanh of a term was tested against 0, and had the delta method's interval",
        _tested_a_ratio_against_zero,
    ),
    6: Correction("the event, or the treated arm, was whichever label sorts last", _ordered_labels_by_code_point),
    7: Correction("variances that the data cannot separate got arbitrary values", _gave_an_arbitrary_variance),
    8: Correction(
        "a contrast of an analysis that pools each term on its own was put together from those, without an SE",
        _combined_coefficients_apart,
    ),
    9: Correction(
        "a study without rows counted its participants with a missing outcome too, and so had too much weight",
        _counted_participants_without_an_outcome,
    ),
    10: Correction(
        "where a reference level had no events, an estimated scale had too few degrees of freedom",
        _counted_infinite_coefficients_twice,
    ),
    11: Correction(
        "with residual_by, a fit could stop at a low local maximum, or lose Kenward and Roger's SE in rounding",
        _had_residual_groups,
    ),
}
LATEST = max(CORRECTIONS)


def corrections_touching(case: Case) -> tuple[int, ...]:
    """Their numbers, in order. Where the first data set is too poor to tell, a correction counts."""
    numbers = []
    for number, correction in CORRECTIONS.items():
        try:
            can_touch = correction.can_touch(case)
        except (FitError, InputError, KeyError):
            can_touch = True
        if can_touch:
            numbers.append(number)
    return tuple(numbers)
