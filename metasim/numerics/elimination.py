"""Eliminating random effects up the tree, and solving for them back down it.

Let a node have the cross-products M [its columns, all columns], of which M0 is the square on its columns, and let L be
its relative covariance factor. With R'R = I + L'M0 L, the node adds log|R'R| to log|V|, and subtracts U'U, where
U = R^-T L'M, from the cross-products of its ancestors. What reaches the root is [X y]'V^-1 [X y]. This is the blocked
Cholesky factorisation of Bates, Maechler, Bolker and Walker (2015), J Stat Softw 67(1), section 3, done for all the
nodes of a tier at once.
"""

from typing import NamedTuple

import numpy as np

from metasim.numerics.arrays import Cube, IntegerMatrix, Integers, Matrix, Vector, copy_of, empty, view, zeros
from metasim.numerics.dense import add_multiple, solve_upper
from metasim.numerics.elementary import log
from metasim.numerics.jit import helper, kernel, leaf, span, stage
from metasim.numerics.tree import Tier, Tiers, Tree, add_upwards, one_to_one, root_part, tier_part

# Pivots, as shares of their column's sum of squares.
_ALIASED = 1e-9  # below this a column adds nothing to a rank
_LOST = 1e-15  # below this a pivot is only rounding; large variances make true ones very small


class Elimination(NamedTuple):
    products: Vector  # the buffer of the rows' cross-products, which is M for the innermost tier
    reduced: Vector  # the buffer of M for the other tiers, once the tiers below are gone
    solved: Vector  # the buffer of U
    inverse: Vector  # the buffer of R^-T L', in its first columns
    cholesky: Matrix  # of [X y]'V^-1 [X y]
    log_determinant: float  # log|V|
    rank: int  # the number of pivots that are not zero, the response's apart


@stage
def _apply_factor(
    products: np.ndarray, factor: Matrix, first: int, solved: np.ndarray, inverse: np.ndarray
) -> np.ndarray:
    """Fill `solved` with L'M and `inverse` with L'. Return the upper triangle of L'M0 L: [column, column, node]."""
    width, n_columns, n_nodes = products.shape
    square = zeros((width, width, n_nodes))
    in_use = ((n_columns - first) * n_nodes,)  # a row of M from the tier's first column on, as one vector
    for i in range(width):
        target = view(solved, (i * n_columns + first) * n_nodes, in_use)
        source = view(products, (i * n_columns + first) * n_nodes, in_use)
        weight = factor[first + i, first + i]
        for at in range(len(target)):
            target[at] = weight * source[at]
        for c in range(width):
            weight = factor[first + c, first + i]
            for g in range(n_nodes):
                inverse[i, c, g] = weight
            if weight != 0 and c != i:
                add_multiple(target, weight, view(products, (c * n_columns + first) * n_nodes, in_use))
        for k in range(i, width):
            for c in range(width):
                weight = factor[first + c, first + k]
                if weight != 0:
                    for g in range(n_nodes):
                        square[i, k, g] += weight * solved[i, first + c, g]
    return square


@stage
def _sweep(square: np.ndarray, solved: np.ndarray, inverse: np.ndarray, first: int, i: int, scales: np.ndarray) -> None:
    """One step of Cholesky's method in every node: multiply row i of the three arrays by `scales` [node], and take it
    out of their later rows."""
    width, n_columns, n_nodes = solved.shape
    for k in range(i + 1, width):
        for g in range(n_nodes):
            square[i, k, g] *= scales[g]
    for c in range(width):
        for g in range(n_nodes):
            inverse[i, c, g] *= scales[g]
    for b in span(first, n_columns):
        for g in range(n_nodes):
            solved[i, b, g] *= scales[g]
    for k in range(i + 1, width):
        for c in range(k, width):
            for g in range(n_nodes):
                square[k, c, g] -= square[i, k, g] * square[i, c, g]
        for c in range(width):
            for g in range(n_nodes):
                inverse[k, c, g] -= square[i, k, g] * inverse[i, c, g]
        for b in span(first, n_columns):
            for g in range(n_nodes):
                solved[k, b, g] -= square[i, k, g] * solved[i, b, g]


@helper
def _solve_tier(
    unreduced: Cube,
    products: Cube,
    factor: Matrix,
    first: int,
    as_fixed: bool,
    solved: Cube,
    inverse: Cube,
) -> tuple[float, int]:
    """Fill a tier's `solved` and `inverse`. Return what it adds to log|V| and to the rank."""
    width, _, n_nodes = products.shape
    square, scales = _apply_factor(products, factor, first, solved, inverse), empty(n_nodes)
    prior_precision = 0.0 if as_fixed else 1.0  # the I of I + L'M0 L
    least_share = _ALIASED if as_fixed else 0.0
    log_determinant, rank = 0.0, 0
    for i in range(width):
        n_pivots = 0
        for g in range(n_nodes):
            pivot = square[i, i, g] + prior_precision
            is_pivot = pivot > least_share * unreduced[i, first + i, g]
            scales[g] = 1 / np.sqrt(pivot) if is_pivot else 0.0
            log_determinant += log(pivot) if is_pivot else 0.0
            n_pivots += is_pivot
        rank += n_pivots
        if n_pivots < n_nodes and not as_fixed:  # rounding has taken over
            log_determinant = np.inf
        _sweep(square, solved, inverse, first, i, scales)
    return log_determinant, rank


@stage
def _factorise_root(unreduced: Cube, reduced: Vector, least_share: float) -> tuple[np.ndarray, int]:
    """Return the Cholesky factor of `reduced`, with a row of zeros where a pivot is too small, and the rank of X."""
    size = len(reduced)
    cholesky, rank = zeros((size, size)), 0
    for i in range(size):
        for j in range(i, size):
            cholesky[i, j] = reduced[i, j]
    for i in range(size):
        is_pivot = cholesky[i, i] > least_share * unreduced[i, i]
        if is_pivot and i < size - 1:
            rank += 1
        scale = 1 / np.sqrt(cholesky[i, i]) if is_pivot else 0.0
        for j in span(i, size):
            cholesky[i, j] *= scale
        for k in range(i + 1, size):
            weight = cholesky[i, k]
            for j in span(k, size):
                cholesky[k, j] -= weight * cholesky[i, j]
    return cholesky, rank


@stage
def _has_variance(factor: Matrix, tier: Tier, i: int) -> bool:
    """Return whether column i of the tier's part of L has an entry that is not zero."""
    has_variance = False
    for c in range(tier.first, tier.first + tier.width):
        has_variance |= factor[c, tier.first + i] != 0
    return has_variance


@helper
def eliminate(products: Vector, tree: Tree, factor: Matrix, as_fixed: bool) -> Elimination:
    """Return the elimination of the buffer `products`, where `factor` is L for all the random columns.

    With `as_fixed` the random effects count as fixed ones, so that `rank` is that of [X ZL].
    """
    tiers, n_columns = tree.tiers, tree.n_columns
    reduced = copy_of(products[: tiers[0].start])
    solved, inverse = empty(len(products)), empty(len(products))
    log_determinant, rank = 0.0, 0
    for t in range(tree.depth):
        tier = tiers[t]
        unreduced = tier_part(products, tier, n_columns)
        remaining = tier_part(reduced, tier, n_columns) if t > 0 else unreduced
        update = tier_part(solved, tier, n_columns)
        added, n_pivots = _solve_tier(
            unreduced, remaining, factor, tier.first, as_fixed, update, tier_part(inverse, tier, n_columns)
        )
        log_determinant += added
        rank += n_pivots
        for i in range(tier.width):
            if _has_variance(factor, tier, i):  # or else its row of U is zero
                add_upwards(reduced, tiers, t + 1, tree.bounds[t], update[i], update[i], -1.0)
    root, least_share = tiers[-1], _ALIASED if as_fixed else _LOST
    cholesky, n_pivots = _factorise_root(root_part(products, root), root_part(reduced, root), least_share)
    return Elimination(products, reduced, solved, inverse, cholesky, log_determinant, rank + n_pivots)


@kernel
def rank_with(products: Vector, tree: Tree, is_included: Vector) -> int:
    """Return the rank of X together with the random columns at which `is_included` is 1."""
    factor = zeros((tree.n_random, tree.n_random))
    for c in range(tree.n_random):
        factor[c, c] = is_included[c]
    return eliminate(products, tree, factor, True).rank


@leaf
def _subtract_from_children(
    target: Matrix, low: int, high: int, of_child: Vector, of_parent: Matrix, bounds: Integers
) -> None:
    """target[b, g] -= of_child[g] * of_parent[b, parent of g], for low <= b < high."""
    n_parents = of_parent.shape[1]
    has_one_child = one_to_one(bounds, n_parents)
    for b in span(low, high):
        if has_one_child:
            for g in range(n_parents):
                target[b, g] -= of_child[g] * of_parent[b, g]
        else:
            for h in range(n_parents):
                weight = of_parent[b, h]
                for g in span(bounds[h], bounds[h + 1]):
                    target[b, g] -= of_child[g] * weight


@stage
def _solve_at_root(vectors: Matrix, first: int, cholesky: Matrix) -> None:
    """Multiply each unit's vector, from its entry `first` on, by the inverse of the transposed Cholesky factor."""
    n_columns, n_units = vectors.shape
    for a in range(n_columns - first):
        row = np.uint64(first + a)
        for b in range(a):
            weight, earlier = cholesky[b, a], np.uint64(first + b)
            for g in range(n_units):
                vectors[row, g] -= weight * vectors[earlier, g]
        scale = 1 / cholesky[a, a] if cholesky[a, a] > 0 else 0.0
        for g in range(n_units):
            vectors[row, g] *= scale


@helper
def carry(
    vectors: Matrix,
    direct: Matrix,
    elimination: Elimination,
    tiers: Tiers,
    lowest: int,
    bounds: IntegerMatrix,
) -> None:
    """Take one extra column z for each unit through the elimination, from tier `lowest` up.

    `vectors` and `direct` are [column, unit], and `bounds[t]` splits the units among the nodes of tier t. On entry
    `vectors` holds z's products with the columns, once the tiers below `lowest` are gone. On exit it holds z's entries
    in the Cholesky factor, and `direct` holds z'V^-1 Z for each ancestor's Z, with V made of that ancestor and all
    below it.
    """
    n_columns, n_units = vectors.shape
    for t in range(lowest, len(tiers) - 1):
        tier = tiers[t]
        first, width = tier.first, tier.width
        solved = tier_part(elimination.solved, tier, n_columns)
        inverse = tier_part(elimination.inverse, tier, n_columns)
        entries = zeros((width, n_units))  # R^-T L' times z's products with the tier's columns; at first negated
        for c in range(width):
            for i in range(width):
                _subtract_from_children(entries[i : i + 1], 0, 1, vectors[first + c], inverse[i, c : c + 1], bounds[t])
        for i in range(width):
            for g in range(n_units):
                entries[i, g] = -entries[i, g]
            _subtract_from_children(vectors, first, n_columns, entries[i], solved[i], bounds[t])
        for i in range(width):
            for g in range(n_units):
                direct[first + i, g] = vectors[first + i, g]
                vectors[first + i, g] = entries[i, g]
    _solve_at_root(vectors, tiers[-1].first, elimination.cholesky)


@kernel
def fixed_effects(cholesky: Matrix) -> Vector:
    """Return beta, from the Cholesky factor of [X y]'V^-1 [X y]."""
    n_fixed = len(cholesky) - 1
    beta = empty(n_fixed)
    for a in range(n_fixed):
        beta[a] = cholesky[a, n_fixed]
    solve_upper(cholesky, beta, n_fixed)
    return beta


@leaf
def add_random_part(
    target: Vector,
    sign: float,
    columns: Matrix,
    effects: Matrix,
    tiers: Tiers,
    lowest: int,
    bounds: IntegerMatrix,
) -> None:
    """target += sign * Zb, over the tiers from `lowest` up.

    `target` is [unit] and `columns` [column, unit]. `bounds[t]` splits the units among the nodes of tier t.
    """
    for t in range(lowest, len(tiers) - 1):
        tier = tiers[t]
        for c in span(tier.first, tier.first + tier.width):
            for h in range(tier.n_nodes):
                weight = sign * effects[c, h]
                for g in span(bounds[t, h], bounds[t, h + 1]):
                    target[g] += weight * columns[c, g]


@kernel
def random_effects(elimination: Elimination, beta: Vector, tree: Tree) -> Matrix:
    """Return the BLUPs b, as [random column, node of that column's tier], by back-substitution from the root."""
    tiers, n_random, n_columns = tree.tiers, tree.n_random, tree.n_columns
    effects = zeros((n_random, tiers[0].n_nodes))
    for t in range(tree.depth - 1, -1, -1):
        tier = tiers[t]
        n_nodes = tier.n_nodes
        solved = tier_part(elimination.solved, tier, n_columns)
        inverse = tier_part(elimination.inverse, tier, n_columns)
        for i in range(tier.width):
            residual = copy_of(solved[i, n_columns - 1])  # the response's column of U, less the effects above this tier
            for a in range(len(beta)):
                for g in range(n_nodes):
                    residual[g] -= beta[a] * solved[i, n_random + a, g]
            add_random_part(residual, -1.0, solved[i], effects, tiers, t + 1, tree.bounds[t])
            for c in range(tier.width):
                row = tier.first + c
                for g in range(n_nodes):
                    effects[row, g] += inverse[i, c, g] * residual[g]
    return effects
