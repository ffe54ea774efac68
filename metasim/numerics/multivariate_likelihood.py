"""The likelihood of a multivariate meta-analysis, y_i ~ N(X_i beta, V_i).

A `point` holds the variance parameters. They fill a lower triangle, row by row, and have no bounds.

* With known within-study covariances D_i, V_i = D_i + LL', and they are L.
* In the model of Riley, Thompson and Abrams (2008), Biostatistics 9:172, V_i has the diagonal v_ij + psi_j^2 and one
  correlation for each pair of outcomes. They are psi on the diagonal and atanh of the correlations below it.
"""

from typing import NamedTuple

import numpy as np

from metasim.numerics.arrays import Cube, Integers, Matrix, Vector, empty, small_matrix
from metasim.numerics.dense import factorise, solve_transposed, solve_upper
from metasim.numerics.jit import leaf, stage
from metasim.numerics.meta_regression import SAFE_PRODUCT
from metasim.numerics.variances import place


class Studies(NamedTuple):
    outcomes: tuple[int, ...]  # an item for each, so that their number is known when the code is compiled
    y: Matrix  # [study, outcome], 0 where it is absent
    within: Cube  # D: [study, outcome, outcome], with a variance of 0 for an absent outcome
    x: Matrix  # [study, coefficient]
    outcome_of: Integers  # [coefficient]
    riley: bool
    restricted: bool


class Work(NamedTuple):
    """Room for the search, which allocates nothing itself. V_k is V's derivative in parameter k, and r the residual."""

    # `deviance` fills these.
    weights: Cube  # V^-1: [study, outcome, outcome]
    cholesky: Matrix  # of X'V^-1 X
    beta: Vector
    # `differentiate` fills these.
    covariance: Matrix  # (X'V^-1 X)^-1
    gradient: Vector
    hessian: Matrix
    residual_forms: Matrix  # X'V^-1 V_k V^-1 r: [parameter, coefficient]
    design_forms: Cube  # plus its transpose, X'V^-1 V_k V^-1 X: [parameter, coefficient, coefficient]
    # These are for Newton's steps.
    damped: Matrix
    step: Vector
    trial: Vector


@stage
def work_for(studies: Studies) -> Work:
    """Return empty arrays of the right shapes."""
    n_outcomes, size = len(studies.outcomes), len(studies.outcome_of)
    n = n_outcomes * (n_outcomes + 1) // 2
    return Work(
        weights=empty((len(studies.y), n_outcomes, n_outcomes)),
        cholesky=empty((size, size)),
        beta=empty(size),
        covariance=empty((size, size)),
        gradient=empty(n),
        hessian=empty((n, n)),
        residual_forms=empty((n, size)),
        design_forms=empty((n, size, size)),
        damped=empty((n, n)),
        step=empty(n),
        trial=empty(n),
    )


@leaf
def fill_between(studies: Studies, point: Vector, between: Matrix) -> None:
    """Fill `between` with LL'; or with Riley's psi^2 on the diagonal and the correlations off it."""
    for a in range(len(studies.outcomes)):
        for b in range(a + 1):
            if studies.riley:
                value = point[place(a, a)] ** 2 if a == b else np.tanh(point[place(a, b)])
            else:
                value = 0.0
                for c in range(b + 1):
                    value += point[place(a, c)] * point[place(b, c)]
            between[a, b] = between[b, a] = value


@stage
def _fill_covariance(within: Cube, between: Matrix, riley: bool, covariance: Matrix) -> None:
    """Fill in one study's V. An absent outcome gets a row of the identity."""
    for a in range(len(covariance)):
        for b in range(len(covariance)):
            if within[a, a] == 0 or within[b, b] == 0:
                covariance[a, b] = 1.0 if a == b else 0.0
            elif riley and a != b:
                variances = (within[a, a] + between[a, a]) * (within[b, b] + between[b, b])
                covariance[a, b] = between[a, b] * np.sqrt(variances)
            else:
                covariance[a, b] = within[a, b] + between[a, b]


@stage
def _invert(matrix: np.ndarray) -> float:
    """Gauss-Jordan inversion in place. Return the determinant, or NaN if the matrix is not positive definite."""
    determinant = 1.0
    for c in range(len(matrix)):
        pivot, matrix[c, c] = matrix[c, c], 1.0
        determinant *= pivot if pivot > 0 else np.nan
        scale = 1 / pivot
        for b in range(len(matrix)):
            matrix[c, b] *= scale
        for a in range(len(matrix)):
            if a != c:
                multiple, matrix[a, c] = matrix[a, c], 0.0
                for b in range(len(matrix)):
                    matrix[a, b] -= multiple * matrix[c, b]
    return determinant


@leaf
def deviance(studies: Studies, point: Vector, work: Work) -> float:
    """Return log|V| + r'V^-1 r at the best beta, and log|X'V^-1 X| too if it is restricted; or else infinity."""
    n_outcomes, size = len(studies.outcomes), len(studies.outcome_of)
    y, x, within, weights = studies.y, studies.x, studies.within, work.weights
    cholesky, beta = work.cholesky, work.beta  # they first gather X'V^-1 X and X'V^-1 y
    between, matrix = small_matrix(studies.outcomes), small_matrix(studies.outcomes)
    fill_between(studies, point, between)
    for a in range(size):
        beta[a] = 0.0
        for b in range(size):
            cholesky[a, b] = 0.0
    total, determinant = 0.0, 1.0
    for i in range(len(y)):
        _fill_covariance(within[i], between, studies.riley, matrix)
        determinant *= _invert(matrix)
        if not 1 / SAFE_PRODUCT < determinant < SAFE_PRODUCT:
            if np.isnan(determinant):
                return np.inf
            total, determinant = total + np.log(determinant), 1.0
        for a in range(n_outcomes):
            for b in range(n_outcomes):
                weights[i, a, b] = matrix[a, b] if within[i, a, a] > 0 else 0.0
                total += y[i, a] * matrix[a, b] * y[i, b]
        for a in range(size):
            value, outcome = x[i, a], np.uint64(studies.outcome_of[a])
            for b in range(n_outcomes):
                beta[a] += value * weights[i, outcome, b] * y[i, b]
            for b in range(a, size):
                cholesky[a, b] += value * weights[i, outcome, np.uint64(studies.outcome_of[b])] * x[i, b]
    if not factorise(cholesky, size):
        return np.inf
    solve_transposed(cholesky, beta, size)
    for a in range(size):
        total -= beta[a] * beta[a]
        if studies.restricted:
            total += 2 * np.log(cholesky[a, a])
    solve_upper(cholesky, beta, size)
    return total + np.log(determinant)
