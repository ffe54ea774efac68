"""Cox's model with normal random effects, fitted as coxme does (Ripatti and Palmgren 2000, Biometrics 56:1016).

The random effects are b = L u, with u standard normal and G = LL'. For a given L, the coefficients and u maximise the
partial likelihood less u'u / 2. With H the information in b there, Laplace's method gives

    deviance = -2 loglik + u'u + log det(I + L'HL),

which Newton's method minimises in L. Let s be the score in b, and P = (H^-1 + G)^-1. The slope in an entry G_j of G is

    tr(P G_j) - s'G_j s,  plus the change in the determinant as H follows the mode.

That last part is found by a difference. The Hessian leaves it out, and so is that of a linear mixed model.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from metasim import limits
from metasim.errors import FitError, InputError
from metasim.expressions.scope import codes_of, owners
from metasim.models.cox import CoxFit
from metasim.models.model import Model, PredictedEffects, Solution
from metasim.models.partial_likelihood import Mode, Penalty, mode_of, newton_step
from metasim.models.triangles import lower_triangles, matrix_of
from metasim.numerics.conditioning import standardise
from metasim.numerics.partial_likelihood import Columns, linear_predictor
from metasim.numerics.status import NOT_CONVERGED, RUNAWAY_VARIANCE, failure

# Variances are standardised: at 1, a typical group's own estimate has as much signal as noise.
_LEAST_STARTING_VARIANCE = 0.1  # zero is a stationary point for any data
_NEAR_ZERO = 0.03  # an SD from which to look for a second minimum
_ZERO_VARIANCE = 1e-4
_RUNAWAY_SD = 30.0  # of a typical row's predictor
_LARGEST_STARTING_SD = 1.5  # likewise

_FINAL_GAIN = 1e-5  # the fall in the deviance that a step promises
_ROUGHNESS = 1e-6  # of the deviance, as the mode is not exact
_ROUNDING = 1e-10  # of the deviance, for each event
_LEAST_CURVATURE = 1e-6  # that a step may assume
_SADDLE = -1e-3  # a curvature
_MOST_STEPS = 200
_MOST_HALVINGS = 20

_PREDICTOR_DIFFERENCE = 1e-6
_FACTOR_DIFFERENCE = 1e-2
_FLAT = 1e-9  # an eigenvalue of the variances' information, as a share of the largest or of 1


class _Effects(NamedTuple):
    """The model's coefficients are the random effects of every group, block by block, and then the fixed ones."""

    x: Columns  # for the rows of the risk sets
    columns: np.ndarray  # [random effect]: its column in the design
    nodes: np.ndarray  # [random effect]: its node in that column's tier
    kinds: np.ndarray  # [random effect]: which of the formula's effects it is
    groups: np.ndarray  # [random effect]: a code that those of one block and group share


def _effects_of(model: Model, fit: CoxFit) -> _Effects:
    design, order = model.design, fit.likelihood.sets.order
    nesting, tree = design.layout.nesting, model.tree(model.rank)
    places: list[np.ndarray] = []
    values, columns, nodes, kinds, groups = [], [], [], [], []
    n_effects = 0
    for block in nesting.blocks:
        size, copies = block.position.size, block.position.copies
        copy = np.zeros(len(order), np.int64) if block.copy_codes is None else block.copy_codes[design.rows[order]]
        present, codes = codes_of(owners(tree.row_bounds(block.position.tier))[order] * float(copies) + copy)
        node_of_group, copy_of_group = np.divmod(present.astype(np.int64), copies)
        first_column = nesting.columns_of(block, 0)[0]
        columns.append((first_column + size * copy_of_group[:, None] + np.arange(size)).ravel())
        nodes.append(node_of_group.repeat(size))
        kinds.append(np.tile(len(places) + np.arange(size), len(present)))
        groups.append(n_effects + np.arange(len(present)).repeat(size))
        for effect in range(size):
            places.append(n_effects + size * codes + effect)
            values.append(model.columns[first_column + size * copy + effect, order])
        n_effects += size * len(present)
    if n_effects > limits.FRAILTIES:
        raise InputError(f"the model has {n_effects:,} random effects, and a survival model takes {limits.FRAILTIES:,}")
    x = Columns(n_effects, np.array(places, np.uint32), np.array(values), fit.basis)
    return _Effects(x, *map(np.concatenate, (columns, nodes, kinds, groups)))


class _Deviance:
    """A function of the lower triangles of the blocks' factors. Those are entries of one small matrix, `lower`."""

    def __init__(self, model: Model, fit: CoxFit) -> None:
        self.fit, self.effects = fit, _effects_of(model, fit)
        self.blocks = [block.position for block in model.design.layout.nesting.blocks]
        kinds, groups = self.effects.kinds, self.effects.groups
        self.n_effects = len(kinds)
        self.roughness = _ROUGHNESS + _ROUNDING * fit.likelihood.total_events
        block_of_kind = np.repeat(np.arange(len(self.blocks)), [block.size for block in self.blocks])
        self.n_kinds = len(block_of_kind)
        self.lower = np.nonzero(np.tril(block_of_kind[:, None] == block_of_kind))
        self.is_variance = self.lower[0] == self.lower[1]
        self.pairs = np.nonzero(groups[:, None] == groups)  # the entries of the whole G that are not 0
        self.pair_kinds = kinds[self.pairs[0]], kinds[self.pairs[1]]
        self.parameter_of_pair = self.symmetric(np.arange(len(self.is_variance)))[self.pair_kinds].astype(np.int64)
        self.membership = np.equal.outer(np.arange(len(self.is_variance)), self.parameter_of_pair).astype(float)

    def factor(self, point: np.ndarray) -> np.ndarray:
        factor = np.zeros((self.n_kinds, self.n_kinds))
        factor[self.lower] = point
        return factor

    def symmetric(self, entries: np.ndarray) -> np.ndarray:
        matrix = self.factor(entries)
        matrix[self.lower[::-1]] = entries
        return matrix

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        """Return the derivatives [entry of G, entry of L]."""
        factor, (i, j) = self.factor(point), self.lower
        return (i[:, None] == i) * factor[j[:, None], j] + (j[:, None] == i) * factor[i[:, None], j]

    def at(self, point: np.ndarray, nearby: "_Point | None" = None) -> "_Point":
        """The search for the mode starts where the likelihood's quadratic form at `nearby` would have it."""
        transform = np.eye(self.n_effects + len(self.fit.basis))
        transform[self.pairs] = self.factor(point)[self.pair_kinds]
        penalty = Penalty(transform, self.n_effects)
        start = np.append(np.zeros(self.n_effects), self.fit.mode.parameters)
        if nearby:
            at_mode = nearby.mode.derivatives
            at_zero = at_mode._replace(score=at_mode.score + at_mode.information @ nearby.coefficients)
            start, _ = newton_step(at_zero, np.zeros(len(start)), penalty)
        mode = mode_of(self.fit.likelihood, self.effects.x, self.fit.offset, start, penalty)
        if mode.runaway is not None:
            raise failure(RUNAWAY_VARIANCE)
        return _Point(self, point, transform, mode)


@dataclass(frozen=True)
class _Point:
    function: _Deviance
    parameters: np.ndarray  # the entries of L
    transform: np.ndarray  # from u and the fixed effects to the coefficients
    mode: Mode

    @cached_property
    def deviance(self) -> float:
        return 2 * (np.log(self.mode.cholesky.diagonal()[: self.function.n_effects]).sum() - self.mode.objective)

    @cached_property
    def coefficients(self) -> np.ndarray:
        return self.transform @ self.mode.parameters

    @cached_property
    def _whitening(self) -> np.ndarray:
        """W, with W'W the coefficients' posterior covariance. Its first rows give that for known fixed effects."""
        return lapack.dtrtrs(self.mode.cholesky, self.transform.T, trans=1)[0]

    @cached_property
    def _explained(self) -> np.ndarray:
        """WH, in the columns of the random effects."""
        return self._whitening @ self.mode.derivatives.information[:, : self.function.n_effects]

    @cached_property
    def precision(self) -> np.ndarray:
        """P."""
        q = self.function.n_effects
        return self.mode.derivatives.information[:q, :q] - self._explained[:q].T @ self._explained[:q]

    @cached_property
    def profiled_precision(self) -> np.ndarray:
        """P, less what the fixed effects take."""
        of_fixed = self._explained[self.function.n_effects :]
        return self.precision - of_fixed.T @ of_fixed

    @cached_property
    def _pulls(self) -> np.ndarray:
        """G_j s, as [entry of G, random effect]."""
        function, (rows, columns) = self.function, self.function.pairs
        pulls = np.zeros((len(self.parameters), function.n_effects))
        pulls[function.parameter_of_pair, rows] = self.mode.derivatives.score[columns]
        return pulls

    def information(self, precision: np.ndarray) -> np.ndarray:
        """Return tr(P G_j P G_k), which is the deviance's expected Hessian in G."""
        membership, (rows, columns) = self.function.membership, self.function.pairs
        crossed = precision[rows[:, None], columns]
        return membership @ (crossed * crossed.T) @ membership.T

    @cached_property
    def slopes_at_fixed_information(self) -> np.ndarray:
        """tr(P G_j) - s'G_j s."""
        function = self.function
        traces = function.membership @ self.precision[function.pairs]
        return traces - self._pulls @ self.mode.derivatives.score[: function.n_effects]

    @cached_property
    def slopes_through_information(self) -> np.ndarray:
        """What the slopes in G gain as the mode moves, and H with it."""
        function, mode, q = self.function, self.mode, self.function.n_effects
        moves = -self._pulls @ self._explained.T @ self._whitening
        moves[:, :q] += self._pulls
        covariance = self._whitening[:q, :q].T @ self._whitening[:q, :q]
        sparse = function.effects.x._replace(dense=function.effects.x.dense[:0])
        slopes = np.zeros(len(moves))
        for at, move in enumerate(moves):
            change = linear_predictor(function.effects.x, move)
            if (largest := np.abs(change).max()) > 0:
                length = _PREDICTOR_DIFFERENCE / largest
                moved = function.fit.likelihood.derivatives(sparse, mode.predictor + length * change)
                slopes[at] = np.vdot(covariance, moved.information - mode.derivatives.information[:q, :q]) / length
        return slopes

    @cached_property
    def _slopes(self) -> np.ndarray:
        return self.slopes_at_fixed_information + self.slopes_through_information

    @cached_property
    def jacobian(self) -> np.ndarray:
        return self.function.jacobian(self.parameters)

    @cached_property
    def gradient(self) -> np.ndarray:
        """In L."""
        return self._slopes @ self.jacobian

    def hessian(self) -> np.ndarray:
        """Return the Hessian in L, but for the curvature that H's changes add."""
        function, (i, j) = self.function, self.function.lower
        in_variances = 2 * self._pulls @ self.profiled_precision @ self._pulls.T - self.information(self.precision)
        doubled_slopes = function.symmetric(self._slopes * (1 + function.is_variance))
        return self.jacobian.T @ in_variances @ self.jacobian + doubled_slopes[i[:, None], i] * (j[:, None] == j)


def _start(zero: _Point, ceiling: np.ndarray) -> np.ndarray:
    """Return independent effects, with the variances that a step of Fisher's scoring from 0 gives each."""
    information = np.maximum(zero.information(zero.profiled_precision).diagonal(), _LEAST_CURVATURE)
    variances = np.maximum(-zero.slopes_at_fixed_information / information, _LEAST_STARTING_VARIANCE)
    return np.minimum(np.sqrt(variances), ceiling * _LARGEST_STARTING_SD / _RUNAWAY_SD) * zero.function.is_variance


def _lower_along(current: _Point, step: np.ndarray) -> _Point | None:
    """Return the first point at which the deviance is no higher, as the step is halved; None if there is none."""
    for _ in range(_MOST_HALVINGS):
        try:
            trial = current.function.at(current.parameters + step, current)
            if trial.deviance < current.deviance + current.function.roughness:
                return trial
        except FitError:
            pass  # the step went so far that the risks are out of range
        step = step / 2
    return None


def _minimum(current: _Point, ceiling: np.ndarray) -> _Point:
    """Return a local minimum. Negative curvatures are taken as positive, and a saddle is left along its worst one."""
    unexplained = np.zeros((len(ceiling), len(ceiling)))  # the Hessian's missing part, as the steps so far show it
    for _ in range(_MOST_STEPS):
        hessian = current.hessian()
        curvatures, vectors = np.linalg.eigh(hessian + unexplained)
        step = -vectors @ (current.gradient @ vectors / np.maximum(np.abs(curvatures), _LEAST_CURVATURE))
        if -current.gradient @ step < _FINAL_GAIN:
            curvatures, vectors = np.linalg.eigh(hessian)
            if curvatures[0] > _SADDLE:
                return current
            following = _lower_along(current, vectors[:, 0])
            if following is None or following.deviance > current.deviance - current.function.roughness:
                return current
        else:
            longest = max(1.0, np.abs(current.parameters).max())
            following = _lower_along(current, step * min(1.0, longest / np.abs(step).max()))
            if following is None:
                break
        if (np.abs(following.parameters) > ceiling).any():
            raise failure(RUNAWAY_VARIANCE)
        unexplained = _updated(unexplained, current, following)
        current = following
    raise failure(NOT_CONVERGED)


def _updated(unexplained: np.ndarray, before: _Point, after: _Point) -> np.ndarray:
    """Return Powell's symmetric update of the curvature that H's changes add (Dennis and Schnabel 1983, chapter 9)."""
    step = after.parameters - before.parameters
    change = (after.slopes_through_information - before.slopes_through_information) @ after.jacobian
    error, direction = change - unexplained @ step, step / (step @ step)
    one_sided = np.outer(error - (error @ step) * direction / 2, direction)
    return unexplained + one_sided + one_sided.T


@dataclass
class Frailty:
    """The random part of the fit."""

    model: Model
    bases: np.ndarray
    zero: _Point  # without random effects
    best: _Point
    variances: np.ndarray

    def variance_of(self, gradient: np.ndarray) -> float:
        """It is from differences of the deviance's gradient, and the delta method."""
        best, steps = self.best, _FACTOR_DIFFERENCE * np.eye(len(self.variances))

        def gradient_after(step: np.ndarray) -> np.ndarray:
            return best.function.at(best.parameters + step, best).gradient

        hessian = np.array([gradient_after(step) - gradient_after(-step) for step in steps]) / (2 * _FACTOR_DIFFERENCE)
        of_factor = 2 * np.linalg.pinv((hessian + hessian.T) / 2, _LEAST_CURVATURE, hermitian=True)
        in_factor = gradient[:-1] @ best.jacobian
        return float(in_factor @ of_factor @ in_factor)

    def flat_directions(self) -> np.ndarray:
        eigenvalues, vectors = np.linalg.eigh(self.zero.information(self.zero.profiled_precision))
        flat = vectors.T[eigenvalues < _FLAT * max(eigenvalues[-1], 1.0)]
        return np.column_stack([flat, np.zeros(len(flat))])

    def predicted_effects(self) -> PredictedEffects:
        """A group that is in no risk set has the prediction 0."""
        effects, tree = self.best.function.effects, self.model.tree(self.model.rank)
        predicted = np.zeros((tree.n_random, tree.tiers["n_nodes"].max()))
        predicted[effects.columns, effects.nodes] = self.best.coefficients[: len(effects.nodes)]
        return PredictedEffects(predicted, tree)


def _variances_at(point: _Point) -> np.ndarray:
    """Return the entries of G, with exact zeros for the eigenvalues that the search cannot tell from zero."""
    function, matrices = point.function, []
    factor = function.factor(point.parameters)
    for block in function.blocks:
        eigenvalues, vectors = np.linalg.eigh(matrix_of(block, (factor @ factor.T)[function.lower]))
        matrices.append(vectors * np.where(eigenvalues > _ZERO_VARIANCE, eigenvalues, 0.0) @ vectors.T)
    return lower_triangles(matrices)


def frailty(start: Solution) -> Solution:
    """Return the fit, from the one without random effects. The coefficients' covariance takes G as known."""
    model, fit = start.model, start.cox
    assert fit is not None
    nesting, events_per_row = model.design.layout.nesting, fit.likelihood.total_events / model.n_rows
    bases = standardise(model.columns, model.tree(model.rank).tiers, nesting.table, events_per_row)
    function = _Deviance(model, fit)
    typical = np.sqrt(np.square(function.effects.x.values).mean(axis=1))
    with np.errstate(divide="ignore"):
        ceiling = _RUNAWAY_SD / typical[function.lower[0]]
    zero = function.at(np.zeros(len(ceiling)))
    best = _minimum(function.at(_start(zero, ceiling), zero), ceiling)
    if zero.deviance < best.deviance - function.roughness:
        best = _minimum(function.at(_NEAR_ZERO * function.is_variance, zero), ceiling)
    fixed = slice(function.n_effects, None)
    random = Frailty(model, bases, zero, best, _variances_at(best))
    cholesky = best.mode.cholesky[fixed, fixed].copy("C")
    return Solution(model, best.mode.parameters[fixed], cholesky, 1.0, -best.deviance / 2, random=random, cox=fit)
