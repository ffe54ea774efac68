"""Logistic regression on the cells of trials, with an intercept for every trial, for many sets of events at once.

The sets are the last axis of every array, so that each loop over them vectorises.
"""

import numpy as np

from metasim.numerics.dense import add_multiple
from metasim.numerics.elementary import logistic
from metasim.numerics.jit import kernel, leaf

_ETA, _WEIGHT, _RESIDUAL, _TOTAL, _LONGEST = range(5)  # rows of scratch


@leaf
def _fill(target: np.ndarray, value: float) -> None:
    for k in range(len(target)):
        target[k] = value


@leaf
def _take_product(target: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    for k in range(len(target)):
        target[k] -= left[k] * right[k]


@leaf
def _divide(target: np.ndarray, by: np.ndarray) -> None:
    for k in range(len(target)):
        target[k] /= by[k]


@leaf
def _predict(eta: np.ndarray, intercept: np.ndarray, x: np.ndarray, beta: np.ndarray) -> None:
    for k in range(len(eta)):
        eta[k] = intercept[k]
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
    own: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Add to the upper triangle of the information, which has the score as a last column. The intercept leaves by a
    Schur complement; `own` gets its row of the equations, over its weight."""
    p, eta, weight, residual, total = len(beta), scratch[_ETA], scratch[_WEIGHT], scratch[_RESIDUAL], scratch[_TOTAL]
    _fill(total, 0.0)
    for a in range(p + 1):
        _fill(own[a], 0.0)
    for c in range(len(sizes)):
        n, hits = sizes[c], events[c]
        if n == 0:
            continue
        _predict(eta, intercept, x[c], beta)
        for k in range(len(eta)):
            risk, rest = logistic(eta[k])
            weight[k], residual[k] = n * risk * rest, hits[k] - n * risk
        add_multiple(total, 1.0, weight)
        add_multiple(own[p], 1.0, residual)
        for a in range(p):
            if x[c, a] != 0:
                add_multiple(own[a], x[c, a], weight)
                add_multiple(system[a, p], x[c, a], residual)
                for b in range(a, p):
                    if x[c, b] != 0:
                        add_multiple(system[a, b], x[c, a] * x[c, b], weight)
    for b in range(p, -1, -1):
        _fill(weight, 0.0)
        add_multiple(weight, 1.0, own[b])
        _divide(own[b], total)
        if b < p:
            for later in range(b, p + 1):
                _take_product(system[b, later], weight, own[later])


@leaf
def _solve(system: np.ndarray, pivot: np.ndarray) -> bool:
    """Gauss-Jordan: the information becomes its inverse, and the score the step. False if some set has next to no
    information about a term."""
    p, positive = len(system), True
    for a in range(p):
        for b in range(a):
            add_multiple(system[a, b], 1.0, system[b, a])
    for j in range(p):
        diagonal = system[j, j]
        for k in range(len(pivot)):
            pivot[k], diagonal[k] = diagonal[k], 1.0
            positive &= pivot[k] > 1e-8
        for b in range(p + 1):
            _divide(system[j, b], pivot)
        for a in range(p):
            if a != j:
                factor = system[a, j]
                for k in range(len(pivot)):
                    pivot[k], factor[k] = factor[k], 0.0
                for b in range(p + 1):
                    _take_product(system[a, b], pivot, system[j, b])
    return positive


@leaf
def _iterate(
    sizes: np.ndarray,
    events: np.ndarray,
    x: np.ndarray,
    intercepts: np.ndarray,
    beta: np.ndarray,
    system: np.ndarray,
    own: np.ndarray,
    step: np.ndarray,
    scratch: np.ndarray,
) -> bool:
    p, eta, longest = len(beta), scratch[_ETA], scratch[_LONGEST]
    for _ in range(40):
        for a in range(p):
            for b in range(p + 1):
                _fill(system[a, b], 0.0)
        for i in range(len(sizes)):
            _add_trial(sizes[i], events[i], x[i], intercepts[i], beta, system, own[i], scratch)
        if not _solve(system, eta):
            return False
        _fill(longest, 0.0)
        for a in range(p):
            _fill(step[a], 0.0)
            add_multiple(step[a], 1.0, system[a, p])
        for i in range(len(sizes)):
            for a in range(p):
                _take_product(own[i, p], own[i, a], step[a])
            for c in range(sizes.shape[1]):
                if sizes[i, c] > 0:
                    _predict(eta, own[i, p], x[i, c], step)
                    for k in range(len(eta)):
                        longest[k] = max(longest[k], abs(eta[k]))
        settled = True
        for k in range(len(eta)):  # no cell's logit moves by more than 2
            settled &= longest[k] < 1e-6
            eta[k] = -2 / max(longest[k], 2.0)
        for a in range(p):
            _take_product(beta[a], eta, step[a])
        for i in range(len(sizes)):
            _take_product(intercepts[i], eta, own[i, p])
        if settled:
            return True
    return False


@kernel
def logistic_fits(
    sizes: np.ndarray, events: np.ndarray, x: np.ndarray, intercepts: np.ndarray, beta: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Newton's method from `intercepts` [trial, set] and `beta` [term, set], which it overwrites. Gives the covariances
    [term, term, set] with one column to spare, and whether every set converged.

    `sizes` is [trial, cell], `events` [trial, cell, set] and `x` [trial, cell, term].
    """
    p, sets = beta.shape
    system, own = np.empty((p, p + 1, sets)), np.empty((len(sizes), p + 1, sets))
    step, scratch = np.empty((p, sets)), np.empty((_LONGEST + 1, sets))
    return system, _iterate(sizes, events, x, intercepts, beta, system, own, step, scratch)
