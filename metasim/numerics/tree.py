"""Cross-products of nested data, stored so that every loop runs along the groups.

A tier is one grouping, such as the centres, and its nodes are the groups. Tier 0 is the innermost. Above them all is
the root, whose one node has every row. Rows are sorted so that each node's are together.

The columns of a model are the random effects of each tier in turn, then the root's: the fixed effects and the response.

A buffer holds a number for each pair of columns in each node. For a tier that is an array [column of the tier, any
column, node], in which the columns of lower tiers are unused. The root comes first, as a square matrix, and the
innermost tier last.
"""

from typing import Annotated, NamedTuple

import numpy as np

from metasim.numerics.arrays import (
    Cube,
    IntegerCube,
    IntegerMatrix,
    Integers,
    Matrix,
    Vector,
    empty,
    record_type,
    view,
    zeros,
)
from metasim.numerics.dense import Four, add_gram, add_upper_gram, eight_dots, four_dots
from metasim.numerics.jit import helper, kernel, leaf, span, spliced, stage

ROWS = -1  # stands for the rows where `Tree.bounds` takes a lower tier


class Tier(NamedTuple):
    first: int  # its first column
    width: int  # its number of columns
    n_nodes: int
    start: int  # its place in a buffer


_TIER = record_type(Tier)
Tiers = Annotated[np.ndarray, _TIER, 1]


class Tree(NamedTuple):
    tiers: Tiers  # of `Tier` records, the root's last
    bounds: IntegerCube  # [s, t, h]: the first node of tier s in node h of tier t; after the last h, their number
    depth: int  # the number of tiers below the root
    n_random: int  # the columns of those tiers
    n_columns: int

    def row_bounds(self, tier: int) -> np.ndarray:
        """For Python: return the first row of each node of a tier, and then the number of rows."""
        return self.bounds[ROWS, tier, : self.tiers["n_nodes"][tier] + 1]


@stage
def _bounds(heads: Integers, depth: int, most_nodes: int) -> np.ndarray:
    """Return `Tree.bounds`."""
    n_rows = len(heads)
    bounds = empty((depth + 2, depth + 1, most_nodes + 1), np.int64)
    n_started = zeros(depth + 1, np.int64)  # the nodes of each tier so far
    i = 0
    while i <= n_rows:
        n_starting = min(heads[i], depth) if 0 < i < n_rows else depth + 1
        for t in range(n_starting):
            bounds[ROWS, t, n_started[t]] = i
            for s in range(t + 1):
                bounds[s, t, n_started[t]] = n_started[s]
        for t in range(n_starting):
            n_started[t] += 1
        i += 1
        while i < n_rows and heads[np.uint64(i)] == 0:
            i += 1
    return bounds


@kernel
def build_tree(heads: Integers, widths: Integers, root_width: int) -> Tree:
    """Return the tree in which row i starts a new node in the innermost `heads[i]` tiers. `widths` is [tier]."""
    depth = len(widths)
    tiers = empty(depth + 1, _TIER)
    n_random = 0
    for t in range(depth):
        n_nodes = 1
        for i in range(1, len(heads)):
            n_nodes += heads[i] > t
        tier = tiers[t]
        tier.first, tier.width, tier.n_nodes = n_random, widths[t], n_nodes
        n_random += widths[t]
    root = tiers[depth]
    root.first, root.width, root.n_nodes, root.start = n_random, root_width, 1, 0
    n_columns = n_random + root_width
    for t in range(depth - 1, -1, -1):
        above = tiers[t + 1]
        tiers[t].start = above.start + above.width * n_columns * above.n_nodes
    return Tree(tiers, _bounds(heads, depth, tiers[0].n_nodes), depth, n_random, n_columns)


@helper
def tier_part(buffer: Vector, tier: Tier, n_columns: int) -> Cube:
    """Return a view of a tier's part of a buffer: [column of the tier, any column, node]."""
    return view(buffer, tier.start, (tier.width, n_columns, tier.n_nodes))


@helper
def root_part(buffer: Vector, root: Tier) -> Matrix:
    """Return a view of the root's part of a buffer: [column of the root, column of the root]."""
    return view(buffer, 0, (root.width, root.width))


@leaf
def one_to_one(bounds: Integers, n_nodes: int) -> bool:
    """Return whether every node has exactly one child."""
    if bounds[n_nodes] != n_nodes:
        return False
    same = True
    for h in range(n_nodes):
        same &= bounds[h] == h
    return same


@spliced
def _add_four(target: Cube, a: int, b: int, high: int, h: int, sign: float, sums: Four) -> None:
    """Add sign * sums to `target[a, b : b + 4, h]`, as far as `high`."""
    for k in range(4):
        if b + k < high:
            target[np.uint64(a), np.uint64(b + k), h] += sign * sums[k]


@leaf
def add_products(
    target: Cube,
    first: int,
    low: int,
    high: int,
    left: Matrix,
    right: Matrix,
    bounds: Integers,
    sign: float,
) -> None:
    """target[a, b, h] += sign * sum of left[first + a, g] * right[b, g] over the children g of h, for low <= b < high.

    `target` is a tier's part, and `first` that tier's first column. The square on the tier's columns is taken to be
    symmetric, and filled from its upper half.
    """
    width, _, n_nodes = target.shape
    has_one_child, starts, ends = one_to_one(bounds, n_nodes), bounds, bounds[1:]
    for a in range(width):
        column, start = left[first + a], max(low, first + a)
        if has_one_child:
            for b in span(start, high):
                for h in range(n_nodes):
                    target[a, b, h] += sign * column[h] * right[b, h]
        elif a % 2 == 0 and a + 1 < width:  # the next column goes with this one, so that they share the reading
            next_column = left[first + a + 1]
            for other in range(start, high, 4):
                for h in span(0, n_nodes):
                    sums, next_sums = eight_dots(column, next_column, right, other, starts[h], ends[h])
                    _add_four(target, a, other, high, h, sign, sums)
                    _add_four(target, a + 1, other, high, h, sign, next_sums)
        elif a % 2 == 0:
            for other in range(start, high, 4):
                for h in span(0, n_nodes):
                    _add_four(target, a, other, high, h, sign, four_dots(column, right, other, starts[h], ends[h]))
        for other in range(max(start, first + a + 1), min(high, first + width)):
            for h in range(n_nodes):
                target[other - first, first + a, h] = target[a, other, h]


@leaf
def add_upwards(
    buffer: Vector,
    tiers: Tiers,
    lowest: int,
    bounds: IntegerMatrix,
    left: Matrix,
    right: Matrix,
    sign: float,
) -> None:
    """Add sign * left right' to the root's upper triangle, and each node's share of it to every tier from `lowest` up.

    `left` and `right` are [column, unit], and `bounds[t]` splits the units among the nodes of tier t.
    """
    n_columns, root = len(left), tiers[-1]
    for t in range(lowest, len(tiers) - 1):
        add_products(tier_part(buffer, tiers[t], n_columns), tiers[t].first, 0, n_columns, left, right, bounds[t], sign)
    add_upper_gram(root_part(buffer, root), left[root.first :], right[root.first :], sign)


@kernel
def cross_products(columns: Matrix, tree: Tree, gram: Matrix) -> Vector:
    """Return the buffer of every node's cross-products of `columns` [column, row]. It is the one pass over the rows.

    `gram` holds the root's cross-products where they are known already, and is empty otherwise.
    """
    tiers, n_columns = tree.tiers, tree.n_columns
    innermost = tiers[0]
    buffer = zeros(innermost.start + innermost.width * n_columns * innermost.n_nodes)
    for t in range(tree.depth):
        products = tier_part(buffer, tiers[t], n_columns)
        add_products(products, tiers[t].first, 0, len(columns), columns, columns, tree.bounds[ROWS, t], 1.0)
    at_root = root_part(buffer, tiers[-1])
    if len(gram):
        for a in range(len(at_root)):
            for b in range(len(at_root)):
                at_root[a, b] = gram[a, b]
    else:
        root_columns = columns[tree.n_random :]
        add_gram(at_root, root_columns, root_columns, 1.0)
    return buffer
