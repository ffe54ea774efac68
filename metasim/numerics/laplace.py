"""The parts of the Laplace approximation to a generalised linear mixed model's likelihood, and of its exact gradient.

With b the conditional mode of the random effects and W the rows' weights there, the deviance is

    -2 log p(y | b) + b'G^-1 b + log|I + GZ'WZ|.

The mode is found by penalised Newton steps over the random effects alone. It is kept as Zb and as a dual vector a with
b = GZ'a, so that the penalty a'Zb needs no inverse of G. `z` is always [random column, row], and the tree's root has
only the response.
"""

from typing import NamedTuple

import numpy as np

from metasim.numerics.arrays import empty, zeros
from metasim.numerics.dense import dot
from metasim.numerics.derivatives import first_order
from metasim.numerics.elimination import Elimination, add_random_part, carry, eliminate, random_effects
from metasim.numerics.families import TINY_WEIGHT, Outcome, RowTerms, row_terms
from metasim.numerics.jit import helper, kernel, span
from metasim.numerics.tree import ROWS, Tree, cross_products


class Smoothed(NamedTuple):
    fitted: np.ndarray  # Zb: [row]
    effects: np.ndarray  # b: [random column, node]
    elimination: Elimination


class Penalised(NamedTuple):
    deviance: float  # -2 log p(y | b) + b'G^-1 b
    terms: RowTerms


@helper
def _weighted_rows(z: np.ndarray, weight: np.ndarray, response: np.ndarray) -> np.ndarray:
    """Return sqrt(W) Z, and then `response` / sqrt(W) as one more column."""
    width, n = z.shape
    rows = empty((width + 1, n))
    scale = rows[width]
    for i in range(n):
        scale[i] = np.sqrt(weight[i] + TINY_WEIGHT)
    for c in range(width):
        for i in range(n):
            rows[c, i] = z[c, i] * scale[i]
    for i in range(n):
        scale[i] = response[i] / scale[i]
    return rows


@kernel
def smooth(z: np.ndarray, weight: np.ndarray, response: np.ndarray, factor: np.ndarray, tree: Tree) -> Smoothed:
    """Return b = (G^-1 + Z'WZ)^-1 Z' response, where G = LL' and `factor` is L."""
    unused_gram = np.ones((1, 1))  # the response's sum of squares has no part in b
    elimination = eliminate(cross_products(_weighted_rows(z, weight, response), tree, unused_gram), tree, factor, False)
    effects, fitted = random_effects(elimination, empty(0), tree), zeros(z.shape[1])
    add_random_part(fitted, 1.0, z, effects, tree.tiers, 0, tree.bounds[ROWS])
    return Smoothed(fitted, effects, elimination)


@kernel
def penalised(
    outcome: Outcome, fixed_part: np.ndarray, thresholds: np.ndarray, random_part: np.ndarray, dual: np.ndarray
) -> Penalised:
    """Return the penalised deviance, where the predictor is X beta + Zb: `fixed_part` + `random_part`."""
    predictor = empty(len(fixed_part))
    for i in range(len(predictor)):
        predictor[i] = fixed_part[i] + random_part[i]
    terms, deviance = row_terms(outcome, predictor, thresholds), dot(dual, random_part)
    loglik = terms.loglik
    for i in range(len(loglik)):
        deviance -= 2 * loglik[i]
    return Penalised(deviance, terms)


@kernel
def row_leverages(z: np.ndarray, elimination: Elimination, tree: Tree) -> np.ndarray:
    """Return the conditional variance of each row's Zb."""
    width, n = z.shape
    vectors, leverages = zeros((width + 1, n)), zeros(n)
    for c in range(width):
        for i in range(n):
            vectors[c, i] = z[c, i]
    carry(vectors, empty((width + 1, n)), elimination, tree.tiers, 0, tree.bounds[ROWS])
    for c in range(width):
        for i in range(n):
            leverages[i] += vectors[c, i] * vectors[c, i]
    return leverages


@kernel
def variance_gradient(
    z: np.ndarray, score: np.ndarray, through_mode: np.ndarray, elimination: Elimination, tree: Tree, blocks: np.ndarray
) -> np.ndarray:
    """Return the deviance's gradient in the variances: tr(V^-1 V_k) + (through_mode - score)' V_k score.

    `through_mode` [row] is the log-determinant's derivative in the fixed part of the predictor, which the mode follows.
    """
    first = first_order(elimination, tree, blocks, empty(0, np.int64), tree.n_random)
    gradient, pairs = first.traces, first.pairs
    for at in range(len(pairs)):
        pair = pairs[at]
        tier, bounds = tree.tiers[pair.tier], tree.bounds[ROWS, pair.tier]
        left, right = z[tier.first + pair.left], z[tier.first + pair.right]
        for h in range(tier.n_nodes):
            left_sum = right_sum = 0.0
            for i in span(bounds[h], bounds[h + 1]):
                left_sum += left[i] * (through_mode[i] - score[i])
                right_sum += right[i] * score[i]
            gradient[pair.parameter] += left_sum * right_sum
    return gradient
