"""A binary outcome and a binary covariate that is unseen in some trials (Yamaguchi 2013, sections 2.2 and 3.3).

`sizes` and `events` are [trial, arm, covariate]. Where the covariate is unseen, all of an arm's events are in the first
slot.
"""

import numpy as np

from metasim.numerics.dense import cholesky, invert_upper, solve_transposed, solve_upper
from metasim.numerics.jit import kernel, leaf


@kernel
def logistic_fits(sizes: np.ndarray, events: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients and covariances for each set of `events`, with an intercept for every trial; NaN under separation.

    `x` is [trial, cell, term] over the four cells. The intercepts leave each Newton step by a Schur complement.
    """
    sets, (trials, _, p) = len(events), x.shape
    estimates, covariances = np.full((sets, p), np.nan), np.full((sets, p, p), np.nan)
    beta, intercepts, started = np.zeros(p), np.zeros(trials), False
    upper, step, means, own = np.empty((p, p)), np.empty(p), np.empty((trials, p)), np.empty(trials)
    for r in range(sets):
        if not started:
            beta[:], intercepts[:] = 0.0, 0.0
        started = False
        for _ in range(40):
            upper[:], step[:], means[:], own[:] = 0.0, 0.0, 0.0, 0.0
            for i in range(trials):
                hits = size = weight = 0.0
                for c in range(4):
                    hits, size = hits + events[r, i, c // 2, c % 2], size + sizes[i, c // 2, c % 2]
                if hits == 0 or hits == size:  # such a trial says nothing about any odds ratio
                    continue
                for c in range(4):
                    eta, n = intercepts[i], sizes[i, c // 2, c % 2]
                    for a in range(p):
                        eta += beta[a] * x[i, c, a]
                    risk = 1 / (1 + np.exp(-eta))
                    w, residual = n * risk * (1 - risk), events[r, i, c // 2, c % 2] - n * risk
                    weight += w
                    own[i] += residual
                    for a in range(p):
                        step[a] += residual * x[i, c, a]
                        means[i, a] += w * x[i, c, a]
                        for b in range(a, p):
                            upper[a, b] += w * x[i, c, a] * x[i, c, b]
                for a in range(p):
                    step[a] -= means[i, a] * own[i] / weight
                    for b in range(a, p):
                        upper[a, b] -= means[i, a] * means[i, b] / weight
                    means[i, a] /= weight
                own[i] /= weight
            if not cholesky(upper, p):
                break
            solve_transposed(upper, step, p)
            solve_upper(upper, step, p)
            longest = 0.0
            for i in range(trials):
                for a in range(p):
                    own[i] -= means[i, a] * step[a]
                for c in range(4):
                    change = own[i]
                    for a in range(p):
                        change += step[a] * x[i, c, a]
                    longest = max(longest, abs(change) if sizes[i, c // 2, c % 2] > 0 else 0.0)
            length = min(1.0, 2 / longest)
            for a in range(p):
                beta[a] += length * step[a]
            for i in range(trials):
                intercepts[i] += length * own[i]
            if longest < 1e-6:
                inverse, started = invert_upper(upper, p), True
                for a in range(p):
                    estimates[r, a] = beta[a]
                    started &= inverse[a, a] < 1e4
                    for b in range(p):
                        covariances[r, a, b] = 0.0
                        for k in range(p):
                            covariances[r, a, b] += inverse[a, k] * inverse[b, k]
                if not started:
                    estimates[r, 0] = np.nan
                break
    return estimates, covariances


@leaf
def _split(
    n0: float, n1: float, m: float, log_odds: float, log_factorials: np.ndarray, terms: np.ndarray
) -> tuple[int, int, float, float]:
    """Fisher's noncentral hypergeometric law of an arm's events among those with covariate 0.

    Fills `terms[low:high]` with weights relative to the mode's, and gives those limits, their sum and the mode's log.
    """
    first, last, odds = int(max(0.0, m - n1)), int(min(n0, m)), np.exp(log_odds)
    low, high = first, last
    while low < high:
        j = (low + high) // 2
        if odds * (n0 - j) * (m - j) > (j + 1) * (n1 - m + j + 1):
            low = j + 1
        else:
            high = j
    mode, total = low, 1.0
    terms[mode] = 1.0
    while high < last and terms[high] > 1e-12:
        terms[high + 1] = terms[high] * (odds * (n0 - high) * (m - high) / ((high + 1) * (n1 - m + high + 1)))
        high += 1
        total += terms[high]
    while low > first and terms[low] > 1e-12:
        terms[low - 1] = terms[low] * (low * (n1 - m + low) / (odds * (n0 - low + 1) * (m - low + 1)))
        low -= 1
        total += terms[low]
    ways = (
        log_factorials[mode]
        + log_factorials[int(n0) - mode]
        + log_factorials[int(m) - mode]
        + log_factorials[int(n1 - m) + mode]
    )
    return low, high + 1, total, mode * log_odds - ways


@kernel
def imputation_model(
    sizes: np.ndarray,
    events: np.ndarray,
    seen: np.ndarray,
    across: np.ndarray,
    log_factorials: np.ndarray,
    points: np.ndarray,
    uniforms: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The log-likelihood at each point, and the events of every cell: drawn by `uniforms[point, trial, arm]`, if given.

    A point holds the four cells' logits, then the slope of the treated arm's in the trial's mean covariate.
    """
    logliks, terms = np.zeros(len(points)), np.empty(len(log_factorials) + 1)
    drawn = np.empty((len(uniforms), len(sizes), 2, 2))
    for k in range(len(points)):
        for i in range(len(sizes)):
            for a in range(2):
                n0, n1, with0, m = sizes[i, a, 0], sizes[i, a, 1], events[i, a, 0], events[i, a, 0] + events[i, a, 1]
                eta0, eta1 = (
                    points[k, 2 * a] + a * points[k, 4] * across[i],
                    points[k, 2 * a + 1] + a * points[k, 4] * across[i],
                )
                logliks[k] += m * eta1 - n0 * np.log1p(np.exp(eta0)) - n1 * np.log1p(np.exp(eta1))
                if seen[i]:
                    logliks[k] += with0 * (eta0 - eta1)
                else:
                    low, high, total, log_mode = _split(n0, n1, m, eta0 - eta1, log_factorials, terms)
                    logliks[k] += log_mode + np.log(total)
                    if len(uniforms):
                        rest = uniforms[k, i, a] * total - terms[low]
                        while rest > 0 and low < high - 1:
                            low += 1
                            rest -= terms[low]
                        with0 = low
                if len(uniforms):
                    drawn[k, i, a, 0], drawn[k, i, a, 1] = with0, m - with0
    return logliks, drawn
