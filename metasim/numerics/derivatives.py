"""Exact first and second derivatives of the linear mixed model in its variance parameters.

With V_k = dV/d(parameter k), and F = V^-1 [X y] R^-1 for the root's Cholesky factor R, everything that the likelihood,
Satterthwaite's method and Kenward and Roger's need is among

    tr(V^-1 V_k),   tr(V^-1 V_k V^-1 V_l),   S_k = F'V_k F,   Q_kl = F'V_k V^-1 V_l F.

Each is a sum over pairs of nodes of terms in Z_g'V^-1 Z_h. That matrix is a direct part, where h is g or an ancestor
of g, less the product of the two nodes' entries in the Cholesky factor at their common ancestors. So the sums over
pairs become products of sums over single nodes, and the cost stays linear in the number of nodes.
"""

from typing import NamedTuple

import numpy as np

from metasim.numerics.dense import dot
from metasim.numerics.elimination import Elimination, carry
from metasim.numerics.jit import helper, kernel, leaf
from metasim.numerics.tree import FIRST, NODES, PLACE, WIDTH, add_products, add_upwards, root_of, tier_of
from metasim.numerics.variances import COLUMN, COPIES, GROUP, PARAMETER, SIZE, TIER, place


class Slopes(NamedTuple):
    entries: np.ndarray  # rows (parameter, tier, c, d, group): V_k is the sum of Z[:, c] Z[:, d]' over its entries
    carried: np.ndarray  # each node's entries in the Cholesky factor
    direct: np.ndarray
    sums: np.ndarray  # [parameter, buffer]: the products of `carried` over a parameter's entries, by ancestor
    traces: np.ndarray  # tr(V^-1 V_k)
    root: np.ndarray  # S_k
    in_v: int  # the random-effect columns that count as part of V in the traces


@helper
def _entries(blocks: np.ndarray) -> np.ndarray:
    count = 0
    for b in range(len(blocks)):
        count += blocks[b, SIZE] * blocks[b, SIZE] * blocks[b, COPIES]
    entries = np.empty((count, 5), np.int64)
    e = 0
    for b in range(len(blocks)):
        size = blocks[b, SIZE]
        for i in range(size):
            for j in range(i + 1):
                for copy in range(blocks[b, COPIES]):
                    first = blocks[b, COLUMN] + copy * size
                    for flip in range(1 if i == j else 2):
                        entries[e, 0], entries[e, 1] = blocks[b, PARAMETER] + place(i, j), blocks[b, TIER]
                        entries[e, 2 + flip], entries[e, 3 - flip] = first + i, first + j
                        entries[e, 4] = blocks[b, GROUP]
                        e += 1
    return entries


@helper
def _members(vectors: np.ndarray, groups: np.ndarray, group: int) -> np.ndarray:
    """The nodes in a residual group; all of them for group -1."""
    if group < 0:
        return vectors
    count = 0
    for g in range(len(groups)):
        count += groups[g] == group
    chosen = np.empty((len(vectors), count))
    for b in range(len(vectors)):
        at = 0
        for g in range(len(groups)):
            if groups[g] == group:
                chosen[b, at] = vectors[b, g]
                at += 1
    return chosen


@helper
def _member_cuts(cuts: np.ndarray, tiers: np.ndarray, groups: np.ndarray, group: int) -> np.ndarray:
    if group < 0:
        return cuts
    before = np.zeros(len(groups) + 1, np.int64)
    for g in range(len(groups)):
        before[g + 1] = before[g] + (groups[g] == group)
    chosen = cuts.copy()
    for t in range(len(tiers)):
        for h in range(tiers[t, NODES] + 1):
            chosen[t, h] = before[cuts[t, h]]
    return chosen


@helper
def slopes(
    done: Elimination, tiers: np.ndarray, cuts: np.ndarray, blocks: np.ndarray, groups: np.ndarray, in_v: int
) -> Slopes:
    top = len(tiers) - 1
    carried, direct = done.raw.copy(), np.empty(len(done.raw))
    for at in range(len(done.reduced)):
        carried[at] = done.reduced[at]
    for t in range(top):
        vectors, products = tier_of(carried, tiers, t), tier_of(direct, tiers, t)
        for c in range(tiers[t, WIDTH]):
            carry(vectors[c], products[c], t, done, tiers, cuts[t + 1])
    entries = _entries(blocks)
    count, size = entries[-1, 0] + 1, tiers[top, WIDTH]
    sums, traces, root = np.zeros((count, tiers[0, PLACE])), np.zeros(count), np.empty((count, size, size))
    for e in range(len(entries)):
        k, t, c, d, group = entries[e, 0], entries[e, 1], entries[e, 2], entries[e, 3], entries[e, 4]
        vectors, products = tier_of(carried, tiers, t), tier_of(direct, tiers, t)
        left, right = _members(vectors[c], groups, group), _members(vectors[d], groups, group)
        add_upwards(sums[k], tiers, _member_cuts(cuts[t + 1], tiers, groups, group), t + 1, left, right, 1.0)
        for g in range(tiers[t, NODES]):
            if group < 0 or groups[g] == group:
                traces[k] += products[c, tiers[t, FIRST] + d, g]
        for b in range(tiers[t + 1, FIRST], in_v):
            traces[k] -= dot(left[b], right[b])
    for k in range(count):
        at_root = root_of(sums[k], tiers)
        for a in range(size):
            for b in range(size):
                root[k, a, b] = at_root[a, b]
    return Slopes(entries, carried, direct, sums, traces, root, in_v)


@leaf
def _add_pair(
    left: np.ndarray,
    right: np.ndarray,
    low: int,
    in_v: int,
    sign: float,
    diagonal: np.ndarray,
    weight: float,
    full: np.ndarray,
) -> float:
    """Add sign * left[a] . right[b] to a Q's diagonal, and to `full` where it has a weight. Returns the trace's
    share."""
    trace = 0.0
    nodes, fixed = left.shape[1], len(left) - len(diagonal)
    for b in range(np.uint64(low), np.uint64(len(left))):
        total = 0.0
        for g in range(nodes):
            total += left[b, g] * right[b, g]
        if np.int64(b) < in_v:
            trace -= 2 * sign * total
        elif np.int64(b) >= fixed:
            diagonal[np.int64(b) - fixed] += sign * total
    if weight != 0:
        for a in range(len(full)):
            for b in range(len(full)):
                full[a, b] += weight * sign * dot(left[fixed + a], right[fixed + b])
    return trace


@kernel
def curvatures(
    first: Slopes, tiers: np.ndarray, cuts: np.ndarray, groups: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """tr(V^-1 V_k V^-1 V_l); the diagonals of the Q_kl; and, once made symmetric, the sum of weights[k, l] Q_kl."""
    top, entries, count = len(tiers) - 1, first.entries, len(first.traces)
    fixed, size = tiers[top, FIRST], tiers[top, WIDTH]
    traces, diagonals, full = np.zeros((count, count)), np.zeros((count, count, size)), np.zeros((size, size))
    for k in range(count):
        start = 0
        while entries[start, 0] != k:
            start += 1
        t, group = entries[start, 1], entries[start, 4]
        vectors, products = tier_of(first.carried, tiers, t), tier_of(first.direct, tiers, t)
        own_cuts = _member_cuts(cuts[t + 1], tiers, groups, group)
        for s in range(t, top):
            own, above = tiers[s, FIRST], tiers[s + 1, FIRST]
            gathered = np.zeros((tiers[s, WIDTH], fixed + size, tiers[s, NODES]))
            for e in range(start, len(entries)):
                if entries[e, 0] == k:
                    c, d = entries[e, 2], entries[e, 3]
                    left = _members(products[c], groups, group)
                    add_products(
                        gathered, own, own, above, left, _members(products[d], groups, group), own_cuts[s], 1.0
                    )
                    right = _members(vectors[d], groups, group)
                    add_products(gathered, own, above, fixed + size, left, right, own_cuts[s], 1.0)
            others = tier_of(first.carried, tiers, s)
            for e in range(start, len(entries)):  # the blocks are sorted by tier
                other, c, d = entries[e, 0], entries[e, 2], entries[e, 3]
                if entries[e, 1] != s:
                    continue
                weight = weights[k, other] * (1 if other == k else 2)
                trace, diagonal = 0.0, diagonals[k, other]
                if entries[e, 4] < 0 or other == k:
                    for h in range(tiers[s, NODES]):
                        trace += gathered[c, own + d, h]
                    trace += _add_pair(gathered[c], others[d], above, first.in_v, 1.0, diagonal, weight, full)
                if e == start or entries[e - 1, 0] != other:  # once for each pair of parameters
                    for u in range(s + 1, top):
                        mine, theirs = tier_of(first.sums[k], tiers, u), tier_of(first.sums[other], tiers, u)
                        for i in range(tiers[u, WIDTH]):
                            for b in range(tiers[u, FIRST], min(tiers[u + 1, FIRST], first.in_v)):
                                trace += dot(mine[i, b], theirs[i, b])
                            trace += _add_pair(
                                mine[i], theirs[i], tiers[u + 1, FIRST], first.in_v, -1.0, diagonal, weight, full
                            )
                traces[k, other] += trace
        for other in range(k):
            traces[k, other] = traces[other, k]
            for a in range(size):
                diagonals[k, other, a] = diagonals[other, k, a]
    return traces, diagonals, full
