"""Further searches of a likelihood with several residual variances.

A study's distance from the others can pass for its own residual variance or for the random effects'. So such a
likelihood can have maxima that are far apart.
"""

from collections.abc import Callable

import numpy as np

from metasim.numerics.deviance import Problem
from metasim.numerics.linear_mixed import LOWER_MINIMUM, Minimum, probe
from metasim.numerics.status import CONVERGED
from metasim.numerics.variances import identity

# The random effects' standardised variances at each new start, as a multiple of a quantile of the residual variances.
_MULTIPLES, _QUANTILES = np.array([1e-2, 1e2]), (0.1, 0.9)


def after_restarts(problem: Problem, best: Minimum, descend: Callable[[np.ndarray], Minimum]) -> Minimum:
    """Return the lowest of this minimum and those that `descend` finds from small and from large random effects."""
    unit, n_ratios, is_identified = identity(problem.blocks), problem.residual_groups.max(), best.is_identified
    ratios = best.point.variances[:n_ratios] if best.status == CONVERGED else unit[:n_ratios]
    for size in _MULTIPLES * np.quantile(np.append(ratios, 1.0), _QUANTILES):
        rival = descend(np.append(ratios, size * unit[n_ratios:]))
        is_lower = best.status != CONVERGED or rival.point.deviance < best.point.deviance - LOWER_MINIMUM
        if rival.status == CONVERGED and is_lower:
            best = rival
    for _ in range(2 * (len(problem.blocks) - n_ratios)):  # enough for each block to vanish and to grow
        if best.status != CONVERGED or not len(start := probe(problem, best.point.variances, best.point.deviance)):
            break
        rival = descend(start)
        if rival.status != CONVERGED:
            break
        best = rival
    return best._replace(is_identified=is_identified)
