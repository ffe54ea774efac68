"""Multivariate meta-analysis of many data sets in one call (Chen, Hong and Riley 2015, Stat Med 34:361).

`y` and `v` are [outcome, study], with NaN for an absent outcome. `x` is [column, study], and `bounds` says where each
data set starts. Every outcome has a coefficient for each column.
"""

from typing import NamedTuple

import numpy as np

from metasim.numerics.arrays import Cube, Integers, Matrix, Vector, empty, full, zeros
from metasim.numerics.dense import factorise, solve_transposed, solve_upper
from metasim.numerics.jit import helper, kernel, stage
from metasim.numerics.meta_regression import (
    BETA,
    Tabulated,
    V,
    X,
    Y,
    has_valid_variances,
    likeliest_tau2,
    tabulate,
    weighted_fit,
)
from metasim.numerics.multivariate_derivatives import differentiate
from metasim.numerics.multivariate_likelihood import Studies, Work, deviance, fill_between, work_for
from metasim.numerics.multivariate_search import LEAST_RIDGE, best_maximum
from metasim.numerics.status import BAD_VARIANCE, CONVERGED, NOT_CONVERGED, NOT_FINITE, TOO_FEW
from metasim.numerics.variances import place

# These are in an outcome's unit, which is its typical total SD.
_LEAST_STARTING_SD = 0.3  # an SD of zero is a stationary point for any data
_NO_VARIANCE = 1e-8  # the search only approaches zero


class JointFits(NamedTuple):
    """Each field has a last axis over the data sets."""

    status: Integers
    beta: Matrix  # the first outcome's coefficients, then the second's
    covariance: Cube
    between: Cube  # the between-study covariance matrix. Riley's model has its correlations off the diagonal
    loglik: Vector


class _Alone(NamedTuple):
    """The univariate fit of one outcome."""

    status: int
    data: Tabulated
    tau2: float
    total_weight: float


class _Scaling(NamedTuple):
    """How the outcomes of a data set were made ready for the search."""

    units: np.ndarray  # [outcome]
    starting_sds: np.ndarray  # [outcome], in those units
    mapping: np.ndarray  # [reported coefficient, coefficient of the search]
    constant: float  # of the deviance


@helper
def _fit_alone(y: Vector, v: Vector, x: Matrix, low: int, high: int, restricted: bool, work: Matrix) -> _Alone:
    """Return one outcome's fit, and leave `work` as `weighted_fit` does."""
    data = tabulate(y, v, x, low, high)
    table, status, tau2, total_weight = data.table, CONVERGED, np.nan, np.nan
    if not has_valid_variances(table):
        status = BAD_VARIANCE
    elif not 0 < len(table) - X < table.shape[1]:
        status = TOO_FEW
    else:
        tau2 = likeliest_tau2(table, restricted, work)
        total_weight = weighted_fit(table, tau2, work).trace_w
    return _Alone(status, data, tau2, total_weight)


@helper
def _empty_fits(n_outcomes: int, n_columns: int, n_sets: int) -> JointFits:
    size = n_outcomes * n_columns
    return JointFits(
        status=zeros(n_sets, np.int64),
        beta=full((size, n_sets), np.nan),
        covariance=zeros((size, size, n_sets)),
        between=full((n_outcomes, n_outcomes, n_sets), np.nan),
        loglik=full(n_sets, np.nan),
    )


@stage
def _influences(table: np.ndarray, tau2: float, beta: Matrix) -> tuple[np.ndarray, bool]:
    """Return each study's influence on beta and tau2, as [study, parameter], and whether that could be computed."""
    p, n_studies = len(table) - X, table.shape[1]
    scores, information = empty((n_studies, p + 1)), zeros((p + 1, p + 1))
    for i in range(n_studies):
        weight, residual = 1 / (table[V, i] + tau2), table[Y, i]
        for a in range(p):
            residual -= beta[a] * table[X + a, i]
        for a in range(p):
            scores[i, a] = table[X + a, i] * weight * residual
        scores[i, p] = (weight * residual * weight * residual - weight) / 2
        for a in range(p + 1):
            for b in range(a + 1):
                information[b, a] += scores[i, a] * scores[i, b]
    is_finite = factorise(information, p + 1)
    for i in range(n_studies):
        solve_transposed(information, scores[i], p + 1)
        solve_upper(information, scores[i], p + 1)
    return scores, is_finite


@kernel
def pseudo_likelihood(y: Matrix, v: Matrix, x: Matrix, bounds: Integers, restricted: bool) -> JointFits:
    """Return the fits in which each outcome is fitted alone, and only the covariance is joint.

    With w = 1 / (v + tau2) and u = w r, a study's score for an outcome is U = (x u, (u^2 - w) / 2). Its influence is
    (sum UU')^-1 U, and the covariance is the sum of the outer products of the influences on the coefficients.
    """
    n_outcomes, n_columns = len(y), len(x)
    size = n_outcomes * n_columns
    fits, work = _empty_fits(n_outcomes, n_columns, len(bounds) - 1), empty((n_columns + 2, n_columns))
    status, beta, covariance = fits.status, fits.beta, fits.covariance
    for s in range(len(bounds) - 1):
        low, high = bounds[s], bounds[s + 1]
        on_coefficients = zeros((high - low, size))
        for j in range(n_outcomes):
            alone = _fit_alone(y[j], v[j], x, low, high, restricted, work)
            status[s] = alone.status
            if status[s] != CONVERGED:
                break
            table, basis, least_squares = alone.data
            p, first = len(table) - X, j * n_columns
            fits.between[j, j, s] = alone.tau2
            influences, is_finite = _influences(table, alone.tau2, work[BETA])
            if not is_finite:
                status[s] = NOT_FINITE
                break
            at = 0  # among the studies that have this outcome
            for i in range(low, high):
                if not np.isnan(y[j, i] + v[j, i]):
                    for c in range(n_columns):
                        for a in range(p):
                            on_coefficients[i - low, first + c] += basis[a, c] * influences[at, a]
                    at += 1
            for c in range(n_columns):
                beta[first + c, s] = 0.0
                for a in range(p):
                    beta[first + c, s] += basis[a, c] * (work[BETA, a] + least_squares[a])
        for i in range(high - low):
            for a in range(size):
                for b in range(size):
                    covariance[a, b, s] += on_coefficients[i, a] * on_coefficients[i, b]
    return fits


@stage
def _fill_within_covariances(within: np.ndarray, correlations: Matrix, low: int) -> None:
    """Fill in the covariances of `within` [study, outcome, outcome], from its variances."""
    for i in range(len(within)):
        for a in range(within.shape[1]):
            for b in range(a):
                if within[i, a, a] > 0 and within[i, b, b] > 0:
                    correlation = correlations[place(a, b) - a, low + i]
                    within[i, a, b] = within[i, b, a] = correlation * np.sqrt(within[i, a, a] * within[i, b, b])


@stage
def _scaled_studies(
    outcomes: tuple[int, ...],
    y: np.ndarray,
    v: np.ndarray,
    x: Matrix,
    low: int,
    high: int,
    riley: bool,
    restricted: bool,
    least_squares: np.ndarray,
) -> tuple[int, Studies, _Scaling]:
    """Return a status, and the data set in which each outcome is less its least-squares fit and in its unit. Fill
    `least_squares` [reported coefficient] with that fit."""
    n_outcomes, n_columns, n_studies = len(outcomes), len(x), high - low
    n_reported = n_outcomes * n_columns
    scaled_y, within = zeros((n_studies, n_outcomes)), zeros((n_studies, n_outcomes, n_outcomes))
    scaled_x, outcome_of = zeros((n_studies, n_reported)), empty(n_reported, np.int64)
    units, starting_sds, mapping = empty(n_outcomes), empty(n_outcomes), zeros((n_reported, n_reported))
    work = empty((n_columns + 2, n_columns))
    status, size, constant = CONVERGED, 0, 0.0
    for j in range(n_outcomes):
        alone = _fit_alone(y[j], v[j], x, low, high, restricted, work)
        status = alone.status
        if status != CONVERGED:
            break
        table, basis, coefficients = alone.data
        p, n_present = len(table) - X, table.shape[1]
        units[j] = unit = np.sqrt(n_present / alone.total_weight)
        starting_sds[j] = max(np.sqrt(alone.tau2) / unit, _LEAST_STARTING_SD)
        constant += (n_present - p if restricted else n_present) * np.log(2 * np.pi * unit**2)
        at = 0  # among the studies that have this outcome
        for i in range(n_studies):
            if not np.isnan(y[j, low + i] + v[j, low + i]):
                scaled_y[i, j], within[i, j, j] = table[Y, at] / unit, table[V, at] / unit**2
                for a in range(p):
                    scaled_x[i, size + a] = table[X + a, at]
                at += 1
        for c in range(n_columns):
            least_squares[j * n_columns + c] = 0.0
            for a in range(p):
                least_squares[j * n_columns + c] += basis[a, c] * coefficients[a]
                outcome_of[size + a], mapping[j * n_columns + c, size + a] = j, basis[a, c] * unit
        size += p
    studies = Studies(outcomes, scaled_y, within, scaled_x, outcome_of[:size], riley, restricted)
    return status, studies, _Scaling(units, starting_sds, mapping, constant)


@stage
def _allow_for_variances(work: Work) -> bool:
    """Make the covariance C the beta block of the inverse observed information, as Riley has it. Return False if that
    has no inverse.

    The block is C + J (Hessian / 2)^-1 J', where J is beta's derivative in the variance parameters.
    """
    covariance, hessian = work.covariance, work.hessian
    size, n = len(covariance), len(hessian)
    for k in range(n):
        hessian[k, k] += LEAST_RIDGE
    has_inverse = factorise(hessian, n)
    whitened = zeros((size, n))  # J R^-1, but for its sign
    for a in range(size):
        for k in range(n):
            for b in range(size):
                whitened[a, k] += covariance[a, b] * work.residual_forms[k, b]
        solve_transposed(hessian, whitened[a], n)
    for a in range(size):
        for b in range(size):
            for k in range(n):
                covariance[a, b] += 2 * whitened[a, k] * whitened[b, k]
    return has_inverse


@stage
def _report(fits: JointFits, s: int, studies: Studies, scaling: _Scaling, point: np.ndarray, work: Work) -> None:
    """Put the fit of data set s into `fits`, in the outcomes' given units. Its beta holds the least-squares fit."""
    units, mapping = scaling.units, scaling.mapping
    beta, covariance, between = fits.beta, fits.covariance, empty((len(units), len(units)))
    fill_between(studies, point, between)
    for a in range(len(units)):
        for b in range(len(units)):
            if studies.riley and a != b:
                fits.between[a, b, s] = between[a, b]
            elif min(between[a, a], between[b, b]) < _NO_VARIANCE:
                fits.between[a, b, s] = 0.0
            else:
                fits.between[a, b, s] = between[a, b] * units[a] * units[b]
    for c in range(len(mapping)):
        for a in range(len(work.beta)):
            beta[c, s] += mapping[c, a] * work.beta[a]
            for d in range(len(mapping)):
                for b in range(len(work.beta)):
                    covariance[c, d, s] += mapping[c, a] * work.covariance[a, b] * mapping[d, b]


@kernel
def full_likelihood(
    outcomes: tuple[int, ...],
    y: Matrix,
    v: Matrix,
    correlations: Matrix,
    x: Matrix,
    bounds: Integers,
    riley: bool,
    restricted: bool,
) -> JointFits:
    """Return the ML or REML fits of `multivariate_likelihood`. `outcomes` has an item for each.

    `correlations` [pair, study] are those within the studies, below the diagonal and row by row; Riley's has none.
    """
    fits = _empty_fits(len(outcomes), len(x), len(bounds) - 1)
    for s in range(len(bounds) - 1):
        low, high = bounds[s], bounds[s + 1]
        status, studies, scaling = _scaled_studies(outcomes, y, v, x, low, high, riley, restricted, fits.beta[:, s])
        fits.status[s] = status
        if status != CONVERGED:
            continue
        if not riley:
            _fill_within_covariances(studies.within, correlations, low)
        work = work_for(studies)
        point = best_maximum(studies, scaling.starting_sds, work)
        if not len(point):
            fits.status[s] = NOT_CONVERGED
            continue
        fits.loglik[s] = -(deviance(studies, point, work) + scaling.constant) / 2
        differentiate(studies, point, work)
        if riley and not _allow_for_variances(work):
            work.covariance[0, 0] = np.nan
        if np.isnan(work.covariance[0, 0]):
            fits.status[s] = NOT_FINITE
        _report(fits, s, studies, scaling, point, work)
    return fits
