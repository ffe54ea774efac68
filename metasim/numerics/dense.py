"""Small dense matrices, in plain loops: they compile quickly and cost less than a call to LAPACK."""

import numpy as np

from metasim.numerics.jit import kernel, leaf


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


@kernel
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


@leaf
def dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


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
