"""AR(1) residuals within a subject. Taking rho^gap times the previous row from each row makes the rows independent."""

from typing import NamedTuple

import numpy as np

from metasim.numerics.jit import kernel
from metasim.numerics.linear_mixed import ENOUGH, Problem, descend, evaluate, with_rows
from metasim.numerics.status import CONVERGED, NOT_FINITE, RUNAWAY_VARIANCE
from metasim.numerics.tree import NODES, cross_products

_LARGEST = 8.0  # of atanh(rho), which is then within 3e-7 of 1
_STEP = 1e-3


class Series(NamedTuple):
    gaps: np.ndarray  # in time, since the subject's previous row; 0 for the first
    weights: np.ndarray  # frequencies, or empty


@kernel
def decorrelated(problem: Problem, series: Series, rho: float) -> tuple[Problem, float]:
    """The problem with independent rows, and what the correlation adds to log|V|."""
    rows, gaps, n = problem.columns, series.gaps, len(series.gaps)
    shares, scales, independent = np.zeros(n), np.ones(n), np.empty(rows.shape)
    gap, share, scale, logarithm, log_determinant = 0, 0.0, 1.0, 0.0, 0.0
    for i in range(n):
        if gaps[i] > 0:
            if gaps[i] != gap:
                gap, share = gaps[i], rho ** gaps[i]
                scale, logarithm = 1 / np.sqrt(1 - share * share), np.log(1 - share * share)
            shares[i], scales[i] = share, scale
            log_determinant += (series.weights[i] if len(series.weights) else 1.0) * logarithm
    for c in range(len(rows)):
        independent[c, 0] = rows[c, 0]
        for i in range(n - 1):
            independent[c, i + 1] = (rows[c, i + 1] - shares[i + 1] * rows[c, i]) * scales[i + 1]
    raw = cross_products(independent, problem.tiers, problem.cuts, np.empty((0, 0)))
    return with_rows(problem, independent, raw), log_determinant


@kernel
def correlation_step(problem: Problem, series: Series, z: float, values: np.ndarray) -> tuple[int, float]:
    """A status, and Newton's step in z = atanh(rho). `problem` has the correlated rows."""
    subjects, groups = 0.0, problem.tiers[0, NODES]
    for i in range(len(series.gaps)):
        subjects += (series.gaps[i] == 0) * (series.weights[i] if len(series.weights) else 1.0)
    # With few subjects to a group, the variances move with rho and must be refitted at each value of it.
    entwined, deviances = groups > 1 and 5 * groups > subjects, np.empty(3)
    for k in range(3):
        own, added = decorrelated(problem, series, np.tanh(z + (k - 1) * _STEP))
        deviances[k] = added + (descend(own, values, ENOUGH)[1] if entwined else evaluate(own, values)[0])
    slope = (deviances[2] - deviances[0]) / (2 * _STEP)
    curvature = ((deviances[2] - deviances[1]) + (deviances[0] - deviances[1])) / _STEP**2
    step = -slope / max(curvature, 2 * abs(slope), 1e-3)
    if not np.isfinite(curvature):
        return NOT_FINITE, step
    return RUNAWAY_VARIANCE if abs(z + step) > _LARGEST else CONVERGED, step
