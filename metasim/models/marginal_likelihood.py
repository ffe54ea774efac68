"""Maximising the Laplace or quadrature likelihood over the fixed effects and the variances together.

A few rounds of PQL give the start, and BFGS does the search. No bound is set on the Cholesky factors, so the search
passes through zero variance, and stops there only if that is a minimum, which the Hessian confirms.

It works in coordinates in which the deviance is roughly spherical. The columns of `scales` are their unit steps.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from metasim.models.generalised import log_constant
from metasim.models.in_pieces import InPieces, piece_bounds
from metasim.models.laplace import Deviance, Laplace
from metasim.models.model import Model, PredictedEffects, RandomPart, Solution
from metasim.models.pseudo_likelihood import after_rounds
from metasim.models.quadrature import Quadrature
from metasim.models.triangles import lower_triangles, matrix_of
from metasim.numerics.pseudo_likelihood import RUNAWAY_SD
from metasim.numerics.status import CONVERGED, NOT_CONVERGED, NOT_FINITE, RUNAWAY_VARIANCE, failure, require

# The start.
_PQL_ROUNDS = 4
_LEAST_STARTING_VARIANCE = 0.3  # standardised; zero is a stationary point for any data
_FACTOR_STEP = 0.2  # a rough standard error of an entry of L, as a share of the SD of a group's estimate
_DIFFERENCE = 1e-4  # of the gradient, for the Hessian

# BFGS. A gain is the fall in the deviance that a step promises.
_FINAL_GAIN = 1e-10
_LONGEST_STEP = 20
_ARMIJO = 1e-4  # the share of its gain that a step must deliver
_UNSEEN_GAIN = 1e-6  # the deviance may be too rough to show a smaller one...
_ROUNDING = 1e-9  # ...as this is its relative error
_LEAST_UPDATE = 1e-10  # a curvature along a step that would ruin the inverse Hessian
_MOST_HALVINGS = 25
_MOST_STEPS = 300

# Confirming the minimum. These curvatures are eigenvalues of the Hessian, which are near 2 for the fixed effects.
_LEAST_CURVATURE = 1e-2  # that a step is allowed to assume
_SADDLE = -1e-3
_CONFIRMED_GAIN = 1e-6
_MOST_SEARCHES = 8
_FLAT_FOR_COEFFICIENTS = 1e-5  # as a share of the largest: a flatter direction does not widen their covariance
_FLAT_FOR_VARIANCES = 1e-7  # likewise, for the variances' covariance
_ZERO_VARIANCE = 1e-6  # a standardised variance that the search cannot tell from zero
_LEAST_SIZE = 1e-300  # stands for 0 in a denominator


class _Point(NamedTuple):
    parameters: np.ndarray
    deviance: Deviance


def integral(model: Model, n_thresholds: int, n_points: int) -> Laplace:
    """Return the deviance as a function. Laplace's method is quadrature with one point."""

    def of(rows: Model) -> Laplace:
        return Laplace(rows, n_thresholds) if n_points == 1 else Quadrature(rows, n_thresholds, n_points)

    bounds = piece_bounds(model)
    return InPieces(model, n_thresholds, bounds, of) if len(bounds) > 2 else of(model)


def hessian_times(
    objective: Laplace, point: np.ndarray, gradient: np.ndarray, steps: Iterable[np.ndarray]
) -> np.ndarray:
    """Return the Hessian times each step, as [step, parameter], by differences from the `gradient` at `point`."""
    nearby = [objective(point + _DIFFERENCE * step) for step in steps]
    if not all(np.isfinite(deviance.value) for deviance in nearby):
        raise failure(NOT_FINITE)
    return np.array([(deviance.gradient - gradient) / _DIFFERENCE for deviance in nearby]).reshape(-1, len(point))


def _positive_inverse(hessian: np.ndarray) -> np.ndarray:
    """Return the inverse, once every curvature is made positive."""
    curvatures, vectors = np.linalg.eigh(hessian)
    return vectors / np.maximum(np.abs(curvatures), _LEAST_CURVATURE) @ vectors.T


@dataclass
class Maximum:
    """The random part of a fit by Laplace's method or quadrature."""

    objective: Laplace
    point: np.ndarray
    point_covariance: np.ndarray
    variances: np.ndarray
    bases: np.ndarray
    linearised: RandomPart  # the working model that the search started from

    def variance_of(self, gradient: np.ndarray) -> float:
        """It is by the delta method, as G = LL'. The scale is fixed."""
        objective, factor = self.objective, self.objective.factor(self.point)
        moves = [objective.factor(step) @ factor.T for step in np.eye(len(self.point))]
        in_point = np.array([(move + move.T)[objective.lower] for move in moves]) @ gradient[:-1]
        return float(in_point @ self.point_covariance @ in_point)

    def flat_directions(self) -> np.ndarray:
        return self.linearised.flat_directions()

    def predicted_effects(self) -> PredictedEffects:
        mode = self.objective.mode(self.point)
        if mode is None:
            raise failure(NOT_CONVERGED)
        return PredictedEffects(mode.effects, self.objective.tree)


def _by_pql(start: Solution) -> Solution:
    """Return a rough fit by PQL: after a few rounds, or after one if those go astray."""
    unstandardised = start.model.columns.copy()
    rounds = after_rounds(start, _PQL_ROUNDS)
    if rounds.status not in (CONVERGED, NOT_CONVERGED):
        start.model.columns = unstandardised
        rounds = after_rounds(start, 1)
    if rounds.status != NOT_CONVERGED:
        require(rounds.status)
    return rounds.solution


def _starting_point(objective: Laplace, variances: np.ndarray, candidates: Iterable[np.ndarray]) -> _Point:
    """Return the point with these variances, kept off zero, and the first of the fixed effects that has a deviance."""
    factors = []
    for block in objective.blocks:
        eigenvalues, vectors = np.linalg.eigh(matrix_of(block, variances))
        factors.append(np.linalg.cholesky(vectors * np.maximum(eigenvalues, _LEAST_STARTING_VARIANCE) @ vectors.T))
    for fixed in candidates:
        point = np.concatenate([fixed, lower_triangles(factors)])
        deviance = objective(point)
        if np.isfinite(deviance.value):
            return _Point(point, deviance)
    raise failure(NOT_FINITE)


def _scales(objective: Laplace, point: np.ndarray, cholesky: np.ndarray) -> np.ndarray:
    """Return the unit steps as columns. `cholesky` is that of the fixed effects' information under PQL."""
    n_fixed, (effects, _) = objective.n_fixed, objective.lower
    variances = np.square(objective.factor(point)).sum(axis=1)
    scales = np.diag(np.append(np.zeros(n_fixed), _FACTOR_STEP * np.sqrt(1 + variances[effects])))
    scales[:n_fixed, :n_fixed] = np.linalg.inv(cholesky)
    return scales


def _bfgs(objective: Laplace, point: np.ndarray, scales: np.ndarray, inverse_hessian: np.ndarray) -> _Point:
    """Return where BFGS stops, with Armijo's line search. Raises FitError if a variance runs away."""
    effects, _ = objective.lower
    typical_z = np.sqrt(np.mean(np.square(objective.z), axis=1))
    ceiling = RUNAWAY_SD / np.maximum(typical_z[effects], _LEAST_SIZE)
    current = objective(point)
    for _ in range(_MOST_STEPS):
        gradient = scales.T @ current.gradient
        step = -inverse_hessian @ gradient
        gain = -gradient @ step
        if gain < _FINAL_GAIN:
            break
        step *= min(1.0, _LONGEST_STEP / np.abs(step).max())
        tolerated = _ROUNDING * abs(current.value) if gain < _UNSEEN_GAIN else 0.0
        for _ in range(_MOST_HALVINGS):
            trial_point = point + scales @ step
            trial = objective(trial_point)
            if trial.value <= current.value + _ARMIJO * (gradient @ step) + tolerated:
                break
            step /= 2
        else:
            break
        change = scales.T @ (trial.gradient - current.gradient)
        curvature = change @ step
        if curvature > _LEAST_UPDATE * (step @ step):
            projection = np.eye(len(step)) - np.outer(step, change) / curvature
            inverse_hessian = projection @ inverse_hessian @ projection.T + np.outer(step, step) / curvature
        point, current = trial_point, trial
        if (np.abs(point[objective.n_fixed :]) > ceiling).any():
            raise failure(RUNAWAY_VARIANCE)
    return _Point(point, current)


def _confirmed_minimum(objective: Laplace, start: _Point, scales: np.ndarray) -> tuple[_Point, np.ndarray]:
    """Search until the Hessian shows a minimum. Return the point and that Hessian, in the search's coordinates."""
    point, n_fixed = start.parameters, objective.n_fixed
    hessian = 2 * np.eye(len(point))  # as PQL has it for the fixed effects
    hessian[n_fixed:] = hessian_times(objective, point, start.deviance.gradient, scales.T[n_fixed:]) @ scales
    hessian[:, n_fixed:] = hessian[n_fixed:].T.copy()
    for _ in range(_MOST_SEARCHES):
        point, deviance = _bfgs(objective, point, scales, _positive_inverse(hessian))
        hessian = hessian_times(objective, point, deviance.gradient, scales.T) @ scales
        hessian = (hessian + hessian.T) / 2
        curvatures, vectors = np.linalg.eigh(hessian)
        gradient = scales.T @ deviance.gradient
        if curvatures[0] < _SADDLE:
            point = point + scales @ vectors[:, 0]
        elif gradient @ _positive_inverse(hessian) @ gradient < _CONFIRMED_GAIN:
            return _Point(point, deviance), hessian
    raise failure(NOT_CONVERGED)


def _fixed_cholesky(hessian: np.ndarray, n_fixed: int) -> np.ndarray:
    """Return the Cholesky factor of the fixed effects' information, with the variances profiled out."""
    fixed, random = slice(n_fixed), slice(n_fixed, None)
    inverse = np.linalg.pinv(hessian[random, random], _FLAT_FOR_COEFFICIENTS, hermitian=True)
    information = (hessian[fixed, fixed] - hessian[fixed, random] @ inverse @ hessian[random, fixed]) / 2
    try:
        return np.linalg.cholesky(information).T
    except np.linalg.LinAlgError:
        raise failure(NOT_FINITE) from None


def _variances_at(objective: Laplace, point: np.ndarray) -> np.ndarray:
    """Return the variances LL', with exact zeros for the eigenvalues that the search cannot tell from zero."""
    factor = objective.factor(point)
    variances, matrices = (factor @ factor.T)[objective.lower], []
    for block in objective.blocks:
        eigenvalues, vectors = np.linalg.eigh(matrix_of(block, variances))
        matrices.append(vectors * np.where(eigenvalues > _ZERO_VARIANCE, eigenvalues, 0.0) @ vectors.T)
    return lower_triangles(matrices)


def marginal_likelihood(start: Solution, n_points: int) -> Solution:
    """Return the maximum likelihood fit, from the one without random effects."""
    model, n_fixed = start.model, len(start.parameters)
    pql = _by_pql(start)
    assert pql.random is not None
    objective = integral(model, len(start.thresholds), n_points)
    if n_strata := len(objective.of_strata):
        objective.of_strata = pql.random.predicted_effects().effects[len(objective.z) :, :n_strata].T.copy()
    first = _starting_point(objective, pql.random.variances, [pql.parameters, start.parameters])
    pql_cholesky = pql.cholesky[:n_fixed, :n_fixed]
    scales = _scales(objective, first.parameters, pql_cholesky)
    (point, deviance), hessian = _confirmed_minimum(objective, first, scales)

    cholesky = _fixed_cholesky(hessian, n_fixed) @ pql_cholesky
    covariance = 2 * scales @ np.linalg.pinv(hessian, _FLAT_FOR_VARIANCES, hermitian=True) @ scales.T
    maximum = Maximum(objective, point, covariance, _variances_at(objective, point), pql.random.bases, pql.random)
    loglik = log_constant(objective.outcome) - deviance.value / 2
    return Solution(model, point[:n_fixed], cholesky, scale=1.0, loglik=loglik, random=maximum)
