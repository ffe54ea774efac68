"""A binary outcome and a binary covariate that is unseen in some trials (Yamaguchi 2013, section 3.3).

`sizes` and `events` are [trial, arm, covariate]. Where the covariate is unseen, all of an arm's events are in the first
slot. The innermost loops run over the points, so that they vectorise.
"""

import numpy as np

from metasim.numerics.elementary import exp, log
from metasim.numerics.jit import kernel, leaf

_AT_ONCE = 4  # terms of a polynomial in one pass over the points
_FAINT, _REACH = 1e-150, 300.0  # a term that is left out stays negligible when it is multiplied by exp(_REACH)
_LOG_ODDS, _UNIFORM, _LOG_SUM, _DRAWN, _RATIO, _SUM, _POWER = range(7)  # rows of scratch


@leaf
def _weights(n0: float, n1: float, m: float, odds: float, faint: float, terms: np.ndarray) -> tuple[int, int, int]:
    """Fisher's noncentral hypergeometric law of an arm's events among those with covariate 0.

    Fills `terms[low:high]` with weights relative to the mode's, down to `faint`, and gives low, the mode and high.
    """
    first, last = int(max(0.0, m - n1)), int(min(n0, m))
    low, high = first, last
    while low < high:
        j = (low + high) // 2
        if odds * (n0 - j) * (m - j) > (j + 1) * (n1 - m + j + 1):
            low = j + 1
        else:
            high = j
    mode = low
    terms[mode] = 1.0
    while high < last and terms[high] > faint:
        terms[high + 1] = terms[high] * (odds * (n0 - high) * (m - high) / ((high + 1) * (n1 - m + high + 1)))
        high += 1
    while low > first and terms[low] > faint:
        terms[low - 1] = terms[low] * (low * (n1 - m + low) / (odds * (n0 - low + 1) * (m - low + 1)))
        low -= 1
    for j in range(1, _AT_ONCE):
        terms[high + j] = 0.0
    return low, mode, high + 1


@leaf
def _split(
    arm: tuple[float, float, float],
    log_factorials: np.ndarray,
    terms: np.ndarray,
    scratch: np.ndarray,
    start: int,
    stop: int,
    draws: bool,
) -> None:
    """For the points from `start` to `stop`: the log of that law's normalising sum, and a draw from it.

    The weights are worked out at the first point's odds. At any other the sum is a polynomial in the ratio of the odds;
    its log is NaN where that is out of reach.
    """
    (n0, n1, m), centre, points = arm, scratch[_LOG_ODDS, start], range(np.uint64(start), np.uint64(stop))
    log_odds, ratio, total, power = scratch[_LOG_ODDS], scratch[_RATIO], scratch[_SUM], scratch[_POWER]
    uniform, log_sum, drawn = scratch[_UNIFORM], scratch[_LOG_SUM], scratch[_DRAWN]
    low, mode, high = _weights(n0, n1, m, np.exp(centre), _FAINT if stop > start + 1 else 1e-14, terms)
    log_mode = mode * centre - log_factorials[mode] - log_factorials[int(n0) - mode]
    log_mode -= log_factorials[int(m) - mode] + log_factorials[int(n1 - m) + mode]
    passes = (high - low + _AT_ONCE - 1) // _AT_ONCE
    for k in points:
        ratio[k], total[k] = exp(log_odds[k] - centre), 0.0
    for j in range(low + _AT_ONCE * (passes - 1), low - 1, -_AT_ONCE):
        a, b, c, d = terms[j], terms[j + 1], terms[j + 2], terms[j + 3]
        for k in points:
            total[k] = (((total[k] * ratio[k] + d) * ratio[k] + c) * ratio[k] + b) * ratio[k] + a
    for k in points:
        shift = log_odds[k] - centre
        value = log_mode + low * shift + log(total[k])
        log_sum[k] = value if abs(shift) * (high - low) < _REACH else np.nan
    if not draws:
        return
    for k in points:
        total[k], power[k], drawn[k] = total[k] * uniform[k], 1.0, low
    for j in range(low, high, _AT_ONCE):
        four = terms[j], terms[j + 1], terms[j + 2], terms[j + 3]
        for k in points:
            rest, factor, count = total[k], power[k], drawn[k]
            for at in range(_AT_ONCE):
                rest -= four[at] * factor
                factor, count = factor * ratio[k], count + (1.0 if rest > 0 else 0.0)
            total[k], power[k], drawn[k] = rest, factor, min(count, high - 1.0)


@leaf
def _add_cell(
    logliks: np.ndarray, hits: float, size: float, logits: np.ndarray, shift: float, slopes: np.ndarray
) -> None:
    for k in range(len(logliks)):
        eta = logits[k] + shift * slopes[k]
        logliks[k] += hits * eta - size * log(1 + exp(eta))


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
    """The log-likelihood at each point, and the events [trial, arm, covariate, point]: drawn by
    `uniforms[point, trial, arm]`, if given.

    A point holds the four cells' logits, then any slope of the treated arm's in the trial's mean covariate.
    """
    count, draws = len(points), len(uniforms) > 0
    logliks, terms = np.zeros(count), np.empty(len(log_factorials) + _AT_ONCE)
    columns, scratch = np.zeros((5, count)), np.zeros((_POWER + 1, count))
    drawn = np.empty((len(sizes), 2, 2, len(uniforms)))
    for j in range(points.shape[1]):
        for k in range(count):
            columns[j, k] = points[k, j]
    for a in range(2):
        for k in range(count):
            scratch[_LOG_ODDS, k] = columns[2 * a, k] - columns[2 * a + 1, k]
        for z in range(2):
            hits = size = 0.0
            for i in range(len(sizes)):
                hits += events[i, a, z] if seen[i] else z * events[i, a, 0]
                size += sizes[i, a, z]
                if a == 1 or i == len(sizes) - 1:  # the control cells have one logit in all trials
                    _add_cell(logliks, hits, size, columns[2 * a + z], a * across[i], columns[4])
                    hits = size = 0.0
        for i in range(len(sizes)):
            m = events[i, a, 0] + events[i, a, 1]
            if not seen[i]:
                arm = sizes[i, a, 0], sizes[i, a, 1], m
                for k in range(len(uniforms)):
                    scratch[_UNIFORM, k] = uniforms[k, i, a]
                _split(arm, log_factorials, terms, scratch, 0, count, draws)
                for k in range(count):
                    if np.isnan(scratch[_LOG_SUM, k]):
                        _split(arm, log_factorials, terms, scratch, k, k + 1, draws)
                    logliks[k] += scratch[_LOG_SUM, k]
            for k in range(len(uniforms)):
                drawn[i, a, 0, k] = events[i, a, 0] if seen[i] else scratch[_DRAWN, k]
                drawn[i, a, 1, k] = m - drawn[i, a, 0, k]
    return logliks, drawn


@kernel
def independence_chain(log_weights: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """The proposal that the chain is at after each step, starting at the first. `thresholds` are the logs of
    uniforms."""
    chain = np.zeros(len(log_weights), np.int64)
    for k in range(1, len(chain)):
        chain[k] = k if thresholds[k - 1] < log_weights[k] - log_weights[chain[k - 1]] else chain[k - 1]
    return chain
