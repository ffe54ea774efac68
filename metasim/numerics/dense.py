"""Small dense matrices, in plain loops: they compile quickly and cost less than a call to LAPACK."""

import numpy as np

from metasim.numerics.jit import helper, kernel, leaf, spliced


@leaf
def cholesky(matrix: np.ndarray, size: int) -> bool:
    """Overwrite the upper triangle of the leading block with R, where R'R is the block. False if that is not
    positive definite."""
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
def solve_transposed(upper: np.ndarray, vector: np.ndarray, size: int) -> None:
    """Overwrite b with the solution of R'x = b."""
    for i in range(size):
        total = vector[i]
        for k in range(i):
            total -= upper[k, i] * vector[k]
        vector[i] = total / upper[i, i]


@leaf
def solve_upper(upper: np.ndarray, vector: np.ndarray, size: int) -> None:
    """Overwrite b with the solution of Rx = b."""
    for i in range(size - 1, -1, -1):
        total = vector[i]
        for k in range(i + 1, size):
            total -= upper[i, k] * vector[k]
        vector[i] = total / upper[i, i]


@helper
def invert_upper(upper: np.ndarray, size: int) -> np.ndarray:
    inverse = np.zeros((size, size))
    for j in range(size):
        inverse[j, j] = 1 / upper[j, j]
        for i in range(j - 1, -1, -1):
            total = 0.0
            for k in range(i + 1, j + 1):
                total -= upper[i, k] * inverse[k, j]
            inverse[i, j] = total / upper[i, i]
    return inverse


@kernel
def mapped(
    mapping: np.ndarray, shift: np.ndarray, parameters: np.ndarray, upper: np.ndarray, scale: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For parameters with information R'R / scale: mapping @ parameters + shift, H = mapping R^-1, and scale HH'."""
    size = len(mapping)
    estimates, half, covariance = shift.copy(), mapping.copy(), np.zeros((size, size))
    for a in range(size):
        estimates[a] += dot(mapping[a], parameters)
        solve_transposed(upper, half[a], len(parameters))
    add_gram(covariance, half, half, scale)
    return estimates, half, covariance


@leaf
def dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@spliced
def four_dots(left: np.ndarray, rows: np.ndarray, first: int, low: int, high: int) -> tuple[float, float, float, float]:
    """Of `left` with four rows from `first`, between `low` and `high`; the last row stands in for any beyond it. Four
    sums take no longer than one, which would wait for each of its own additions."""
    last = len(rows) - 1
    a, b, c, d = rows[first], rows[min(first + 1, last)], rows[min(first + 2, last)], rows[min(first + 3, last)]
    p = q = r = s = 0.0
    for i in range(np.uint64(low), np.uint64(high)):
        p, q, r, s = p + left[i] * a[i], q + left[i] * b[i], r + left[i] * c[i], s + left[i] * d[i]
    return p, q, r, s


@leaf
def add_gram(target: np.ndarray, left: np.ndarray, right: np.ndarray, sign: float) -> None:
    """target += sign * left right', which is taken to be symmetric. It goes by blocks of 3 x 3 sums, which fit the
    processor's registers, over stretches that fit its cache."""
    size, n = left.shape
    for low in range(0, n, 1024):
        for a in range(0, size, 3):
            u, v, w = left[a], left[min(a + 1, size - 1)], left[min(a + 2, size - 1)]
            for b in range(a, size, 3):
                x, y, z = right[b], right[min(b + 1, size - 1)], right[min(b + 2, size - 1)]
                ux = uy = uz = vx = vy = vz = wx = wy = wz = 0.0
                for i in range(np.uint64(low), np.uint64(min(low + 1024, n))):
                    ux, uy, uz = ux + u[i] * x[i], uy + u[i] * y[i], uz + u[i] * z[i]
                    vx, vy, vz = vx + v[i] * x[i], vy + v[i] * y[i], vz + v[i] * z[i]
                    wx, wy, wz = wx + w[i] * x[i], wy + w[i] * y[i], wz + w[i] * z[i]
                sums = ux, uy, uz, vx, vy, vz, wx, wy, wz
                for j in range(3):
                    for k in range(3):
                        if a + j <= b + k < size:
                            target[a + j, b + k] = target[b + k, a + j] = target[a + j, b + k] + sign * sums[3 * j + k]


@leaf
def distance(left: np.ndarray, right: np.ndarray) -> float:
    """The largest difference, NaN counting as largest. Positive floats sort as their bits do, and those vectorise."""
    largest = np.int64(0)
    for i in range(len(left)):
        largest = max(largest, np.float64(abs(left[i] - right[i])).view(np.int64))
    return np.int64(largest).view(np.float64)


@leaf
def add_multiple(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@leaf
def diagonalise(matrix: np.ndarray, vectors: np.ndarray, first: int, size: int) -> None:
    """Jacobi rotations: make the symmetric `matrix[first:size, first:size]` diagonal, in falling order,
    and turn the same columns of `vectors` with it."""
    for _ in range(30):
        turned = False
        for i in range(first, size):
            for j in range(i + 1, size):
                off, gap = matrix[i, j], matrix[i, i] - matrix[j, j]
                if gap >= 0 and abs(off) <= 1e-15 * (abs(matrix[i, i]) + abs(matrix[j, j])):
                    continue
                turned = True
                radius = np.sqrt(gap * gap + 4 * off * off)
                cos, sin = (gap + radius, 2 * off) if gap >= 0 else (2 * off, radius - gap)
                length = np.sqrt(cos * cos + sin * sin)
                cos, sin = cos / length, sin / length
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
