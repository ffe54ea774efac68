"""AR(1) residuals within a subject. Taking rho^gap times the previous row from each row makes the rows independent."""

import numpy as np

from metasim.numerics.jit import kernel
from metasim.numerics.linear_mixed import Problem, evaluate
from metasim.numerics.tree import cross_products


@kernel
def decorrelated(problem: Problem, gaps: np.ndarray, weights: np.ndarray, rho: float) -> tuple[Problem, float]:
    """The problem with independent rows, and what the correlation adds to log|V|. A subject's first gap is 0."""
    rows, n = problem.columns, len(gaps)
    shares, scales, independent = np.zeros(n), np.ones(n), np.empty(rows.shape)
    gap, share, scale, logarithm, log_determinant = 0, 0.0, 1.0, 0.0, 0.0
    for i in range(n):
        if gaps[i] > 0:
            if gaps[i] != gap:
                gap, share = gaps[i], rho ** gaps[i]
                scale, logarithm = 1 / np.sqrt(1 - share * share), np.log(1 - share * share)
            shares[i], scales[i] = share, scale
            log_determinant += weights[i] * logarithm
    for c in range(len(rows)):
        independent[c, 0] = rows[c, 0]
        for i in range(n - 1):
            independent[c, i + 1] = (rows[c, i + 1] - shares[i + 1] * rows[c, i]) * scales[i + 1]
    raw = cross_products(independent, problem.tiers, problem.cuts, np.empty((0, 0)))
    tree = problem.tiers, problem.cuts, problem.blocks, problem.groups
    return Problem(
        independent, raw, tree[0], tree[1], tree[2], tree[3], problem.restricted, problem.freedom
    ), log_determinant


@kernel
def deviances_at(
    problem: Problem, gaps: np.ndarray, weights: np.ndarray, rhos: np.ndarray, values: np.ndarray
) -> np.ndarray:
    found = np.empty(len(rhos))
    for k in range(len(rhos)):
        own, log_determinant = decorrelated(problem, gaps, weights, rhos[k])
        found[k] = evaluate(own, values)[0] + log_determinant
    return found
