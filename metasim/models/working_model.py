"""A linear mixed model at its optimum, and the small-sample inference that its derivatives give.

A contrast c of the coefficients is passed whitened, as R^-T c for their information's Cholesky factor R.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from metasim.models.identification import flat_directions, information_without_rounding
from metasim.models.model import PredictedEffects
from metasim.numerics.chart import Chart, chart_at
from metasim.numerics.derivatives import second_order
from metasim.numerics.deviance import KNOWN_SCALE, Derivatives, Problem, differentiate, evaluate
from metasim.numerics.elimination import fixed_effects, random_effects
from metasim.numerics.linear_mixed import Minimum
from metasim.numerics.tree import Tree

_SINGULAR = 1e-10  # an eigenvalue of an information's correlation matrix, as a share of the largest
_NO_CURVATURE = 1e-9  # of the deviance, in a coordinate of the chart
_LEAST_RESIDUAL_DF = 1e-4  # of a residual group whose expected information is sound
_LIFT = 10.0  # the factor by which the variance of any other is raised, as often as it takes
_NO_DIRECTIONS = np.empty((0, 0))


def _inverse_information(information: np.ndarray) -> np.ndarray:
    """Return a generalised inverse, in which parameters that the data say nothing about get no variance."""
    diagonal = np.abs(np.diag(information))
    units = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    scaling = np.outer(units, units)
    return np.linalg.pinv(information * scaling, _SINGULAR, hermitian=True) * scaling


def variances_covariance(chart: Chart) -> np.ndarray:
    """Return the variances' covariance, from the deviance's curvature at its minimum."""
    is_free = np.diag(chart.hessian) > _NO_CURVATURE  # the boundary holds the others
    jacobian = chart.jacobian[is_free]
    return 2 * jacobian.T @ _inverse_information(chart.hessian[np.ix_(is_free, is_free)]) @ jacobian


@dataclass
class WorkingModel:
    """The data's linear mixed model, or the last one of a pseudo-likelihood fit."""

    problem: Problem
    minimum: Minimum
    bases: np.ndarray
    row_tree: Tree  # of the design's rows; an ordinal model has more working rows than those

    def __post_init__(self) -> None:
        self.variances = self.minimum.point.variances
        self.cholesky = self.minimum.point.elimination.cholesky

    @property
    def _estimates_scale(self) -> bool:
        return self.problem.df != KNOWN_SCALE

    @property
    def scale(self) -> float:
        """The residual variance."""
        return float(self.cholesky[-1, -1] ** 2 / self.problem.df) if self._estimates_scale else 1.0

    @cached_property
    def _derivatives(self) -> Derivatives:
        return differentiate(self.problem, self.minimum.point.elimination, self.problem.restricted)

    @property
    def _coefficient_forms(self) -> np.ndarray:
        """The derivatives of the whitened coefficients' covariance matrix: [variance, coefficient, coefficient]."""
        return self._derivatives.first.forms[:, :-1, :-1]

    @cached_property
    def _observed_covariance(self) -> np.ndarray:
        derivatives = self._derivatives
        chart = chart_at(self.variances, self.problem.blocks, derivatives.gradient, derivatives.hessian)
        of_variances = variances_covariance(chart)
        n_variances = len(self.variances)
        with_scale = np.eye(n_variances + 1, n_variances)
        if self._estimates_scale:  # the log residual variance was profiled out, so it moves with the variances
            with_scale[-1] = -derivatives.first.forms[:, -1, -1]
        covariance = with_scale @ of_variances @ with_scale.T
        if self._estimates_scale:
            covariance[-1, -1] += 2 / self.problem.df  # its variance given them
        return covariance

    @cached_property
    def _expected_covariance(self) -> np.ndarray:
        n_ratios, of_one_df = self.problem.residual_groups.max(initial=0), np.zeros(len(self.variances) + 1)
        of_one_df[:n_ratios] = self.variances[:n_ratios] ** -2
        information = information_without_rounding(self._derivatives, self.problem.columns.shape[1], of_one_df)
        if not self._estimates_scale:
            information[-1, -1] = 0.0  # so that it gets no variance
        return 2 * _inverse_information(information)

    def variance_of(self, gradient: np.ndarray) -> float:
        """It is by the observed information."""
        return float(gradient @ self._observed_covariance @ gradient)

    def flat_directions(self) -> np.ndarray:
        return _NO_DIRECTIONS if self.minimum.is_identified else flat_directions(self.problem)

    def predicted_effects(self) -> PredictedEffects:
        effects = random_effects(self.minimum.point.elimination, fixed_effects(self.cholesky), self.problem.tree)
        return PredictedEffects(effects, self.row_tree)

    def _df(self, whitened: np.ndarray, covariance: np.ndarray) -> float:
        """Return 2 / var(log of the contrast's variance), by the delta method."""
        in_variances = self._coefficient_forms @ whitened @ whitened / (whitened @ whitened)
        gradient = np.append(in_variances, 1.0)
        variance = gradient @ covariance @ gradient
        return float(2 / variance) if variance > 0 else np.inf

    def satterthwaite_df(self, whitened: np.ndarray) -> float:
        """Return the df of Giesbrecht and Burns (1985), Biometrics 41:477."""
        return self._df(whitened, self._observed_covariance)

    def kenward_roger_df(self, whitened: np.ndarray) -> float:
        """Return the df of Kenward and Roger. For one contrast they are Satterthwaite's by expected information."""
        if lifted := self._lifted:
            return lifted.kenward_roger_df(whitened @ self._whitening_from(lifted))
        return self._expected_df(whitened)

    def kenward_roger_covariance(self) -> np.ndarray:
        """Return the whitened coefficients' covariance at a scale of 1, as Kenward and Roger (1997), Biometrics 53:983,
        adjust it in their equation 2: I + 2 sum of W_kl (Q_kl - S_k S_l), where W is the variances' covariance."""
        if lifted := self._lifted:
            change, unadjusted = self._whitening_from(lifted), np.eye(len(self.cholesky) - 1)
            return unadjusted + change @ (lifted.kenward_roger_covariance() - unadjusted) @ change.T
        return self._adjusted_covariance()

    def _residual_dfs(self) -> np.ndarray:
        """Return each residual group's share of the degrees of freedom."""
        information, n_ratios = self._derivatives.information, int(self.problem.residual_groups.max())
        shares = self.variances * information[-1, :-1]
        return np.append(information[-1, -1] - shares.sum(), shares[:n_ratios])

    @cached_property
    def _lifted(self) -> "WorkingModel | None":
        """The model with each residual variance of nearly 0 raised by a step, or None if there is no such variance.
        The expected information is smooth as a residual variance goes to 0, but is lost in rounding there."""
        if not len(self.problem.residual_groups):
            return None
        dfs = self._residual_dfs()
        ratios = np.append(1.0, self.variances[: len(dfs) - 1])
        is_near_zero = (dfs < _LEAST_RESIDUAL_DF) & (_LIFT * ratios < ratios.max())
        if not is_near_zero.any():
            return None
        lifts = np.where(is_near_zero, _LIFT, 1.0)
        variances = self.variances / lifts[0]
        variances[: len(lifts) - 1] *= lifts[1:]
        return replace(self, minimum=self.minimum._replace(point=evaluate(self.problem, variances)))

    def _whitening_from(self, other: "WorkingModel") -> np.ndarray:
        """Return the matrix that turns the other model's whitened coefficients into this one's."""
        ratio = np.linalg.solve(other.cholesky[:-1, :-1].T, self.cholesky[:-1, :-1].T).T
        return ratio * np.sqrt(other.scale / self.scale)

    def _expected_df(self, whitened: np.ndarray) -> float:
        return self._df(whitened, self._expected_covariance)

    def _adjusted_covariance(self) -> np.ndarray:
        problem, forms = self.problem, self._coefficient_forms
        weights = np.ascontiguousarray(self._expected_covariance[:-1, :-1])
        second = second_order(self._derivatives.first, problem.tree, problem.residual_groups, weights)
        sum_of_q = second.weighted_sum[:-1, :-1]
        sum_of_products = np.sum(forms @ np.tensordot(weights, forms, 1), axis=0)
        return np.eye(len(sum_of_q)) + sum_of_q + sum_of_q.T - 2 * sum_of_products
