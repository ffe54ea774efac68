"""The deviance of a generalised mixed model by Laplace's method, and its gradient.

A point is the fixed effects, then the thresholds, then the lower triangles of the blocks' Cholesky factors L.
The coefficients of a flat tier are not part of it: they are profiled out. A name such as `in_factor` is a
derivative in that quantity.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from metasim.models.model import Model
from metasim.numerics.elimination import Elimination
from metasim.numerics.families import Outcome, RowTerms
from metasim.numerics.laplace import penalised, row_leverages, smooth, variance_gradient
from metasim.numerics.strata import add_stratified_part
from metasim.numerics.tree import build_tree
from metasim.numerics.variances import Block

# The search for the mode.
_MODE_TOLERANCE = 1e-8  # on a step in Zb
_FAR_FROM_LAST_MODE = 1.0  # a first step in Zb after which it is safer to start from zero
_ROUNDING = 1e-9  # the penalised deviance's relative error
_MOST_MODE_STEPS = 100
_MOST_HALVINGS = 40

# The search for the strata's own coefficients.
_STRATUM_TOLERANCE = 1e-9
_SHORTEST_SECANT = 1e-8  # over a shorter step, the change in the derivative is mostly rounding
_SECANT_RANGE = 5  # the factor by which one step may change a curvature
_LONGEST_STRATUM_STEP = 2
_MOST_STRATUM_STEPS = 50


class Deviance(NamedTuple):
    value: float  # infinite where it cannot be computed
    gradient: np.ndarray  # in the point


class Integral(NamedTuple):
    deviance: float
    gradient: np.ndarray
    in_rows: np.ndarray  # the deviance's derivative in each row's predictor


class Mode(NamedTuple):
    """The conditional mode b of the random effects."""

    factor: np.ndarray  # L, for all the random columns
    thresholds: np.ndarray
    deviance: float  # penalised, and without the log-determinant
    predictor: np.ndarray
    dual: np.ndarray  # a, where b = GZ'a
    terms: RowTerms
    effects: np.ndarray
    elimination: Elimination


class InCuts(NamedTuple):
    """Derivatives of an ordinal model's `RowTerms`, each as [the cut above or the cut below, row]."""

    loglik: np.ndarray
    score: np.ndarray
    weight: np.ndarray


def in_cuts(outcome: Outcome, predictor: np.ndarray, thresholds: np.ndarray) -> InCuts:
    """Return the derivatives of each row's terms in the two cuts around its category."""
    cuts, y = np.concatenate([[-np.inf, 0.0], thresholds, [np.inf]]), outcome.y.astype(np.int64)
    above, below = cuts[y + 1], cuts[y]
    cumulative = special.expit(np.array([above, below]) - (predictor + outcome.offset))
    density, of_width = cumulative * (1 - cumulative), 1 / np.expm1(above - below)
    in_loglik = np.array([1 - cumulative[0] + of_width, -cumulative[1] - of_width])
    derivatives = InCuts(in_loglik, density, density * (1 - 2 * cumulative))
    if len(outcome.frequencies):
        return InCuts(*(derivative * outcome.frequencies for derivative in derivatives))
    return derivatives


class _FactorEntry(NamedTuple):
    parameter: int
    row: int
    column: int
    copy: int


def _factor_entries(blocks: list[Block], first_columns: list[int]) -> list[_FactorEntry]:
    """Return where each parameter is in the L of all the random columns, for every copy of its block."""
    entries = []
    for block in blocks:
        triangle = [(i, j) for i in range(block.size) for j in range(i + 1)]
        for copy in range(block.copies):
            corner = first_columns[block.tier] + block.column + copy * block.size
            for parameter, (i, j) in enumerate(triangle, block.first_parameter):
                entries.append(_FactorEntry(parameter, corner + i, corner + j, copy))
    return entries


def _updated(curvatures: np.ndarray, steps: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Return each stratum's Hessian after the BFGS update, from its step and the change in its gradient."""
    expected = np.einsum("sab,sb->sa", curvatures, steps)
    expected_along, along = (expected * steps).sum(axis=1), (changes * steps).sum(axis=1)
    is_usable = np.abs(steps).max(axis=1) > _SHORTEST_SECANT
    is_usable &= (along * _SECANT_RANGE > expected_along) & (along < _SECANT_RANGE * expected_along)
    gained = np.einsum("sa,sb,s->sab", changes, changes, np.where(is_usable, 1 / along, 0.0))
    lost = np.einsum("sa,sb,s->sab", expected, expected, np.where(is_usable, 1 / expected_along, 0.0))
    return curvatures + gained - lost


class Laplace:
    """Calling it with a point returns the deviance there."""

    def __init__(self, model: Model, n_thresholds: int) -> None:
        assert model.outcome is not None
        layout, nesting = model.design.layout, model.design.layout.nesting
        self.outcome, self.x, self.z = model.outcome, model.x, model.columns[: layout.n_effects]
        self.n_fixed = len(self.x) + n_thresholds
        self.tree = build_tree(model.design.heads, nesting.widths[:-1] if layout.strata.width else nesting.widths, 1)
        self.blocks = [block.position for block in nesting.blocks]
        self._table, self._strata, self._stratified = nesting.table, model.strata, model.stratified
        self.of_strata = np.zeros((len(self._strata[1:]), layout.strata.width))  # [stratum, stratified column]
        self._last_random_part: np.ndarray | None = None  # Zb at the last mode
        entries = _factor_entries(self.blocks, self.tree.tiers["first"].tolist())
        parameters, rows, columns, copies = np.array(entries).T
        self._in_point, self._in_factor = self.n_fixed + parameters, (rows, columns)
        self.lower = rows[copies == 0], columns[copies == 0]  # where each parameter first is in L

    def factor(self, point: np.ndarray) -> np.ndarray:
        """Return L for all the random columns."""
        factor = np.zeros((len(self.z), len(self.z)))
        factor[self._in_factor] = point[self._in_point]
        return factor

    def _thresholds(self, point: np.ndarray) -> np.ndarray:
        return point[len(self.x) : self.n_fixed]

    def mode(self, point: np.ndarray) -> Mode | None:
        """Return the mode, by Newton's method with step halving from the last one; None if it does not settle."""
        fixed_part, thresholds, factor = point[: len(self.x)] @ self.x, self._thresholds(point), self.factor(point)
        if len(self.of_strata):
            add_stratified_part(fixed_part, self._stratified, self._strata, self.of_strata)
        dual = np.zeros(len(fixed_part))
        random_part = dual if self._last_random_part is None else self._last_random_part
        self._last_random_part = None
        is_guess = bool(random_part.any())  # the last mode is only a place to linearise at: its penalty is not known
        deviance, terms = penalised(self.outcome, fixed_part, thresholds, random_part, dual)
        for _ in range(_MOST_MODE_STEPS):
            response = terms.weight * random_part + terms.score
            new_part, effects, elimination = smooth(self.z, terms.weight, response, factor, self.tree)
            step = np.abs(new_part - random_part).max()
            if step < _MODE_TOLERANCE and not is_guess:
                self._last_random_part = random_part
                return Mode(factor, thresholds, deviance, fixed_part + random_part, dual, terms, effects, elimination)
            if is_guess and not step < _FAR_FROM_LAST_MODE:
                return self.mode(point)
            new_dual = response - terms.weight * new_part
            for _ in range(_MOST_HALVINGS):
                new_deviance, terms = penalised(self.outcome, fixed_part, thresholds, new_part, new_dual)
                if is_guess or new_deviance <= deviance + _ROUNDING * (1 + abs(deviance)):
                    break
                new_part, new_dual = (new_part + random_part) / 2, (new_dual + dual) / 2
            else:
                return None
            deviance, random_part, dual, is_guess = new_deviance, new_part, new_dual, False
        return None

    def __call__(self, point: np.ndarray) -> Deviance:
        thresholds = self._thresholds(point)
        are_ordered = not len(thresholds) or (np.diff(thresholds, prepend=0) > 0).all()
        mode = self.mode(point) if are_ordered else None
        if mode is None:
            return Deviance(np.inf, point)
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            integral = self._profiled(point, mode) if len(self.of_strata) else self._integrate(mode)
        return Deviance(np.inf, point) if integral is None else Deviance(integral.deviance, integral.gradient)

    def _by_stratum(self, in_rows: np.ndarray) -> np.ndarray:
        """Return the derivatives in each stratum's coefficients, from those in the rows' predictors."""
        return np.add.reduceat(self._stratified * in_rows, self._strata[:-1], axis=1).T

    def _rough_curvatures(self, mode: Mode) -> np.ndarray:
        """Return each stratum's Hessian without the log-determinant, with 1 for a column that is zero there."""
        weight, width = mode.terms.weight, len(self._stratified)
        curvatures = np.empty((len(self.of_strata), width, width))
        for at, column in enumerate(self._stratified):
            absorbed = smooth(self.z, weight, weight * column, mode.factor, self.tree).fitted  # by the random effects
            curvatures[:, at] = 2 * self._by_stratum(weight * (column - absorbed))
            curvatures[curvatures[:, at, at] == 0, at, at] = 1.0
        return curvatures

    def _profiled(self, point: np.ndarray, mode: Mode) -> Integral | None:
        """Move the strata's coefficients to their best, and return the integral there; None if they do not settle.

        The strata are independent given the point, so each takes its own quasi-Newton steps, all at once.
        """
        initial, curvatures = self.of_strata, self._rough_curvatures(mode)
        integral = self._integrate(mode)
        gradient = self._by_stratum(integral.in_rows)
        for _ in range(_MOST_STRATUM_STEPS):
            try:
                steps = -np.linalg.solve(curvatures, gradient[:, :, None])[:, :, 0]
            except np.linalg.LinAlgError:
                break
            longest = np.abs(steps).max(axis=1, keepdims=True)
            if longest.max() < _STRATUM_TOLERANCE:
                return integral
            steps *= np.minimum(_LONGEST_STRATUM_STEP / longest, 1.0)
            self.of_strata = self.of_strata + steps
            if not np.isfinite(steps).all() or (moved := self.mode(point)) is None:
                break
            integral, last_gradient = self._integrate(moved), gradient
            gradient = self._by_stratum(integral.in_rows)
            curvatures = _updated(curvatures, steps, gradient - last_gradient)
        self.of_strata = initial
        return None

    def _by_threshold(self, in_rows_cuts: np.ndarray) -> np.ndarray:
        """Return the derivative in each threshold, from those in each row's cut above and cut below."""
        y, n_categories = self.outcome.y.astype(np.int64), self.n_fixed - len(self.x) + 2
        in_above, in_below = (np.bincount(y, derivatives, n_categories) for derivatives in in_rows_cuts)
        return in_above[1:-1] + in_below[2:]

    def _integrate(self, mode: Mode) -> Integral:
        """The penalised deviance is stationary at the mode. The log-determinant is not: it depends on the weights, and
        so on the predictor, which the mode moves too."""
        terms, factor = mode.terms, mode.factor
        leverages = row_leverages(self.z, mode.elimination, self.tree)
        at_fixed_mode = leverages * terms.weight_derivative  # the log-determinant's derivative in each row's predictor
        adjoint = smooth(self.z, terms.weight, at_fixed_mode, factor, self.tree).fitted
        through_mode = at_fixed_mode - terms.weight * adjoint  # the same, once the mode has followed
        in_rows = through_mode - 2 * terms.score

        in_thresholds = np.empty(0)
        if len(mode.thresholds):
            of = in_cuts(self.outcome, mode.predictor, mode.thresholds)
            in_thresholds = self._by_threshold(-2 * of.loglik + leverages * of.weight + adjoint * of.score)
        in_variances = np.zeros(factor.shape)
        in_variances[self.lower] = variance_gradient(
            self.z, terms.score, through_mode, mode.elimination, self.tree, self._table
        )
        in_factor = ((in_variances + in_variances.T) @ factor)[self.lower]
        gradient = np.concatenate([self.x @ in_rows, in_thresholds, in_factor])
        return Integral(mode.deviance + mode.elimination.log_determinant, gradient, in_rows)
