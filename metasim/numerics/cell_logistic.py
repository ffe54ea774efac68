"""Logistic regression on the cells of trials, with an intercept for every trial, for many sets of events at once.

The sets are the last axis of every array, so that each loop over them vectorises. Newton's equations are kept as a
`system` [term, term + 1, set]: the information, with the score as a last column.
"""

from typing import NamedTuple

import numpy as np

from metasim.numerics.arrays import empty
from metasim.numerics.dense import add_multiple
from metasim.numerics.elementary import logistic
from metasim.numerics.jit import kernel, leaf, stage

_NO_INFORMATION = 1e-8  # a pivot that shows separation
_TOLERANCE = 1e-6  # on a step in any cell's logit
_LONGEST_STEP = 2.0  # in any cell's logit
_MOST_STEPS = 40


class LogisticFits(NamedTuple):
    covariances: np.ndarray  # [term, term, set]
    converged: bool  # in every set


@leaf
def _fill(target: np.ndarray, value: float) -> None:
    for k in range(len(target)):
        target[k] = value


@leaf
def _copy(target: np.ndarray, source: np.ndarray) -> None:
    for k in range(len(target)):
        target[k] = source[k]


@leaf
def _subtract_product(target: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    for k in range(len(target)):
        target[k] -= left[k] * right[k]


@leaf
def _divide(target: np.ndarray, divisor: np.ndarray) -> None:
    for k in range(len(target)):
        target[k] /= divisor[k]


@leaf
def _predict(eta: np.ndarray, intercept: np.ndarray, x: np.ndarray, beta: np.ndarray) -> None:
    """Fill in one cell's logit."""
    _copy(eta, intercept)
    for a in range(len(x)):
        if x[a] != 0:
            add_multiple(eta, x[a], beta[a])


@leaf
def _add_trial(
    sizes: np.ndarray,
    events: np.ndarray,
    x: np.ndarray,
    intercept: np.ndarray,
    beta: np.ndarray,
    system: np.ndarray,
    equation: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Add one trial to the upper triangle of the system, and take its intercept out by a Schur complement.

    `equation` [term + 1, set] gets the intercept's row of Newton's equations, over its diagonal entry.
    """
    p = len(beta)
    eta, weight, residual, total_weight = scratch[0], scratch[1], scratch[2], scratch[3]
    _fill(total_weight, 0.0)
    for a in range(p + 1):
        _fill(equation[a], 0.0)
    for c in range(len(sizes)):
        size, cell_events = sizes[c], events[c]
        if size == 0:
            continue
        _predict(eta, intercept, x[c], beta)
        for k in range(len(eta)):
            risk, complement = logistic(eta[k])
            weight[k], residual[k] = size * risk * complement, cell_events[k] - size * risk
        add_multiple(total_weight, 1.0, weight)
        add_multiple(equation[p], 1.0, residual)
        for a in range(p):
            if x[c, a] != 0:
                add_multiple(equation[a], x[c, a], weight)
                add_multiple(system[a, p], x[c, a], residual)
                for b in range(a, p):
                    if x[c, b] != 0:
                        add_multiple(system[a, b], x[c, a] * x[c, b], weight)
    _divide(equation[p], total_weight)
    undivided = weight  # which is free again
    for a in range(p - 1, -1, -1):
        _copy(undivided, equation[a])
        _divide(equation[a], total_weight)
        for b in range(a, p + 1):
            _subtract_product(system[a, b], undivided, equation[b])


@leaf
def _solve(system: np.ndarray, multiple: np.ndarray) -> bool:
    """Gauss-Jordan: the information becomes its inverse, and the score becomes the step. Return False if some set has
    next to no information about a term. `multiple` [set] is working space."""
    p, is_informed = len(system), True
    for a in range(p):
        for b in range(a):
            _copy(system[a, b], system[b, a])
    for j in range(p):
        diagonal = system[j, j]
        for k in range(len(multiple)):
            multiple[k], diagonal[k] = diagonal[k], 1.0
            is_informed &= multiple[k] > _NO_INFORMATION
        for b in range(p + 1):
            _divide(system[j, b], multiple)
        for a in range(p):
            if a != j:
                _copy(multiple, system[a, j])
                _fill(system[a, j], 0.0)
                for b in range(p + 1):
                    _subtract_product(system[a, b], multiple, system[j, b])
    return is_informed


@stage
def _take_step(
    sizes: np.ndarray,
    x: np.ndarray,
    system: np.ndarray,
    equations: np.ndarray,
    intercepts: np.ndarray,
    beta: np.ndarray,
    step: np.ndarray,
    scratch: np.ndarray,
) -> bool:
    """Move beta and the intercepts by the solved system's step, shortened if need be. Return whether it was tiny."""
    p, change, longest = len(beta), scratch[0], scratch[1]
    _fill(longest, 0.0)
    for a in range(p):
        _copy(step[a], system[a, p])
    for i in range(len(sizes)):
        intercept_step = equations[i, p]
        for a in range(p):
            _subtract_product(intercept_step, equations[i, a], step[a])
        for c in range(sizes.shape[1]):
            if sizes[i, c] > 0:
                _predict(change, intercept_step, x[i, c], step)
                for k in range(len(change)):
                    longest[k] = max(longest[k], abs(change[k]))
    is_settled, minus_length = True, change
    for k in range(len(longest)):
        is_settled &= longest[k] < _TOLERANCE
        minus_length[k] = -_LONGEST_STEP / max(longest[k], _LONGEST_STEP)
    for a in range(p):
        _subtract_product(beta[a], minus_length, step[a])
    for i in range(len(sizes)):
        _subtract_product(intercepts[i], minus_length, equations[i, p])
    return is_settled


@leaf
def _iterate(
    sizes: np.ndarray,
    events: np.ndarray,
    x: np.ndarray,
    intercepts: np.ndarray,
    beta: np.ndarray,
    system: np.ndarray,
    equations: np.ndarray,
    step: np.ndarray,
    scratch: np.ndarray,
) -> bool:
    """Take Newton's steps, and return whether every set converged."""
    for _ in range(_MOST_STEPS):
        for a in range(len(beta)):
            for b in range(len(beta) + 1):
                _fill(system[a, b], 0.0)
        for i in range(len(sizes)):
            _add_trial(sizes[i], events[i], x[i], intercepts[i], beta, system, equations[i], scratch)
        if not _solve(system, scratch[0]):
            return False
        if _take_step(sizes, x, system, equations, intercepts, beta, step, scratch):
            return True
    return False


@kernel
def logistic_fits(
    sizes: np.ndarray, events: np.ndarray, x: np.ndarray, intercepts: np.ndarray, beta: np.ndarray
) -> LogisticFits:
    """Move `intercepts` [trial, set] and `beta` [term, set] to their estimates, and return beta's covariances.

    `sizes` is [trial, cell], `events` is [trial, cell, set], and `x` is [trial, cell, term].
    """
    p, n_sets = beta.shape
    system, equations = empty((p, p + 1, n_sets)), empty((len(sizes), p + 1, n_sets))
    step, scratch = empty((p, n_sets)), empty((4, n_sets))  # each user of `scratch` names its rows
    converged = _iterate(sizes, events, x, intercepts, beta, system, equations, step, scratch)
    return LogisticFits(system[:, :p], converged)
