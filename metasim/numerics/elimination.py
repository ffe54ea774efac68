"""Eliminating random effects up the tree, and solving for them back down it.

A node with cross-products M and relative covariance factor L has R'R = I + L'M[own, own]L. It adds log|R'R| to
log|V|, and subtracts U'U, with U = R^-T L'M, from the cross-products of its ancestors. What reaches the root is
[X y]'V^-1 [X y]. This is the blocked Cholesky factorisation of Bates, Maechler, Bolker and Walker (2015), J Stat
Softw 67(1), section 3, done for all the nodes of a tier at once.
"""

from typing import NamedTuple

import numpy as np

from metasim.numerics.dense import add_multiple, solve_upper
from metasim.numerics.elementary import log
from metasim.numerics.jit import helper, kernel, leaf, view
from metasim.numerics.tree import FIRST, NODES, PLACE, WIDTH, add_upwards, one_to_one, root_of, tier_of


class Elimination(NamedTuple):
    raw: np.ndarray  # M of the innermost tier
    reduced: np.ndarray  # M of the others, once the tiers below are gone
    solved: np.ndarray  # U
    inverse: np.ndarray  # R^-T L', in the first columns of a buffer
    root: np.ndarray  # the Cholesky factor of [X y]'V^-1 [X y]
    log_determinant: float
    rank: int  # the pivots that are not zero, the response's apart


@helper
def _solve_tier(
    raw: np.ndarray,
    own: np.ndarray,
    solved: np.ndarray,
    inverse: np.ndarray,
    factor: np.ndarray,
    first: int,
    ridge: float,
) -> tuple[float, int]:
    width, columns, nodes = own.shape
    square, scale, run = np.zeros((width, width, nodes)), np.empty(nodes), ((columns - first) * nodes,)
    for i in range(width):
        target, weight = view(solved, (i * columns + first) * nodes, run), factor[first + i, first + i]
        source = view(own, (i * columns + first) * nodes, run)
        for at in range(len(target)):
            target[at] = weight * source[at]
        for c in range(width):
            weight = factor[first + c, first + i]
            for g in range(nodes):
                inverse[i, c, g] = weight
            if weight != 0 and c != i:
                add_multiple(target, weight, view(own, (c * columns + first) * nodes, run))
        for k in range(i, width):
            for c in range(width):
                weight = factor[first + c, first + k]
                if weight != 0:
                    for g in range(nodes):
                        square[i, k, g] += weight * solved[i, first + c, g]
    log_determinant, rank = 0.0, 0
    for i in range(width):
        usable = 0
        for g in range(nodes):
            pivot = square[i, i, g] + ridge
            fine = pivot > (1 - ridge) * 1e-9 * raw[i, first + i, g]
            scale[g] = 1 / np.sqrt(pivot) if fine else 0.0
            log_determinant += log(pivot) if fine else 0.0
            usable += fine
        rank += usable
        if usable < nodes and ridge > 0:
            log_determinant = np.inf
        for k in range(i + 1, width):
            for g in range(nodes):
                square[i, k, g] *= scale[g]
        for c in range(width):
            for g in range(nodes):
                inverse[i, c, g] *= scale[g]
        for b in range(np.uint64(first), np.uint64(columns)):
            for g in range(nodes):
                solved[i, b, g] *= scale[g]
        for k in range(i + 1, width):
            for c in range(k, width):
                for g in range(nodes):
                    square[k, c, g] -= square[i, k, g] * square[i, c, g]
            for c in range(width):
                for g in range(nodes):
                    inverse[k, c, g] -= square[i, k, g] * inverse[i, c, g]
            for b in range(np.uint64(first), np.uint64(columns)):
                for g in range(nodes):
                    solved[k, b, g] -= square[i, k, g] * solved[i, b, g]
    return log_determinant, rank


@kernel
def eliminate(raw: np.ndarray, tiers: np.ndarray, cuts: np.ndarray, factor: np.ndarray, ridge: float) -> Elimination:
    """`ridge` is 1. With 0 the random effects count as fixed ones, and `rank` is that of [X ZL]."""
    reduced, solved, inverse = raw[: tiers[0, PLACE]].copy(), np.empty(len(raw)), np.empty(len(raw))
    top = len(tiers) - 1
    log_determinant, rank = 0.0, 0
    for t in range(top):
        update = tier_of(solved, tiers, t)
        added, pivots = _solve_tier(
            tier_of(raw, tiers, t),
            tier_of(reduced if t else raw, tiers, t),
            update,
            tier_of(inverse, tiers, t),
            factor,
            tiers[t, FIRST],
            ridge,
        )
        log_determinant += added
        rank += pivots
        for i in range(tiers[t, WIDTH]):
            add_upwards(reduced, tiers, cuts[t + 1], t + 1, update[i], update[i], -1.0)
    size = tiers[top, WIDTH]
    before, after, root = root_of(raw, tiers), root_of(reduced, tiers), np.zeros((size, size))
    for i in range(size):
        for j in range(i, size):
            root[i, j] = after[i, j]
    for i in range(size):
        usable = root[i, i] > (1e-15 if ridge > 0 else 1e-9) * before[i, i]
        rank += usable and i < size - 1
        scale = 1 / np.sqrt(root[i, i]) if usable else 0.0
        for j in range(np.uint64(i), np.uint64(size)):
            root[i, j] *= scale
        for k in range(i + 1, size):
            weight = root[i, k]
            for j in range(np.uint64(k), np.uint64(size)):
                root[k, j] -= weight * root[i, j]
    return Elimination(raw, reduced, solved, inverse, root, log_determinant, rank)


@leaf
def subtract_spread(
    target: np.ndarray, low: int, high: int, source: np.ndarray, by: np.ndarray, cuts: np.ndarray
) -> None:
    """target[b, g] -= source[g] * by[b, parent of g], for low <= b < high."""
    nodes = by.shape[1]
    alone = one_to_one(cuts, nodes)
    for b in range(np.uint64(low), np.uint64(high)):
        if alone:
            for g in range(nodes):
                target[b, g] -= source[g] * by[b, g]
        else:
            for h in range(nodes):
                weight = by[b, h]
                for g in range(np.uint64(cuts[h]), np.uint64(cuts[h + 1])):
                    target[b, g] -= source[g] * weight


@helper
def carry(
    vectors: np.ndarray, direct: np.ndarray, start: int, done: Elimination, tiers: np.ndarray, cuts: np.ndarray
) -> None:
    """Take one extra column z for each node through the elimination, from tier `start` up.

    On entry `vectors[:, g]` holds z's products with the columns, under the tiers below `start`. On exit it holds z's
    entries in the Cholesky factor, and `direct` holds z'V^-1 Z for each ancestor's Z, under that ancestor and all
    below it.
    """
    columns, nodes = vectors.shape
    top = len(tiers) - 1
    for t in range(start, top):
        first, width = tiers[t, FIRST], tiers[t, WIDTH]
        solved, inverse = tier_of(done.solved, tiers, t), tier_of(done.inverse, tiers, t)
        entries = np.zeros((width, nodes))
        for c in range(width):
            for i in range(width):
                subtract_spread(entries[i : i + 1], 0, 1, vectors[first + c], inverse[i, c : c + 1], cuts[t])
        for i in range(width):
            for g in range(nodes):
                entries[i, g] = -entries[i, g]
            subtract_spread(vectors, first, columns, entries[i], solved[i], cuts[t])
        for i in range(width):
            for g in range(nodes):
                direct[first + i, g], vectors[first + i, g] = vectors[first + i, g], entries[i, g]
    first = tiers[top, FIRST]
    for a in range(columns - first):
        row = np.uint64(first + a)
        for b in range(a):
            weight, other = done.root[b, a], np.uint64(first + b)
            for g in range(nodes):
                vectors[row, g] -= weight * vectors[other, g]
        scale = 1 / done.root[a, a] if done.root[a, a] > 0 else 0.0
        for g in range(nodes):
            vectors[row, g] *= scale


@kernel
def fixed_effects(root: np.ndarray) -> np.ndarray:
    size = len(root) - 1
    beta = np.empty(size)
    for a in range(size):
        beta[a] = root[a, size]
    solve_upper(root, beta, size)
    return beta


@kernel
def random_effects(done: Elimination, beta: np.ndarray, tiers: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """The BLUPs, as [column, node of that column's tier]."""
    top = len(tiers) - 1
    fixed = tiers[top, FIRST]
    effects = np.zeros((fixed, tiers[0, NODES]))
    for t in range(top - 1, -1, -1):
        solved, inverse, nodes = tier_of(done.solved, tiers, t), tier_of(done.inverse, tiers, t), tiers[t, NODES]
        for i in range(tiers[t, WIDTH]):
            rest = solved[i, fixed + len(beta)].copy()
            for a in range(len(beta)):
                for g in range(nodes):
                    rest[g] -= beta[a] * solved[i, fixed + a, g]
            add_random_part(rest, -1.0, solved[i], effects, t + 1, tiers, cuts[t + 1])
            for c in range(tiers[t, WIDTH]):
                for g in range(nodes):
                    effects[tiers[t, FIRST] + c, g] += inverse[i, c, g] * rest[g]
    return effects


@helper
def add_random_part(
    target: np.ndarray,
    sign: float,
    columns: np.ndarray,
    effects: np.ndarray,
    start: int,
    tiers: np.ndarray,
    cuts: np.ndarray,
) -> None:
    """target += sign * Zb, over the tiers from `start` up."""
    for t in range(start, len(tiers) - 1):
        for c in range(np.uint64(tiers[t, FIRST]), np.uint64(tiers[t + 1, FIRST])):
            for h in range(tiers[t, NODES]):
                weight = sign * effects[c, h]
                for g in range(np.uint64(cuts[t, h]), np.uint64(cuts[t, h + 1])):
                    target[g] += weight * columns[c, g]
