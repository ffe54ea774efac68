"""Gaussian models: least squares, and the linear mixed model by REML or ML, with AR(1) residuals if it has them."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from metasim.formula.design import Design
from metasim.models.model import NO_GROUPS, NOTHING, Model, Solution
from metasim.models.residual_variances import ModelInParts, Parts, deepest_by_parts, parts_of
from metasim.models.restarts import after_restarts
from metasim.models.working_model import WorkingModel
from metasim.numerics.codes import occasions
from metasim.numerics.deviance import Problem
from metasim.numerics.elimination import fixed_effects
from metasim.numerics.gaussian import MixedFit, RandomStructure, fit_gaussian
from metasim.numerics.linear_mixed import Minimum, deepest, nearest
from metasim.numerics.serial_correlation import Series, correlation_step, decorrelated
from metasim.numerics.status import NOT_CONVERGED, failure, require

_Z_TOLERANCE = 1e-6  # on a step in atanh(rho)
_MOST_STEPS = 100


class _SerialFit(NamedTuple):
    problem: Problem  # with independent rows
    minimum: Minimum
    deviance: float  # of the correlated rows
    rho: float


def weighted_columns(design: Design) -> np.ndarray:
    """Return a copy of Z, X and y as [column, row], with each row times the square root of its weight."""
    columns = np.array(design.columns, float)
    if design.weights is not None:
        columns *= np.sqrt(design.weights)
    return columns


def random_structure(design: Design, restricted: bool) -> RandomStructure | None:
    """Return the random effects as the kernel takes them, or None if there are none."""
    nesting = design.layout.nesting
    if not nesting.blocks:
        return None
    residual_groups = NO_GROUPS if design.residual_groups is None else design.residual_groups
    return RandomStructure(nesting.widths, nesting.table, residual_groups, restricted)


def series_of(design: Design) -> Series | None:
    """Return the subjects' series of occasions, or None if the residuals are independent."""
    if design.subjects is None or design.times is None:
        return None
    gaps = occasions(design.subjects, design.times, design.heads).gaps
    return Series(gaps, NOTHING if design.weights is None else design.weights)


def _with_serial_correlation(problem: Problem, series: Series, variances: np.ndarray) -> _SerialFit:
    """Alternate a Newton step in z = atanh(rho) with a fit of the variances, from the fit at rho = 0."""
    z = 0.0
    for _ in range(_MOST_STEPS):
        step = correlation_step(problem, series, z, variances)
        require(step.status)
        z += step.change
        independent, log_determinant = decorrelated(problem, series, math.tanh(z))
        minimum = deepest(independent)
        require(minimum.status)
        variances = minimum.point.variances
        if abs(step.change) < _Z_TOLERANCE:
            return _SerialFit(independent, minimum, minimum.point.deviance + log_determinant, math.tanh(z))
    raise failure(NOT_CONVERGED)


def _with_residual_variances(design: Design, start: MixedFit, parts: Parts | None) -> WorkingModel:
    """Return the fit with several residual variances. If there are `parts`, the start had only one."""
    nesting, (problem, minimum, bases) = design.layout.nesting, start
    if parts:
        assert design.residual_groups is not None
        problem = problem._replace(blocks=nesting.table, residual_groups=design.residual_groups)
        bases = np.pad(bases, ((nesting.n_residual_blocks, 0), (0, 0), (0, 0)))
        if by_parts := deepest_by_parts(problem, parts, minimum.point.variances):
            require(by_parts.status)
            return ModelInParts(problem, by_parts, bases, problem.tree, parts)
        minimum = deepest(problem)
    minimum = after_restarts(problem, minimum, partial(nearest, problem))
    require(minimum.status)
    return WorkingModel(problem, minimum, bases, problem.tree)


def _log_likelihood(design: Design, deviance: float, df: float) -> float:
    """Return the log-likelihood, from the deviance as `numerics.deviance` defines it."""
    return -(deviance + df * (1 + math.log(2 * math.pi / df)) - design.log_precisions) / 2


def gaussian(design: Design, restricted: bool = False) -> Solution:
    """Return the fit. `restricted` chooses REML for a mixed model; that of least squares is always ML's likelihood."""
    layout, columns, n = design.layout, weighted_columns(design), design.n_observations
    random, parts = random_structure(design, restricted), parts_of(design)
    if random and parts:  # the start has one residual variance
        random = random._replace(blocks=parts.random_blocks, residual_groups=NO_GROUPS)
    fit = fit_gaussian(columns, design.heads, layout.n_random, n, layout.strata.n_coefficients, random)
    require(fit.status)
    model = Model.in_basis(design, columns, fit.basis)
    if fit.mixed is None:
        loglik = _log_likelihood(design, 2 * n * math.log(fit.cholesky[-1, -1]), n)
        return Solution(model, fit.parameters, fit.cholesky, fit.scale, loglik)

    problem, minimum, bases = fit.mixed
    parameters, deviance, rho = fit.parameters, minimum.point.deviance, None
    if series := series_of(design):
        problem, minimum, deviance, rho = _with_serial_correlation(problem, series, minimum.point.variances)
        parameters = fixed_effects(minimum.point.elimination.cholesky)
    if layout.nesting.n_residual_blocks > 1:  # two groups are mostly the arms, which no random effect can mimic
        working = _with_residual_variances(design, fit.mixed, parts)
        parameters, deviance = fixed_effects(working.cholesky), working.minimum.point.deviance
    else:
        working = WorkingModel(problem, minimum, bases, problem.tree)
    loglik = _log_likelihood(design, deviance + (layout.strata.log_scaling if restricted else 0.0), problem.df)
    return Solution(model, parameters, working.cholesky, working.scale, loglik, random=working, rho=rho)
