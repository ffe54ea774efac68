"""Choosing the studies whose participant data add most (Agarwala, Park and Roy 2021, arXiv:2105.01157, equation 6).

Each study has a share u of treated participants, and a weight v of its mean outcome. A set A adds the information
F(A) = sum of v (u - m)^2 over A, where m is its v-weighted mean of u.
"""

from typing import NamedTuple

import numpy as np

from metasim.numerics.arrays import empty
from metasim.numerics.jit import exact, stage

NODE_LIMIT = 20_000
_TIE = 1e-12  # a relative difference in F that is only rounding
_BOUND_TIE = 1e-11  # between a bound and F; wider, so that a tie closes a node
_BISECTIONS = 45  # they narrow the centre to rounding
_FORCED_OUT, _FREE, _FORCED_IN = -1, 0, 1


class Selection(NamedTuple):
    studies: np.ndarray  # sorted
    is_proved: bool  # whether the search finished, so that no set is better


class _Node(NamedTuple):
    record: float  # the largest F so far
    is_open: bool  # whether the node may still hold a better set


def information(shares: np.ndarray, weights: np.ndarray, chosen: np.ndarray) -> float:
    """Return F of the chosen studies."""
    shares, weights = shares[chosen], weights[chosen]
    if len(shares) < 2:
        return 0.0
    return float(weights @ np.square(shares - weights @ shares / weights.sum()))


@stage
def _best_pair(shares: np.ndarray, weights: np.ndarray) -> tuple[int, int]:
    """Return the earliest pair that ties with the best."""
    largest, first, second = 0.0, 0, 1
    for knows_largest in (False, True):
        for i in range(len(shares) - 1, -1, -1):
            for j in range(len(shares) - 1, i, -1):
                gap = shares[i] - shares[j]
                gain = gap * gap / (1 / weights[i] + 1 / weights[j])
                largest = max(largest, gain)
                if knows_largest and gain >= largest * (1 - _TIE):
                    first, second = i, j
    return first, second


@exact
def _fill_in_order(shares: np.ndarray, weights: np.ndarray, chosen: np.ndarray) -> None:
    chosen[0], chosen[1] = _best_pair(shares, weights)
    gains = empty(len(shares))
    total_weight, weighted_sum = weights[chosen[0]], weights[chosen[0]] * shares[chosen[0]]
    for n_chosen in range(2, len(chosen)):
        latest = chosen[n_chosen - 1]
        total_weight += weights[latest]
        weighted_sum += weights[latest] * shares[latest]
        for i in range(len(shares)):  # each study's gain, but for a common factor
            gap = shares[i] - weighted_sum / total_weight
            gains[i] = weights[i] * gap * gap / (total_weight + weights[i])
        for at in range(n_chosen):
            gains[chosen[at]] = -1.0
        largest = 0.0
        for i in range(len(shares)):
            largest = max(largest, gains[i])
        for i in range(len(shares) - 1, -1, -1):
            if gains[i] >= largest * (1 - _TIE):
                chosen[n_chosen] = i


def sequential(shares: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
    """Return the studies of the paper's rule, in its order: the best pair, then always the study that adds most. Ties
    go to the earlier study."""
    chosen = np.arange(min(size, len(shares)))
    if len(chosen) > 1:
        _fill_in_order(np.array(shares, float), np.array(weights, float), chosen)
    return chosen


@stage
def _sort_falling(order: np.ndarray, first: int, keys: np.ndarray) -> None:
    """Sort `order[first:]` by falling key, the earlier study first. By insertion, as it changes less and less."""
    for at in range(first + 1, len(order)):
        study, to = order[at], at
        while to > first and (keys[study], order[to - 1]) > (keys[order[to - 1]], study):
            order[to] = order[to - 1]
            to -= 1
        order[to] = study


@exact
def _lower_the_bound(
    shares: np.ndarray,
    weights: np.ndarray,
    order: np.ndarray,
    n_forced: int,
    record: float,
    best: np.ndarray,
    sides: np.ndarray,
) -> _Node:
    """Bisect for the centre c that makes a node's bound least. `order` has the studies forced in, then the free ones.

    A set that beats `record` goes into `best`. `sides` [side, study] marks the last set on each side of that centre.
    """
    size, squares = len(best), empty(len(shares))
    low = high = shares[0]
    for i in range(len(shares)):
        low, high = min(low, shares[i]), max(high, shares[i])
    for _ in range(_BISECTIONS):
        centre = (low + high) / 2
        for i in order:
            squares[i] = weights[i] * ((shares[i] - centre) * (shares[i] - centre))
        _sort_falling(order, n_forced, squares)
        total_weight = weighted_gap = bound = value = 0.0
        for at in range(size):
            i = int(order[at])
            total_weight += weights[i]
            weighted_gap += weights[i] * (shares[i] - centre)
            bound += squares[i]
        for i in order[:size]:
            from_mean = shares[i] - centre - weighted_gap / total_weight
            value += weights[i] * from_mean * from_mean
        if value > record * (1 + _TIE):
            record = value
            for at in range(size):
                best[at] = order[at]
        has_one_set = n_forced == size or len(order) == size
        if has_one_set or bound <= record * (1 + _BOUND_TIE):
            return _Node(record, False)
        mean_is_below = weighted_gap <= 0  # the bound falls towards the set's mean
        low, high = (low, centre) if mean_is_below else (centre, high)
        for at in range(len(order)):
            sides[int(mean_is_below), order[at]] = at < size
    return _Node(record, True)


def optimal(shares: np.ndarray, weights: np.ndarray, size: int) -> Selection:
    """Return the best set of that size, by branch and bound. The problem is NP-hard.

    F(A) is the least over c of the sum of v (u - c)^2. So for any c, that sum over the studies forced in and the
    largest free ones bounds F at a node. The bound is convex in c, and bisection lowers it; where it stays above the
    best F so far, the search branches on a study in which the sets on its two sides differ.
    """
    shares, weights = np.array(shares, float), np.array(weights, float)
    best = sequential(shares, weights, size)
    if not 2 < size < len(shares):
        return Selection(np.sort(best), True)
    record = information(shares, weights, best)
    rank = np.argsort(np.argsort(-weights, kind="stable"))  # 0 for the heaviest
    nodes = [np.full(len(shares), _FREE, np.int8)]
    for _ in range(NODE_LIMIT):
        if not nodes:
            break
        node = nodes.pop()
        is_forced, is_free = node == _FORCED_IN, node == _FREE
        forced, free = is_forced.nonzero()[0], is_free.nonzero()[0]
        if not 0 <= size - len(forced) <= len(free):
            continue
        sides, order = np.array([is_forced, is_forced]), np.concatenate([forced, free])
        record, is_open = _lower_the_bound(shares, weights, order, len(forced), record, best, sides)
        if is_open and len(differing := (sides[0] != sides[1]).nonzero()[0]):
            study = differing[rank[differing].argmin()]
            twins = is_free & (shares == shares[study])  # among studies with one share, a heavier one is never worse
            nodes.append(np.where(twins & (rank >= rank[study]), _FORCED_OUT, node))
            nodes.append(np.where(twins & (rank <= rank[study]), _FORCED_IN, node))
    return Selection(np.sort(best), not nodes)
