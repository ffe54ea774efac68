"""Binomial, Poisson and ordinal likelihoods, and the linear models that approximate them.

The predictor leaves out the offset, and eta includes it. The ordinal model is P(Y <= j) = expit(cut_j - eta), with
categories coded from 0. Its first cut is 0, as eta has an intercept; `thresholds` holds the other cuts.
"""

from typing import NamedTuple

import numpy as np

from metasim.numerics.arrays import Matrix, Vector, empty, zeros
from metasim.numerics.dense import add_multiple
from metasim.numerics.elementary import exp, log, logistic
from metasim.numerics.jit import helper, kernel, leaf, stage

BINOMIAL, POISSON, ORDINAL = range(3)
TINY_WEIGHT = 1e-100  # added to a weight, so that a row which is as good as certain can still be divided by it
_EXTRA_EVENTS, _EXTRA_COUNT = 0.5, 0.1  # they keep a first guess finite


class Outcome(NamedTuple):
    family: int
    y: Vector
    trials: Vector  # only a binomial outcome uses them
    offset: Vector
    frequencies: Vector  # of the rows, or empty


class RowTerms(NamedTuple):
    """Each row's log-likelihood and its derivatives in eta."""

    loglik: Vector  # less its constant
    score: Vector
    weight: Vector  # W, which is minus the second derivative
    weight_derivative: Vector


@leaf
def _cut(thresholds: Vector, j: int) -> float:
    """Return the cut above category j."""
    if j < 0:
        return -np.inf
    if j == 0:
        return 0.0
    return thresholds[j - 1] if j <= len(thresholds) else np.inf


@kernel
def row_terms(outcome: Outcome, predictor: Vector, thresholds: Vector) -> RowTerms:
    """Return the rows' terms at `predictor` [row]."""
    y, trials, offset, frequencies = outcome.y, outcome.trials, outcome.offset, outcome.frequencies
    n = len(y)
    loglik, score, weight, weight_derivative = empty(n), empty(n), empty(n), empty(n)
    if outcome.family == BINOMIAL:
        for i in range(n):
            eta, events, size = predictor[i] + offset[i], y[i], trials[i]
            p, q = logistic(eta)
            # Written with the log of the larger probability, which never underflows.
            loglik[i] = size * log(p if eta >= 0 else q) + (events - size if eta >= 0 else events) * eta
            score[i] = events * q - (size - events) * p
            weight[i] = size * p * q
            weight_derivative[i] = size * p * q * (q - p)
    elif outcome.family == POISSON:
        for i in range(n):
            eta, count = predictor[i] + offset[i], y[i]
            mean = exp(eta)
            loglik[i] = count * eta - mean
            score[i] = count - mean
            weight[i] = weight_derivative[i] = mean
    elif outcome.family == ORDINAL:
        for i in range(n):
            eta, upper, lower = predictor[i] + offset[i], _cut(thresholds, int(y[i])), _cut(thresholds, int(y[i]) - 1)
            p_upper, q_upper = logistic(upper - eta)
            p_lower, q_lower = logistic(lower - eta)
            loglik[i] = np.log(p_upper * q_lower * -np.expm1(lower - upper))  # p_upper - p_lower, without cancellation
            score[i] = p_lower - q_upper
            weight[i] = p_upper * q_upper + p_lower * q_lower
            weight_derivative[i] = p_upper * q_upper * (p_upper - q_upper) + p_lower * q_lower * (p_lower - q_lower)
    else:
        raise NotImplementedError
    for i in range(len(frequencies)):
        loglik[i] *= frequencies[i]
        score[i] *= frequencies[i]
        weight[i] *= frequencies[i]
        weight_derivative[i] *= frequencies[i]
    return RowTerms(loglik, score, weight, weight_derivative)


@leaf
def _fill_ordinal_rows(outcome: Outcome, columns: Matrix, predictor: Vector, thresholds: Vector, rows: Matrix) -> None:
    """A category's row holds the derivatives of its probability, over that probability's square root."""
    width, n_categories = len(columns), len(thresholds) + 2
    for i in range(len(predictor)):
        eta = predictor[i] + outcome.offset[i]
        scale = np.sqrt(outcome.frequencies[i]) if len(outcome.frequencies) else 1.0
        for j in range(n_categories):
            upper, lower, at = _cut(thresholds, j), _cut(thresholds, j - 1), i * n_categories + j
            p_upper, q_upper = logistic(upper - eta)
            p_lower, q_lower = logistic(lower - eta)
            sd = np.sqrt(p_upper * q_lower * -np.expm1(lower - upper) + TINY_WEIGHT)
            in_upper, in_lower = scale * p_upper * q_upper / sd, -scale * p_lower * q_lower / sd
            in_eta = -(in_upper + in_lower)
            response = scale * ((outcome.y[i] == j) / sd - sd) + in_eta * predictor[i]
            for c in range(width):
                rows[c, at] = in_eta * columns[c, i]
            for k in range(len(thresholds)):
                in_threshold = 0.0
                if k == j - 1:
                    in_threshold = in_upper
                elif k == j - 2:
                    in_threshold = in_lower
                rows[width + k, at] = in_threshold
                response += thresholds[k] * in_threshold
            rows[-1, at] = response


@stage
def _fill_weights_and_scores(outcome: Outcome, predictor: Vector, weight: Vector, score: Vector) -> None:
    """These are those of `row_terms`, without the cost of the log-likelihood."""
    y, trials, offset, frequencies = outcome.y, outcome.trials, outcome.offset, outcome.frequencies
    if outcome.family == BINOMIAL:
        for i in range(len(y)):
            p, q = logistic(predictor[i] + offset[i])
            weight[i], score[i] = trials[i] * p * q, y[i] * q - (trials[i] - y[i]) * p
    elif outcome.family == POISSON:
        for i in range(len(y)):
            mean = exp(predictor[i] + offset[i])
            weight[i], score[i] = mean, y[i] - mean
    else:
        raise NotImplementedError
    for i in range(len(frequencies)):
        weight[i] *= frequencies[i]
        score[i] *= frequencies[i]


@kernel
def working_rows(outcome: Outcome, columns: Matrix, predictor: Vector, thresholds: Vector) -> Matrix:
    """Return the linear model at `predictor`, weighted to unit variance, as [column, row].

    It has the `columns`, then one for each threshold, and then the working response. An ordinal row becomes one row for
    each category, which together carry its multinomial information.
    """
    width, n = columns.shape
    if outcome.family == ORDINAL:
        rows = empty((width + len(thresholds) + 1, n * (len(thresholds) + 2)))
        _fill_ordinal_rows(outcome, columns, predictor, thresholds, rows)
        return rows
    rows, scale = empty((width + 1, n)), empty(n)
    response = rows[width]
    _fill_weights_and_scores(outcome, predictor, scale, response)
    for i in range(n):
        scale[i] = np.sqrt(scale[i] + TINY_WEIGHT)
        response[i] = scale[i] * predictor[i] + response[i] / scale[i]  # sqrt(W) (predictor + score / W)
    for c in range(width):
        for i in range(n):
            rows[c, i] = columns[c, i] * scale[i]
    return rows


@helper
def linear_predictor(x: Matrix, beta: Vector) -> Vector:
    """Return X beta, for `x` [column, row]. Any further entries of `beta` are ignored."""
    predictor = zeros(x.shape[1])
    for a in range(len(x)):
        add_multiple(predictor, beta[a], x[a])
    return predictor


@kernel
def first_guess(outcome: Outcome) -> Vector:
    """Return a predictor close to each binomial or Poisson outcome."""
    y, trials, predictor = outcome.y, outcome.trials, empty(len(outcome.y))
    if outcome.family == BINOMIAL:
        for i in range(len(y)):
            predictor[i] = log((y[i] + _EXTRA_EVENTS) / (trials[i] - y[i] + _EXTRA_EVENTS)) - outcome.offset[i]
    elif outcome.family == POISSON:
        for i in range(len(y)):
            predictor[i] = log(y[i] + _EXTRA_COUNT) - outcome.offset[i]
    else:
        raise NotImplementedError
    return predictor
