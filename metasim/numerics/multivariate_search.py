"""The search for the maximum of a multivariate meta-analysis's likelihood: damped Newton steps, from several starts."""

import numpy as np

from metasim.numerics.arrays import Vector, empty
from metasim.numerics.dense import factorise, solve_transposed, solve_upper
from metasim.numerics.jit import leaf, stage
from metasim.numerics.multivariate_derivatives import differentiate
from metasim.numerics.multivariate_likelihood import Studies, Work, deviance
from metasim.numerics.variances import place

_STARTS = (0.0, 0.9, -0.9)  # correlations; one start alone misses the best maximum in some 4 of 1000 small data sets
_TIE = 1e-8  # between the deviances from two starts

LEAST_RIDGE = 1e-9  # on the Hessian's diagonal, so that a parameter without curvature stays where it is
_RIDGE_GROWTH = 4
_MOST_RIDGES = 100

# A gain is the fall in the deviance that a step promises.
_FINAL_GAIN = 1e-7  # of an undamped step; the next would gain about its square
_FINAL_DAMPED_GAIN = 1e-11  # after a damped one, convergence is only linear
_STALLED_GAIN = 1e-5  # where no step helps, a smaller gain than this still counts as convergence
_ARMIJO = 1e-4  # the share of its gain that a step must deliver
_ROUNDING = 1e-11  # the deviance's relative error
_MOST_HALVINGS = 40
_MOST_STEPS = 200


@stage
def _fill_step(work: Work) -> bool:
    """Fill in Newton's step, with a ridge that makes the Hessian positive definite. Return whether it needed one."""
    gradient, hessian, damped, step = work.gradient, work.hessian, work.damped, work.step
    n, ridge, steepest = len(step), LEAST_RIDGE, 0.0
    for a in range(n):
        step[a] = -gradient[a]
        steepest = max(steepest, abs(gradient[a]))
    for _ in range(_MOST_RIDGES):
        for a in range(n):
            for b in range(n):
                damped[a, b] = hessian[a, b] + (ridge if a == b else 0.0)
        if factorise(damped, n):
            break
        ridge = max(_RIDGE_GROWTH * ridge, steepest)
    solve_transposed(damped, step, n)
    solve_upper(damped, step, n)
    return ridge != LEAST_RIDGE


@leaf
def _descend(studies: Studies, point: Vector, work: Work) -> float:
    """Move `point` to the nearest maximum. Return the deviance there, or infinity if the search does not settle."""
    n, step, trial = len(point), work.step, work.trial
    current = deviance(studies, point, work)
    for _ in range(_MOST_STEPS):
        if current == np.inf:
            break
        differentiate(studies, point, work)
        is_damped = _fill_step(work)
        gain, length = 0.0, 1.0
        for a in range(n):
            gain -= work.gradient[a] * step[a]
            length = min(length, (1 + abs(point[a])) / (2 * abs(step[a])))  # the quadratic is only local
        if not gain >= 0:
            break
        for _ in range(_MOST_HALVINGS):  # Armijo's rule
            for a in range(n):
                trial[a] = point[a] + length * step[a]
            at_trial = deviance(studies, trial, work)
            if at_trial <= current - _ARMIJO * length * gain + _ROUNDING * (1 + abs(current)):
                break
            length /= 2
        else:
            return current if gain < _STALLED_GAIN else np.inf
        for a in range(n):
            point[a] = trial[a]
        current = at_trial
        if gain < (_FINAL_DAMPED_GAIN if is_damped else _FINAL_GAIN):
            return current
    return np.inf


@stage
def _starting_point(sds: np.ndarray, correlation: float, riley: bool) -> np.ndarray:
    """Return the point with these between-study SDs, and one correlation for every pair."""
    n_outcomes = len(sds)
    point, cholesky = empty(n_outcomes * (n_outcomes + 1) // 2), empty((n_outcomes, n_outcomes))
    for a in range(n_outcomes):
        for b in range(n_outcomes):
            cholesky[a, b] = 1.0 if a == b else correlation
    factorise(cholesky, n_outcomes)
    for a in range(n_outcomes):
        for b in range(a + 1):
            if riley:
                point[place(a, b)] = sds[a] if a == b else np.arctanh(correlation)
            else:
                point[place(a, b)] = sds[a] * cholesky[b, a]
    return point


@stage
def best_maximum(studies: Studies, sds: np.ndarray, work: Work) -> np.ndarray:
    """Return the point of the highest maximum, or nothing if no search settles. `sds` [outcome] are starting values."""
    best, lowest = empty(0), np.inf
    for start in _STARTS:
        correlation = start if start > 0 else start / (len(sds) - 1)  # a common one is at least -1 / (outcomes - 1)
        point = _starting_point(sds, correlation, studies.riley)
        reached = _descend(studies, point, work)
        if reached < lowest - _TIE:
            best, lowest = point, reached
    return best
