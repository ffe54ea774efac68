"""Gram and Schmidt's method within strata, for columns that have a coefficient in each.

`columns` is [column, row], and starts with the `width` stratified ones. `bounds` splits the rows among the strata.
"""

import numpy as np

from metasim.numerics.arrays import Cube, Integers, Matrix, Vector, empty, zeros
from metasim.numerics.dense import add_multiple, dot
from metasim.numerics.jit import helper, kernel, leaf

# What is left of an aliased column, as a share of its squares.
_ALIASED = 1e-13  # of those about its first value
_ROUNDING = 1e-24  # of those about zero, which a constant column has too
_PASSES = 2  # the second removes the rounding of the first


@leaf
def _weighted_dot(weights: Vector, left: Vector, right: Vector) -> float:
    total = 0.0
    for i in range(len(left)):
        total += weights[i] * left[i] * right[i]
    return total


@leaf
def _negligible_squares(weights: Vector, column: Vector) -> float:
    about_first = 0.0
    for i in range(len(column)):
        about_first += weights[i] * (column[i] - column[0]) * (column[i] - column[0])
    return max(_ALIASED * about_first, _ROUNDING * _weighted_dot(weights, column, column))


@leaf
def _multiply(column: Vector, factor: float) -> None:
    for i in range(len(column)):
        column[i] *= factor


@kernel
def orthonormalise(columns: Matrix, weights: Vector, bounds: Integers, width: int) -> Matrix:
    """In place: give the stratified columns a mean square of 1 in each stratum, and take them out of all later ones.

    A stratified column becomes zero in the strata where it is aliased, and another column if it is so in all. Return
    the mean squares that were divided out, or 0 for an aliased column: [stratum, stratified column].
    """
    mean_squares = zeros((len(bounds) - 1, width))
    squares_left, negligible = zeros(len(columns)), zeros(len(columns))
    for h in range(len(mean_squares)):
        low, high = bounds[h], bounds[h + 1]
        its_weights, total_weight = weights[low:high], 0.0
        for i in range(len(its_weights)):
            total_weight += its_weights[i]
        for c in range(len(columns)):
            column = columns[c, low:high]
            least = _negligible_squares(its_weights, column)
            for _ in range(_PASSES):
                for earlier in range(min(c, width)):
                    unit = columns[earlier, low:high]
                    add_multiple(column, -_weighted_dot(its_weights, unit, column) / total_weight, unit)
            squares = _weighted_dot(its_weights, column, column)
            squares_left[c] += squares
            negligible[c] += least
            if c < width:
                mean_squares[h, c] = squares / total_weight if squares > least else 0.0
                _multiply(column, 1 / np.sqrt(mean_squares[h, c]) if squares > least else 0.0)
    for c in range(width, len(columns)):
        if not squares_left[c] > negligible[c]:
            _multiply(columns[c], 0.0)
    return mean_squares


@kernel
def sweep(columns: Matrix, bounds: Integers, width: int) -> Cube:
    """In place: take each stratified column out of all later ones. Return the multiples that were taken: [stratum,
    stratified column, column]."""
    multiples = zeros((max(len(bounds) - 1, 0), width, len(columns)))
    for h in range(len(multiples)):
        for c in range(width):
            stratified = columns[c, bounds[h] : bounds[h + 1]]
            squares = dot(stratified, stratified)
            if squares > 0:
                for later in range(c + 1, len(columns)):
                    column = columns[later, bounds[h] : bounds[h + 1]]
                    multiples[h, c, later] = dot(stratified, column) / squares
                    add_multiple(column, -multiples[h, c, later], stratified)
    return multiples


@helper
def stratified_coefficients(multiples: Cube, common: Vector) -> Matrix:
    """Return the least-squares coefficients [stratum, stratified column], given `sweep`'s multiples and the
    coefficients of the other columns. The last column is the response."""
    n_strata, width, n_columns = multiples.shape
    coefficients = empty((n_strata, width))
    for h in range(n_strata):
        for c in range(width - 1, -1, -1):
            coefficients[h, c] = multiples[h, c, n_columns - 1] - dot(common, multiples[h, c, width:])
            for later in range(c + 1, width):
                coefficients[h, c] -= multiples[h, c, later] * coefficients[h, later]
    return coefficients


@kernel
def add_stratified_part(predictor: Vector, columns: Matrix, bounds: Integers, coefficients: Matrix) -> None:
    """Add the stratified columns times their `coefficients` [stratum, stratified column]."""
    for h in range(len(coefficients)):
        low, high = bounds[h], bounds[h + 1]
        for c in range(coefficients.shape[1]):
            add_multiple(predictor[low:high], coefficients[h, c], columns[c, low:high])
