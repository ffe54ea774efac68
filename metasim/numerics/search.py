"""Newton's method in a few parameters, for functions that are cheap to evaluate at many points at once."""

from collections.abc import Callable
from functools import cache
from itertools import product

import numpy as np

_STEP = 0.02  # in units of `scales`, which are rough standard errors


@cache
def _stencil(size: int) -> np.ndarray:
    unit = np.eye(size)
    return _STEP * np.array([s * a + t * b for a, b in product(unit, unit) for s, t in product((1, -1), (1, -1))]) / 2


def minimum(
    function: Callable[[np.ndarray], np.ndarray], start: np.ndarray, scales: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The point, the inverse of the Hessian there, and whether it is a proper minimum rather than an edge or a
    slope."""
    point, size, lengths = start, len(start), 0.5 ** np.arange(12)[:, None]
    inverse = np.diag(scales**2)
    for _ in range(60):
        values = function(point + _stencil(size) * scales).reshape(size, size, 4)
        if not np.isfinite(values).all():
            break
        gradient = np.diag(values[..., 0] - values[..., 3]) / (2 * _STEP)
        roots, vectors = np.linalg.eigh(values @ [1, -1, -1, 1] / _STEP**2)
        unscaled = vectors / np.maximum(np.abs(roots), 1e-5) @ vectors.T
        step, inverse = -unscaled @ gradient, unscaled * np.outer(scales, scales)
        if roots[0] > 0 and -gradient @ step < 1e-7:
            return point + step * scales, inverse, bool(roots[0] > 1e-5)
        if roots[0] < 0:
            step += np.copysign(1, -gradient @ vectors[:, 0]) * vectors[:, 0]
        trials = point + lengths * step * scales
        found = np.nan_to_num(function(trials), nan=np.inf, posinf=np.inf)
        if not found.min() < values[0, 0, 1]:
            return point, inverse, bool(roots[0] > 1e-5 and -gradient @ step < 1e-3)
        point = trials[found.argmin()]
    return point, inverse, False
