"""The likelihood of dependent effects with known sampling variances, y ~ N(X beta, V), with its derivatives.

Every row is divided by its sampling SD. Then V = C + sum of variances[k] V_k, where C holds the correlations of the
sampling errors, and V_k is the pattern of one entry of a random term's covariance matrix. The rows fall into parts that
are independent, such as the studies, and each part's matrices are dense. So the time is linear in the number of parts.
The formulas are those of `deviance`, with a known residual variance.
"""

from typing import NamedTuple

import numpy as np

from metasim.numerics.arrays import Integers, Matrix, Vector, empty, view, zeros
from metasim.numerics.dense import add_gram, add_multiple, dot, factorise, solve_transposed, solve_upper
from metasim.numerics.deviance import KNOWN_SCALE, Sums, fill_derivatives
from metasim.numerics.jit import helper, leaf
from metasim.numerics.meta_regression import SAFE_PRODUCT


class Problem(NamedTuple):
    columns: Matrix  # [column, row]: X and y
    bounds: Integers  # where each part's rows start, and the last one's end
    correlations: Vector  # C: [entry], which is each part's square matrix in turn
    patterns: Matrix  # V_k: [parameter, entry]
    restricted: bool


class Point(NamedTuple):
    variances: Vector
    deviance: float  # infinite where it cannot be computed
    factors: Vector  # [entry]: each part's Cholesky factor R
    whitened: Matrix  # R^-T [X, y - X beta]: [column, row]
    cholesky: Matrix  # of X'V^-1 X
    beta: Vector


class Derivatives(NamedTuple):
    gradient: Vector  # of the deviance: [parameter]
    hessian: Matrix  # [parameter, parameter]
    information: Matrix  # twice REML's expected information
    full_information: Matrix  # the same if beta were known


@leaf
def _whiten(factors: Vector, columns: Matrix, bounds: Integers) -> float:
    """Overwrite each part's V with its factor R, and its columns with R^-T times them. Return log|V|."""
    log_determinant, product, start = 0.0, 1.0, 0
    for part in range(len(bounds) - 1):
        low, size = bounds[part], bounds[part + 1] - bounds[part]
        factor = view(factors, start, (size, size))
        if not factorise(factor, size):
            return np.inf
        for c in range(len(columns)):
            solve_transposed(factor, columns[c, low:], size)
        for i in range(size):
            product *= factor[i, i]
            if not 1 / SAFE_PRODUCT < product < SAFE_PRODUCT:
                log_determinant, product = log_determinant + 2 * np.log(product), 1.0
        start += size * size
    return log_determinant + 2 * np.log(product)


@helper
def evaluate(problem: Problem, variances: Vector) -> Point:
    """Return the deviance at these variances, less its constant, with what gave it."""
    factors, whitened, p = problem.correlations.copy(), problem.columns.copy(), len(problem.columns) - 1
    for k in range(len(variances)):
        add_multiple(factors, variances[k], problem.patterns[k])
    deviance = _whiten(factors, whitened, problem.bounds)
    cholesky, beta = zeros((p + 1, p + 1)), empty(p)
    add_gram(cholesky, whitened, whitened, 1.0)
    for a in range(p):
        beta[a] = cholesky[a, p]
    if not factorise(cholesky, p):
        deviance = np.inf
    solve_transposed(cholesky, beta, p)
    solve_upper(cholesky, beta, p)
    for a in range(p):
        add_multiple(whitened[p], -beta[a], whitened[a])
        if problem.restricted:
            deviance += 2 * np.log(cholesky[a, a])
    deviance += dot(whitened[p], whitened[p])
    return Point(variances, deviance if np.isfinite(deviance) else np.inf, factors, whitened, cholesky, beta)


@leaf
def _solve_rows(factor: Matrix, matrix: Matrix) -> None:
    """Overwrite a square matrix with R^-T times it."""
    for i in range(len(factor)):
        for k in range(i):
            for j in range(len(factor)):
                matrix[i, j] -= factor[k, i] * matrix[k, j]
        reciprocal = 1 / factor[i, i]
        for j in range(len(factor)):
            matrix[i, j] *= reciprocal


@leaf
def _whiten_pattern(pattern: Vector, factors: Vector, bounds: Integers, f: Matrix, moved: Matrix) -> float:
    """Overwrite V_k with H = R^-T V_k R^-1 in each part, fill `moved` with H times the columns `f`, and return tr H."""
    trace, start = 0.0, 0
    for part in range(len(bounds) - 1):
        low, size = bounds[part], bounds[part + 1] - bounds[part]
        factor, matrix = view(factors, start, (size, size)), view(pattern, start, (size, size))
        _solve_rows(factor, matrix)
        for i in range(size):
            for j in range(i):
                matrix[i, j], matrix[j, i] = matrix[j, i], matrix[i, j]
        _solve_rows(factor, matrix)
        for i in range(size):
            trace += matrix[i, i]
            for c in range(len(f)):
                total = 0.0
                for j in range(size):
                    total += matrix[i, j] * f[c, low + j]
                moved[c, low + i] = total
        start += size * size
    return trace


@helper
def differentiate(problem: Problem, point: Point) -> Derivatives:
    """Return the derivatives at a point whose deviance is finite."""
    f, patterns = point.whitened.copy(), problem.patterns.copy()
    n, (width, n_rows) = len(patterns), f.shape
    for a in range(width - 1):  # make the whitened X orthonormal
        for b in range(a):
            add_multiple(f[a], -point.cholesky[b, a], f[b])
        for i in range(n_rows):
            f[a, i] /= point.cholesky[a, a]
    moved = empty((n, width, n_rows))
    sums = Sums(empty(n), zeros((n, width, width)), empty((n, n)), empty((n, n, width)))
    for k in range(n):
        sums.traces[k] = _whiten_pattern(patterns[k], point.factors, problem.bounds, f, moved[k])
        add_gram(sums.forms[k], f, moved[k], 1.0)
        for other in range(k + 1):
            sums.second_traces[k, other] = sums.second_traces[other, k] = dot(patterns[k], patterns[other])
            for c in range(width):
                sums.diagonals[k, other, c] = dot(moved[k, c], moved[other, c])
    gradient, hessian, information = empty(n), empty((n, n)), empty((n, n))
    fill_derivatives(gradient, hessian, information, sums, 1.0, KNOWN_SCALE, problem.restricted)
    return Derivatives(gradient, hessian, information, sums.second_traces)
