"""Changes of basis that make cross-products safe: they drop aliased columns and remove large offsets."""

from typing import NamedTuple

import numpy as np

from metasim.numerics.arrays import Cube, Flags, Integers, Matrix, Vector, copy_of, empty, zeros
from metasim.numerics.dense import add_gram, add_multiple, dot, four_dots, solve_transposed, solve_upper
from metasim.numerics.jit import kernel, leaf, stage
from metasim.numerics.tree import Tiers
from metasim.numerics.variances import NO_GROUP, Blocks, largest_size

# Each of these is a share of a column's sum of squares.
_WELL_APART = 1e-2  # if the earlier columns leave this much, cross-products lose two digits at most
_SUSPECT = 1e-6  # if they leave less, it may be an alias
_ALIASED = 1e-14  # of the squares about the mean: the square of the tolerance that R's lm() has
_ROUNDING = 1e-26  # of the squares about zero, which a constant column has too
_NO_EFFECT = 1e-22  # what is left of a random effect's column that the earlier ones of its block span
_MOST_PASSES = 4  # of Gram and Schmidt's method; each removes the rounding of the one before


class Basis(NamedTuple):
    """The original columns' coefficients are `mapping @ parameters + shift`, for parameters in this basis."""

    mapping: Matrix  # [original predictor, kept predictor]
    shift: Vector  # [original predictor]: what was taken out of the response
    present: Flags  # [original predictor]: which are kept
    entangled: Flags  # [original column]: which are in an alias
    gram: Matrix  # [kept column, kept column]: the cross-products, with the response's unless it is dropped too
    cholesky: Matrix  # of `gram`


class Reported(NamedTuple):
    estimates: Vector  # [coefficient]
    covariance: Matrix  # scale * HH'
    whitening: Matrix  # H [coefficient, parameter]: the estimates as sums of uncorrelated ones of equal variance


@leaf
def _centred_squares(column: Vector) -> float:
    """Return the sum of squares about the mean."""
    mean = squares = 0.0
    for i in range(len(column)):
        mean += column[i]
    mean /= len(column)
    for i in range(len(column)):
        squares += (column[i] - mean) * (column[i] - mean)
    return squares


@leaf
def _set_apart(
    columns: Matrix,
    j: int,
    kept: Integers,
    products: Matrix,
    combinations: Matrix,
    cholesky: Matrix,
    weights: Vector,
) -> bool:
    """Return whether column j adds to the span of the columns `kept`, and if so extend their Cholesky factor by it.

    While they nearly span it, it is replaced by its residual, with `products` and `combinations` to match. `weights` is
    working space.
    """
    (size, n_rows), rank = columns.shape, len(kept)
    column, negligible = columns[j], 0.0
    for attempt in range(_MOST_PASSES):
        squares = products[j, j]
        if not squares > negligible:
            break
        for a in range(rank):
            weights[a] = products[kept[a], j]
        solve_transposed(cholesky, weights, rank)
        residual_squares = squares - dot(weights[:rank], weights)
        if residual_squares > _WELL_APART * squares:
            for a in range(rank):
                cholesky[a, rank] = weights[a]
            cholesky[rank, rank] = np.sqrt(residual_squares)
            return True
        if attempt == 0 and residual_squares < _SUSPECT * squares:
            negligible = max(_ALIASED * _centred_squares(column), _ROUNDING * squares)
        solve_upper(cholesky, weights, rank)  # now the coefficients of its regression on the others
        for a in range(rank):
            add_multiple(column, -weights[a], columns[kept[a]])
            add_multiple(combinations[j], -weights[a], combinations[kept[a]])
        for first in range(0, size, 4):
            sums = four_dots(column, columns, first, 0, n_rows)
            for k in range(min(4, size - first)):
                products[j, first + k] = products[first + k, j] = sums[k]
    return False


@stage
def _move_to_front(columns: Matrix, kept: Integers) -> None:
    for a in range(len(kept)):
        source = kept[a]
        if source != a:
            for i in range(columns.shape[1]):
                columns[a, i] = columns[source, i]


@kernel
def condition(columns: Matrix, with_response: bool) -> Basis:
    """Drop each column that the earlier ones span, and replace each that they nearly span by its residual.

    `columns` is [column, row], and is changed in place: those that are kept move to the front. `with_response` says
    that the last one is the response. Return the new basis.
    """
    size = len(columns)
    products, cholesky = zeros((size, size)), zeros((size, size))
    add_gram(products, columns, columns, 1.0)
    combinations = zeros((size, size))  # [column as it is now, original column]
    original_squares, weights = zeros(size), zeros(size)
    kept, entangled, rank = zeros(size, np.int64), zeros(size, np.bool_), 0
    for j in range(size):
        combinations[j, j], original_squares[j] = 1.0, products[j, j]
        if _set_apart(columns, j, kept[:rank], products, combinations, cholesky, weights):
            kept[rank] = j
            rank += 1
        else:
            entangled[j] = True
            for a in range(j):
                contribution = combinations[j, a] * combinations[j, a] * original_squares[a]
                entangled[a] |= contribution > _ALIASED * original_squares[j]
    _move_to_front(columns, kept[:rank])

    n_predictors = size - 1 if with_response else size
    n_kept = rank - 1 if with_response and not entangled[size - 1] else rank  # of the predictors
    mapping, shift, present = zeros((n_predictors, n_kept)), zeros(n_predictors), zeros(n_predictors, np.bool_)
    kept_products, kept_cholesky = empty((rank, rank)), empty((rank, rank))
    for a in range(rank):
        j = kept[a]
        for b in range(rank):
            kept_products[a, b], kept_cholesky[a, b] = products[j, kept[b]], cholesky[a, b]
        if a < n_kept:
            present[j] = True
            for c in range(n_predictors):
                mapping[c, a] = combinations[j, c]
        else:
            for c in range(n_predictors):
                shift[c] = -combinations[j, c]
    return Basis(mapping, shift, present, entangled, kept_products, kept_cholesky)


@kernel
def reported(mapping: Matrix, shift: Vector, parameters: Vector, cholesky: Matrix, scale: float) -> Reported:
    """Return the original columns' coefficients, for parameters whose information is R'R / scale."""
    size = len(mapping)
    estimates, whitening, covariance = copy_of(shift), copy_of(mapping), zeros((size, size))
    for a in range(size):
        estimates[a] += dot(mapping[a], parameters)
        solve_transposed(cholesky, whitening[a], len(parameters))
    add_gram(covariance, whitening, whitening, scale)
    return Reported(estimates, covariance, whitening)


@leaf
def _dot_over_copies(columns: Matrix, size: int, i: int, j: int) -> float:
    """Return the cross-product of two effects of a block, summed over its copies."""
    total = 0.0
    for copy in range(0, len(columns), size):
        total += dot(columns[copy + i], columns[copy + j])
    return total


@leaf
def standardise_block(columns: Matrix, size: int, target: float, basis: Matrix) -> None:
    """Gram and Schmidt's method: make the effects orthogonal, each with the sum of squares `target`."""
    for i in range(size):
        basis[i, i] = 1.0
        before = _dot_over_copies(columns, size, i, i)
        for j in range(i):
            overlap = _dot_over_copies(columns, size, i, j) / target
            for copy in range(0, len(columns), size):
                add_multiple(columns[copy + i], -overlap, columns[copy + j])
            add_multiple(basis[i], -overlap, basis[j])
        after = _dot_over_copies(columns, size, i, i) if i > 0 else before
        scale = np.sqrt(target / after) if after > _NO_EFFECT * before else 0.0
        for copy in range(0, len(columns), size):
            column = columns[copy + i]
            for row in range(len(column)):
                column[row] *= scale
        for j in range(size):
            basis[i, j] *= scale


@kernel
def standardise(columns: Matrix, tiers: Tiers, blocks: Blocks, row_weight: float) -> Cube:
    """In place: make each block's columns orthogonal, each with weighted squares that sum to 1 in the average group.

    A relative variance of 1 then means as much signal as noise in a group's estimate, whatever the units. A column that
    adds nothing becomes zero, as do those of a lone group. Return the bases: [block, new column, old column].
    """
    most = largest_size(blocks)
    bases = zeros((len(blocks), most, most))
    for b in range(len(blocks)):
        block = blocks[b]
        if block.residual_group != NO_GROUP:
            continue
        tier = tiers[block.tier]
        first, n_groups = tier.first + block.column, tier.n_nodes * block.copies
        block_columns = columns[first : first + block.size * block.copies]
        if n_groups == 1:
            for c in range(block.size):
                for row in range(columns.shape[1]):
                    block_columns[c, row] = 0.0
        standardise_block(block_columns, block.size, n_groups / row_weight, bases[b])
    return bases
