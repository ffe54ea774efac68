"""Newton's method in a few parameters, for functions that are cheap to evaluate at many points at once."""

import math
from collections.abc import Callable
from functools import cache
from itertools import product

import numpy as np

from metasim.numerics.dense import diagonalise
from metasim.numerics.jit import kernel

_STEP = 0.02  # in units of `scales`, which are rough standard errors
_LENGTHS = 0.5 ** np.arange(12)[:, None]


@cache
def _stencil(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct offsets, and which of them are the four corners for each pair of parameters."""
    unit = np.eye(size)
    corners = [s * a + t * b for a, b in product(unit, unit) for s, t in product((1, -1), (1, -1))]
    offsets, places = np.unique(corners, axis=0, return_inverse=True)
    return _STEP * offsets / 2, places.reshape(size, size, 4)


@kernel
def _newton(
    values: np.ndarray, places: np.ndarray, scales: np.ndarray, step: np.ndarray, inverse: np.ndarray
) -> tuple[float, float]:
    """Fills in the step and the inverse Hessian, with every curvature made positive; along the most negative one the
    step goes a unit further. Gives the least curvature, NaN if a value is not finite, and twice the expected fall."""
    for value in values:
        if not np.isfinite(value):
            return np.nan, np.nan
    size, fall = len(scales), 0.0
    hessian, vectors = np.empty((size, size)), np.empty((size, size))
    for a in range(size):
        step[a] = 0.0
        for b in range(size):
            rise = values[places[a, b, 0]] - values[places[a, b, 1]]
            hessian[a, b] = (rise - (values[places[a, b, 2]] - values[places[a, b, 3]])) / _STEP**2
            vectors[a, b], inverse[a, b] = a == b, 0.0
    diagonalise(hessian, vectors, 0, size)
    for k in range(size):
        curvature, slope = max(abs(hessian[k, k]), 1e-5), 0.0
        for a in range(size):
            slope += vectors[a, k] * (values[places[a, a, 0]] - values[places[a, a, 3]]) / (2 * _STEP)
        length, fall = -slope / curvature, fall + slope * slope / curvature
        if k == size - 1 and hessian[k, k] < 0:
            length += -1.0 if slope > 0 else 1.0
        for a in range(size):
            step[a] += length * vectors[a, k] * scales[a]
            for b in range(size):
                inverse[a, b] += vectors[a, k] * scales[a] * vectors[b, k] * scales[b] / curvature
    return hessian[size - 1, size - 1], fall


def minimum(
    function: Callable[[np.ndarray], np.ndarray], start: np.ndarray, scales: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The point, the inverse of the Hessian there, and whether it is a proper minimum rather than an edge or a
    slope."""
    offsets, places = _stencil(len(start))
    point, offsets, step, inverse = start, offsets * scales, np.empty(len(start)), np.diag(scales**2)
    for _ in range(60):
        values = function(point + offsets)
        least, fall = _newton(values, places, scales, step, inverse)
        if math.isnan(least):
            break
        if least > 0 and fall < 1e-7:
            return point + step, inverse, least > 1e-5
        trials = point + _LENGTHS * step
        found = np.fmin(function(trials), np.inf)
        if not found[best := found.argmin()] < values[places[0, 0, 1]]:
            return point, inverse, least > 1e-5 and fall < 1e-3
        point = trials[best]
    return point, inverse, False
