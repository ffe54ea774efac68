"""The arrays of a regression model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from metasim.data.rows import Rows
from metasim.errors import InputError
from metasim.expressions.pointwise import is_text
from metasim.expressions.scope import codes_of
from metasim.expressions.syntax import label_of
from metasim.formula.aliasing import Aliasing, aliasing_of
from metasim.formula.families import Family, Response
from metasim.formula.frame import Column, Frame
from metasim.formula.nesting import Nesting, nest
from metasim.formula.plan import Formula, ModelTerm, RandomTerm
from metasim.formula.serial import repeated_occasion, subjects_of
from metasim.formula.variables import Variable
from metasim.numerics.codes import FRACTIONAL, IN_ORDER, REPEATED, bounds_above, occasions

# A model with serial correlation alone runs on the mixed-model engine, as one nameless group whose variance is zero.
_NO_GROUPS = RandomTerm(((),), (), False)


class Blueprint(NamedTuple):
    """All that a design is made from, apart from the data."""

    formula: Formula
    family: Family
    event: str | None = None
    residual_by: Variable | None = None
    subject: Variable | None = None  # with `time`, for serial correlation
    time: Variable | None = None
    precision: Variable | None = None  # lme4's prior weights, or sampling weights
    is_sampled: bool = False  # so that they are the latter
    cluster: Variable | None = None  # of a sandwich

    def frame(self, data: Rows, within: Variable | None = None) -> Frame:
        extra = (self.residual_by, self.subject, self.time, self.precision, self.cluster)
        return Frame(self.formula, data, [variable for variable in extra if variable], within)


class Strata(NamedTuple):
    """The columns that have a coefficient in each of many strata: see `strata.py`."""

    width: int = 0  # their number
    has_intercepts: bool = False  # so that the first is of ones
    n_coefficients: int = 0  # in all the strata, without the aliased ones
    log_scaling: float = 0.0  # what their scaling has taken from log|X'V^-1 X|


_NO_STRATA = Strata()


@dataclass(frozen=True)
class Layout:
    """What all the rows of a design share."""

    frame: Frame
    family: Family
    names: tuple[str, ...]  # of the fixed columns
    terms: tuple[ModelTerm, ...]  # that each belongs to
    nesting: Nesting
    n_random: int
    n_categories: int
    residual_levels: tuple[str, ...]
    weights_are_copies: bool = True  # or else they are precisions, and a row is one observation whatever its weight
    strata: Strata = _NO_STRATA

    @property
    def n_effects(self) -> int:
        """The random columns that are random effects: all but the stratified ones, which come last."""
        return self.n_random - self.strata.width

    def n_estimated(self, is_aliased: np.ndarray) -> int:
        """The coefficients that take a degree of freedom, infinite or not: the stratified ones, and the columns'."""
        return int(np.count_nonzero(~is_aliased)) + self.strata.n_coefficients

    @cached_property
    def cuts(self) -> tuple[str, ...]:
        """The cuts that a fit reports. Stratified intercepts take them along, as they are the first stratum's."""
        return () if self.strata.has_intercepts else tuple(f"cut{number}" for number in range(1, self.n_categories))

    @property
    def hides_intercept(self) -> bool:
        """Whether the first column is an intercept that is not reported: an ordinal model has cuts, and Cox's none."""
        return (self.family.has_cuts or self.family.has_baseline_hazard) and not self.strata.has_intercepts

    @cached_property
    def coefficients(self) -> tuple[str, ...]:
        """The names that a fit reports."""
        return self.names[1:] + self.cuts if self.hides_intercept else self.names


class Design(NamedTuple):
    """Arrays with an entry for each row, sorted along the tree."""

    layout: Layout
    columns: list[np.ndarray]  # random effects, fixed effects, response. A gaussian response is less its offset
    heads: np.ndarray
    rows: np.ndarray  # in the frame
    n_groups: tuple[int, ...]  # of each block of random effects, before any rows were set aside
    trials: np.ndarray | None
    offset: np.ndarray | None
    residual_groups: np.ndarray | None
    weights: np.ndarray | None = None
    subjects: np.ndarray | None = None  # with `times`, for serial correlation
    times: np.ndarray | None = None
    durations: np.ndarray | None = None  # of a survival outcome, whose response is the status
    hazard_strata: np.ndarray | None = None  # codes of the rows that share a baseline hazard
    clusters: np.ndarray | None = None  # codes, for a sandwich

    @property
    def n_observations(self) -> int:
        if self.weights is None or not self.layout.weights_are_copies:
            return len(self.rows)
        return int(self.weights.sum())

    @property
    def log_precisions(self) -> float:
        """What precision weights add to twice a gaussian log-likelihood."""
        return 0.0 if self.weights is None or self.layout.weights_are_copies else float(np.log(self.weights).sum())

    def aliasing(
        self, is_dropped: np.ndarray, is_involved: np.ndarray, rows: tuple[int, int] | None = None
    ) -> Aliasing | None:
        """Which contrasts a fit that dropped these fixed columns can estimate; None if it dropped none. `rows` are
        where the fitted rows start and end, if they are one study's."""
        if not is_dropped.any():
            return None
        layout, fitted = self.layout, self.rows_between(*rows) if rows else self
        x = fitted.columns[layout.n_random : -1]
        if layout.family.has_baseline_hazard:
            x = [x[0], *fitted._within_risk_sets(x[1:])]
        return aliasing_of(layout.frame, layout.names, x, is_dropped, is_involved, layout.cuts)

    def _within_risk_sets(self, x: list[np.ndarray]) -> list[np.ndarray]:
        """Return what the partial likelihood sees of some columns: each row's difference from the first event of its
        stratum, or 0 if it was censored before that."""
        assert self.durations is not None
        strata = np.zeros(len(self.rows), np.int64) if self.hazard_strata is None else codes_of(self.hazard_strata)[1]
        event_times = np.where(self.columns[-1] > 0, self.durations, np.inf)
        by_time = event_times.argsort()
        first_events = by_time[np.unique(strata[by_time], return_index=True)[1]][strata]
        is_at_risk = self.durations >= event_times[first_events]
        return [(values - values[first_events].astype(float)) * is_at_risk for values in x]

    def _take(self, chosen: np.ndarray | slice, heads: np.ndarray) -> "Design":
        def taken(values: np.ndarray | None) -> np.ndarray | None:
            return None if values is None else values[chosen]

        return Design(
            self.layout,
            columns=[values[chosen] for values in self.columns],
            heads=heads,
            rows=self.rows[chosen],
            n_groups=self.n_groups,
            trials=taken(self.trials),
            offset=taken(self.offset),
            residual_groups=taken(self.residual_groups),
            weights=taken(self.weights),
            subjects=taken(self.subjects),
            times=taken(self.times),
            durations=taken(self.durations),
            hazard_strata=taken(self.hazard_strata),
            clusters=taken(self.clusters),
        )

    def subset(self, keep: np.ndarray) -> "Design":
        """The rows where `keep` is true. One that follows a dropped row starts every group which that row started."""
        chosen = np.flatnonzero(keep)
        heads = np.maximum.reduceat(self.heads[: chosen[-1] + 1], np.append(0, chosen[:-1] + 1))
        return self._take(chosen, heads)

    def study_bounds(self) -> np.ndarray:
        """Where each study starts, and the last one's end, in a design that was built within studies or strata."""
        inner_tiers = len(self.layout.nesting.widths) - bool(self.layout.strata.width)
        return bounds_above(self.heads, inner_tiers)

    def outermost_bounds(self) -> np.ndarray:
        """Where each node of the outermost tier starts, and the last one's end."""
        return bounds_above(self.heads, len(self.layout.nesting.widths) - 1)

    def rows_between(self, low: int, high: int) -> "Design":
        return self._take(slice(low, high), self.heads[low:high])


def _in_time_order(design: Design, subjects: np.ndarray, subject: Variable, time: Variable) -> Design:
    """The design with each subject's rows together and in order. A subject lies within one group of every tier."""
    subjects, times = subjects[design.rows], design.layout.frame.numbers(time)[design.rows]
    design = design._replace(subjects=subjects, times=times)
    order = occasions(subjects, times, design.heads).order
    if order == FRACTIONAL:
        raise InputError(f"{time.label} must number the occasions with whole numbers")
    if order == IN_ORDER:
        return design
    by_time = np.lexsort((times, subjects, np.cumsum(design.heads > 0)))
    if occasions(subjects[by_time], times[by_time], design.heads).order == REPEATED:
        raise repeated_occasion(subject, time)
    return design._take(by_time, design.heads)


def _response_and_weights(frame: Frame, blueprint: Blueprint) -> tuple[Response, np.ndarray | None]:
    """As in lme4, a binomial outcome with precision weights may be a proportion, whose trials they are."""
    if blueprint.precision is None:
        weights = frame.data.weights
        weights = weights if weights is None or frame.rows is None else weights[frame.rows]
        return blueprint.family.response(frame, blueprint.event), weights
    weights = frame.numbers(blueprint.precision)
    if (weights < 0).any():
        raise InputError(f"weights: {blueprint.precision.label} is negative in {frame.name_rows(weights < 0)}")
    y = frame.values[blueprint.formula.response[0]]
    if blueprint.family.has_trials and not (blueprint.formula.wrapper or blueprint.is_sampled or is_text(y)):
        is_proportion = ((y >= 0) & (y <= 1)).all() and ((y > 0) & (y < 1)).any()
        if is_proportion:
            return Response(y * weights, weights), None
    return blueprint.family.response(frame, blueprint.event), weights


def _informative(design: Design, blueprint: Blueprint) -> Design:
    """Without the rows that have no trials or no weight."""
    if not (blueprint.formula.wrapper or blueprint.precision):
        return design
    for sizes, what in ((design.trials, "zero trials"), (design.weights, "a weight of 0")):
        if sizes is not None and not sizes.all():
            if not sizes.any():
                raise InputError(f"every row has {what}")
            return _informative(design.subset(sizes > 0), blueprint)
    return design


def design_of(
    frame: Frame, blueprint: Blueprint, within: Variable | None = None, fixed: Sequence[Column] | None = None
) -> Design:
    """`within` holds the studies or strata that are kept apart, and `fixed` replaces the formula's fixed columns."""
    formula, family = blueprint.formula, blueprint.family
    response, weights = _response_and_weights(frame, blueprint)
    y = response.y
    offset = np.sum([frame.numbers(variable) for variable in formula.offsets], axis=0) if formula.offsets else None
    if family.is_linear and offset is not None:
        y, offset = y - offset, None

    studies = frame.grouping((within,)) if within else None
    levels, residual_groups = frame.levels(blueprint.residual_by) if blueprint.residual_by else (np.empty(0), None)
    random, subjects = formula.random, None
    if blueprint.subject and blueprint.time:
        subjects = subjects_of(frame, blueprint.subject, blueprint.time, random, studies.codes if studies else None)
        random = random or (_NO_GROUPS,)
    nesting = nest(frame, random, studies, residual_groups, subjects)

    fixed_columns = frame.columns(formula.fixed) if fixed is None else fixed
    columns = [*nesting.columns, *(column.values for column in fixed_columns), y]
    layout = Layout(
        frame,
        family,
        names=tuple(column.name for column in fixed_columns),
        terms=tuple(column.term for column in fixed_columns),
        nesting=nesting,
        n_random=len(nesting.columns),
        n_categories=response.n_categories,
        residual_levels=tuple(map(label_of, levels.tolist())),
        weights_are_copies=blueprint.precision is None,
    )
    design = Design(
        layout,
        columns=[values if isinstance(values, np.ndarray) else frame.ones for values in columns],
        heads=nesting.heads,
        rows=frame.places,
        n_groups=nesting.n_groups,
        trials=response.trials,
        offset=offset,
        residual_groups=residual_groups,
        weights=weights,
        durations=frame.numbers(formula.response[0]) if formula.is_survival else None,
        hazard_strata=frame.groups(formula.strata) if formula.strata else None,
        clusters=frame.groups((blueprint.cluster,)) if blueprint.cluster else None,
    )
    if nesting.order is not None:
        design = design._take(nesting.order, nesting.heads)
    if subjects is not None and blueprint.subject and blueprint.time:
        design = _in_time_order(design, subjects, blueprint.subject, blueprint.time)
    return _informative(design, blueprint)
