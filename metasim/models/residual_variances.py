"""A linear mixed model with many residual variances, as one for each study, in time that is linear in their number.

Each must lie within a node of the outermost tier, which is a part. The deviance is the whole problem's. Its derivatives
are put together part by part, with the residual variance not profiled out, and in units in which the residual variances
have a geometric mean of 1. A part's own parameters are the logs of its residual variances. The random effects'
variances are shared.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from metasim.expressions.scope import owners
from metasim.formula.design import Design
from metasim.models.arrow import Arrow, Split
from metasim.models.restarts import after_restarts
from metasim.models.working_model import WorkingModel, variances_covariance
from metasim.numerics.chart import NewtonStep, chart_at, moved_residual_variances, newton_step, variances_at
from metasim.numerics.deviance import DOUBTFUL, LEAST_INFORMATION, Point, Problem, evaluate
from metasim.numerics.linear_mixed import (
    ARMIJO,
    FINAL_GAIN,
    MOST_STEPS,
    RUNAWAY,
    SHORTEST_STEP,
    Minimum,
    is_last_step,
    rounding_noise,
    status_when_stalled,
    tolerated_rise,
)
from metasim.numerics.parts import PartSums, part_sums
from metasim.numerics.status import CONVERGED, NOT_CONVERGED, NOT_FINITE, RUNAWAY_VARIANCE, failure
from metasim.numerics.variances import BLOCK, Block, identity

_MANY = 20  # fewer parts cost less as one problem
_MOST_COEFFICIENTS = 40  # as the term of low rank has a column for each pair of them
_OWN_STEPS = (-9.0, 3.0)  # the longest, which divide a residual variance by 10 and multiply it by 45
_RIDGES = (0.0, *(4.0**power for power in range(-2, 25)))  # in turn, until the own parameters' block is convex


class Parts(NamedTuple):
    heads: np.ndarray
    widths: np.ndarray
    groups: np.ndarray  # [part, its parameter]: the residual group, or 0 where a part has fewer than others
    is_used: np.ndarray  # [part, its parameter]
    places: np.ndarray  # [row]: its group's number within its part, from 1
    random_blocks: np.ndarray  # with the parameters counted from their own first
    blocks: np.ndarray  # of one part


def _shifted(blocks: np.ndarray, by: int) -> np.ndarray:
    shifted = blocks.copy()
    shifted["first_parameter"] += by
    return shifted


def parts_of(design: Design) -> Parts | None:
    """Return the parts, or None where they are few, or a residual group spans several."""
    nesting, group_of_row = design.layout.nesting, design.residual_groups
    if group_of_row is None or len(design.layout.names) > _MOST_COEFFICIENTS:
        return None
    n_groups, part_of_row = nesting.n_residual_blocks + 1, owners(design.outermost_bounds())
    part_of_group = np.full(n_groups, -1)
    part_of_group[group_of_row] = part_of_row
    if part_of_row[-1] + 1 < _MANY or part_of_group.min() < 0 or (part_of_group[group_of_row] != part_of_row).any():
        return None
    counts = np.bincount(part_of_group)
    is_used = np.arange(counts.max()) < counts[:, None]
    groups, place_of_group = np.zeros(is_used.shape, np.int64), np.empty(n_groups, np.int64)
    groups[is_used] = np.argsort(part_of_group, kind="stable")
    place_of_group[groups[is_used]] = np.nonzero(is_used)[1] + 1
    random_blocks = _shifted(nesting.table[nesting.n_residual_blocks :], -nesting.n_residual_blocks)
    own_blocks = np.array([Block(at, 1, 0, 0, residual_group=at + 1) for at in range(counts.max())], BLOCK)
    blocks = np.concatenate([own_blocks, _shifted(random_blocks, len(own_blocks))])
    return Parts(design.heads, nesting.widths, groups, is_used, place_of_group[group_of_row], random_blocks, blocks)


class _Derivatives:
    """Those of the deviance at a point, as `numerics.deviance.fill_derivatives` gives the formulas."""

    def __init__(self, problem: Problem, parts: Parts, point: Point) -> None:
        self._problem, self._parts, self._point = problem, parts, point
        self.n_own, n_ratios = parts.groups.shape[1], int(parts.is_used.sum()) - 1
        ratios = np.append(1.0, point.variances[:n_ratios])
        self.unit = float(np.exp(np.log(ratios).mean()))
        self.residual, self.random = ratios[parts.groups] / self.unit, point.variances[n_ratios:] / self.unit
        n_parts, n = len(parts.groups), self.n_own + len(self.random)
        self._speeds = np.hstack([self.residual, np.ones((n_parts, len(self.random)))])  # of the variances
        sums = self.sums(np.zeros((n_parts, n, n)))
        both_speeds = self._speeds[:, :, None] * self._speeds[:, None]
        self.traces, self.forms = sums.traces * self._speeds, sums.forms * self._speeds[:, :, None, None]
        self._second_traces, self._diagonals = sums.second_traces * both_speeds, sums.diagonals * both_speeds[..., None]

    def sums(self, weights: np.ndarray) -> PartSums:
        """`weights` are for the parameters, and so the logs of the residual variances."""
        parts, speeds = self._parts, self._speeds
        within = self._problem._replace(blocks=parts.blocks, residual_groups=parts.places)
        variances = np.hstack([self.residual, np.tile(self.random, (len(speeds), 1))])
        cholesky = self._point.elimination.cholesky * np.sqrt(self.unit)
        weights = weights * speeds[:, :, None] * speeds[:, None]
        return part_sums(within, parts.heads, parts.widths, variances, cholesky, weights)

    @property
    def reml_traces(self) -> np.ndarray:
        """tr(P V_k)."""
        return self.traces - np.trace(self.forms[..., :-1, :-1], axis1=2, axis2=3)

    @cached_property
    def gradient(self) -> Split:
        traces = self.reml_traces if self._problem.restricted else self.traces
        return Split.of_parts(traces - self._problem.df * self.forms[..., -1, -1], self.n_own)

    @cached_property
    def _second_reml_traces(self) -> tuple[np.ndarray, np.ndarray]:
        """tr(P V_k P V_l), as the parts' matrices and the factor of a term of low rank."""
        rows, columns = np.triu_indices(self.forms.shape[-1] - 1)
        low_rank = self.forms[..., rows, columns] * np.where(rows == columns, 1.0, np.sqrt(2))
        return self._second_traces - 2 * self._diagonals[..., :-1].sum(axis=-1), low_rank

    def _arrow(self, by_part: np.ndarray, low_rank: np.ndarray, sign: int, on_diagonal: np.ndarray | float) -> Arrow:
        by_part, own = by_part.copy(), np.arange(self.n_own)
        by_part[:, own, own] += np.where(self._parts.is_used, on_diagonal, 1.0)
        return Arrow(by_part, low_rank, sign, self.n_own)

    def information(self, lessened_by: float = 0.0) -> Arrow:
        """Return twice REML's expected information, with its own parameters' diagonal lessened."""
        return self._arrow(*self._second_reml_traces, 1, -lessened_by * np.maximum(self.traces[:, : self.n_own], 1.0))

    @cached_property
    def hessian(self) -> tuple[Arrow, bool]:
        """The Hessian, with a ridge if its own parameters' block needs one; and whether it did not."""
        df, traces = self._problem.df, self._second_traces
        low_rank = np.sqrt(2 * df) * self.forms[..., -1, :-1]
        if self._problem.restricted:
            traces, of_coefficients = self._second_reml_traces
            low_rank = np.concatenate([low_rank, of_coefficients], axis=-1)
        by_part = 2 * df * self._diagonals[..., -1] - traces
        for ridge in _RIDGES:
            with suppress(np.linalg.LinAlgError):
                hessian = self._arrow(by_part, low_rank, -1, self.gradient.own + ridge)
                if hessian.is_convex:
                    return hessian, ridge == 0
        raise failure(NOT_FINITE)


def _is_clearly_identified(problem: Problem, parts: Parts, point: Point) -> bool:
    """The screen of `numerics.deviance.is_nearly_singular`."""
    derivatives = _Derivatives(problem._replace(restricted=True), parts, point)
    try:
        information = derivatives.information(lessened_by=DOUBTFUL)
    except np.linalg.LinAlgError:
        return False
    if not information.is_convex:
        return False
    least = Split.of_parts(derivatives.traces, derivatives.n_own).shared ** 2 / problem.columns.shape[1]
    margins = DOUBTFUL * np.maximum(information.corner.diagonal(), np.maximum(least, LEAST_INFORMATION))
    return bool(np.linalg.eigvalsh(information.complement - np.diag(margins))[0] > 0)


class _Step:
    """Newton's step: in `chart`'s coordinates for the shared parameters, which the own ones follow."""

    def __init__(self, derivatives: _Derivatives, parts: Parts) -> None:
        self._derivatives, self._parts = derivatives, parts
        (hessian, is_convex), gradient = derivatives.hessian, derivatives.gradient
        self.chart = chart_at(derivatives.random, parts.random_blocks, hessian.reduced(gradient), hessian.complement)
        shared, alone = newton_step(self.chart), -hessian.solve_own(gradient.own[..., None])[..., 0]
        self._own_change = alone + hessian.following @ (shared.change @ self.chart.jacobian)
        gain = shared.gain - float(np.sum(gradient.own * alone))
        self.newton = NewtonStep(shared.change, gain, is_convex and shared.is_convex)

    def variances(self, length: float) -> np.ndarray:
        """Return the whole problem's variances after that share of the step."""
        parts, is_used = self._parts, self._parts.is_used
        residual = np.empty(is_used.sum())
        residual[parts.groups[is_used]] = moved_residual_variances(
            self._derivatives.residual[is_used], np.clip(length * self._own_change[is_used], *_OWN_STEPS)
        )
        random = variances_at(self.chart, parts.random_blocks, self.newton.change, length)
        return np.append(residual[1:], random) / residual[0]


def _descend(problem: Problem, parts: Parts, start: np.ndarray) -> Minimum:
    """Return the minimum nearest to the variances `start`, as `numerics.linear_mixed.descend` finds it."""
    point = evaluate(problem, start)
    for _ in range(MOST_STEPS):
        if point.deviance == np.inf:
            return Minimum(NOT_FINITE, point, True)
        derivatives = _Derivatives(problem, parts, point)
        step, length = _Step(derivatives, parts), 1.0
        largest_ratio = max(derivatives.residual.max(), step.chart.eigenvalues.max()) / derivatives.residual.min()
        if largest_ratio > RUNAWAY:
            return Minimum(RUNAWAY_VARIANCE, point, True)
        gain, noise = step.newton.gain, rounding_noise(point.deviance, largest_ratio, problem.columns.shape[1])
        bound = point.deviance + tolerated_rise(gain, noise)
        while not (trial := evaluate(problem, step.variances(length))).deviance <= bound - ARMIJO * length * gain:
            length /= 2
            if length < SHORTEST_STEP:
                return Minimum(status_when_stalled(gain, noise, largest_ratio), point, True)
        point = trial
        if is_last_step(step.newton, length, step.chart.lowest, FINAL_GAIN):
            return Minimum(CONVERGED, point, True)
    return Minimum(NOT_CONVERGED, point, True)


def deepest_by_parts(problem: Problem, parts: Parts, random_variances: np.ndarray) -> Minimum | None:
    """Return the lowest minimum that can be found, or None if the data may be unable to tell the variances apart."""
    if not _is_clearly_identified(problem, parts, evaluate(problem, identity(problem.blocks))):
        return None
    first = _descend(problem, parts, np.append(np.ones(parts.is_used.sum() - 1), random_variances))
    return after_restarts(problem, first, partial(_descend, problem, parts))


@dataclass
class ModelInParts(WorkingModel):
    parts: Parts

    @cached_property
    def _by_part(self) -> _Derivatives:
        return _Derivatives(self.problem, self.parts, self.minimum.point)

    @cached_property
    def _observed(self) -> tuple[Arrow, np.ndarray]:
        """The Hessian, and the inverse of its complement in the directions that the boundary leaves free."""
        derivatives = self._by_part
        hessian, _ = derivatives.hessian
        gradient = hessian.reduced(derivatives.gradient)
        chart = chart_at(derivatives.random, self.parts.random_blocks, gradient, hessian.complement)
        return hessian, variances_covariance(chart) / 2

    @cached_property
    def _expected(self) -> tuple[Arrow, np.ndarray]:
        information = self._by_part.information()
        return information, np.linalg.inv(information.complement)

    @staticmethod
    def _variance(gradient: Split, curvature: Arrow, complement_inverse: np.ndarray) -> float:
        as_column = Split(gradient.own[..., None], gradient.shared[..., None])
        return 2 * curvature.inverse_form(as_column, complement_inverse).item()

    def variance_of(self, gradient: np.ndarray) -> float:
        derivatives, n_ratios = self._by_part, int(self.parts.is_used.sum()) - 1
        in_logs = gradient[:-1] * self.variances
        in_residual = np.append(gradient[-1] - in_logs.sum(), in_logs[:n_ratios])  # the first divides all the others
        in_own = in_residual[self.parts.groups] * self.parts.is_used
        return self._variance(Split(in_own, gradient[n_ratios:-1] * derivatives.unit), *self._observed)

    def _df_by(self, whitened: np.ndarray, curvature: tuple[Arrow, np.ndarray]) -> float:
        by_part = self._by_part.forms[..., :-1, :-1] @ whitened @ whitened / (whitened @ whitened)
        variance = self._variance(Split.of_parts(by_part, self._by_part.n_own), *curvature)
        return 2 / variance if variance > 0 else np.inf

    def satterthwaite_df(self, whitened: np.ndarray) -> float:
        return self._df_by(whitened, self._observed)

    def _expected_df(self, whitened: np.ndarray) -> float:
        return self._df_by(whitened, self._expected)

    def _residual_dfs(self) -> np.ndarray:
        dfs, is_used = np.empty(self.parts.is_used.sum()), self.parts.is_used
        dfs[self.parts.groups[is_used]] = self._by_part.reml_traces[:, : self._by_part.n_own][is_used]
        return dfs

    def _adjusted_covariance(self) -> np.ndarray:
        derivatives, (information, complement_inverse) = self._by_part, self._expected
        sum_of_q = derivatives.sums(2 * information.inverse_by_part(complement_inverse)).weighted_sum[:-1, :-1]
        forms = derivatives.forms[..., :-1, :-1]
        sum_of_products = 2 * sum(
            information.inverse_form(Split.of_parts(forms[:, :, a], derivatives.n_own), complement_inverse)
            for a in range(len(sum_of_q))
        )
        return np.eye(len(sum_of_q)) + sum_of_q + sum_of_q.T - 2 * sum_of_products
