"""Multivariate meta-analysis of many data sets in one call (Chen, Hong and Riley 2015, Stat Med 34:361)."""

import numpy as np

from metasim.numerics.dense import cholesky, solve_transposed, solve_upper
from metasim.numerics.jit import helper, kernel
from metasim.numerics.multivariate_likelihood import Studies, Work, between_matrix, deviance, differentiate, maximise
from metasim.numerics.pooling import likeliest, tabulate, weighted
from metasim.numerics.status import BAD_VARIANCE, CONVERGED, NOT_CONVERGED, NOT_FINITE, TOO_FEW
from metasim.numerics.variances import place

_STARTS = (0.0, 0.9, -0.9)  # correlations; one start alone misses the best maximum in some 4 of 1000 small data sets


@helper
def _alone(
    y: np.ndarray, v: np.ndarray, x: np.ndarray, low: int, high: int, restricted: bool, work: np.ndarray
) -> tuple[int, np.ndarray, np.ndarray, np.ndarray, float]:
    """One outcome's status, what `tabulate` gives, and its own tau2."""
    table, basis, fit = tabulate(y, v, x, low, high)
    status = CONVERGED if 0 < len(table) - 2 < table.shape[1] else TOO_FEW
    for i in range(table.shape[1]):
        if not 0 < table[0, i] < np.inf:
            status = BAD_VARIANCE
    return status, table, basis, fit, likeliest(table, restricted, work) if status == CONVERGED else 0.0


@helper
def _answers(outcomes: int, size: int, sets: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Status, coefficients, their covariance, the between-study matrix and the log-likelihood, with the data sets
    last."""
    total = outcomes * size
    between = np.full((outcomes, outcomes, sets), np.nan)
    return (
        np.zeros(sets, np.int64),
        np.full((total, sets), np.nan),
        np.zeros((total, total, sets)),
        between,
        np.full(sets, np.nan),
    )


@kernel
def pseudo_likelihood(
    y: np.ndarray, v: np.ndarray, x: np.ndarray, bounds: np.ndarray, restricted: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each outcome is fitted alone. A study's score for it is U = (x u, (u^2 - w) / 2), with w = 1 / (v + tau2) and u =
    w r. Its influence is the first part of (sum UU')^-1 U, and the covariance is the sum of the influences' outer
    products."""
    outcomes, size = len(y), len(x)
    status, beta, covariance, between, loglik = _answers(outcomes, size, len(bounds) - 1)
    work, outer = np.empty((size + 2, size)), np.empty((size + 1, size + 1))
    for r in range(len(bounds) - 1):
        low, high = bounds[r], bounds[r + 1]
        influence, scores = np.zeros((high - low, outcomes * size)), np.empty((high - low, size + 1))
        for j in range(outcomes):
            status[r], table, basis, fit, tau2 = _alone(y[j], v[j], x, low, high, restricted, work)
            if status[r] != CONVERGED:
                break
            p, between[j, j, r] = len(table) - 2, tau2
            weighted(table, tau2, work)
            outer[:] = 0.0
            for i in range(table.shape[1]):
                w, u = 1 / (table[0, i] + tau2), table[1, i]
                for a in range(p):
                    u -= work[p, a] * table[2 + a, i]
                for a in range(p):
                    scores[i, a] = table[2 + a, i] * w * u
                scores[i, p] = (w * u * w * u - w) / 2
                for a in range(p + 1):
                    for b in range(a + 1):
                        outer[b, a] += scores[i, a] * scores[i, b]
            if not cholesky(outer, p + 1):
                status[r] = NOT_FINITE
                break
            at = 0
            for i in range(low, high):
                if not np.isnan(y[j, i] + v[j, i]):
                    solve_transposed(outer, scores[at], p + 1)
                    solve_upper(outer, scores[at], p + 1)
                    for c in range(size):
                        for a in range(p):
                            influence[i - low, j * size + c] += basis[a, c] * scores[at, a]
                    at += 1
            for c in range(size):
                beta[j * size + c, r] = 0.0
                for a in range(p):
                    beta[j * size + c, r] += basis[a, c] * (work[p, a] + fit[a])
        for i in range(high - low):
            for a in range(outcomes * size):
                for b in range(outcomes * size):
                    covariance[a, b, r] += influence[i, a] * influence[i, b]
    return status, beta, covariance, between, loglik


@helper
def _search(studies: Studies, sds: np.ndarray, work: Work) -> np.ndarray:
    """The best maximum from several starts, or nothing. `work` is left as at that point."""
    k = len(studies.outcomes)
    best, lowest, factor = np.empty(0), np.inf, np.empty((k, k))
    for start in _STARTS:
        correlation, point = start if start > 0 else start / (k - 1), np.empty(k * (k + 1) // 2)
        for a in range(k):
            for b in range(k):
                factor[a, b] = 1.0 if a == b else correlation
        cholesky(factor, k)
        for a in range(k):
            for b in range(a + 1):
                own = sds[a] if a == b else np.arctanh(correlation)
                point[place(a, b)] = own if studies.riley else sds[a] * factor[b, a]
        value = maximise(studies, point, work)
        if value < lowest - 1e-8:
            best, lowest = point, value
    return best


@helper
def _add_uncertainty(work: Work, n: int, size: int) -> None:
    """Riley's covariance is the beta block of the inverse observed information: C + J (H / 2)^-1 J', with J = d
    beta."""
    for a in range(n):
        work.hessian[a, a] += 1e-9
    if not cholesky(work.hessian, n):
        work.covariance[0, 0] = np.nan
    moves = np.zeros((size, n))
    for a in range(size):
        for e in range(n):
            for b in range(size):
                moves[a, e] += work.covariance[a, b] * work.pulls[e, b]
        solve_transposed(work.hessian, moves[a], n)
    for a in range(size):
        for b in range(size):
            for e in range(n):
                work.covariance[a, b] += 2 * moves[a, e] * moves[b, e]


@kernel
def full_likelihood(
    outcomes: tuple[int, ...],
    y: np.ndarray,
    v: np.ndarray,
    correlations: np.ndarray,
    x: np.ndarray,
    bounds: np.ndarray,
    riley: bool,
    restricted: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """`correlations` holds each study's within-study ones, below the diagonal and row by row. Each outcome is first
    freed of its least-squares fit, and scaled by its typical total SD."""
    k, width = len(outcomes), len(x)
    n, total = k * (k + 1) // 2, k * width
    status, beta, covariance, between, loglik = _answers(k, width, len(bounds) - 1)
    scratch, sds, units, matrix = np.empty((width + 2, width)), np.empty(k), np.empty(k), np.empty((k, k))
    for r in range(len(bounds) - 1):
        low, m = bounds[r], bounds[r + 1] - bounds[r]
        own_y, within, own_x = np.zeros((m, k)), np.zeros((m, k, k)), np.zeros((m, total))
        owner, mapping, size, constant = np.empty(total, np.int64), np.zeros((total, total)), 0, 0.0
        for j in range(k):
            status[r], table, basis, fit, tau2 = _alone(y[j], v[j], x, low, low + m, restricted, scratch)
            if status[r] != CONVERGED:
                break
            p, count, at = len(table) - 2, table.shape[1], 0
            units[j] = np.sqrt(count / weighted(table, tau2, scratch)[3])
            sds[j] = max(np.sqrt(tau2) / units[j], 0.3)
            constant += (count - p * restricted) * np.log(2 * np.pi * units[j] ** 2)
            for i in range(m):
                if not np.isnan(y[j, low + i] + v[j, low + i]):
                    own_y[i, j], within[i, j, j] = table[1, at] / units[j], table[0, at] / units[j] ** 2
                    for a in range(p):
                        own_x[i, size + a] = table[2 + a, at]
                    for other in range(0 if riley else j):
                        if within[i, other, other] > 0:
                            correlation = correlations[place(j, other) - j, low + i]
                            within[i, j, other] = within[i, other, j] = correlation * np.sqrt(
                                within[i, j, j] * within[i, other, other]
                            )
                    at += 1
            for c in range(width):
                beta[j * width + c, r] = 0.0
                for a in range(p):
                    beta[j * width + c, r] += basis[a, c] * fit[a]
                    owner[size + a], mapping[j * width + c, size + a] = j, basis[a, c] * units[j]
            size += p
        if status[r] != CONVERGED:
            continue
        studies = Studies(outcomes, own_y, within, own_x, owner[:size], riley, restricted)
        work = Work(
            np.empty((m, k, k)), np.empty((size, size)), np.empty((size, size)), np.empty(size), np.empty(n),
            np.empty((n, n)),
            np.empty((n, size)), np.empty((n, size, size)), np.empty((n, n)), np.empty(n), np.empty(n),
        )  # fmt: skip
        point = _search(studies, sds, work)
        if not len(point):
            status[r] = NOT_CONVERGED
            continue
        loglik[r] = -(deviance(studies, point, work) + constant) / 2
        differentiate(studies, point, work)
        if riley:
            _add_uncertainty(work, n, size)
        if np.isnan(work.covariance[0, 0]):
            status[r] = NOT_FINITE
        between_matrix(studies, point, matrix)
        for a in range(k):
            for b in range(k):
                vanishes = min(matrix[a, a], matrix[b, b]) < 1e-8
                between[a, b, r] = (
                    matrix[a, b] if riley and a != b else 0.0 if vanishes else matrix[a, b] * units[a] * units[b]
                )
        for c in range(total):
            for a in range(size):
                beta[c, r] += mapping[c, a] * work.beta[a]
                for d in range(total):
                    for b in range(size):
                        covariance[c, d, r] += mapping[c, a] * work.covariance[a, b] * mapping[d, b]
    return status, beta, covariance, between, loglik
