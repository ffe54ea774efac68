"""Likelihood-ratio and score tests of one linear hypothesis, as chi-square statistics on 1 df."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from metasim.errors import FitError
from metasim.formula.design import Design
from metasim.models.cox import CoxFit
from metasim.models.marginal_likelihood import Maximum, hessian_times, integral
from metasim.models.model import NO_GRAM, Solution
from metasim.models.partial_likelihood import dense_columns
from metasim.models.specification import MixedRegression, Regression
from metasim.models.working_model import WorkingModel
from metasim.numerics.deviance import evaluate
from metasim.numerics.status import NOT_FINITE, failure
from metasim.numerics.strata import sweep
from metasim.numerics.tree import cross_products

_PREDICTOR_STEP = 0.1  # by which a unit step in a coefficient moves the typical row
_SEARCH_ERROR = 1e-3  # in a log-likelihood


class Hypothesis(NamedTuple):
    design: Design  # under the hypothesis
    tested: np.ndarray  # [row]: the column whose coefficient the hypothesis fixes


def hypothesis(design: Design, aliased: np.ndarray, weights: np.ndarray, constant: float) -> Hypothesis:
    """Return the hypothesis that weights . coefficients + constant = 0. `aliased` marks the columns that the fit
    dropped."""
    layout = design.layout
    if layout.hides_intercept:
        n_coefficients = len(layout.names) - 1
        if weights[n_coefficients:].any():
            raise FitError("not_estimable", "only Wald's test is available for the cuts")
        weights = np.append(0.0, weights[:n_coefficients])
    columns, pivot = np.array(design.columns, float), int(np.argmax(np.abs(weights)))
    x = columns[layout.n_random : -1]
    x[aliased] = 0  # an aliased column must not come back to stand in for the tested one

    # Solve the hypothesis for the pivot's coefficient, and put that into the model.
    tested = x[pivot].copy()
    x -= np.outer(weights / weights[pivot], tested)
    offset = -constant / weights[pivot] * tested
    if layout.family.is_linear:
        columns[-1] -= offset
        return Hypothesis(design._replace(columns=list(columns)), tested)
    if design.offset is not None:
        offset += design.offset
    return Hypothesis(design._replace(columns=list(columns), offset=offset), tested)


def likelihood_ratio(options: Regression, null: Hypothesis, full: Solution) -> float:
    """Return twice the fall in the log-likelihood from `full`, which is not a restricted fit."""
    reduced = options.solve(null.design, unrestricted=True)
    assert full.loglik is not None and reduced.loglik is not None
    if reduced.loglik > full.loglik + _SEARCH_ERROR:
        raise FitError("not_converged", "the fit is at a local maximum, as the null model's likelihood is higher")
    return max(2 * (full.loglik - reduced.loglik), 0.0)


def score(options: Regression, null: Hypothesis) -> float:
    """Return the squared efficient score over its information, with the variances held at the null fit's."""
    solution = options.solve(null.design)
    if solution.cox is not None:
        return _partial_score(solution.cox, null.tested)
    model = solution.model
    tested = null.tested[np.isin(null.design.rows, model.design.rows)]  # separation may have left rows out
    if model.outcome is None and model.design.weights is not None:
        tested = tested * np.sqrt(model.design.weights)
    coefficients, *_ = np.linalg.lstsq(model.x.T, tested)
    tested = tested - coefficients @ model.x  # so that the wider model is well conditioned too
    if isinstance(solution.random, Maximum):
        assert isinstance(options, MixedRegression)
        return _marginal_score(solution, solution.random, tested, options.n_points)
    return _linear_score(solution, tested)


def _partial_score(null: CoxFit, tested: np.ndarray) -> float:
    """For a lone arm and no ties, this is the log-rank test."""
    x = dense_columns(np.vstack([null.basis, null.likelihood.centred(tested)]))
    _, gradient, information = null.likelihood.derivatives(x, null.mode.predictor)
    return float(gradient @ np.linalg.solve(information, gradient))


def _linear_score(solution: Solution, tested: np.ndarray) -> float:
    """In the linear model at the null fit, the statistic is the sum of squares that the tested column explains last."""
    model, random, n_parameters = solution.model, solution.random, len(solution.parameters)
    rows = model.linearised(np.vstack([model.predictors, tested]), solution.predictor, solution.thresholds)
    at = len(model.predictors)
    rows[at:-1] = np.roll(rows[at:-1], -1, axis=0)  # it goes behind the thresholds
    rows_each, n_stratified = rows.shape[1] // model.n_rows, len(model.stratified)
    if isinstance(random, WorkingModel):
        tree = model.tree(root_width=n_parameters + 2, rows_each=rows_each)
        problem = random.problem._replace(columns=rows, products=cross_products(rows, tree, NO_GRAM), tree=tree)
        cholesky = evaluate(problem, random.variances).elimination.cholesky
    else:
        sweep(rows, rows_each * model.strata, n_stratified)
        cholesky = np.asarray(np.linalg.qr(rows[n_stratified:].T, mode="r"))
    return float(cholesky[n_parameters, -1] ** 2 / solution.scale)


def _marginal_score(solution: Solution, maximum: Maximum, tested: np.ndarray, n_points: int) -> float:
    """The gradient and the Hessian are those of the wider model's deviance, in its fixed effects and thresholds."""
    model, n_thresholds = solution.model, len(solution.thresholds)
    wider = replace(model, columns=np.vstack([model.columns, tested]), rank=model.rank + 1)
    objective, point = integral(wider, n_thresholds, n_points), np.insert(maximum.point, model.rank, 0.0)
    objective.of_strata = maximum.objective.of_strata.copy()
    gradient = objective(point).gradient
    lengths = _PREDICTOR_STEP * np.append(np.mean(np.square(wider.x), axis=1) ** -0.5, np.ones(n_thresholds))
    steps = np.eye(objective.n_fixed, len(point)) * lengths[:, None]
    along_steps, hessian = steps @ gradient, hessian_times(objective, point, gradient, steps) @ steps.T
    statistic = along_steps @ np.linalg.solve(hessian, along_steps) / 2
    if not statistic >= 0:
        raise failure(NOT_FINITE)
    return float(statistic)
