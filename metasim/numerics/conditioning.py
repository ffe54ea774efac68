"""Changes of basis that make cross-products safe: they drop aliased columns and remove large offsets."""

import numpy as np

from metasim.numerics.dense import add_gram, add_multiple, dot, four_dots, solve_transposed, solve_upper
from metasim.numerics.jit import kernel, leaf
from metasim.numerics.tree import FIRST, NODES
from metasim.numerics.variances import COLUMN, COPIES, GROUP, SIZE, TIER, widest


@leaf
def _spread(column: np.ndarray) -> float:
    mean = total = 0.0
    for i in range(len(column)):
        mean += column[i]
    mean /= len(column)
    for i in range(len(column)):
        total += (column[i] - mean) * (column[i] - mean)
    return total


@leaf
def _combine(target: np.ndarray, weights: np.ndarray, rows: np.ndarray, places: np.ndarray, count: int) -> None:
    """Subtract weights[a] * rows[places[a]], for a < count."""
    for a in range(count):
        add_multiple(target, -weights[a], rows[places[a]])


@kernel
def condition(columns: np.ndarray, with_response: bool) -> tuple[np.ndarray, ...]:
    """In place: drop each column that the earlier ones span, and replace each that they nearly span by its residual.

    The survivors move to the front. Returns the mapping and the shift that turn their coefficients into the original
    columns'; which originals survive; which are in an alias; the survivors' cross-products, and the Cholesky factor.
    """
    size, n = columns.shape
    kept, entangled = np.zeros(size, np.int64), np.zeros(size, np.bool_)
    basis, products, upper = np.zeros((size, size)), np.zeros((size, size)), np.zeros((size, size))
    norms, work = np.zeros(size), np.zeros(size)
    add_gram(products, columns, columns, 1.0)
    rank = 0
    for j in range(size):
        column, combination = columns[j], basis[j]
        combination[j], norms[j] = 1.0, products[j, j]
        negligible, rest, independent = 0.0, 0.0, False
        for attempt in range(4):
            square = products[j, j]
            if not square > negligible:
                break
            for a in range(rank):
                work[a] = products[kept[a], j]
            solve_transposed(upper, work, rank)
            rest = square - dot(work[:rank], work[:rank])
            if rest > 1e-2 * square:
                independent = True
                break
            if attempt == 0 and rest < 1e-6 * square:
                negligible = max(1e-14 * _spread(column), 1e-26 * square)
            solve_upper(upper, work, rank)
            _combine(column, work, columns, kept, rank)
            _combine(combination, work, basis, kept, rank)
            for first in range(0, size, 4):
                sums = four_dots(column, columns, first, 0, n)
                for k in range(min(4, size - first)):
                    products[j, first + k] = products[first + k, j] = sums[k]
        if independent:
            for a in range(rank):
                upper[a, rank] = work[a]
            upper[rank, rank] = np.sqrt(rest)
            kept[rank] = j
            rank += 1
        else:
            entangled[j] = True
            for a in range(j):
                entangled[a] |= combination[a] * combination[a] * norms[a] > 1e-14 * norms[j]
    p, fixed = size - with_response, rank - (with_response and not entangled[size - 1])
    mapping, shift, present = np.zeros((p, fixed)), np.zeros(p), np.zeros(p, np.bool_)
    gram, root = np.empty((rank, rank)), np.empty((rank, rank))
    for a in range(rank):
        for i in range(n if a < kept[a] else 0):
            columns[a, i] = columns[kept[a], i]
        for b in range(rank):
            gram[a, b], root[a, b] = products[kept[a], kept[b]], upper[a, b]
        for c in range(p):
            if a < fixed:
                mapping[c, a] = basis[kept[a], c]
                present[c] |= kept[a] == c
            else:
                shift[c] = -basis[kept[a], c]
    return mapping, shift, present, entangled, gram, root


@leaf
def _standardise_block(columns: np.ndarray, size: int, groups: float, basis: np.ndarray) -> None:
    for i in range(size):
        basis[i, i] = 1.0
        before = after = 0.0
        for copy in range(0, len(columns), size):
            before += dot(columns[copy + i], columns[copy + i])
        for j in range(i):
            overlap = 0.0
            for copy in range(0, len(columns), size):
                overlap += dot(columns[copy + i], columns[copy + j]) / groups
            for copy in range(0, len(columns), size):
                add_multiple(columns[copy + i], -overlap, columns[copy + j])
            add_multiple(basis[i], -overlap, basis[j])
        for copy in range(0, len(columns) if i else 0, size):
            after += dot(columns[copy + i], columns[copy + i])
        scale = np.sqrt(groups / (after if i else before)) if (after if i else before) > 1e-22 * before else 0.0
        for copy in range(0, len(columns), size):
            column = columns[copy + i]
            for row in range(len(column)):
                column[row] *= scale
        for j in range(size):
            basis[i, j] *= scale


@kernel
def standardise(columns: np.ndarray, tiers: np.ndarray, blocks: np.ndarray, weight: float) -> np.ndarray:
    """In place: make each block's columns orthogonal, each with weighted squares that sum to 1 in the average group.

    A relative variance of 1 then means as much signal as noise in a group's own estimate, whatever the units. Returns
    [block, new column, old column]. A column that adds nothing becomes zero, as do those of a lone group.
    """
    bases = np.zeros((len(blocks), widest(blocks), widest(blocks)))
    for b in range(len(blocks)):
        if blocks[b, GROUP] < 0:
            size, tier, copies = blocks[b, SIZE], blocks[b, TIER], blocks[b, COPIES]
            first, groups = tiers[tier, FIRST] + blocks[b, COLUMN], tiers[tier, NODES] * copies
            own = columns[first : first + size * copies]
            for c in range(size if groups == 1 else 0):
                for row in range(own.shape[1]):
                    own[c, row] = 0.0
            _standardise_block(own, size, groups / weight, bases[b])
    return bases
