"""The fits of `dependent_likelihood` for a stack of data sets, in one call.

The search is that of `linear_mixed`: Newton's steps in a chart, with Armijo's rule. The variances are standardised in
the same way, so that 1 means as much signal as noise in a group's mean.
"""

from typing import NamedTuple

import numpy as np

from metasim.numerics.arrays import Cube, IntegerMatrix, Integers, Matrix, Vector, empty, full, zeros
from metasim.numerics.chart import chart_at, newton_step, variances_at
from metasim.numerics.conditioning import standardise_block
from metasim.numerics.dense import dot, solve_transposed
from metasim.numerics.dependent_likelihood import Point, Problem, differentiate, evaluate
from metasim.numerics.jit import helper, kernel, leaf, stage
from metasim.numerics.linear_mixed import ARMIJO, FINAL_GAIN, SHORTEST_STEP, STALLED_GAIN, is_last_step
from metasim.numerics.meta_regression import V, X, Y, has_valid_variances, tabulate
from metasim.numerics.status import BAD_VARIANCE, CONVERGED, NOT_CONVERGED, NOT_FINITE, TOO_FEW
from metasim.numerics.variances import Blocks, largest_size, place

_MOST_STEPS = 200
_ROUNDING = 1e-12  # the deviance's relative error
_LOWER_MINIMUM = 1e-6  # the fall that shows a new start to have ended elsewhere
_FEW_GROUPS = 10  # with no more in some term, the deviance often has several minima
_LONE_VARIANCE = 30.0  # at a new start


class Dependence(NamedTuple):
    """Of the rows of a stack, which are sorted by their part."""

    parts: Integers  # [row]: rising codes. Rows of different parts are independent
    clusters: Integers  # [row]
    correlation: float  # between the sampling errors of one cluster
    blocks: Blocks  # a `Block` for each random term, whose `column` is its first row of `z`
    groups: IntegerMatrix  # [term, row]
    n_groups: IntegerMatrix  # [term, data set]
    z: Matrix  # [effect, row]


class DependentFits(NamedTuple):
    status: Integers  # [data set]
    beta: Matrix  # [column, data set]; NaN for an aliased column
    covariance: Cube  # [column, column, data set]
    variances: Matrix  # [data set, parameter], standardised
    bases: np.ndarray  # [data set, term, standardised effect, effect]
    deviance: Vector  # -2 log-likelihood, less the constant in 2 pi
    df: Vector  # rows less coefficients
    q: Vector  # the generalised residual sum of squares without any random term
    information: Cube  # [data set, parameter, parameter], as `Derivatives` has it at the start
    full_information: Cube


@stage
def _part_bounds(parts: Integers) -> np.ndarray:
    bounds, n_parts = empty(len(parts) + 1, np.int64), 0
    for i in range(len(parts)):
        if i == 0 or parts[i] != parts[i - 1]:
            bounds[n_parts] = i
            n_parts += 1
    bounds[n_parts] = len(parts)
    return bounds[: n_parts + 1]


@leaf
def _fill_matrices(problem: Problem, dependence: Dependence, z: Matrix, first_row: int) -> None:
    """Fill in C and each V_k, for the data set that starts at `first_row` and has the standardised effects `z`."""
    bounds, clusters, groups, entry = problem.bounds, dependence.clusters, dependence.groups, 0
    for part in range(len(bounds) - 1):
        for i in range(bounds[part], bounds[part + 1]):
            for j in range(bounds[part], bounds[part + 1]):
                in_one_cluster = clusters[first_row + i] == clusters[first_row + j]
                problem.correlations[entry] = 1.0 if i == j else dependence.correlation * in_one_cluster
                for term in range(len(dependence.blocks)):
                    block = dependence.blocks[term]
                    if groups[term, first_row + i] == groups[term, first_row + j]:
                        for a in range(block.size):
                            for b in range(block.size):
                                product = z[block.column + a, i] * z[block.column + b, j]
                                problem.patterns[block.first_parameter + place(a, b), entry] += product
                entry += 1


@helper
def _problem(
    table: Matrix, dependence: Dependence, s: int, first_row: int, bases: Cube, n: int, restricted: bool
) -> Problem:
    """Return data set s, with n parameters, and fill in its `bases`."""
    p, n_rows = len(table) - X, table.shape[1]
    columns, z = empty((p + 1, n_rows)), empty((len(dependence.z), n_rows))
    for i in range(n_rows):
        weight = 1 / np.sqrt(table[V, i])
        columns[p, i] = weight * table[Y, i]
        for a in range(p):
            columns[a, i] = weight * table[X + a, i]
        for a in range(len(z)):
            z[a, i] = weight * dependence.z[a, first_row + i]
    for term in range(len(dependence.blocks)):
        block = dependence.blocks[term]
        effects = z[block.column : block.column + block.size]
        standardise_block(effects, block.size, float(dependence.n_groups[term, s]), bases[term])
    bounds, n_entries = _part_bounds(dependence.parts[first_row : first_row + n_rows]), 0
    for part in range(len(bounds) - 1):
        n_entries += (bounds[part + 1] - bounds[part]) ** 2
    problem = Problem(columns, bounds, empty(n_entries), zeros((n, n_entries)), restricted)
    _fill_matrices(problem, dependence, z, first_row)
    return problem


@helper
def _descend(problem: Problem, blocks: Blocks, start: Vector) -> tuple[int, Point]:
    """Return the status and the minimum nearest to `start`."""
    point = evaluate(problem, start)
    for _ in range(_MOST_STEPS):
        if point.deviance == np.inf:
            return NOT_FINITE, point
        derivatives = differentiate(problem, point)
        chart = chart_at(point.variances, blocks, derivatives.gradient, derivatives.hessian)
        step, length = newton_step(chart), 1.0
        noise = _ROUNDING * (abs(point.deviance) + problem.columns.shape[1])
        while True:
            trial = evaluate(problem, variances_at(chart, blocks, step.change, length))
            if trial.deviance <= point.deviance - ARMIJO * length * step.gain + noise:
                break
            length /= 2
            if length < SHORTEST_STEP:
                return (CONVERGED if step.gain < STALLED_GAIN else NOT_CONVERGED), point
        point = trial
        if is_last_step(step, length, chart.lowest, FINAL_GAIN):
            return CONVERGED, point
    return NOT_CONVERGED, point


@stage
def _deepest(problem: Problem, blocks: Blocks, unit: Vector, has_few_groups: bool) -> tuple[int, Point]:
    """Descend from the identity, and then from no variance at all and from each variance alone. Unless groups are few,
    a later start is taken up only if it is already lower than the minimum so far."""
    status, best = NOT_FINITE, evaluate(problem, unit)
    for attempt in range(len(unit) + 2):
        start, lone = unit.copy(), attempt - 2
        if attempt > 0:
            if lone >= 0 and unit[lone] == 0:  # a covariance
                continue
            for k in range(len(unit)):
                start[k] = _LONE_VARIANCE if k == lone else 0.0
            if status == CONVERGED and not has_few_groups and evaluate(problem, start).deviance >= best.deviance:
                continue
        its_status, point = _descend(problem, blocks, start)
        is_better = status != CONVERGED or point.deviance < best.deviance - _LOWER_MINIMUM
        if attempt == 0 or (its_status == CONVERGED and is_better):
            status, best = its_status, point
    return status, best


@stage
def _store_coefficients(fits: DependentFits, s: int, point: Point, basis: np.ndarray, taken_out: np.ndarray) -> None:
    """Carry them back to the given columns, from the orthonormal ones of `tabulate`."""
    p, whitening = len(point.beta), empty((len(basis), len(basis)))
    for j in range(len(basis)):
        fits.beta[j, s] = 0.0
        for a in range(p):
            fits.beta[j, s] += basis[a, j] * (point.beta[a] + taken_out[a])
            whitening[j, a] = basis[a, j]
        solve_transposed(point.cholesky, whitening[j], p)
        for other in range(j + 1):
            fits.covariance[j, other, s] = fits.covariance[other, j, s] = dot(whitening[j, :p], whitening[other])


@kernel
def fit_dependent(
    y: Vector,
    v: Vector,
    x: Matrix,
    bounds: Integers,
    dependence: Dependence,
    unit: Vector,
    restricted: bool,
) -> DependentFits:
    """Return the fit of each data set. No value may be missing. `unit` is the variances of identity matrices."""
    n_sets, n_columns, n, blocks = len(bounds) - 1, len(x), len(unit), dependence.blocks
    fits = DependentFits(
        empty(n_sets, np.int64),
        full((n_columns, n_sets), np.nan),
        full((n_columns, n_columns, n_sets), np.nan),
        zeros((n_sets, n)),
        zeros((n_sets, len(blocks), largest_size(blocks), largest_size(blocks))),
        zeros(n_sets),
        zeros(n_sets),
        zeros(n_sets),
        zeros((n_sets, n, n)),
        zeros((n_sets, n, n)),
    )
    for s in range(n_sets):
        table, basis, taken_out = tabulate(y, v, x, bounds[s], bounds[s + 1])
        p, n_rows = len(table) - X, table.shape[1]
        fits.df[s] = n_rows - p
        if p == 0 or (n > 0 and n_rows == p) or not has_valid_variances(table):
            fits.status[s] = TOO_FEW if has_valid_variances(table) else BAD_VARIANCE
            continue
        problem = _problem(table, dependence, s, bounds[s], fits.bases[s], n, restricted)
        point = evaluate(problem, zeros(n))
        status = CONVERGED if point.deviance < np.inf else BAD_VARIANCE
        fits.q[s] = dot(point.whitened[p], point.whitened[p]) if status == CONVERGED else np.nan
        if n > 0:
            at_start, fewest_groups = differentiate(problem, evaluate(problem, unit)), n_rows
            for term in range(len(blocks)):
                fewest_groups = min(fewest_groups, dependence.n_groups[term, s])
            status, point = _deepest(problem, blocks, unit, fewest_groups <= _FEW_GROUPS)
            for k in range(n):
                fits.variances[s, k] = point.variances[k]
                for other in range(n):
                    fits.information[s, k, other] = at_start.information[k, other]
                    fits.full_information[s, k, other] = at_start.full_information[k, other]
        fits.status[s], fits.deviance[s] = status, point.deviance
        for i in range(n_rows):
            fits.deviance[s] += np.log(table[V, i])
        if status == CONVERGED:
            _store_coefficients(fits, s, point, basis, taken_out)
    return fits
