"""Newton's method in a few parameters, for functions that are cheap to evaluate at many points at once.

The derivatives are central differences. Steps and curvatures are in units of `scales`, which are rough standard errors.
"""

import math
from collections.abc import Callable
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from metasim.numerics.arrays import IntegerCube, Matrix, Vector, empty
from metasim.numerics.dense import diagonalise
from metasim.numerics.jit import kernel

_DIFFERENCE = 0.02  # small enough for a quadratic to fit, and large beside rounding
_BOTH_UP, _UP_DOWN, _DOWN_UP, _BOTH_DOWN = range(4)  # the corners of a pair of parameters
_FLAT = 1e-5  # a curvature that the differences cannot tell from zero
_FINAL_GAIN = 1e-7  # the next step would gain about its square
_STALLED_GAIN = 1e-3  # where no step helps, a smaller gain than this is the differences' error
_MOST_STEPS = 60
_LENGTHS = 0.5 ** np.arange(12)[:, None]  # that a step is tried at


class LocalMinimum(NamedTuple):
    point: np.ndarray
    inverse_hessian: np.ndarray
    is_proper: bool  # rather than an edge or a slope


class _Stencil(NamedTuple):
    offsets: np.ndarray  # [point, parameter]: the distinct ones
    corners: np.ndarray  # [parameter, parameter, corner]: which point each is


class _Quadratic(NamedTuple):
    least_curvature: float  # NaN if a value is not finite
    gain: float  # twice the expected fall


@cache
def _stencil(size: int) -> _Stencil:
    unit = np.eye(size)
    corners = [s * a + t * b for a, b in product(unit, unit) for s, t in product((1, -1), (1, -1))]
    offsets, places = np.unique(corners, axis=0, return_inverse=True)
    return _Stencil(_DIFFERENCE * offsets / 2, places.reshape(size, size, 4))


@kernel
def _newton(values: Vector, corners: IntegerCube, scales: Vector, step: Vector, inverse_hessian: Matrix) -> _Quadratic:
    """Fill `step` and `inverse_hessian` from the values on the stencil, with every curvature made positive. Along the
    most negative one, the step goes a unit further."""
    for value in values:
        if not np.isfinite(value):
            return _Quadratic(np.nan, np.nan)
    size, gain = len(scales), 0.0
    hessian, vectors = empty((size, size)), empty((size, size))
    for a in range(size):
        step[a] = 0.0
        for b in range(size):
            with_a_up = values[corners[a, b, _BOTH_UP]] - values[corners[a, b, _UP_DOWN]]
            with_a_down = values[corners[a, b, _DOWN_UP]] - values[corners[a, b, _BOTH_DOWN]]
            hessian[a, b] = (with_a_up - with_a_down) / _DIFFERENCE**2
            vectors[a, b], inverse_hessian[a, b] = a == b, 0.0
    diagonalise(hessian, vectors, 0, size)
    for k in range(size):  # along each eigenvector
        curvature, derivative = max(abs(hessian[k, k]), _FLAT), 0.0
        for a in range(size):
            rise = values[corners[a, a, _BOTH_UP]] - values[corners[a, a, _BOTH_DOWN]]
            derivative += vectors[a, k] * rise / (2 * _DIFFERENCE)
        length = -derivative / curvature
        gain += derivative * derivative / curvature
        if k == size - 1 and hessian[k, k] < 0:
            length += -1.0 if derivative > 0 else 1.0
        for a in range(size):
            step[a] += length * vectors[a, k] * scales[a]
            for b in range(size):
                inverse_hessian[a, b] += vectors[a, k] * scales[a] * vectors[b, k] * scales[b] / curvature
    return _Quadratic(hessian[size - 1, size - 1], gain)


def minimum(function: Callable[[np.ndarray], np.ndarray], start: np.ndarray, scales: np.ndarray) -> LocalMinimum:
    """Return the minimum nearest to `start`. `function` takes an array [point, parameter]."""
    stencil = _stencil(len(start))
    offsets, centre = stencil.offsets * scales, stencil.corners[0, 0, _UP_DOWN]
    point, step, inverse_hessian = start, np.empty(len(start)), np.diag(scales**2)
    for _ in range(_MOST_STEPS):
        values = function(point + offsets)
        least_curvature, gain = _newton(values, stencil.corners, scales, step, inverse_hessian)
        if math.isnan(least_curvature):
            break
        if least_curvature > 0 and gain < _FINAL_GAIN:
            return LocalMinimum(point + step, inverse_hessian, least_curvature > _FLAT)
        trials = point + _LENGTHS * step
        trial_values = np.fmin(function(trials), np.inf)  # NaN counts as infinite
        best = trial_values.argmin()
        if not trial_values[best] < values[centre]:
            return LocalMinimum(point, inverse_hessian, least_curvature > _FLAT and gain < _STALLED_GAIN)
        point = trials[best]
    return LocalMinimum(point, inverse_hessian, False)
