"""Univariate meta-analysis and meta-regression, y ~ N(X beta, v + tau2), for many data sets in one call.

The estimators of tau2 are those reviewed by Veroniki et al. (2016), Res Synth Methods 7:55. With W = 1 / (v + tau2),
P = W - WX(X'WX)^-1 X'W and Q(tau2) = y'Py, a moment step is tau2 + (Q - (k - p)) / tr(P).
"""

import numpy as np

from metasim.numerics.conditioning import condition
from metasim.numerics.dense import cholesky, dot, invert_upper, solve_transposed, solve_upper
from metasim.numerics.jit import helper, kernel, leaf
from metasim.numerics.status import BAD_VARIANCE, CONVERGED, NOT_FINITE, TOO_FEW

METHODS = ("fixed", "dl", "dl2", "pm", "sj", "he", "reml", "ml")
FIXED, DL, DL2, PM, SJ, HE, REML, ML = range(8)
# The rows of a result's `figures`.
TAU2, Q, RESIDUAL_Q, STUDIES, FREEDOM, TYPICAL_VARIANCE, LOGLIK, TAU2_LOW, TAU2_HIGH = range(9)


@leaf
def weighted(table: np.ndarray, tau2: float, work: np.ndarray) -> tuple[float, float, float, float]:
    """Q, y'PPy, tr(P) and tr(W). `table` has the rows v, y, X. `work` is left with X'WX's Cholesky factor, then
    beta."""
    p, k = len(table) - 2, table.shape[1]
    q = square = total = 0.0
    if p == 1:  # nearly always
        information = product = second = 0.0
        for i in range(k):
            w = 1 / (table[0, i] + tau2)
            wx = w * table[2, i]
            total, information, product, second = (
                total + w,
                information + wx * table[2, i],
                product + wx * table[1, i],
                second + wx * wx,
            )
        beta = product / information
        for i in range(k):
            residual = table[1, i] - beta * table[2, i]
            scaled = residual / (table[0, i] + tau2)
            q, square = q + scaled * residual, square + scaled * scaled
        work[0, 0], work[1, 0] = np.sqrt(information), beta
        return q, square, total - second / information, total
    for a in range(p):
        for b in range(a, p + 1):
            entry = 0.0
            for i in range(k):
                entry += table[2 + a, i] * table[2 + b if b < p else 1, i] / (table[0, i] + tau2)
            if b < p:
                work[a, b] = entry
            else:
                work[p, a] = entry
    if not cholesky(work, p):
        work[0, 0] = np.nan
    coefficients, row = work[p], work[p + 1]
    solve_transposed(work, coefficients, p)
    solve_upper(work, coefficients, p)
    trace = 0.0
    for i in range(k):
        w, residual = 1 / (table[0, i] + tau2), table[1, i]
        for a in range(p):
            residual -= coefficients[a] * table[2 + a, i]
            row[a] = w * table[2 + a, i]
        solve_transposed(work, row, p)
        q, square, total, trace = q + w * residual * residual, square + (w * residual) ** 2, total + w, trace + w
        for a in range(p):
            trace -= row[a] * row[a]
    return q, square, trace, total


@leaf
def _deviance(table: np.ndarray, tau2: float, restricted: bool, work: np.ndarray) -> float:
    deviance = weighted(table, tau2, work)[0]
    product = 1.0
    for i in range(table.shape[1]):
        product *= table[0, i] + tau2
        if not 1e-100 < product < 1e100:
            deviance, product = deviance + np.log(product), 1.0
    deviance += np.log(product)
    for a in range(len(table) - 2 if restricted else 0):
        deviance += 2 * np.log(work[a, a])
    return deviance


@leaf
def _rise(table: np.ndarray, tau2: float, restricted: bool, work: np.ndarray) -> float:
    """Positive where the likelihood rises with tau2; linear in tau2 when the variances are equal."""
    _, square, trace, total = weighted(table, tau2, work)
    return 1 - (trace if restricted else total) / square


@leaf
def likeliest(table: np.ndarray, restricted: bool, work: np.ndarray) -> float:
    """The global maximum. Unequal variances can give several, so every fall in a scan of log(v_min + tau2) is
    refined."""
    p, k = len(table) - 2, table.shape[1]
    smallest, largest = np.inf, 0.0
    for i in range(k):
        smallest, largest = min(smallest, table[0, i]), max(largest, table[0, i])
    spread = weighted(table, 0.0, work)[0] * largest / (k - p)
    spread = min(spread, dot(table[1], table[1]) / (k - p))  # both are at least the unweighted mean square
    beyond = (spread + np.sqrt(spread * spread + 4 * spread * (largest - smallest))) / 2  # no maximum lies past this
    left, rise_left = 0.0, _rise(table, 0.0, restricted, work)
    best = 0.0 if not rise_left > 0 else -1.0
    for _ in range(4000):
        if not left + smallest <= beyond:
            break
        right = 1.35 * (left + smallest) - smallest
        rise_right = _rise(table, right, restricted, work)
        if rise_left > 0 and not rise_right > 0:
            a, b, at_a, at_b = left, right, rise_left, rise_right
            for _ in range(60):  # the Anderson-Bjorck form of false position
                c = (a * at_b - b * at_a) / (at_b - at_a)
                if not abs(c - b) > 1e-11 * (c + smallest):
                    break
                at_c = _rise(table, c, restricted, work)
                if at_c * at_b < 0:
                    a, at_a = b, at_b
                else:
                    at_a *= 1 - at_c / at_b if at_c / at_b < 1 else 0.5
                b, at_b = c, at_c
            if best < 0 or _deviance(table, b, restricted, work) < _deviance(table, best, restricted, work):
                best = b
        left, rise_left = right, rise_right
    return max(best, 0.0)


@leaf
def _matching(table: np.ndarray, target: float, work: np.ndarray) -> float:
    """The tau2 at which Q equals `target`, or 0. 1/Q is concave and nearly linear, so Newton's steps rise to it."""
    tau2 = 0.0
    for _ in range(200):
        q, square, _, _ = weighted(table, tau2, work)
        if not q > target * (1 + 1e-12):
            break
        tau2 += (q / target - 1) * q / square
    return tau2


@leaf
def _between_variance(table: np.ndarray, mean_square: float, method: int, floor: float, work: np.ndarray) -> float:
    p, k = len(table) - 2, table.shape[1]
    tau2 = 0.0
    if method in (DL, DL2):
        for _ in range(1 if method == DL else 2):
            q, _, trace, _ = weighted(table, tau2, work)
            tau2 = max(tau2 + (q - (k - p)) / trace, floor)
    elif method == PM:
        tau2 = _matching(table, float(k - p), work)
    elif method == SJ:
        tau2 = mean_square * weighted(table, mean_square, work)[0] / (k - p)
    elif method == HE:
        for i in range(k):
            leverage = 0.0
            for a in range(p):
                leverage += table[2 + a, i] * table[2 + a, i]
            tau2 += (table[1, i] * table[1, i] - table[0, i] * (1 - leverage)) / (k - p)
        tau2 = max(tau2, floor)
    elif method != FIXED:
        tau2 = likeliest(table, method == REML, work)
    return tau2


@helper
def tabulate(
    y: np.ndarray, v: np.ndarray, x: np.ndarray, low: int, high: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The complete studies among rows low:high, as a table of v, y less its least-squares fit, and an orthonormal X.

    Also that X as combinations of the given one (a column of NaN for an aliased one), and the fit's coefficients.
    """
    size = len(x)
    rows, k = np.empty(high - low, np.int64), 0
    for i in range(low, high):
        total = y[i] + v[i]
        for a in range(size):
            total += x[a, i]
        if not np.isnan(total):
            rows[k] = i
            k += 1
    table = np.empty((size + 2, k))
    for i in range(k):
        table[0, i], table[1, i] = v[rows[i]], y[rows[i]]
        for a in range(size):
            table[2 + a, i] = x[a, rows[i]]
    mapping, _, present, _, _, upper = condition(table[2:], False)
    p, basis, fit = len(upper), np.zeros((size, size)), np.zeros(size)
    for a in range(p):
        for j in range(size):
            basis[a, j] = mapping[j, a]
        for b in range(a):
            for i in range(k):
                table[2 + a, i] -= upper[b, a] * table[2 + b, i]
            for j in range(size):
                basis[a, j] -= upper[b, a] * basis[b, j]
        for j in range(size):
            basis[a, j] /= upper[a, a]
        for i in range(k):
            table[2 + a, i] /= upper[a, a]
            fit[a] += table[2 + a, i] * table[1, i]
        for i in range(k):
            table[1, i] -= fit[a] * table[2 + a, i]
    for j in range(size):
        for a in range(0 if present[j] else size):
            basis[a, j] = np.nan
    return table[: p + 2], basis, fit


@kernel
def pool(
    y: np.ndarray, v: np.ndarray, x: np.ndarray, bounds: np.ndarray, method: int, floor: float, quantiles: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Status, coefficients, their covariance and `figures`, each with a last axis over the data sets.

    `floor` bounds the moment estimators of tau2. `quantiles[:, df]`, if not empty, are the upper and lower chi-square
    points for the Q-profile interval of Viechtbauer (2007), Stat Med 26:37.
    """
    size, sets = len(x), len(bounds) - 1
    status, figures = np.zeros(sets, np.int64), np.full((9, sets), np.nan)
    beta, covariance = np.full((size, sets), np.nan), np.full((size, size, sets), np.nan)
    work = np.empty((size + 2, size))
    for r in range(sets):
        table, basis, fit = tabulate(y, v, x, bounds[r], bounds[r + 1])
        p, k = len(table) - 2, table.shape[1]
        figures[STUDIES, r], figures[FREEDOM, r] = k, k - p
        status[r] = TOO_FEW if p == 0 or (k == p and method != FIXED) else CONVERGED
        for i in range(k):
            if not (0 < table[0, i] < np.inf):
                status[r] = BAD_VARIANCE
        if status[r] != CONVERGED:
            continue
        mean = mean_square = 0.0
        if method == SJ:  # its first guess is the spread of y about its mean, with or without moderators
            plain = table[1].copy()
            for i in range(k):
                for a in range(p):
                    plain[i] += fit[a] * table[2 + a, i]
                mean += plain[i] / k
            for i in range(k):
                mean_square += (plain[i] - mean) ** 2 / k
        q, _, trace, _ = weighted(table, 0.0, work)
        tau2 = _between_variance(table, mean_square, method, floor, work)
        figures[TAU2, r], figures[Q, r], figures[TYPICAL_VARIANCE, r] = tau2, q, (k - p) / trace
        if len(quantiles) and k > p:
            figures[TAU2_LOW, r] = _matching(table, quantiles[0, k - p], work)
            figures[TAU2_HIGH, r] = _matching(table, quantiles[1, k - p], work)
        if method in (REML, ML, FIXED):
            constant = (k - p if method == REML else k) * np.log(2 * np.pi)
            figures[LOGLIK, r] = -(_deviance(table, tau2, method == REML, work) + constant) / 2
        figures[RESIDUAL_Q, r] = weighted(table, tau2, work)[0]
        if not np.isfinite(figures[RESIDUAL_Q, r] + work[0, 0]):
            status[r] = NOT_FINITE
            continue
        for j in range(size):
            beta[j, r] = 0.0
            for a in range(p):
                beta[j, r] += basis[a, j] * (work[p, a] + fit[a])
        inverse = invert_upper(work, p)
        for j in range(size):
            for a in range(p - 1, -1, -1):
                basis[a, j] *= inverse[a, a]
                for b in range(a):
                    basis[a, j] += inverse[b, a] * basis[b, j]
            for other in range(j + 1):
                entry = 0.0
                for a in range(p):
                    entry += basis[a, j] * basis[a, other]
                covariance[j, other, r] = covariance[other, j, r] = entry
    return status, beta, covariance, figures
