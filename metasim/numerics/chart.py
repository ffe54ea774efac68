"""Newton steps that keep every covariance matrix positive semi-definite.

A Cholesky parametrisation has a stationary point at zero variance for any data. Instead, each step is taken in a chart,
a set of coordinates centred on the current value. A block is G = U T diag(e) T'U', where U and e are its eigenvectors
and eigenvalues, and T is unit lower triangular and starts as I. The coordinates are laid out as the parameters are:

* Coordinate (i, i) moves e_i to (e_i + 1) / (1 - step) - 1. That solves a balanced one-way design in one step, and
  reaches zero exactly. There the derivative in the variance itself decides whether it stays. A residual variance, which
  must stay above zero, moves to e_i / (1 - step).
* Coordinate (i, j) turns eigenvector j towards eigenvector i: T_ij = step * sqrt((e_i + 1) / (e_j + 1)).
"""

from typing import NamedTuple

import numpy as np

from metasim.numerics.arrays import Cube, Matrix, Vector, empty, zeros
from metasim.numerics.dense import diagonalise, dot, factorise, solve_transposed, solve_upper
from metasim.numerics.jit import kernel, leaf, stage
from metasim.numerics.variances import NO_GROUP, Block, Blocks, place, spectrum

_KNEE = 0.8  # beyond this step an eigenvalue grows exponentially, short of the pole at 1
_LONGEST_STEP = 3.0  # it multiplies a variance by 45
_LEAST_RIDGE = 1e-7  # on the Hessian's diagonal, so that a coordinate without curvature stays where it is
_RIDGE_GROWTH = 4
_RIDGE_BY_GRADIENT = 1 / 8  # the least ridge, over the largest derivative, where the Hessian is not positive definite
_MOST_RIDGES = 60


class Chart(NamedTuple):
    vectors: Cube  # U: [block, effect, eigenvector]
    eigenvalues: Matrix  # e: [block, eigenvector], falling
    jacobian: Matrix  # [coordinate, parameter]; zero for a coordinate that the boundary holds
    gradient: Vector  # of the deviance: [coordinate]
    hessian: Matrix  # [coordinate, coordinate]
    lowest: Vector  # [coordinate]: the step at which it meets the boundary


class NewtonStep(NamedTuple):
    change: Vector  # [coordinate]
    gain: float  # the fall in the deviance, to first order
    is_convex: bool  # whether the Hessian was positive definite as it stood


@leaf
def _derivative_along(gradient: Vector, block: Block, vectors: Matrix, i: int, j: int) -> float:
    """Return the deviance's derivative as G moves along (u_i u_j' + u_j u_i') / 2."""
    total = 0.0
    for c in range(block.size):
        for d in range(c + 1):
            move = vectors[c, i] * vectors[d, j] + vectors[c, j] * vectors[d, i]
            total += gradient[block.first_parameter + place(c, d)] * move
    return total / 2


@stage
def _align_null_space(vectors: np.ndarray, eigenvalues: Matrix, block: Block, gradient: Vector) -> None:
    """Any basis of a block's null space will do for U. Turn it so that its first vector is the steepest way out."""
    size, rank = block.size, 0
    while rank < size and eigenvalues[rank] > 0:
        rank += 1
    if size - rank > 1:
        descent = empty((size, size))
        for i in range(rank, size):
            for j in range(rank, size):
                descent[i, j] = -_derivative_along(gradient, block, vectors, i, j)
        diagonalise(descent, vectors, rank, size)


@leaf
def _fill_block(chart: Chart, b: int, block: Block, gradient: Vector) -> None:
    """Fill in the coordinates of block b. Its Hessian gets the gradient times the second derivatives of G."""
    u, e, hessian = chart.vectors[b], chart.eigenvalues[b], chart.hessian
    first, size, is_residual = block.first_parameter, block.size, block.residual_group != NO_GROUP
    for i in range(size):
        for j in range(i + 1):
            at = first + place(i, j)
            derivative = _derivative_along(gradient, block, u, i, j)
            chart.lowest[at] = -np.inf
            speed = 0.0  # of G along (u_i u_j' + u_j u_i') / 2, as this coordinate moves
            if i == j:
                if not is_residual:
                    chart.lowest[at] = -e[i]
                if e[i] > 0 or derivative < 0:  # or else the boundary holds it
                    speed = e[i] if is_residual else e[i] + 1
                hessian[at, at] += speed * derivative  # as if the eigenvalue moved on a log scale
            elif e[j] > 0:
                unit = np.sqrt((e[i] + 1) / (e[j] + 1))
                speed = 2 * e[j] * unit
                diagonal = first + place(j, j)
                hessian[at, diagonal] = hessian[diagonal, at] = 2 * (e[j] + 1) * unit * derivative
                for other in range(j + 1, size):  # the turns of the same eigenvector
                    other_unit = np.sqrt((e[other] + 1) / (e[j] + 1))
                    bend = other_unit * _derivative_along(gradient, block, u, i, other)
                    hessian[at, first + place(other, j)] = speed * bend
            chart.gradient[at] = speed * derivative
            for c in range(size):
                for d in range(c + 1):
                    chart.jacobian[at, first + place(c, d)] = speed * (u[c, i] * u[d, j] + u[c, j] * u[d, i]) / 2


@leaf
def _add_sandwich(target: Matrix, jacobian: Matrix, hessian: Matrix, column: Vector) -> None:
    """target += J H J'. `column` is working space, for one of H J'."""
    for i in range(len(target)):
        for j in range(len(target)):
            column[j] = dot(hessian[j], jacobian[i])
        for j in range(len(target)):
            target[i, j] += dot(jacobian[j], column)


@kernel
def chart_at(variances: Vector, blocks: Blocks, gradient: Vector, hessian: Matrix) -> Chart:
    """Return the chart at `variances`, by the chain rule from the deviance's gradient and Hessian in the parameters."""
    n = len(variances)
    vectors, eigenvalues = spectrum(variances, blocks)
    chart = Chart(vectors, eigenvalues, zeros((n, n)), zeros(n), zeros((n, n)), empty(n))
    for b in range(len(blocks)):
        if blocks[b].size > 1:
            _align_null_space(vectors[b], eigenvalues[b], blocks[b], gradient)
        _fill_block(chart, b, blocks[b], gradient)
    _add_sandwich(chart.hessian, chart.jacobian, hessian, empty(n))
    return chart


@stage
def _advance_to_boundary(change: Vector, direction: np.ndarray, lowest: Vector) -> int:
    """Add `direction` to `change`, or as much of it as the boundary allows. Return the coordinate that meets the
    boundary, or -1."""
    share, blocked = 1.0, -1
    for i in range(len(change)):
        if direction[i] < 0 and change[i] + share * direction[i] < lowest[i]:
            share, blocked = (lowest[i] - change[i]) / direction[i], i
    for i in range(len(change)):
        change[i] += share * direction[i]
    return blocked


@stage
def _shorten(change: Vector, lowest: Vector) -> None:
    """Scale a step down to `_LONGEST_STEP`. A move towards a boundary may have any length, as it ends there."""
    longest = _LONGEST_STEP
    for i in range(len(change)):
        longest = max(longest, change[i] if lowest[i] > -np.inf else abs(change[i]))
    for i in range(len(change)):
        change[i] *= _LONGEST_STEP / longest


@kernel
def newton_step(chart: Chart) -> NewtonStep:
    """Return the step that minimises the quadratic model within the boundary.

    This is an active-set method: a coordinate that meets the boundary is held there, and the others are solved for
    again. A ridge grows until the Hessian is positive definite, as in Levenberg's method.
    """
    gradient, hessian, lowest = chart.gradient, chart.hessian, chart.lowest
    n = len(gradient)
    change, direction, is_held, cholesky = zeros(n), empty(n), zeros(n, np.bool_), empty((n, n))
    steepest = 0.0
    for i in range(n):
        steepest = max(steepest, abs(gradient[i]))
    ridge = _LEAST_RIDGE
    for _ in range(n + _MOST_RIDGES):
        for i in range(n):
            direction[i] = 0.0 if is_held[i] else -gradient[i] - dot(hessian[i], change) - ridge * change[i]
            for j in range(n):
                cholesky[i, j] = 0.0 if is_held[i] or is_held[j] else hessian[i, j]
            cholesky[i, i] += ridge
        if not factorise(cholesky, n):
            ridge = max(_RIDGE_GROWTH * ridge, _RIDGE_BY_GRADIENT * steepest)
            continue
        solve_transposed(cholesky, direction, n)
        solve_upper(cholesky, direction, n)
        blocked = _advance_to_boundary(change, direction, lowest)
        if blocked < 0:
            break
        change[blocked], is_held[blocked] = lowest[blocked], True
    _shorten(change, lowest)
    return NewtonStep(change, -dot(gradient, change), ridge == _LEAST_RIDGE)


@stage
def _moved_eigenvalue(eigenvalue: float, step: float, is_residual: bool) -> float:
    """Return where a step in its coordinate takes an eigenvalue."""
    offset = 0.0 if is_residual else 1.0
    up_to_knee = min(step, _KNEE)
    moved = (eigenvalue + offset * up_to_knee) / (1 - up_to_knee)
    if step > _KNEE:
        moved = (moved + offset) * np.exp(step - _KNEE) - offset
    return max(moved, 0.0)


@kernel
def moved_residual_variances(residual_variances: np.ndarray, steps: np.ndarray) -> Vector:
    """Return where a step in its coordinate takes each residual variance."""
    moved = empty(len(steps))
    for i in range(len(steps)):
        moved[i] = _moved_eigenvalue(residual_variances[i], steps[i], True)
    return moved


@kernel
def variances_at(chart: Chart, blocks: Blocks, change: Vector, length: float) -> Vector:
    """Return the variances whose coordinates in the chart are `length * change`."""
    vectors, eigenvalues = chart.vectors, chart.eigenvalues
    variances, turned = zeros(len(change)), empty(eigenvalues.shape[1])
    for b in range(len(blocks)):
        block, e = blocks[b], eigenvalues[b]
        first, size = block.first_parameter, block.size
        for j in range(size):
            moved = _moved_eigenvalue(e[j], length * change[first + place(j, j)], block.residual_group != NO_GROUP)
            for c in range(size):  # column j of UT
                turned[c] = vectors[b, c, j]
                for i in range(j + 1, size):
                    turn = length * change[first + place(i, j)] * np.sqrt((e[i] + 1) / (e[j] + 1))
                    turned[c] += turn * vectors[b, c, i]
            for c in range(size):
                for d in range(c + 1):
                    variances[first + place(c, d)] += moved * turned[c] * turned[d]
    return variances
