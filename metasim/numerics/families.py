"""Binomial, Poisson and ordinal likelihoods, and their fit without random effects.

The ordinal model is P(Y <= j) = expit(cut_j - eta), with categories coded from 0. Its first cut is 0, as eta has an
intercept; `thresholds` holds the other cuts.
"""

from typing import NamedTuple

import numpy as np

from metasim.numerics.dense import add_gram, add_multiple, cholesky, distance, dot, solve_transposed, solve_upper
from metasim.numerics.elementary import exp, log, logistic
from metasim.numerics.jit import helper, kernel, leaf
from metasim.numerics.status import CONVERGED, NOT_CONVERGED, NOT_FINITE, SEPARATED

BINOMIAL, POISSON, ORDINAL = range(3)
ROUGH = 0.05  # a tolerance on the predictor that still shows separation
_TINY = 1e-100


class Outcome(NamedTuple):
    family: int
    y: np.ndarray
    trials: np.ndarray
    offset: np.ndarray
    copies: np.ndarray  # frequency weights, or empty


@leaf
def _cut(thresholds: np.ndarray, j: int) -> float:
    return -np.inf if j < 0 else 0.0 if j == 0 else np.inf if j > len(thresholds) else thresholds[j - 1]


@kernel
def row_terms(outcome: Outcome, predictor: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """For each row: the log-likelihood less its constant, and in eta its slope, its curvature W, and W's slope."""
    terms, y, n, offset = np.empty((4, len(predictor))), outcome.y, outcome.trials, outcome.offset
    if outcome.family == BINOMIAL:
        for i in range(len(y)):
            eta = predictor[i] + offset[i]
            p, q = logistic(eta)
            loglik = n[i] * log(p if eta >= 0 else q) + (y[i] - n[i] if eta >= 0 else y[i]) * eta
            score, weight = y[i] * q - (n[i] - y[i]) * p, n[i] * p * q
            terms[0, i], terms[1, i], terms[2, i], terms[3, i] = loglik, score, weight, weight * (q - p)
    elif outcome.family == POISSON:
        for i in range(len(y)):
            eta = predictor[i] + offset[i]
            mean = exp(eta)
            terms[0, i], terms[1, i], terms[2, i], terms[3, i] = y[i] * eta - mean, y[i] - mean, mean, mean
    else:
        for i in range(len(y)):
            eta, high, low = predictor[i] + offset[i], _cut(thresholds, int(y[i])), _cut(thresholds, int(y[i]) - 1)
            p, q = logistic(high - eta)
            r, s = logistic(low - eta)
            terms[0, i] = np.log(p * s * -np.expm1(low - high))
            terms[1, i], terms[2, i], terms[3, i] = r - q, p * q + r * s, p * q * (p - q) + r * s * (r - s)
    for i in range(len(outcome.copies)):
        for row in range(4):
            terms[row, i] *= outcome.copies[i]
    return terms


@leaf
def _ordinal_rows(
    outcome: Outcome, columns: np.ndarray, predictor: np.ndarray, thresholds: np.ndarray, rows: np.ndarray
) -> None:
    width, categories = len(columns), len(thresholds) + 2
    for i in range(len(predictor)):
        eta, copies = predictor[i] + outcome.offset[i], np.sqrt(outcome.copies[i]) if len(outcome.copies) else 1.0
        for j in range(categories):
            high, low, at = _cut(thresholds, j), _cut(thresholds, j - 1), i * categories + j
            p, q = logistic(high - eta)
            r, s = logistic(low - eta)
            root = np.sqrt(p * s * -np.expm1(low - high) + _TINY)
            above, below = copies * p * q / root, -copies * r * s / root
            response = copies * ((outcome.y[i] == j) / root - root) - (above + below) * predictor[i]
            for c in range(width):
                rows[c, at] = -(above + below) * columns[c, i]
            for k in range(len(thresholds)):
                rows[width + k, at] = above if k == j - 1 else below if k == j - 2 else 0.0
                response += thresholds[k] * rows[width + k, at]
            rows[-1, at] = response


@kernel
def working_rows(outcome: Outcome, columns: np.ndarray, predictor: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """The linearised model at `predictor`, whitened: the columns, one for each threshold, and the working response.

    An ordinal row becomes one row for each category, which together carry its multinomial information.
    """
    (width, n), y, trials, offset = columns.shape, outcome.y, outcome.trials, outcome.offset
    if outcome.family == ORDINAL:
        rows = np.empty((width + len(thresholds) + 1, n * (len(thresholds) + 2)))
        _ordinal_rows(outcome, columns, predictor, thresholds, rows)
        return rows
    rows, scale = np.empty((width + 1, n)), np.empty(n)
    response = rows[width]
    if outcome.family == BINOMIAL:
        for i in range(n):
            p, q = logistic(predictor[i] + offset[i])
            scale[i], response[i] = trials[i] * p * q, y[i] * q - (trials[i] - y[i]) * p
    else:
        for i in range(n):
            scale[i] = exp(predictor[i] + offset[i])
            response[i] = y[i] - scale[i]
    for i in range(len(outcome.copies)):
        scale[i] *= outcome.copies[i]
        response[i] *= outcome.copies[i]
    for i in range(n):
        scale[i] = np.sqrt(scale[i] + _TINY)
        response[i] = scale[i] * predictor[i] + response[i] / scale[i]
    for c in range(width):
        for i in range(n):
            rows[c, i] = columns[c, i] * scale[i]
    return rows


@helper
def linear_predictor(x: np.ndarray, beta: np.ndarray) -> np.ndarray:
    predictor = np.zeros(x.shape[1])
    for a in range(len(x)):
        add_multiple(predictor, beta[a], x[a])
    return predictor


@kernel
def first_guess(outcome: Outcome) -> np.ndarray:
    """A predictor close to each binomial or Poisson outcome."""
    y, n, predictor = outcome.y, outcome.trials, np.empty(len(outcome.y))
    for i in range(len(y)):
        mean = (y[i] + 0.5) / (n[i] - y[i] + 0.5) if outcome.family == BINOMIAL else y[i] + 0.1
        predictor[i] = log(mean) - outcome.offset[i]
    return predictor


@helper
def _sweep_strata(rows: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """Take the first column out of the others within each stratum. Returns [stratum, other column]: the multiples."""
    multiples = np.empty((max(len(strata) - 1, 0), len(rows) - 1))
    for h in range(len(multiples)):
        first = rows[0, strata[h] : strata[h + 1]]
        square = dot(first, first)
        for c in range(len(rows) - 1):
            column = rows[c + 1, strata[h] : strata[h + 1]]
            multiples[h, c] = dot(first, column) / square
            add_multiple(column, -multiples[h, c], first)
    return multiples


@kernel
def fisher_scoring(
    outcome: Outcome, x: np.ndarray, strata: np.ndarray, predictor: np.ndarray, thresholds: np.ndarray, tolerance: float
) -> tuple[int, np.ndarray, np.ndarray, float, np.ndarray, np.ndarray]:
    """Maximum likelihood from a first guess at the predictor (McCullagh and Nelder 1989, section 2.5).

    Returns a status, the coefficients followed by the thresholds, the information's Cholesky factor, the
    log-likelihood, and the last two predictors. Under separation the likelihood settles while some rows keep moving by
    over `ROUGH`. If there are `strata`, which split the rows, x starts with ones, whose coefficients in each stratum
    show only in the predictors.
    """
    flat, intercepts = int(len(strata) > 0), np.zeros(len(strata))
    p, n = len(x) - flat, x.shape[1]
    size = p + len(thresholds)
    estimates, upper, before = np.zeros(size), np.zeros((size + 1, size + 1)), predictor
    best, stalled, status = -np.inf, 0, NOT_CONVERGED
    for iteration in range(100):
        rows, target = working_rows(outcome, x, predictor, thresholds), np.empty(size)
        upper = np.zeros((size + 1, size + 1))
        multiples, own = _sweep_strata(rows, strata), intercepts.copy()
        add_gram(upper, rows[flat:], rows[flat:], 1.0)
        if not cholesky(upper, size):
            status = SEPARATED if iteration > 8 else NOT_FINITE
            break
        for a in range(size):
            target[a] = upper[a, size]
        solve_transposed(upper, target, size)
        solve_upper(upper, target, size)
        for h in range(len(multiples)):
            own[h] = multiples[h, size] - dot(target, multiples[h])
        loglik, moved = best, predictor
        for _ in range(40):
            moved = linear_predictor(x[flat:], target)
            for h in range(len(multiples)):
                for i in range(strata[h], strata[h + 1]):
                    moved[i] += own[h]
            terms, loglik, size_of_terms = row_terms(outcome, moved, target[p:]), 0.0, 1.0
            for i in range(n):
                loglik += terms[0, i]
                size_of_terms += abs(terms[0, i])
            if np.isfinite(loglik) and loglik >= best - 1e-12 * size_of_terms:
                break
            for a in range(size):
                target[a] = (target[a] + estimates[a]) / 2
            for h in range(len(multiples)):
                own[h] = (own[h] + intercepts[h]) / 2
        else:
            status = NOT_FINITE
            break
        largest = max(distance(moved, predictor), distance(target[p:], thresholds))
        stalled = stalled + 1 if loglik - best < 1e-7 and largest > ROUGH else 0
        estimates, before, predictor, thresholds, best = target, predictor, moved, target[p:], loglik
        intercepts = own
        if (largest < tolerance and iteration > 0) or stalled == 2:
            status = SEPARATED if stalled == 2 else CONVERGED
            break
    return status, estimates, upper, best, predictor, before
