"""A gaussian model fitted to each study in one call, since calls from Python would cost more than these small fits."""

import numpy as np

from metasim.numerics.conditioning import condition, standardise
from metasim.numerics.dense import mapped
from metasim.numerics.elimination import fixed_effects
from metasim.numerics.jit import kernel
from metasim.numerics.linear_mixed import Problem, deepest
from metasim.numerics.status import CONVERGED, EXACT_FIT
from metasim.numerics.tree import cross_products, plant


@kernel
def linear_fits(
    columns: np.ndarray,
    heads: np.ndarray,
    bounds: np.ndarray,
    widths: np.ndarray,
    blocks: np.ndarray | None,
    restricted: bool,
) -> tuple[np.ndarray, ...]:
    """By study: a status, the estimates, their covariance, which have an estimate, and which columns are in an alias.

    Without `blocks` the fit is by least squares, and the mixed model's kernels are not even compiled.
    """
    random = 0
    for width in widths:
        random += width
    count, size = len(bounds) - 1, len(columns) - random - 1
    statuses, estimates, covariances = np.zeros(count, np.int64), np.zeros((count, size)), np.zeros((count, size, size))
    presence, aliases = np.zeros((count, size), np.bool_), np.zeros((count, size), np.bool_)
    for s in range(count):
        n = bounds[s + 1] - bounds[s]
        own = np.empty((len(columns), n))
        for c in range(len(columns)):
            source = columns[c, bounds[s] :]
            for i in range(n):
                own[c, i] = source[i]
        mapping, shift, present, entangled, gram, root = condition(own[random:], True)
        rank = mapping.shape[1]
        statuses[s], freedom = EXACT_FIT if len(gram) == rank else CONVERGED, float(n - rank)
        if blocks is not None and statuses[s] == CONVERGED:
            own, freedom = own[: random + rank + 1], freedom if restricted else float(n)
            tiers, cuts = plant(heads[bounds[s] : bounds[s + 1]], widths, rank + 1)
            standardise(own, tiers, blocks, 1.0)
            raw = cross_products(own, tiers, cuts, gram)
            statuses[s], _, _, done = deepest(Problem(own, raw, tiers, cuts, blocks, heads[:0], restricted, freedom))
            root = done.root
        if statuses[s] == CONVERGED:
            found, _, covariance = mapped(mapping, shift, fixed_effects(root), root, root[-1, -1] ** 2 / freedom)
            for a in range(size):
                estimates[s, a], presence[s, a], aliases[s, a] = found[a], present[a], entangled[a]
                for b in range(size):
                    covariances[s, a, b] = covariance[a, b]
    return statuses, estimates, covariances, presence, aliases
