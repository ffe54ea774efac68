"""The search for an AR(1) correlation: Newton's steps in atanh(rho), around the search for the variances."""

import math

import numpy as np

from metasim.estimators.regression.model import Model
from metasim.numerics.linear_mixed import Problem, descend
from metasim.numerics.serial_correlation import decorrelated, deviances_at
from metasim.numerics.status import NOT_FINITE, RUNAWAY_VARIANCE, failure
from metasim.numerics.tree import NODES

_OFFSETS = np.array([-1e-3, 0, 1e-3])
_LARGEST = 8.0  # rho is then within 3e-7 of 1


class Autocorrelation:
    def __init__(self, model: Model, tiers: np.ndarray) -> None:
        design = model.design
        assert design.subjects is not None and design.times is not None
        follows = (design.subjects[1:] == design.subjects[:-1]) & (design.heads[1:] == 0)
        self._gaps = np.append(0, np.where(follows, np.diff(design.times), 0)).astype(np.int64)
        self._weights = np.ones(model.n_rows) if design.weights is None else design.weights
        # With few subjects to a group, the variances move with rho and must be refitted at each value of it.
        self._entwined = 5 * tiers[0, NODES] > self._weights @ (self._gaps == 0) and tiers[0, NODES] > 1
        self._z = 0.0

    @property
    def rho(self) -> float:
        return math.tanh(self._z)

    def applied(self, problem: Problem) -> tuple[Problem, float]:
        return decorrelated(problem, self._gaps, self._weights, self.rho)

    def step(self, problem: Problem, values: np.ndarray) -> float:
        """Move rho once, and return how far. `problem` has the correlated rows."""
        rhos = np.tanh(self._z + _OFFSETS)
        if self._entwined:
            trials = (decorrelated(problem, self._gaps, self._weights, rho) for rho in rhos)
            below, here, above = (descend(own, values)[1] + added for own, added in trials)
        else:
            below, here, above = deviances_at(problem, self._gaps, self._weights, rhos, values).tolist()
        slope, curvature = (above - below) / 2e-3, (above - 2 * here + below) / 1e-6
        if not math.isfinite(curvature):
            raise failure(NOT_FINITE)
        move = -slope / max(curvature, 2 * abs(slope), 1e-3)
        self._z += move
        if abs(self._z) > _LARGEST:
            raise failure(RUNAWAY_VARIANCE)
        return abs(move)
