"""Small dense matrices, in plain loops: they compile quickly and cost less than a call to LAPACK.

A Cholesky factor is always the upper triangular R of R'R. `size` says how much of a larger array is meant.
"""

import numpy as np

from metasim.numerics.arrays import Matrix, Vector
from metasim.numerics.jit import leaf, span, spliced, stage

Four = tuple[float, float, float, float]

_STRETCH = 1024  # columns of six rows that fit the processor's first cache
_MOST_SWEEPS = 30  # Jacobi's method converges quadratically, and so needs fewer than ten
_OFF_DIAGONAL = 1e-15  # as a share of the diagonal: only rounding


@leaf
def factorise(matrix: Matrix, size: int) -> bool:
    """Overwrite the upper triangle with the Cholesky factor. Return False if the matrix is not positive definite."""
    for i in range(size):
        for j in range(i, size):
            total = matrix[i, j]
            for k in range(i):
                total -= matrix[k, i] * matrix[k, j]
            if j > i:
                matrix[i, j] = total / matrix[i, i]
            elif total > 0:
                matrix[i, i] = np.sqrt(total)
            else:
                return False
    return True


@leaf
def solve_transposed(cholesky: Matrix, vector: Vector, size: int) -> None:
    """Overwrite b with the solution of R'x = b."""
    for i in range(size):
        total = vector[i]
        for k in range(i):
            total -= cholesky[k, i] * vector[k]
        vector[i] = total / cholesky[i, i]


@leaf
def solve_upper(cholesky: Matrix, vector: Vector, size: int) -> None:
    """Overwrite b with the solution of Rx = b. After `solve_transposed`, that solves R'Rx = b."""
    for i in range(size - 1, -1, -1):
        total = vector[i]
        for k in range(i + 1, size):
            total -= cholesky[i, k] * vector[k]
        vector[i] = total / cholesky[i, i]


@leaf
def dot(left: Vector, right: Vector) -> float:
    """Return the sum of the products, over the length of `left`."""
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@spliced
def _three_from(first: int, size: int) -> tuple[np.uint64, np.uint64, np.uint64]:
    """Return three consecutive places among `size`. The last stands in for any beyond it."""
    last = size - 1
    return np.uint64(min(first, last)), np.uint64(min(first + 1, last)), np.uint64(min(first + 2, last))


@spliced
def four_dots(left: Vector, rows: Matrix, first: int, low: int, high: int) -> Four:
    """Return the dot products of `left` with four rows from `first`, over the entries from `low` to `high`.

    The last row stands in for any beyond it. Four sums take no longer than one, which would wait for each addition.
    """
    a, (b, c, d) = np.uint64(first), _three_from(first + 1, len(rows))
    with_a = with_b = with_c = with_d = 0.0
    for i in span(low, high):
        with_a += left[i] * rows[a, i]
        with_b += left[i] * rows[b, i]
        with_c += left[i] * rows[c, i]
        with_d += left[i] * rows[d, i]
    return with_a, with_b, with_c, with_d


@spliced
def eight_dots(one: Vector, other: Vector, rows: Matrix, first: int, low: int, high: int) -> tuple[Four, Four]:
    """Return `four_dots` for two vectors."""
    w, (x, y, z) = np.uint64(first), _three_from(first + 1, len(rows))
    uw = ux = uy = uz = vw = vx = vy = vz = 0.0
    for i in span(low, high):
        u, v = one[i], other[i]
        uw, ux, uy, uz = uw + u * rows[w, i], ux + u * rows[x, i], uy + u * rows[y, i], uz + u * rows[z, i]
        vw, vx, vy, vz = vw + v * rows[w, i], vx + v * rows[x, i], vy + v * rows[y, i], vz + v * rows[z, i]
    return (uw, ux, uy, uz), (vw, vx, vy, vz)


@leaf
def add_upper_gram(target: Matrix, left: Matrix, right: Matrix, weight: float) -> None:
    """target += weight * left right', which is taken to be symmetric. Only the upper triangle comes out right.

    It works on three rows of each side at a time, as their nine sums fit the processor's registers.
    """
    size, n = left.shape
    for low in range(0, n, _STRETCH):
        for first_row in range(0, size, 3):
            u, v, w = _three_from(first_row, size)
            for first_column in range(first_row, size, 3):
                x, y, z = _three_from(first_column, size)
                ux = uy = uz = vx = vy = vz = wx = wy = wz = 0.0
                for i in span(low, min(low + _STRETCH, n)):
                    at_u, at_v, at_w = left[u, i], left[v, i], left[w, i]
                    at_x, at_y, at_z = right[x, i], right[y, i], right[z, i]
                    ux, uy, uz = ux + at_u * at_x, uy + at_u * at_y, uz + at_u * at_z
                    vx, vy, vz = vx + at_v * at_x, vy + at_v * at_y, vz + at_v * at_z
                    wx, wy, wz = wx + at_w * at_x, wy + at_w * at_y, wz + at_w * at_z
                # All are read before any is written, so that a place which stands in for others gains only once.
                ux, uy, uz = target[u, x] + weight * ux, target[u, y] + weight * uy, target[u, z] + weight * uz
                vx, vy, vz = target[v, x] + weight * vx, target[v, y] + weight * vy, target[v, z] + weight * vz
                wx, wy, wz = target[w, x] + weight * wx, target[w, y] + weight * wy, target[w, z] + weight * wz
                target[u, x], target[u, y], target[u, z] = ux, uy, uz
                target[v, x], target[v, y], target[v, z] = vx, vy, vz
                target[w, x], target[w, y], target[w, z] = wx, wy, wz


@leaf
def add_gram(target: Matrix, left: Matrix, right: Matrix, weight: float) -> None:
    """The same for both triangles."""
    add_upper_gram(target, left, right, weight)
    for row in span(1, len(left)):
        for column in span(0, row):
            target[row, column] = target[column, row]


@leaf
def distance(left: Vector, right: Vector) -> float:
    """Return the largest absolute difference, NaN counting as largest."""
    largest = np.int64(0)
    for i in range(len(left)):  # positive floats sort as their bits do, and a maximum of those vectorises
        largest = max(largest, np.float64(abs(left[i] - right[i])).view(np.int64))
    return np.int64(largest).view(np.float64)


@leaf
def add_multiple(target: Vector, weight: float, source: Vector) -> None:
    """target += weight * source."""
    for i in range(len(target)):
        target[i] += weight * source[i]


@stage
def _rotation(gap: float, off_diagonal: float) -> tuple[float, float]:
    """Return the cosine and sine that diagonalise a 2 x 2 matrix, with its larger eigenvalue first. `gap` is its first
    diagonal entry less its second."""
    radius = np.sqrt(gap * gap + 4 * off_diagonal * off_diagonal)
    if gap >= 0:  # of two equal forms, the one without cancellation
        cos, sin = gap + radius, 2 * off_diagonal
    else:
        cos, sin = 2 * off_diagonal, radius - gap
    length = np.sqrt(cos * cos + sin * sin)
    return cos / length, sin / length


@leaf
def diagonalise(matrix: Matrix, vectors: Matrix, first: int, size: int) -> None:
    """Jacobi rotations: make the symmetric `matrix[first:size, first:size]` diagonal, in falling order, and turn the
    same columns of `vectors` with it."""
    for _ in range(_MOST_SWEEPS):
        turned = False
        for i in range(first, size):
            for j in range(i + 1, size):
                gap = matrix[i, i] - matrix[j, j]
                if gap >= 0 and abs(matrix[i, j]) <= _OFF_DIAGONAL * (abs(matrix[i, i]) + abs(matrix[j, j])):
                    continue
                turned = True
                cos, sin = _rotation(gap, matrix[i, j])
                for k in range(first, size):
                    a, b = matrix[k, i], matrix[k, j]
                    matrix[k, i], matrix[k, j] = cos * a + sin * b, cos * b - sin * a
                for k in range(first, size):
                    a, b = matrix[i, k], matrix[j, k]
                    matrix[i, k], matrix[j, k] = cos * a + sin * b, cos * b - sin * a
                for k in range(size):
                    a, b = vectors[k, i], vectors[k, j]
                    vectors[k, i], vectors[k, j] = cos * a + sin * b, cos * b - sin * a
                matrix[i, j] = matrix[j, i] = 0.0
        if not turned:
            break
