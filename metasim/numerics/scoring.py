"""Generalised linear models by Fisher scoring (McCullagh and Nelder 1989, section 2.5)."""

from typing import NamedTuple

import numpy as np

from metasim.numerics.arrays import Integers, Matrix, Vector, empty, zeros
from metasim.numerics.dense import add_gram, distance, factorise, solve_transposed, solve_upper
from metasim.numerics.families import ORDINAL, Outcome, linear_predictor, row_terms, working_rows
from metasim.numerics.jit import kernel, stage
from metasim.numerics.status import CONVERGED, NOT_CONVERGED, NOT_FINITE, SEPARATED
from metasim.numerics.strata import add_stratified_part, stratified_coefficients, sweep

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


@stage
def _least_squares(cholesky: Matrix) -> np.ndarray:
    """Return the parameters. The last column of `cholesky` still holds X'Wz."""
    size = len(cholesky) - 1
    parameters = empty(size)
    for a in range(size):
        parameters[a] = cholesky[a, size]
    solve_transposed(cholesky, parameters, size)
    solve_upper(cholesky, parameters, size)
    return parameters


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
    outcome: Outcome, x: Matrix, strata: Integers, width: int, predictor: Vector, thresholds: Vector, tolerance: float
) -> ScoringFit:
    """Return the maximum likelihood fit of `x` [column, row], from a first guess at the predictor and the thresholds.

    It has converged when neither moves by `tolerance`. Under separation the likelihood settles while some rows keep
    moving. The first `width` columns have a coefficient in each of the `strata`, which are bounds that split the rows.
    Those coefficients show only in the predictor.
    """
    n_coefficients = len(x) - width
    size = n_coefficients + len(thresholds)
    parameters, stratified, cholesky = zeros(size), zeros((len(strata), width)), zeros((size + 1, size + 1))
    working_strata = strata.copy()
    if outcome.family == ORDINAL:  # which has a working row for each category
        for h in range(len(strata)):
            working_strata[h] *= len(thresholds) + 2
    status, loglik, previous_predictor, n_stalls = NOT_CONVERGED, -np.inf, predictor, 0
    for iteration in range(_MOST_STEPS):
        rows = working_rows(outcome, x, predictor, thresholds)
        multiples = sweep(rows, working_strata, width)
        cholesky = zeros((size + 1, size + 1))
        add_gram(cholesky, rows[width:], rows[width:], 1.0)
        if not factorise(cholesky, size):
            status = SEPARATED if iteration > _EARLY_STEPS else NOT_FINITE
            break
        new_parameters = _least_squares(cholesky)
        new_stratified = stratified_coefficients(multiples, new_parameters)
        new_thresholds, new_predictor, new_loglik = new_parameters[n_coefficients:], predictor, loglik

        for _ in range(_MOST_HALVINGS):  # halve the step until the likelihood does not fall
            new_predictor = linear_predictor(x[width:], new_parameters)
            add_stratified_part(new_predictor, x, strata, new_stratified)
            new_loglik, rounding = _log_likelihood(outcome, new_predictor, new_thresholds)
            if np.isfinite(new_loglik) and new_loglik >= loglik - rounding:
                break
            for a in range(size):
                new_parameters[a] = (new_parameters[a] + parameters[a]) / 2
            for h in range(len(new_stratified)):
                for c in range(width):
                    new_stratified[h, c] = (new_stratified[h, c] + stratified[h, c]) / 2
        else:
            status = NOT_FINITE
            break

        moved = max(distance(new_predictor, predictor), distance(new_thresholds, thresholds))
        n_stalls = n_stalls + 1 if new_loglik - loglik < _NO_GAIN and moved > ROUGH else 0
        previous_predictor, predictor, loglik = predictor, new_predictor, new_loglik
        parameters, thresholds, stratified = new_parameters, new_thresholds, new_stratified
        if n_stalls == _STALLS_OF_SEPARATION:
            status = SEPARATED
            break
        if moved < tolerance and iteration > 0:
            status = CONVERGED
            break
    return ScoringFit(status, parameters, cholesky, loglik, predictor, previous_predictor)
