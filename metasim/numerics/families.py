"""Binomial, Poisson and ordinal likelihoods, and their fit without random effects.

The ordinal model is P(Y <= j) = expit(cut_j - eta), with categories coded from 0. Its first cut is 0, as eta has an
intercept; `thresholds` holds the other cuts.
"""

from typing import NamedTuple

import numpy as np

from metasim.numerics.dense import add_multiple, cholesky, dot, solve_transposed, solve_upper
from metasim.numerics.jit import kernel, leaf
from metasim.numerics.status import CONVERGED, NOT_CONVERGED, NOT_FINITE, SEPARATED

BINOMIAL, POISSON, ORDINAL = range(3)
_TINY = 1e-100


class Outcome(NamedTuple):
    family: int
    y: np.ndarray
    trials: np.ndarray
    offset: np.ndarray
    copies: np.ndarray  # frequency weights, or empty


@leaf
def _logistic(x: float) -> tuple[float, float]:
    """expit(x) and 1 - expit(x), each to full precision."""
    small = np.exp(-abs(x))
    large = 1 / (1 + small)
    return (large, small * large) if x >= 0 else (small * large, large)


@leaf
def _cut(thresholds: np.ndarray, j: int) -> float:
    return -np.inf if j < 0 else 0.0 if j == 0 else np.inf if j > len(thresholds) else thresholds[j - 1]


@kernel
def row_terms(outcome: Outcome, predictor: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """For each row: the log-likelihood less its constant, and in eta its slope, its curvature W, and W's slope."""
    terms = np.empty((4, len(predictor)))
    for i in range(len(predictor)):
        eta, y = predictor[i] + outcome.offset[i], outcome.y[i]
        if outcome.family == BINOMIAL:
            p, q = _logistic(eta)
            n = outcome.trials[i]
            terms[0, i] = n * np.log(max(p, q)) - ((n - y) * eta if eta >= 0 else -y * eta)
            terms[1, i], terms[2, i], terms[3, i] = y * q - (n - y) * p, n * p * q, n * p * q * (q - p)
        elif outcome.family == POISSON:
            mean = np.exp(eta)
            terms[0, i], terms[1, i], terms[2, i], terms[3, i] = y * eta - mean, y - mean, mean, mean
        else:
            high, low = _cut(thresholds, int(y)), _cut(thresholds, int(y) - 1)
            p, q = _logistic(high - eta)
            r, s = _logistic(low - eta)
            terms[0, i] = np.log(p * s * -np.expm1(low - high))
            terms[1, i], terms[2, i], terms[3, i] = r - q, p * q + r * s, p * q * (p - q) + r * s * (r - s)
    for i in range(len(outcome.copies)):
        for row in range(4):
            terms[row, i] *= outcome.copies[i]
    return terms


@kernel
def working_rows(outcome: Outcome, columns: np.ndarray, predictor: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """The linearised model at `predictor`, whitened: the columns, one for each threshold, and the working response.

    An ordinal row becomes one row for each category, which together carry its multinomial information.
    """
    width, n = columns.shape
    copies = len(thresholds) + 2 if outcome.family == ORDINAL else 1
    rows, scale = np.zeros((width + len(thresholds) + 1, n * copies)), np.empty(n * copies)
    response = rows[-1]
    for i in range(n):
        eta, y = predictor[i] + outcome.offset[i], outcome.y[i]
        if outcome.family == ORDINAL:
            for j in range(copies):
                high, low = _cut(thresholds, j), _cut(thresholds, j - 1)
                p, q = _logistic(high - eta)
                r, s = _logistic(low - eta)
                root = np.sqrt(p * s * -np.expm1(low - high) + _TINY)
                at = i * copies + j
                scale[at] = (r * s - p * q) / root
                response[at] = scale[at] * predictor[i] + (y == j) / root - root
                if 0 < j < copies - 1:
                    rows[width + j - 1, at] = p * q / root
                    response[at] += high * p * q / root
                if j > 1:
                    rows[width + j - 2, at] = -r * s / root
                    response[at] -= low * r * s / root
        else:
            if outcome.family == BINOMIAL:
                p, q = _logistic(eta)
                weight, score = outcome.trials[i] * p * q, y * q - (outcome.trials[i] - y) * p
            else:
                weight = np.exp(eta)
                score = y - weight
            scale[i] = np.sqrt(weight + _TINY)
            response[i] = scale[i] * predictor[i] + score / scale[i]
    for c in range(width):
        if copies == 1:
            for i in range(n):
                rows[c, i] = columns[c, i] * scale[i]
        else:
            for at in range(n * copies):
                rows[c, at] = columns[c, at // copies] * scale[at]
    for at in range(len(outcome.copies) * copies):
        root = np.sqrt(outcome.copies[at // copies])
        for c in range(len(rows)):
            rows[c, at] *= root
    return rows


@kernel
def linear_predictor(x: np.ndarray, beta: np.ndarray) -> np.ndarray:
    predictor = np.zeros(x.shape[1])
    for a in range(len(x)):
        add_multiple(predictor, beta[a], x[a])
    return predictor


@kernel
def fisher_scoring(
    outcome: Outcome, x: np.ndarray, predictor: np.ndarray, thresholds: np.ndarray
) -> tuple[int, np.ndarray, np.ndarray, float, np.ndarray]:
    """Maximum likelihood from a first guess at the predictor (McCullagh and Nelder 1989, section 2.5).

    Returns a status, the coefficients followed by the thresholds, the information's Cholesky factor, the log-likelihood
    and each row's last move. Under separation the likelihood settles while some rows keep moving.
    """
    p, n = x.shape
    size = p + len(thresholds)
    estimates, upper, moves = np.zeros(size), np.zeros((size, size)), np.zeros(n)
    best, largest, stalled = -np.inf, np.inf, 0
    for iteration in range(100):
        rows, target = working_rows(outcome, x, predictor, thresholds), np.empty(size)
        for a in range(size):
            target[a] = dot(rows[a], rows[size])
            for b in range(a, size):
                upper[a, b] = dot(rows[a], rows[b])
        if not cholesky(upper, size):
            return SEPARATED if iteration > 8 else NOT_FINITE, estimates, upper, best, moves
        solve_transposed(upper, target, size)
        solve_upper(upper, target, size)
        loglik, moved = best, predictor
        for _ in range(40):
            moved = linear_predictor(x, target[:p])
            terms, loglik, size_of_terms = row_terms(outcome, moved, target[p:]), 0.0, 1.0
            for i in range(n):
                loglik += terms[0, i]
                size_of_terms += abs(terms[0, i])
            if np.isfinite(loglik) and loglik >= best - 1e-12 * size_of_terms:
                break
            for a in range(size):
                target[a] = (target[a] + estimates[a]) / 2
        else:
            return NOT_FINITE, estimates, upper, best, moves
        largest = 0.0
        for i in range(n):
            moves[i] = abs(moved[i] - predictor[i])
            largest = max(largest, moves[i])
        for j in range(len(thresholds)):
            largest = max(largest, abs(target[p + j] - thresholds[j]))
        stalled = stalled + 1 if loglik - best < 1e-7 and largest > 0.05 else 0
        estimates, predictor, thresholds, best = target, moved, target[p:], loglik
        if largest < 1e-6 and iteration > 0:
            return CONVERGED, estimates, upper, best, moves
        if stalled == 2:
            return SEPARATED, estimates, upper, best, moves
    return NOT_CONVERGED, estimates, upper, best, moves
