"""The variance parameters of a mixed model.

Random effects that share a covariance matrix G are a block. The parameters, called `variances`, are the lower triangles
of the blocks' matrices, row by row, relative to the residual variance. Blocks are sorted by their tier.

Two kinds of tier are special:

* Where groups of rows have residual variances of their own, tier 0 is the rows themselves. Every group but the first
  has a block of size 1 there, which holds its variance relative to the first group's.
* An outermost tier that no block names is flat. It holds fixed effects for each node, as random ones whose variance
  knows no bound. A column is zero in a node that does not have its effect.
"""

from typing import Annotated, NamedTuple

import numpy as np

from metasim.numerics.arrays import Cube, Matrix, Vector, empty, record_type, zeros
from metasim.numerics.dense import diagonalise
from metasim.numerics.jit import helper, kernel, leaf
from metasim.numerics.tree import Tree

NO_GROUP = -1
FLAT_SD = 2.0**60  # a flat tier's relative SD, beside which 1 is lost in rounding
_ROUNDING = 1e-14  # an eigenvalue's error, as a share of the largest
_NO_VARIANCE = 1e-12  # a relative variance that no likelihood can tell from zero


class Block(NamedTuple):
    first_parameter: int
    size: int  # its number of effects
    tier: int
    column: int  # its first, counted within the tier
    copies: int = 1  # the sets of columns that share G: one for each indicator of a crossed grouping
    residual_group: int = NO_GROUP  # the rows whose residual variance it is


BLOCK = record_type(Block)
Blocks = Annotated[np.ndarray, BLOCK, 1]


class Spectrum(NamedTuple):
    vectors: Cube  # [block, effect, eigenvector]
    eigenvalues: Matrix  # [block, eigenvector], falling


@leaf
def place(i: int, j: int) -> int:
    """Return where entry (i, j) of a symmetric matrix is in its lower triangle."""
    return i * (i + 1) // 2 + j if i >= j else j * (j + 1) // 2 + i


@leaf
def largest_size(blocks: Blocks) -> int:
    """Return the number of effects in the largest block."""
    size = 0
    for b in range(len(blocks)):
        size = max(size, blocks[b].size)
    return size


@leaf
def has_flat_tier(blocks: Blocks, depth: int) -> bool:
    """Return whether the outermost of `depth` tiers is flat."""
    return blocks[-1].tier < depth - 1


@helper
def spectrum(variances: Vector, blocks: Blocks) -> Spectrum:
    """Return the eigenvectors and eigenvalues of every block. Those that rounding cannot tell from zero are zero."""
    most = largest_size(blocks)
    vectors, eigenvalues = zeros((len(blocks), most, most)), zeros((len(blocks), most))
    matrix = empty((most, most))
    for b in range(len(blocks)):
        block = blocks[b]
        for i in range(block.size):
            vectors[b, i, i] = 1.0
            for j in range(block.size):
                matrix[i, j] = variances[block.first_parameter + place(i, j)]
        if block.size > 1:
            diagonalise(matrix, vectors[b], 0, block.size)
        for i in range(block.size):
            if matrix[i, i] > _ROUNDING * matrix[0, 0] + _NO_VARIANCE or block.residual_group != NO_GROUP:
                eigenvalues[b, i] = matrix[i, i]
    return Spectrum(vectors, eigenvalues)


@kernel
def has_singular_block(variances: Vector, blocks: Blocks) -> bool:
    """Return whether some block's covariance matrix has lost its full rank."""
    eigenvalues, is_singular = spectrum(variances, blocks).eigenvalues, False
    for b in range(len(blocks)):
        is_singular |= eigenvalues[b, blocks[b].size - 1] <= 0
    return is_singular


@helper
def covariance_factor(variances: Vector, blocks: Blocks, tree: Tree) -> Matrix:
    """Return L [random column, random column], with LL' = G in every block. It need not be triangular."""
    vectors, eigenvalues = spectrum(variances, blocks)
    factor = zeros((tree.n_random, tree.n_random))
    for b in range(len(blocks)):
        block = blocks[b]
        if block.residual_group != NO_GROUP:  # such a variance weights the rows instead
            continue
        for copy in range(block.copies):
            first = tree.tiers[block.tier].first + block.column + copy * block.size
            for i in range(block.size):
                for j in range(block.size):
                    factor[first + i, first + j] = vectors[b, i, j] * np.sqrt(eigenvalues[b, j])
    if has_flat_tier(blocks, tree.depth):
        for c in range(tree.tiers[tree.depth - 1].first, tree.n_random):
            factor[c, c] = FLAT_SD
    return factor


@kernel
def identity(blocks: Blocks) -> Vector:
    """Return the variances at which every block is the identity matrix."""
    last = blocks[-1]
    variances = zeros(last.first_parameter + last.size * (last.size + 1) // 2)
    for b in range(len(blocks)):
        for i in range(blocks[b].size):
            variances[blocks[b].first_parameter + place(i, i)] = 1.0
    return variances
