"""The traces and quadratic forms that make up the derivatives of a linear mixed model in its variance parameters.

Let V_k = dV/d(parameter k), and F = V^-1 [X y] R^-1 for the root's Cholesky factor R. Everything that the likelihood,
Satterthwaite's method and Kenward and Roger's need is among

    first order:    tr(V^-1 V_k)             S_k = F'V_k F
    second order:   tr(V^-1 V_k V^-1 V_l)    Q_kl = F'V_k V^-1 V_l F.

Each is a sum, over pairs of nodes g and h, of terms in

    Z_g'V^-1 Z_h = D_gh - C_g'C_h.

The direct part D_gh is zero unless h is g or an ancestor of g. C_g is what is carried up from g: its entries in the
Cholesky factor, which count at the ancestors that g and h share. So the sums over pairs become products of sums over
single nodes, and the cost stays linear in the number of nodes.
"""

from typing import Annotated, NamedTuple

import numpy as np

from metasim.numerics.arrays import Cube, IntegerMatrix, Integers, Matrix, Vector, copy_of, empty, record_type, zeros
from metasim.numerics.dense import dot
from metasim.numerics.elimination import Elimination, carry
from metasim.numerics.jit import helper, kernel, leaf, span, stage
from metasim.numerics.tree import Tier, Tiers, Tree, add_products, add_upwards, root_part, tier_part
from metasim.numerics.variances import NO_GROUP, Blocks, place


class Pair(NamedTuple):
    """V_k is the sum of z_left z_right' over the pairs of columns of parameter k, and over their tier's nodes."""

    parameter: int
    tier: int
    left: int  # a column, counted within the tier
    right: int
    residual_group: int  # if it has one, only the rows of that group count


_PAIR = record_type(Pair)
Pairs = Annotated[np.ndarray, _PAIR, 1]


class FirstOrder(NamedTuple):
    traces: Vector  # tr(V^-1 V_k): [parameter]
    forms: Cube  # S_k: [parameter, column of the root, column of the root]
    pairs: Pairs  # of `Pair` records, sorted by parameter and so by tier
    carried: Vector  # the buffer of C
    direct: Vector  # the buffer of D
    sums: Matrix  # [parameter, buffer]: the sum of C_left C_right' over a parameter's pairs, in each ancestor
    n_in_v: int  # the random columns that count as part of V in the traces


class SecondOrder(NamedTuple):
    traces: Matrix  # tr(V^-1 V_k V^-1 V_l): [parameter, parameter]
    diagonals: Cube  # of Q_kl: [parameter, parameter, column of the root]
    weighted_sum: Matrix  # its symmetric part is the sum of weights[k, l] Q_kl


@helper
def _pairs(blocks: Blocks) -> Pairs:
    """Return the `Pair` records of all the parameters. A variance has one in each copy, and a covariance two."""
    n_pairs = 0
    for b in range(len(blocks)):
        n_pairs += blocks[b].size * blocks[b].size * blocks[b].copies
    pairs, at = empty(n_pairs, _PAIR), 0
    for b in range(len(blocks)):
        block = blocks[b]
        for i in range(block.size):
            for j in range(i + 1):
                for copy in range(block.copies):
                    first = block.column + copy * block.size
                    left, right = first + i, first + j
                    for _ in range(1 if i == j else 2):
                        pair = pairs[at]
                        pair.parameter = block.first_parameter + place(i, j)
                        pair.tier, pair.residual_group = block.tier, block.residual_group
                        pair.left, pair.right = left, right
                        left, right = right, left
                        at += 1
    return pairs


@helper
def _of_group(vectors: Matrix, residual_groups: Integers, group: int) -> Matrix:
    """Return `vectors` [column, node] for the rows of one residual group, or as they are for `NO_GROUP`."""
    if group == NO_GROUP:
        return vectors
    n_members = 0
    for g in range(len(residual_groups)):
        n_members += residual_groups[g] == group
    chosen = empty((len(vectors), n_members))
    for b in range(len(vectors)):
        at = 0
        for g in range(len(residual_groups)):
            if residual_groups[g] == group:
                chosen[b, at] = vectors[b, g]
                at += 1
    return chosen


@helper
def _bounds_of_group(bounds: IntegerMatrix, tiers: Tiers, residual_groups: Integers, group: int) -> IntegerMatrix:
    """Return `bounds` [tier, node] as they split the rows that `_of_group` keeps."""
    if group == NO_GROUP:
        return bounds
    members_before = zeros(len(residual_groups) + 1, np.int64)
    for g in range(len(residual_groups)):
        members_before[g + 1] = members_before[g] + (residual_groups[g] == group)
    chosen = copy_of(bounds)
    for t in range(len(tiers)):
        for h in range(tiers[t].n_nodes + 1):
            chosen[t, h] = members_before[bounds[t, h]]
    return chosen


@stage
def _carry_every_column(elimination: Elimination, tree: Tree) -> tuple[np.ndarray, np.ndarray]:
    """Return the buffers of C and D."""
    carried, reduced = copy_of(elimination.products), elimination.reduced
    for at in range(len(reduced)):
        carried[at] = reduced[at]
    direct = empty(len(carried))
    for t in range(tree.depth):
        tier = tree.tiers[t]
        tier_carried, tier_direct = tier_part(carried, tier, tree.n_columns), tier_part(direct, tier, tree.n_columns)
        for c in range(tier.width):
            carry(tier_carried[c], tier_direct[c], elimination, tree.tiers, t, tree.bounds[t])
    return carried, direct


@helper
def first_order(
    elimination: Elimination, tree: Tree, blocks: Blocks, residual_groups: Integers, n_in_v: int
) -> FirstOrder:
    """Return the first-order terms. Only the first `n_in_v` random columns count as part of V in the traces."""
    tiers, n_columns = tree.tiers, tree.n_columns
    carried, direct = _carry_every_column(elimination, tree)
    pairs, root = _pairs(blocks), tiers[-1]
    n_parameters = pairs[-1].parameter + 1
    sums, traces = zeros((n_parameters, tiers[0].start)), zeros(n_parameters)
    for at in range(len(pairs)):
        pair = pairs[at]
        k, group, tier = pair.parameter, pair.residual_group, tiers[pair.tier]
        tier_carried, tier_direct = tier_part(carried, tier, n_columns), tier_part(direct, tier, n_columns)
        left = _of_group(tier_carried[pair.left], residual_groups, group)
        right = _of_group(tier_carried[pair.right], residual_groups, group)
        bounds = _bounds_of_group(tree.bounds[pair.tier], tiers, residual_groups, group)
        add_upwards(sums[k], tiers, pair.tier + 1, bounds, left, right, 1.0)

        # The trace is the sum over the nodes of D_gg - C_g'C_g.
        with_itself = tier_direct[pair.left, tier.first + pair.right]
        for g in range(len(with_itself)):
            if group == NO_GROUP or residual_groups[g] == group:
                traces[k] += with_itself[g]
        for b in range(tier.first + tier.width, n_in_v):
            traces[k] -= dot(left[b], right[b])
    forms = empty((n_parameters, root.width, root.width))
    for k in range(n_parameters):
        at_root = root_part(sums[k], root)
        for a in range(root.width):
            for b in range(a, root.width):
                forms[k, a, b] = forms[k, b, a] = at_root[a, b]
    return FirstOrder(traces, forms, pairs, carried, direct, sums, n_in_v)


@leaf
def _add_above(
    left: Matrix,
    right: Matrix,
    low: int,
    n_in_v: int,
    sign: float,
    diagonal: Vector,
    weight: float,
    weighted_sum: Matrix,
) -> float:
    """Take the products sign * left[a] . right[b] of two arrays [column, node], for the columns from `low` on.

    Those of the root's columns are part of a Q_kl: add them to its `diagonal`, and with `weight` to `weighted_sum`.
    Return what those of the random columns add to the trace.
    """
    n_columns, n_nodes = left.shape
    n_random, trace = n_columns - len(diagonal), 0.0
    for b in span(low, n_columns):
        product = 0.0
        for g in range(n_nodes):
            product += left[b, g] * right[b, g]
        column = np.int64(b)
        if column < n_in_v:
            trace -= 2 * sign * product
        elif column >= n_random:
            diagonal[column - n_random] += sign * product
    if weight != 0:
        for a in range(len(weighted_sum)):
            for c in range(len(weighted_sum)):
                weighted_sum[a, c] += weight * sign * dot(left[n_random + a], right[n_random + c])
    return trace


@stage
def _gather(
    pairs: Pairs,
    start: int,
    carried: Vector,
    direct: Vector,
    residual_groups: Integers,
    tier: Tier,
    bounds: IntegerMatrix,
) -> np.ndarray:
    """Sum over the pairs of the parameter that starts at `pairs[start]`, and over its nodes g in each node h of `tier`.

    `carried` and `direct` are the parts of that parameter's tier. Return a part of `tier`, with D_gh'D_gh in its
    columns, and D_gh'C_g' in those above it.
    """
    k, group, n_columns = pairs[start].parameter, pairs[start].residual_group, carried.shape[1]
    gathered, above = zeros((tier.width, n_columns, tier.n_nodes)), tier.first + tier.width
    for at in range(start, len(pairs)):
        pair = pairs[at]
        if pair.parameter != k:
            break
        left = _of_group(direct[pair.left], residual_groups, group)
        right = _of_group(direct[pair.right], residual_groups, group)
        add_products(gathered, tier.first, tier.first, above, left, right, bounds, 1.0)
        right = _of_group(carried[pair.right], residual_groups, group)
        add_products(gathered, tier.first, above, n_columns, left, right, bounds, 1.0)
    return gathered


@leaf
def _add_tier(
    second: SecondOrder, first: FirstOrder, tree: Tree, start: int, t: int, gathered: Cube, weights: Matrix
) -> None:
    """Add the terms between the parameter that starts at `first.pairs[start]` and each one of tier t, from itself on.

    A product of two factors D - C'C has terms in D alone, in D and C, and in C alone.
    """
    pairs, tier, n_columns, n_in_v = first.pairs, tree.tiers[t], tree.n_columns, first.n_in_v
    k, carried, q_sum = pairs[start].parameter, tier_part(first.carried, tier, n_columns), second.weighted_sum
    for at in range(start, len(pairs)):
        pair = pairs[at]
        if pair.tier != t:
            continue
        other = pair.parameter
        weight = weights[k, other] if other == k else 2 * weights[k, other]
        trace, diagonal = 0.0, second.diagonals[k, other]
        if pair.residual_group == NO_GROUP or other == k:  # two residual groups have no row in common
            for h in range(tier.n_nodes):  # in D alone
                trace += gathered[pair.left, tier.first + pair.right, h]
            left, right = gathered[pair.left], carried[pair.right]  # in D and C
            trace += _add_above(left, right, tier.first + tier.width, n_in_v, 1.0, diagonal, weight, q_sum)
        if at == start or pairs[at - 1].parameter != other:  # in C alone, where `sums` has all the pairs at once
            for s in range(t + 1, tree.depth):
                shared = tree.tiers[s]
                above = shared.first + shared.width
                sums = tier_part(first.sums[k], shared, n_columns)
                other_sums = tier_part(first.sums[other], shared, n_columns)
                for i in range(shared.width):
                    for b in range(shared.first, min(above, n_in_v)):
                        trace += dot(sums[i, b], other_sums[i, b])
                    trace += _add_above(sums[i], other_sums[i], above, n_in_v, -1.0, diagonal, weight, q_sum)
        second.traces[k, other] += trace


@kernel
def second_order(first: FirstOrder, tree: Tree, residual_groups: Integers, weights: Matrix) -> SecondOrder:
    """Return the second-order terms. `weights` is [parameter, parameter]; only Kenward and Roger's are not all zero."""
    pairs, n, size = first.pairs, len(first.traces), tree.tiers[-1].width
    traces, diagonals = zeros((n, n)), zeros((n, n, size))
    second, start = SecondOrder(traces, diagonals, zeros((size, size))), 0
    for k in range(n):
        while pairs[start].parameter != k:
            start += 1
        lowest = pairs[start].tier
        bounds = _bounds_of_group(tree.bounds[lowest], tree.tiers, residual_groups, pairs[start].residual_group)
        carried = tier_part(first.carried, tree.tiers[lowest], tree.n_columns)
        direct = tier_part(first.direct, tree.tiers[lowest], tree.n_columns)
        for t in range(lowest, tree.depth):
            gathered = _gather(pairs, start, carried, direct, residual_groups, tree.tiers[t], bounds[t])
            _add_tier(second, first, tree, start, t, gathered, weights)
        for other in range(k):
            traces[k, other] = traces[other, k]
            for a in range(size):
                diagonals[k, other, a] = diagonals[other, k, a]
    return second
