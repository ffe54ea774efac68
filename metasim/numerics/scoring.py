"""Generalised linear models by Fisher scoring (McCullagh and Nelder 1989, section 2.5)."""

from typing import NamedTuple

import numpy as np

from metasim.numerics.arrays import Integers, Matrix, Vector, empty, zeros
from metasim.numerics.dense import add_gram, add_multiple, distance, dot, factorise, solve_transposed, solve_upper
from metasim.numerics.families import Outcome, linear_predictor, row_terms, working_rows
from metasim.numerics.jit import helper, kernel, stage
from metasim.numerics.status import CONVERGED, NOT_CONVERGED, NOT_FINITE, SEPARATED

ROUGH = 0.05  # a tolerance on the predictor that still shows separation, under which it moves by about 1 each time
_MOST_STEPS = 100
_MOST_HALVINGS = 40
_ROUNDING = 1e-12  # of the log-likelihood, as a share of its terms' sizes
_NO_GAIN = 1e-7  # in the log-likelihood
_STALLS_OF_SEPARATION = 2  # steps in a row that move the predictor and gain nothing
_EARLY_STEPS = 8  # after these, an information matrix that fails has lost its weights to separation


class ScoringFit(NamedTuple):
    status: int
    parameters: Vector  # the coefficients, then the thresholds
    cholesky: Matrix  # its leading block is the information's
    loglik: float  # less its constant
    predictor: Vector  # [row]
    previous_predictor: Vector  # one step earlier


@helper
def _sweep_strata(rows: Matrix, strata: Integers) -> Matrix:
    """Take the first column out of the others within each stratum. Return the multiples: [stratum, other column]."""
    multiples = empty((max(len(strata) - 1, 0), len(rows) - 1))
    for h in range(len(multiples)):
        first = rows[0, strata[h] : strata[h + 1]]
        squares = dot(first, first)
        for c in range(len(rows) - 1):
            column = rows[c + 1, strata[h] : strata[h + 1]]
            multiples[h, c] = dot(first, column) / squares
            add_multiple(column, -multiples[h, c], first)
    return multiples


@stage
def _least_squares(cholesky: Matrix, multiples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the parameters and the strata's intercepts. The last column of `cholesky` still holds X'Wz."""
    size = len(cholesky) - 1
    parameters, intercepts = empty(size), empty(len(multiples))
    for a in range(size):
        parameters[a] = cholesky[a, size]
    solve_transposed(cholesky, parameters, size)
    solve_upper(cholesky, parameters, size)
    for h in range(len(multiples)):
        intercepts[h] = multiples[h, size] - dot(parameters, multiples[h])
    return parameters, intercepts


@stage
def _predict(x: Matrix, beta: np.ndarray, strata: Integers, intercepts: np.ndarray) -> np.ndarray:
    predictor = linear_predictor(x, beta)
    for h in range(len(intercepts)):
        for i in range(strata[h], strata[h + 1]):
            predictor[i] += intercepts[h]
    return predictor


@stage
def _log_likelihood(outcome: Outcome, predictor: Vector, thresholds: Vector) -> tuple[float, float]:
    """Return the log-likelihood and its rounding error."""
    of_rows = row_terms(outcome, predictor, thresholds).loglik
    loglik, magnitude = 0.0, 1.0
    for i in range(len(of_rows)):
        loglik += of_rows[i]
        magnitude += abs(of_rows[i])
    return loglik, _ROUNDING * magnitude


@kernel
def fisher_scoring(
    outcome: Outcome, x: Matrix, strata: Integers, predictor: Vector, thresholds: Vector, tolerance: float
) -> ScoringFit:
    """Return the maximum likelihood fit of `x` [column, row], from a first guess at the predictor and the thresholds.

    It has converged when neither moves by `tolerance`. Under separation the likelihood settles while some rows keep
    moving. If there are `strata`, which are bounds that split the rows, `x` starts with a column of ones. That has a
    coefficient in each stratum, which shows only in the predictor.
    """
    first = 1 if len(strata) else 0  # the first column with one coefficient
    n_coefficients = len(x) - first
    size = n_coefficients + len(thresholds)
    parameters, intercepts, cholesky = zeros(size), zeros(len(strata)), zeros((size + 1, size + 1))
    status, loglik, previous_predictor, n_stalls = NOT_CONVERGED, -np.inf, predictor, 0
    for iteration in range(_MOST_STEPS):
        rows = working_rows(outcome, x, predictor, thresholds)
        multiples = _sweep_strata(rows, strata)
        cholesky = zeros((size + 1, size + 1))
        add_gram(cholesky, rows[first:], rows[first:], 1.0)
        if not factorise(cholesky, size):
            status = SEPARATED if iteration > _EARLY_STEPS else NOT_FINITE
            break
        new_parameters, new_intercepts = _least_squares(cholesky, multiples)
        new_thresholds, new_predictor, new_loglik = new_parameters[n_coefficients:], predictor, loglik

        for _ in range(_MOST_HALVINGS):  # halve the step until the likelihood does not fall
            new_predictor = _predict(x[first:], new_parameters, strata, new_intercepts)
            new_loglik, rounding = _log_likelihood(outcome, new_predictor, new_thresholds)
            if np.isfinite(new_loglik) and new_loglik >= loglik - rounding:
                break
            for a in range(size):
                new_parameters[a] = (new_parameters[a] + parameters[a]) / 2
            for h in range(len(new_intercepts)):
                new_intercepts[h] = (new_intercepts[h] + intercepts[h]) / 2
        else:
            status = NOT_FINITE
            break

        moved = max(distance(new_predictor, predictor), distance(new_thresholds, thresholds))
        n_stalls = n_stalls + 1 if new_loglik - loglik < _NO_GAIN and moved > ROUGH else 0
        previous_predictor, predictor, loglik = predictor, new_predictor, new_loglik
        parameters, thresholds, intercepts = new_parameters, new_thresholds, new_intercepts
        if n_stalls == _STALLS_OF_SEPARATION:
            status = SEPARATED
            break
        if moved < tolerance and iteration > 0:
            status = CONVERGED
            break
    return ScoringFit(status, parameters, cholesky, loglik, predictor, previous_predictor)
