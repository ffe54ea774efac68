"""Choosing the studies whose participant data add most (Agarwala, Park and Roy 2021, arXiv:2105.01157, equation 6).

A set A adds the information F(A) = sum of v (u - m)^2 over A, where m is its v-weighted mean of u.
"""

import numpy as np

from metasim.numerics.jit import exact

NODE_LIMIT = 20_000


def information(u: np.ndarray, v: np.ndarray, chosen: np.ndarray) -> float:
    u, v = u[chosen], v[chosen]
    return float(v @ np.square(u - v @ u / v.sum())) if len(u) > 1 else 0.0


@exact
def _fill_in_order(u: np.ndarray, v: np.ndarray, chosen: np.ndarray) -> None:
    largest = 0.0
    for final in range(2):  # find the largest, then the earliest that ties with it
        for i in range(len(u) - 1, -1, -1):
            for j in range(len(u) - 1, i, -1):
                gain = (u[i] - u[j]) * (u[i] - u[j]) / (1 / v[i] + 1 / v[j])
                largest = max(largest, gain)
                if final and gain >= largest * (1 - 1e-12):
                    chosen[0], chosen[1] = i, j
    gains, weight, total = np.empty(len(u)), v[chosen[0]], v[chosen[0]] * u[chosen[0]]
    for count in range(2, len(chosen)):
        last, largest = chosen[count - 1], 0.0
        weight, total = weight + v[last], total + v[last] * u[last]
        for i in range(len(u)):
            gains[i] = v[i] * (u[i] - total / weight) * (u[i] - total / weight) / (weight + v[i])
        for at in range(count):
            gains[chosen[at]] = -1.0
        for i in range(len(u)):
            largest = max(largest, gains[i])
        for i in range(len(u) - 1, -1, -1):
            if gains[i] >= largest * (1 - 1e-12):
                chosen[count] = i


def sequential(u: np.ndarray, v: np.ndarray, size: int) -> np.ndarray:
    """The paper's rule: the best pair, then always the study that adds most. In that order; ties go to the earlier."""
    chosen = np.arange(min(size, len(u)))
    if len(chosen) > 1:
        _fill_in_order(np.array(u, float), np.array(v, float), chosen)
    return chosen


@exact
def _bisect(
    u: np.ndarray, v: np.ndarray, order: np.ndarray, inside: int, record: float, best: np.ndarray, sides: np.ndarray
) -> tuple[float, bool]:
    """Lower a node's bound. `order` has the `inside` studies that are forced in, then the free ones.

    A set that beats `record` goes into `best`, and the last set on each side of the centre is marked in `sides`. Gives
    the record, and whether the node is still open.
    """
    size, low, high, squares = len(best), u[0], u[0], np.empty(len(u))
    for i in range(len(u)):
        low, high = min(low, u[i]), max(high, u[i])
    for _ in range(45):
        centre = (low + high) / 2
        for i in order:
            squares[i] = v[i] * ((u[i] - centre) * (u[i] - centre))
        for at in range(inside + 1, len(order)):  # by insertion, as the order changes less and less
            i, to = order[at], at
            while to > inside and (squares[i], order[to - 1]) > (squares[order[to - 1]], i):
                order[to], to = order[to - 1], to - 1
            order[to] = i
        weight = pull = bound = value = 0.0
        for at in range(size):
            i = int(order[at])
            weight, pull, bound = weight + v[i], pull + v[i] * (u[i] - centre), bound + squares[i]
        for i in order[:size]:
            value += v[i] * (u[i] - centre - pull / weight) * (u[i] - centre - pull / weight)
        if value > record * (1 + 1e-12):
            record = value
            for at in range(size):
                best[at] = order[at]
        if inside == size or len(order) == size or bound <= record * (1 + 1e-11):
            return record, False
        low, high = (low, centre) if pull <= 0 else (centre, high)
        for at in range(len(order)):
            sides[int(pull <= 0), order[at]] = at < size
    return record, True


def optimal(u: np.ndarray, v: np.ndarray, size: int) -> tuple[np.ndarray, bool]:
    """The best set by branch and bound, and whether the search finished, which proves it. The problem is NP-hard.

    F(A) is the least over c of the sum of v (u - c)^2. So for any c, that sum over the studies forced in and the
    largest free ones bounds F at a node. The bound is convex in c, and bisection lowers it; where it stays above the
    best F so far, the search branches on a study in which the sets on its two sides differ.
    """
    u, v, best = np.array(u, float), np.array(v, float), sequential(u, v, size)
    if not 2 < size < len(u):
        return np.sort(best), True
    record, rank = information(u, v, best), np.argsort(np.argsort(-v, kind="stable"))
    nodes = [np.zeros(len(u), np.int8)]  # 1 for a study forced in, -1 for one forced out
    for _ in range(NODE_LIMIT):
        if not nodes:
            break
        forced = nodes.pop()
        inside, free = (forced > 0).nonzero()[0], (forced == 0).nonzero()[0]
        if not 0 <= size - len(inside) <= len(free):
            continue
        sides = np.array([forced > 0] * 2)
        record, is_open = _bisect(u, v, np.concatenate([inside, free]), len(inside), record, best, sides)
        if is_open and len(differing := (sides[0] != sides[1]).nonzero()[0]):
            study = differing[rank[differing].argmin()]
            twins = (u == u[study]) & (forced == 0)  # among studies with one u, a heavier one is never worse
            nodes.append(forced - (twins & (rank >= rank[study])))
            nodes.append(forced + (twins & (rank <= rank[study])))
    return np.sort(best), not nodes
