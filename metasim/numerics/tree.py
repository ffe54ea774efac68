"""Cross-products of nested data, stored so that every loop runs along the groups.

The columns of a model are the random effects of each tier, innermost tier first, then the fixed effects and
the response, which belong to the root. Rows are sorted so that every group is a run.

* `tiers[t]` holds a tier's FIRST column, its WIDTH, its number of NODES and its PLACE in a buffer.
* A buffer holds, for each tier, an array [own column, any column, node]. Only a tier's own columns and those of the
  tiers above it are used. The root comes first, as a square matrix, and the innermost tier last.
* `cuts[s, t]` splits the nodes of tier s - 1 (the rows, for s = 0) among the nodes of tier t.
"""

import numpy as np

from metasim.numerics.dense import add_gram, four_dots
from metasim.numerics.jit import helper, kernel, leaf, view

FIRST, WIDTH, NODES, PLACE = range(4)


@kernel
def plant(heads: np.ndarray, widths: np.ndarray, root_width: int) -> tuple[np.ndarray, np.ndarray]:
    """`tiers` and `cuts`, where row i starts a new node in the innermost `heads[i]` tiers."""
    n, depth = len(heads), len(widths) + 1
    tiers = np.zeros((depth, 4), np.int64)
    columns = 0
    for t in range(depth):
        tiers[t, FIRST], tiers[t, WIDTH] = columns, widths[t] if t < depth - 1 else root_width
        columns += tiers[t, WIDTH]
        nodes = 1
        if t < depth - 1:
            for i in range(1, n):
                nodes += heads[i] > t
        tiers[t, NODES] = nodes
    for t in range(depth - 2, -1, -1):
        tiers[t, PLACE] = tiers[t + 1, PLACE] + tiers[t + 1, WIDTH] * columns * tiers[t + 1, NODES]
    cuts = np.empty((depth + 1, depth, tiers[0, NODES] + 1), np.int64)
    seen = np.zeros(depth + 1, np.int64)
    for i in range(n + 1):
        head = depth if i == 0 or i == n else min(heads[i], depth - 1)
        if head == 0:
            continue
        seen[0] = i
        for t in range(head):
            for s in range(t + 2):
                cuts[s, t, seen[t + 1]] = seen[s]
        for t in range(head):
            seen[t + 1] += 1
    return tiers, cuts


@leaf
def buffer_size(tiers: np.ndarray) -> int:
    return tiers[0, PLACE] + tiers[0, WIDTH] * (tiers[-1, FIRST] + tiers[-1, WIDTH]) * tiers[0, NODES]


@helper
def tier_of(buffer: np.ndarray, tiers: np.ndarray, t: int) -> np.ndarray:
    return view(buffer, tiers[t, PLACE], (tiers[t, WIDTH], tiers[-1, FIRST] + tiers[-1, WIDTH], tiers[t, NODES]))


@helper
def root_of(buffer: np.ndarray, tiers: np.ndarray) -> np.ndarray:
    return view(buffer, 0, (tiers[-1, WIDTH], tiers[-1, WIDTH]))


@leaf
def one_to_one(cuts: np.ndarray, nodes: int) -> bool:
    same = cuts[nodes] == nodes
    for h in range(nodes if cuts[nodes] == nodes else 0):
        same &= cuts[h] == h
    return same


@leaf
def add_products(
    target: np.ndarray,
    first: int,
    low: int,
    high: int,
    left: np.ndarray,
    right: np.ndarray,
    cuts: np.ndarray,
    sign: float,
) -> None:
    """target[a, b, h] += sign * sum of left[first + a, g] * right[b, g] over the children g of h, for low <= b < high.

    The square on the target's own columns is taken to be symmetric, and filled from its upper half.
    """
    width, _, nodes = target.shape
    alone = one_to_one(cuts, nodes)
    for a in range(width):
        own, start = left[first + a], max(low, first + a)
        if alone:
            for b in range(np.uint64(start), np.uint64(high)):
                for h in range(nodes):
                    target[a, b, h] += sign * own[h] * right[b, h]
        else:
            for column in range(start, high, 4):
                for h in range(nodes):
                    sums = four_dots(own, right, column, cuts[h], cuts[h + 1])
                    for k in range(4):
                        if column + k < high:
                            target[a, np.uint64(column + k), h] += sign * sums[k]
        for column in range(max(start, first + a + 1), min(high, first + width)):
            for h in range(nodes):
                target[column - first, first + a, h] = target[a, column, h]


@helper
def add_upwards(
    buffer: np.ndarray,
    tiers: np.ndarray,
    cuts: np.ndarray,
    start: int,
    left: np.ndarray,
    right: np.ndarray,
    sign: float,
) -> None:
    """Add the products of two sets of columns to every tier from `start` up. `cuts[t]` splits them among tier t."""
    for t in range(start, len(tiers) - 1):
        add_products(tier_of(buffer, tiers, t), tiers[t, FIRST], 0, len(left), left, right, cuts[t], sign)
    add_gram(root_of(buffer, tiers), left[tiers[-1, FIRST] :], right[tiers[-1, FIRST] :], sign)


@kernel
def cross_products(columns: np.ndarray, tiers: np.ndarray, cuts: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """The one pass over the rows. `gram` holds the root's products where they are known already, or is empty."""
    buffer = np.zeros(buffer_size(tiers))
    for t in range(len(tiers) - 1):
        add_products(tier_of(buffer, tiers, t), tiers[t, FIRST], 0, len(columns), columns, columns, cuts[0, t], 1.0)
    root = root_of(buffer, tiers)
    if len(gram):
        for a in range(len(root)):
            for b in range(len(root)):
                root[a, b] = gram[a, b]
    else:
        add_gram(root, columns[tiers[-1, FIRST] :], columns[tiers[-1, FIRST] :], 1.0)
    return buffer
