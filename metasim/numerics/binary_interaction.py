"""A binary outcome and a binary covariate that is unseen in some trials (Yamaguchi 2013, section 3.3).

A point holds the logits of the four cells of arm by covariate, and then any slope of the treated arm's in the trial's
mean covariate. The innermost loops run over the points, so that they vectorise.

Where the covariate is unseen, the number of an arm's events that have covariate 0 follows Fisher's noncentral
hypergeometric law. The arm's likelihood is that of giving every event to covariate 1, times that law's normalising sum.
"""

from typing import NamedTuple

import numpy as np

from metasim.numerics.arm_statistics import N_ARMS, TREATED
from metasim.numerics.arrays import empty, zeros
from metasim.numerics.elementary import exp, log
from metasim.numerics.jit import kernel, leaf, span, stage

N_CELLS = 4
_SLOPE = N_CELLS  # its place in a point
_AT_ONCE = 4  # terms of a polynomial in one pass over the points
_NEGLIGIBLE = 1e-14  # a weight, relative to the mode's, that may be left out of the sum at its own odds
_REACH = 300.0  # the log of the most by which other odds may multiply a weight
_FAINT = 1e-150  # a weight that is still negligible after that


class Cells(NamedTuple):
    sizes: np.ndarray  # [trial, arm, covariate]
    events: np.ndarray  # likewise. Where the covariate is unseen, all of an arm's are under covariate 0
    seen: np.ndarray  # [trial]
    across: np.ndarray  # [trial]: its mean covariate, centred
    log_factorials: np.ndarray  # up to the largest arm


class Imputation(NamedTuple):
    logliks: np.ndarray  # [point]
    events: np.ndarray  # [trial, arm, covariate, point]; it has no points unless draws were asked for


class _Arm(NamedTuple):
    n0: float  # participants with covariate 0
    n1: float
    events: float


class _AtPoints(NamedTuple):
    """Each field is [point]."""

    log_odds: np.ndarray  # the log odds ratio of covariate 0 against 1
    uniform: np.ndarray
    log_sum: np.ndarray  # of the normalising sum
    drawn: np.ndarray  # the events with covariate 0
    ratio: np.ndarray  # of the odds to those at which the weights were worked out
    total: np.ndarray  # the polynomial in that ratio
    power: np.ndarray  # of the ratio


@leaf
def _fill_weights(arm: _Arm, odds: float, least: float, weights: np.ndarray) -> tuple[int, int, int]:
    """Fill `weights[low:high]` with the law's, relative to the mode's and down to `least`. Return low, the mode and
    high."""
    n0, n1, events = arm
    fewest, most = int(max(0.0, events - n1)), int(min(n0, events))
    low, high = fewest, most
    while low < high:  # bisect for the first weight that is not below the next
        j = (low + high) // 2
        if odds * (n0 - j) * (events - j) > (j + 1) * (n1 - events + j + 1):
            low = j + 1
        else:
            high = j
    mode = low
    weights[mode] = 1.0
    while high < most and weights[high] > least:
        ratio = odds * (n0 - high) * (events - high) / ((high + 1) * (n1 - events + high + 1))
        weights[high + 1] = weights[high] * ratio
        high += 1
    while low > fewest and weights[low] > least:
        ratio = low * (n1 - events + low) / (odds * (n0 - low + 1) * (events - low + 1))
        weights[low - 1] = weights[low] * ratio
        low -= 1
    for j in range(1, _AT_ONCE):
        weights[high + j] = 0.0
    return low, mode, high + 1


@stage
def _draw(weights: np.ndarray, low: int, high: int, at: _AtPoints, start: int, stop: int) -> None:
    """Draw by inversion: count the weights that fit into a uniform share of their total."""
    total, power, ratio, drawn = at.total, at.power, at.ratio, at.drawn
    for k in span(start, stop):
        total[k], power[k], drawn[k] = total[k] * at.uniform[k], 1.0, low
    for j in range(low, high, _AT_ONCE):
        four = weights[j], weights[j + 1], weights[j + 2], weights[j + 3]
        for k in span(start, stop):
            remaining, multiple, count = total[k], power[k], drawn[k]
            for term in range(_AT_ONCE):
                remaining -= four[term] * multiple
                multiple *= ratio[k]
                count += 1.0 if remaining > 0 else 0.0
            total[k], power[k], drawn[k] = remaining, multiple, min(count, high - 1.0)


@leaf
def _split_events(
    arm: _Arm, log_factorials: np.ndarray, weights: np.ndarray, at: _AtPoints, start: int, stop: int, with_draws: bool
) -> None:
    """Fill in `log_sum`, and `drawn` if that is asked for, at the points from `start` to `stop`.

    The weights are worked out at the first point's odds. At any other the sum is a polynomial in the ratio of the odds,
    and its log is NaN where that is out of reach.
    """
    log_odds, ratio, total = at.log_odds, at.ratio, at.total
    centre = log_odds[start]
    low, mode, high = _fill_weights(arm, np.exp(centre), _FAINT if stop > start + 1 else _NEGLIGIBLE, weights)
    log_at_mode = mode * centre - log_factorials[mode] - log_factorials[int(arm.n0) - mode]
    log_at_mode -= log_factorials[int(arm.events) - mode] + log_factorials[int(arm.n1 - arm.events) + mode]
    for k in span(start, stop):
        ratio[k], total[k] = exp(log_odds[k] - centre), 0.0
    n_passes = (high - low + _AT_ONCE - 1) // _AT_ONCE
    for j in range(low + _AT_ONCE * (n_passes - 1), low - 1, -_AT_ONCE):  # Horner's rule
        a, b, c, d = weights[j], weights[j + 1], weights[j + 2], weights[j + 3]
        for k in span(start, stop):
            total[k] = (((total[k] * ratio[k] + d) * ratio[k] + c) * ratio[k] + b) * ratio[k] + a
    for k in span(start, stop):
        log_ratio = log_odds[k] - centre
        log_sum = log_at_mode + low * log_ratio + log(total[k])
        at.log_sum[k] = log_sum if abs(log_ratio) * (high - low) < _REACH else np.nan
    if with_draws:
        _draw(weights, low, high, at, start, stop)


@stage
def _add_binomial(
    logliks: np.ndarray, events: float, size: float, logits: np.ndarray, across: float, slope: np.ndarray
) -> None:
    for k in range(len(logliks)):
        eta = logits[k] + across * slope[k]
        logliks[k] += events * eta - size * log(1 + exp(eta))


@leaf
def _add_cell(logliks: np.ndarray, cells: Cells, arm: int, z: int, logits: np.ndarray, slope: np.ndarray) -> None:
    """Add one cell's log-likelihood in every trial, as if all unseen events had covariate 1."""
    n_trials, events, size = len(cells.sizes), 0.0, 0.0
    for i in range(n_trials):
        size += cells.sizes[i, arm, z]
        if cells.seen[i]:
            events += cells.events[i, arm, z]
        elif z == 1:
            events += cells.events[i, arm, 0]
        if arm == TREATED or i == n_trials - 1:  # a control cell has one logit in all trials, so they go together
            _add_binomial(logliks, events, size, logits, cells.across[i] if arm == TREATED else 0.0, slope)
            events = size = 0.0


@leaf
def _add_splits(
    imputation: Imputation, cells: Cells, a: int, uniforms: np.ndarray, weights: np.ndarray, at: _AtPoints
) -> None:
    """Add the normalising sums of arm a in the trials where the covariate is unseen, and fill in that arm's events."""
    logliks, drawn = imputation
    n_points, n_draws = len(logliks), len(uniforms)
    for i in range(len(cells.sizes)):
        arm = _Arm(cells.sizes[i, a, 0], cells.sizes[i, a, 1], cells.events[i, a, 0] + cells.events[i, a, 1])
        if not cells.seen[i]:
            for k in range(n_draws):
                at.uniform[k] = uniforms[k, i, a]
            _split_events(arm, cells.log_factorials, weights, at, 0, n_points, n_draws > 0)
            for k in range(n_points):
                if np.isnan(at.log_sum[k]):  # out of the first point's reach, so it needs weights at its odds
                    _split_events(arm, cells.log_factorials, weights, at, k, k + 1, n_draws > 0)
                logliks[k] += at.log_sum[k]
        for k in range(n_draws):
            drawn[i, a, 0, k] = cells.events[i, a, 0] if cells.seen[i] else at.drawn[k]
            drawn[i, a, 1, k] = arm.events - drawn[i, a, 0, k]


@kernel
def imputation_model(cells: Cells, points: np.ndarray, uniforms: np.ndarray) -> Imputation:
    """Return the log-likelihood at each of `points` [point, parameter].

    If there are `uniforms` [point, trial, arm], they draw the unseen split of each arm's events.
    """
    n = len(points)
    imputation = Imputation(zeros(n), empty((len(cells.sizes), N_ARMS, 2, len(uniforms))))
    weights = empty(len(cells.log_factorials) + _AT_ONCE)
    log_odds, parameters = zeros(n), zeros((_SLOPE + 1, n))
    at = _AtPoints(log_odds, zeros(n), zeros(n), zeros(n), zeros(n), zeros(n), zeros(n))
    for j in range(points.shape[1]):
        for k in range(n):
            parameters[j, k] = points[k, j]
    for arm in range(N_ARMS):
        for z in range(2):
            _add_cell(imputation.logliks, cells, arm, z, parameters[2 * arm + z], parameters[_SLOPE])
        for k in range(n):
            log_odds[k] = parameters[2 * arm, k] - parameters[2 * arm + 1, k]
        _add_splits(imputation, cells, arm, uniforms, weights, at)
    return imputation


@kernel
def independence_chain(log_weights: np.ndarray, log_uniforms: np.ndarray) -> np.ndarray:
    """Return the proposal that an independence sampler is at after each step, starting at the first.

    `log_weights` [proposal] are the logs of the posterior over the proposal density.
    """
    chain = zeros(len(log_weights), np.int64)
    for k in range(1, len(chain)):
        is_accepted = log_uniforms[k - 1] < log_weights[k] - log_weights[chain[k - 1]]
        chain[k] = k if is_accepted else chain[k - 1]
    return chain
