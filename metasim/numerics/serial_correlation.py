"""AR(1) residuals within a subject. Taking rho^gap times the previous row from each row makes the rows independent."""

from typing import NamedTuple

import numpy as np

from metasim.numerics.arrays import empty, zeros
from metasim.numerics.deviance import Problem, evaluate, with_rows
from metasim.numerics.jit import kernel, stage
from metasim.numerics.linear_mixed import FINAL_GAIN, descend
from metasim.numerics.status import CONVERGED, NOT_FINITE, RUNAWAY_VARIANCE
from metasim.numerics.tree import cross_products

# The search is in Fisher's z = atanh(rho).
_LARGEST_Z = 8.0  # rho is then within 3e-7 of 1
_DIFFERENCE = 1e-3  # for the derivatives: small beside z's standard error, and large beside the deviance's rounding
_LONGEST_STEP = 0.5
_LEAST_CURVATURE = 1e-3  # so that z stays where it is if the data say nothing about it
_FEW_SUBJECTS = 5  # in the average innermost group; with fewer, the variances move with rho


class Series(NamedTuple):
    gaps: np.ndarray  # [row]: in time, since the subject's previous row; 0 for the first
    frequencies: np.ndarray  # [row], or empty


class Decorrelated(NamedTuple):
    problem: Problem  # with independent rows
    log_determinant: float  # what the correlation adds to log|V|


class CorrelationStep(NamedTuple):
    status: int
    change: float  # in z


@kernel
def decorrelated(problem: Problem, series: Series, rho: float) -> Decorrelated:
    """Return the problem whose rows are the innovations of `problem`'s, scaled to the same variance."""
    rows, gaps, n = problem.columns, series.gaps, len(series.gaps)
    correlations, scales = zeros(n), np.ones(n)  # of each row: with the one before, and of its innovation
    gap, correlation, scale, log_variance, log_determinant = 0, 0.0, 1.0, 0.0, 0.0
    for i in range(n):
        if gaps[i] > 0:
            if gaps[i] != gap:  # most gaps are like the last, which saves the power and the log
                gap, correlation = gaps[i], rho ** gaps[i]
                variance = 1 - correlation * correlation
                scale, log_variance = 1 / np.sqrt(variance), np.log(variance)
            correlations[i], scales[i] = correlation, scale
            log_determinant += (series.frequencies[i] if len(series.frequencies) else 1.0) * log_variance
    innovations = empty(rows.shape)
    for c in range(len(rows)):
        innovations[c, 0] = rows[c, 0]
        for i in range(n - 1):
            innovations[c, i + 1] = (rows[c, i + 1] - correlations[i + 1] * rows[c, i]) * scales[i + 1]
    products = cross_products(innovations, problem.tree, empty((0, 0)))
    return Decorrelated(with_rows(problem, innovations, products), log_determinant)


@stage
def _has_few_subjects(series: Series, n_groups: int) -> bool:
    n_subjects = 0.0
    for i in range(len(series.gaps)):
        n_subjects += (series.gaps[i] == 0) * (series.frequencies[i] if len(series.frequencies) else 1.0)
    return n_groups > 1 and n_subjects < _FEW_SUBJECTS * n_groups


@kernel
def correlation_step(problem: Problem, series: Series, z: float, variances: np.ndarray) -> CorrelationStep:
    """Return Newton's step in z, by central differences. `problem` has the correlated rows."""
    must_refit = _has_few_subjects(series, problem.tree.tiers[0].n_nodes)
    deviances = empty(3)
    for k in range(3):
        independent, log_determinant = decorrelated(problem, series, np.tanh(z + (k - 1) * _DIFFERENCE))
        if must_refit:
            deviances[k] = log_determinant + descend(independent, variances, FINAL_GAIN, False).point.deviance
        else:
            deviances[k] = log_determinant + evaluate(independent, variances).deviance
    below, here, above = deviances[0], deviances[1], deviances[2]
    derivative = (above - below) / (2 * _DIFFERENCE)
    curvature = ((above - here) + (below - here)) / _DIFFERENCE**2
    change = -derivative / max(curvature, abs(derivative) / _LONGEST_STEP, _LEAST_CURVATURE)
    if not np.isfinite(curvature):
        return CorrelationStep(NOT_FINITE, change)
    return CorrelationStep(RUNAWAY_VARIANCE if abs(z + change) > _LARGEST_Z else CONVERGED, change)
