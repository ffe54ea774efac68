"""The Laplace approximation to a generalised linear mixed model's likelihood, and its exact gradient.

With b the conditional mode of the random effects and W the rows' observed curvature there, the deviance is

    -2 log p(y | b) + b'G^-1 b + log|I + GZ'WZ|.

The mode is found by penalised Newton steps over the random effects alone. It is kept as Zb and a vector a with b =
GZ'a, so that the penalty a'Zb needs no inverse of G.
"""

import numpy as np

from metasim.numerics.dense import dot
from metasim.numerics.derivatives import slopes
from metasim.numerics.elimination import Elimination, add_random_part, carry, eliminate, random_effects
from metasim.numerics.families import Outcome, row_terms
from metasim.numerics.jit import helper, kernel
from metasim.numerics.tree import FIRST, NODES, cross_products


@helper
def _whitened(z: np.ndarray, curvature: np.ndarray, response: np.ndarray) -> np.ndarray:
    """sqrt(W) Z, then `response` / sqrt(W)."""
    width, n = z.shape
    rows = np.empty((width + 1, n))
    for i in range(n):
        rows[width, i] = np.sqrt(curvature[i] + 1e-100)
    for c in range(width):
        for i in range(n):
            rows[c, i] = z[c, i] * rows[width, i]
    for i in range(n):
        rows[width, i] = response[i] / rows[width, i]
    return rows


@kernel
def smooth(
    z: np.ndarray, curvature: np.ndarray, response: np.ndarray, factor: np.ndarray, tiers: np.ndarray, cuts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Elimination]:
    """Zb and b, for b = (G^-1 + Z'WZ)^-1 Z' response."""
    raw = cross_products(_whitened(z, curvature, response), tiers, cuts, np.ones((1, 1)))
    done = eliminate(raw, tiers, cuts, factor, 1.0)
    effects, fitted = random_effects(done, np.empty(0), tiers, cuts), np.zeros(z.shape[1])
    add_random_part(fitted, 1.0, z, effects, 0, tiers, cuts[0])
    return fitted, effects, done


@kernel
def penalised(
    outcome: Outcome, fixed: np.ndarray, thresholds: np.ndarray, part: np.ndarray, dual: np.ndarray
) -> tuple[float, np.ndarray]:
    """The deviance of the rows plus the penalty, and the rows' terms."""
    predictor = np.empty(len(fixed))
    for i in range(len(fixed)):
        predictor[i] = fixed[i] + part[i]
    terms, deviance = row_terms(outcome, predictor, thresholds), dot(dual, part)
    for i in range(len(fixed)):
        deviance -= 2 * terms[0, i]
    return deviance, terms


@kernel
def row_leverages(z: np.ndarray, done: Elimination, tiers: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """The conditional variance of each row's Zb."""
    width, n = z.shape
    vectors, leverages = np.zeros((width + 1, n)), np.zeros(n)
    for c in range(width):
        for i in range(n):
            vectors[c, i] = z[c, i]
    carry(vectors, np.empty((width + 1, n)), 0, done, tiers, cuts[0])
    for c in range(width):
        for i in range(n):
            leverages[i] += vectors[c, i] * vectors[c, i]
    return leverages


@kernel
def variance_gradient(
    z: np.ndarray,
    score: np.ndarray,
    pull: np.ndarray,
    done: Elimination,
    tiers: np.ndarray,
    cuts: np.ndarray,
    blocks: np.ndarray,
) -> np.ndarray:
    """tr(V^-1 V_k) + (pull - score)' V_k score, where `pull` carries the mode's effect on the log-determinant."""
    first = slopes(done, tiers, cuts, blocks, np.empty(0, np.int64), tiers[-1, FIRST])
    gradient = first.traces
    for e in range(len(first.entries)):
        t = first.entries[e, 1]
        c, d = tiers[t, FIRST] + first.entries[e, 2], tiers[t, FIRST] + first.entries[e, 3]
        for h in range(tiers[t, NODES]):
            left = right = 0.0
            for i in range(np.uint64(cuts[0, t, h]), np.uint64(cuts[0, t, h + 1])):
                left += z[c, i] * (pull[i] - score[i])
                right += z[d, i] * score[i]
            gradient[first.entries[e, 0]] += left * right
    return gradient
