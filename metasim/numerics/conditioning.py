"""Changes of basis that make cross-products safe: they drop aliased columns and remove large offsets."""

import numpy as np

from metasim.numerics.dense import add_multiple, dot, solve_transposed, solve_upper
from metasim.numerics.jit import kernel, leaf


@leaf
def _spread(column: np.ndarray) -> float:
    mean = total = 0.0
    for i in range(len(column)):
        mean += column[i]
    mean /= len(column)
    for i in range(len(column)):
        total += (column[i] - mean) * (column[i] - mean)
    return total


@kernel
def condition(columns: np.ndarray) -> tuple[int, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """In place: drop each column that the earlier ones span, and replace each that they nearly span by its residual.

    The survivors move to the front. Returns their number; the original place of each; each as a combination of the
    original columns; their cross-products; the Cholesky factor of these; and which originals are in an alias.
    """
    size, n = columns.shape
    kept = np.zeros(size, np.int64)
    basis, gram, upper = np.zeros((size, size)), np.zeros((size, size)), np.zeros((size, size))
    norms, work, entangled = np.zeros(size), np.zeros(size), np.zeros(size, np.bool_)
    rank = 0
    for j in range(size):
        column, combination = columns[rank], basis[rank]
        if rank < j:
            for i in range(n):
                column[i] = columns[j, i]
        for a in range(size):
            combination[a] = 1.0 if a == j else 0.0
        negligible, rest, independent = 0.0, 0.0, False
        for attempt in range(4):
            for a in range(rank + 1):
                gram[a, rank] = gram[rank, a] = work[a] = dot(columns[a], column)
            square = work[rank]
            if attempt == 0:
                norms[j] = square
            if not square > negligible:
                break
            solve_transposed(upper, work, rank)
            rest = square - dot(work[:rank], work[:rank])
            if rest > 1e-2 * square:
                independent = True
                break
            if attempt == 0:
                negligible = max(1e-14 * _spread(column), 1e-26 * square)
            solve_upper(upper, work, rank)
            for a in range(rank):
                add_multiple(column, -work[a], columns[a])
                add_multiple(combination, -work[a], basis[a])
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
    return rank, kept, basis, gram, upper, entangled


@kernel
def standardise(columns: np.ndarray, first: int, size: int, copies: int, groups: float) -> np.ndarray:
    """In place: make a random term's columns orthogonal, each with squares that sum to 1 in the average group.

    A relative variance of 1 then means as much signal as noise in a group's own estimate, whatever the units.
    Returns the new columns as combinations of the old. A column that adds nothing becomes zero.
    """
    basis = np.zeros((size, size))
    for i in range(size):
        basis[i, i] = 1.0
        before = after = 0.0
        for copy in range(first, first + copies * size, size):
            before += dot(columns[copy + i], columns[copy + i])
        for j in range(i):
            overlap = 0.0
            for copy in range(first, first + copies * size, size):
                overlap += dot(columns[copy + i], columns[copy + j]) / groups
            for copy in range(first, first + copies * size, size):
                add_multiple(columns[copy + i], -overlap, columns[copy + j])
            add_multiple(basis[i], -overlap, basis[j])
        for copy in range(first, first + copies * size, size):
            after += dot(columns[copy + i], columns[copy + i])
        scale = np.sqrt(groups / after) if after > 1e-22 * before else 0.0
        for copy in range(first, first + copies * size, size):
            column = columns[copy + i]
            for row in range(len(column)):
                column[row] *= scale
        for j in range(size):
            basis[i, j] *= scale
    return basis
