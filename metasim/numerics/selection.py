"""Choosing the studies whose participant data add most (Agarwala, Park and Roy 2021, arXiv:2105.01157, equation 6).

A set A adds the information F(A) = sum of v (u - m)^2 over A, where m is its v-weighted mean of u.
"""

import numpy as np

NODE_LIMIT = 20_000


def information(u: np.ndarray, v: np.ndarray, chosen: np.ndarray) -> float:
    u, v = u[chosen], v[chosen]
    return float(v @ np.square(u - v @ u / v.sum())) if len(u) > 1 else 0.0


def sequential(u: np.ndarray, v: np.ndarray, size: int) -> np.ndarray:
    """The paper's rule: the best pair, then always the study that adds most. In that order; ties go to the earlier."""
    if min(size, len(u)) < 2:
        return np.arange(min(size, len(u)))
    pairs = np.triu(np.square(u[:, None] - u) / (1 / v[:, None] + 1 / v), 1) - np.tril(np.ones((len(u), len(u))))
    chosen = list(divmod(int(np.argmax(pairs >= pairs.max() * (1 - 1e-12))), len(u)))
    while len(chosen) < min(size, len(u)):
        weight = v[chosen].sum()
        gains = v * np.square(u - v[chosen] @ u[chosen] / weight) / (weight + v)
        gains[chosen] = -1
        chosen.append(int(np.argmax(gains >= gains.max() * (1 - 1e-12))))
    return np.array(chosen)


def optimal(u: np.ndarray, v: np.ndarray, size: int) -> tuple[np.ndarray, bool]:
    """The best set by branch and bound, and whether the search finished, which proves it. The problem is NP-hard.

    F(A) is the least over c of the sum of v (u - c)^2. So for any c, that sum over the studies forced in and the
    largest free ones bounds F at a node. The bound is convex in c, and bisection lowers it; where it stays above the
    best F so far, the search branches on a study in which the sets on its two sides differ.
    """
    best = np.sort(sequential(u, v, size))
    if not 2 < size < len(u):
        return best, True
    record, rank = information(u, v, best), np.argsort(np.argsort(-v, kind="stable"))
    nodes = [np.zeros(len(u), np.int8)]  # 1 for a study forced in, -1 for one forced out
    for _ in range(NODE_LIMIT):
        if not nodes:
            return best, True
        forced = nodes.pop()
        inside, free = np.flatnonzero(forced > 0), np.flatnonzero(forced == 0)
        places = size - len(inside)
        if not 0 <= places <= len(free):
            continue
        ends, sides = [u.min(), u.max()], [inside, inside]
        for _ in range(45):
            centre = (ends[0] + ends[1]) / 2
            squares = v * np.square(u - centre)
            chosen = np.append(inside, free[np.argsort(-squares[free], kind="stable")[:places]])
            if (value := information(u, v, chosen)) > record * (1 + 1e-12):
                best, record = np.sort(chosen), value
            if places in (0, len(free)) or squares[chosen].sum() <= record * (1 + 1e-11):
                break
            side = int(v[chosen] @ (u[chosen] - centre) <= 0)
            ends[side], sides[side] = centre, chosen
        else:
            differing = np.setxor1d(sides[0], sides[1])
            if len(differing):  # among studies with one u, a heavier one is never worse
                study = differing[np.argmin(rank[differing])]
                twins = (u == u[study]) & (forced == 0)
                nodes.append(np.where(twins & (rank >= rank[study]), -1, forced).astype(np.int8))
                nodes.append(np.where(twins & (rank <= rank[study]), 1, forced).astype(np.int8))
    return best, not nodes
