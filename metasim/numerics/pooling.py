"""The fits of `meta_regression` for a stack of data sets, each step in one call."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from metasim.numerics.arrays import Cube, IntegerMatrix, Integers, Matrix, Vector, empty, full, view, zeros
from metasim.numerics.dense import dot, solve_transposed
from metasim.numerics.jit import helper, kernel, leaf, spliced
from metasim.numerics.meta_regression import (
    BETA,
    V,
    X,
    Y,
    count_complete,
    deviance,
    fill_table,
    has_valid_variances,
    likeliest_tau2,
    orthonormalise_one_column,
    tabulate,
    tau2_where_q_is,
    weighted_fit,
)
from metasim.numerics.status import BAD_VARIANCE, CONVERGED, TOO_FEW

_START, _RANK, _N_STUDIES = range(3)  # the rows of `shapes`: where a data set's table starts, its p and its k


class _Stack(NamedTuple):
    tables: Vector  # one after another
    shapes: IntegerMatrix  # [row, data set]
    bases: Cube  # [data set, ...], as `Tabulated` has them
    least_squares: Matrix  # likewise
    status: Integers
    residual_squares: Vector  # the unweighted residuals' sum of squares
    expected_residual_squares: Vector  # its expectation where tau2 is 0
    total_squares: Vector  # of y about its mean


class WeightedSums(NamedTuple):
    q: Vector  # y'Py
    trace_p: Vector
    trace_w: Vector  # the sum of the weights


class WeightedFits(NamedTuple):
    beta: Matrix  # [column, data set]; NaN for an aliased column
    covariance: Cube  # [column, column, data set]
    residual_q: Vector  # NaN where the fit is not finite


@spliced
def _unweighted_squares(table: Matrix, least_squares: Vector) -> tuple[float, float, float]:
    """Return one data set's three sums of squares, in the order of `_Stack`."""
    k, p = table.shape[1], len(table) - X
    residual = expected = total = mean = 0.0
    for i in range(k):
        residual += table[Y, i] * table[Y, i]
        expected += table[V, i]
        mean += table[Y, i]
    for a in range(p):
        for i in range(k):
            expected -= table[V, i] * table[X + a, i] * table[X + a, i]
            mean += least_squares[a] * table[X + a, i]
    mean /= k
    for i in range(k):
        deviation = table[Y, i] - mean
        for a in range(p):
            deviation += least_squares[a] * table[X + a, i]
        total += deviation * deviation
    return residual, expected, total


@helper
def _table(tables: Vector, shapes: IntegerMatrix, s: int) -> Matrix:
    """Return a view of the table of data set s."""
    return view(tables, shapes[_START, s], (X + shapes[_RANK, s], shapes[_N_STUDIES, s]))


@leaf
def _copy(target: Matrix, source: Matrix) -> None:
    for row in range(len(source)):
        for i in range(source.shape[1]):
            target[row, i] = source[row, i]


@spliced
def _describe(stack: _Stack, s: int, table: Matrix) -> None:
    """Fill in the sums of squares and the status of data set s."""
    squares = _unweighted_squares(table, stack.least_squares[s])
    stack.residual_squares[s], stack.expected_residual_squares[s], stack.total_squares[s] = squares
    if has_valid_variances(table):
        stack.status[s] = CONVERGED if len(table) > X else TOO_FEW
    else:
        stack.status[s] = BAD_VARIANCE


@leaf
def _tabulate_in_place(stack: _Stack, y: Vector, v: Vector, x: Matrix, bounds: Integers) -> None:
    """Do the data sets that have one column, which is not zero. The others are left with a rank of 0."""
    shapes, n_rows = stack.shapes, X + len(x)
    for s in range(len(bounds) - 1):
        k = count_complete(y, v, x, bounds[s], bounds[s + 1])
        shapes[_START, s], shapes[_N_STUDIES, s] = bounds[s] * n_rows, k
        if len(x) != 1:
            continue
        table = view(stack.tables, shapes[_START, s], (n_rows, k))
        fill_table(table, y, v, x, bounds[s], bounds[s + 1])
        if orthonormalise_one_column(table, stack.bases[s], stack.least_squares[s]):
            shapes[_RANK, s] = 1
            _describe(stack, s, table)


@kernel
def _tabulate_all(y: Vector, v: Vector, x: Matrix, bounds: Integers) -> _Stack:
    n_columns, n_sets = len(x), len(bounds) - 1
    tables, shapes = empty(len(y) * (X + n_columns)), zeros((_N_STUDIES + 1, n_sets), np.int64)
    bases, least_squares = empty((n_sets, n_columns, n_columns)), empty((n_sets, n_columns))
    status, residual, expected, total = empty(n_sets, np.int64), empty(n_sets), empty(n_sets), empty(n_sets)
    stack = _Stack(tables, shapes, bases, least_squares, status, residual, expected, total)
    _tabulate_in_place(stack, y, v, x, bounds)
    for s in range(n_sets):
        if shapes[_RANK, s] == 0:
            tabulated = tabulate(y, v, x, bounds[s], bounds[s + 1])
            shapes[_RANK, s] = len(tabulated.table) - X
            _copy(_table(tables, shapes, s), tabulated.table)
            _copy(bases[s], tabulated.basis)
            for a in range(n_columns):
                least_squares[s, a] = tabulated.least_squares[a]
            _describe(stack, s, tabulated.table)
    return stack


@kernel
def _weighted_sums(tables: Vector, shapes: IntegerMatrix, work: Matrix, tau2: Vector) -> WeightedSums:
    q, trace_p, trace_w = full(len(tau2), np.nan), full(len(tau2), np.nan), full(len(tau2), np.nan)
    for s in range(len(tau2)):
        if shapes[_RANK, s] > 0:
            sums = weighted_fit(_table(tables, shapes, s), tau2[s], work)
            q[s], trace_p[s], trace_w[s] = sums.q, sums.trace_p, sums.trace_w
    return WeightedSums(q, trace_p, trace_w)


@kernel
def _likeliest_all(tables: Vector, shapes: IntegerMatrix, work: Matrix, restricted: bool) -> Vector:
    tau2 = full(shapes.shape[1], np.nan)
    for s in range(len(tau2)):
        if shapes[_N_STUDIES, s] > shapes[_RANK, s] > 0:
            tau2[s] = likeliest_tau2(_table(tables, shapes, s), restricted, work)
    return tau2


@kernel
def _matching_all(tables: Vector, shapes: IntegerMatrix, work: Matrix, targets: Vector) -> Vector:
    tau2 = full(len(targets), np.nan)
    for s in range(len(tau2)):
        if shapes[_N_STUDIES, s] > shapes[_RANK, s] > 0:
            tau2[s] = tau2_where_q_is(_table(tables, shapes, s), targets[s], work)
    return tau2


@kernel
def _deviances(tables: Vector, shapes: IntegerMatrix, work: Matrix, tau2: Vector, restricted: bool) -> Vector:
    deviances = full(len(tau2), np.nan)
    for s in range(len(tau2)):
        if shapes[_RANK, s] > 0:
            deviances[s] = deviance(_table(tables, shapes, s), tau2[s], restricted, work)
    return deviances


@kernel
def _weighted_fits(
    tables: Vector,
    shapes: IntegerMatrix,
    work: Matrix,
    bases: Cube,
    least_squares: Matrix,
    tau2: Vector,
) -> WeightedFits:
    n_sets, n_columns = least_squares.shape
    beta, covariance = full((n_columns, n_sets), np.nan), full((n_columns, n_columns, n_sets), np.nan)
    residual_q, whitening = full(n_sets, np.nan), empty((n_columns, n_columns))
    for s in range(n_sets):
        p = shapes[_RANK, s]
        if p == 0:
            continue
        q = weighted_fit(_table(tables, shapes, s), tau2[s], work).q
        if not np.isfinite(q + work[0, 0]):
            continue
        residual_q[s] = q
        for j in range(n_columns):  # back to the given columns; the covariance is whitening whitening'
            beta[j, s] = 0.0
            for a in range(p):
                beta[j, s] += bases[s, a, j] * (work[BETA, a] + least_squares[s, a])
                whitening[j, a] = bases[s, a, j]
            solve_transposed(work, whitening[j], p)
            for other in range(j + 1):
                covariance[j, other, s] = covariance[other, j, s] = dot(whitening[j, :p], whitening[other])
    return WeightedFits(beta, covariance, residual_q)


class MetaRegressions:
    """The same model for each data set of a stack. Every attribute and every answer has an entry for each.

    `y` and `v` are [study], `x` is [column, study], and `bounds` says where each data set starts. A study with a
    missing value is left out.
    """

    def __init__(self, y: np.ndarray, v: np.ndarray, x: np.ndarray, bounds: np.ndarray) -> None:
        y, v, x = (np.ascontiguousarray(values, float) for values in (y, v, x))
        self._stack = stack = _tabulate_all(y, v, x, bounds)
        self.status = stack.status
        self.n_studies = stack.shapes[_N_STUDIES].astype(float)
        self.df = self.n_studies - stack.shapes[_RANK]  # k - p
        self.residual_squares = stack.residual_squares
        self.expected_residual_squares = stack.expected_residual_squares
        self.total_squares = stack.total_squares
        stack.shapes[_RANK, self.status != CONVERGED] = 0  # so that the kernels pass them by
        self._arrays = stack.tables, stack.shapes, np.empty((len(x) + 2, len(x)))

    def sums(self, tau2: np.ndarray) -> WeightedSums:
        """Return the sums with the weights 1 / (v + tau2)."""
        return _weighted_sums(*self._arrays, tau2)

    @cached_property
    def common_effect(self) -> WeightedSums:
        """The sums with the weights 1 / v, so that `q` is Cochran's."""
        return self.sums(np.zeros(len(self.df)))

    def likeliest_tau2(self, restricted: bool) -> np.ndarray:
        """Return the REML or ML estimates."""
        return _likeliest_all(*self._arrays, restricted)

    def tau2_where_q_is(self, targets: np.ndarray) -> np.ndarray:
        """Return the tau2 at which each Q meets its target, or 0 where it is below that already."""
        return _matching_all(*self._arrays, targets)

    def log_likelihood(self, tau2: np.ndarray, restricted: bool) -> np.ndarray:
        constant = (self.df if restricted else self.n_studies) * np.log(2 * np.pi)
        return -(_deviances(*self._arrays, tau2, restricted) + constant) / 2

    def fit(self, tau2: np.ndarray) -> WeightedFits:
        """Return the coefficients with the weights 1 / (v + tau2)."""
        return _weighted_fits(*self._arrays, self._stack.bases, self._stack.least_squares, tau2)
