"""Generalised linear models, with their limit under separation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from metasim.errors import FitError
from metasim.expressions.scope import codes_of
from metasim.formula.design import Design
from metasim.formula.strata import orthonormalised
from metasim.models.model import NOTHING, Model, Solution
from metasim.numerics.conditioning import condition
from metasim.numerics.families import BINOMIAL, ORDINAL, POISSON, Outcome, first_guess, row_terms
from metasim.numerics.scoring import ROUGH, ScoringFit, fisher_scoring
from metasim.numerics.status import SEPARATED, failure, require

_TOLERANCE = 1e-6  # on a step of the predictor
_CERTAIN = -1e-4  # the log-likelihood of a row that is as good as perfectly predicted
_STILL_MOVING = 1e-3  # a last step of a row's predictor that shows it to be heading for infinity
_LEAST_WEIGHT = 1e-300  # stands for 0 in a denominator


class _Start(NamedTuple):
    outcome: Outcome
    predictor: np.ndarray
    thresholds: np.ndarray


def _log_binomial_coefficients(outcome: Outcome) -> np.ndarray | float:
    y, n = outcome.y, outcome.trials
    if n.max() == 1:
        return 0.0
    return special.gammaln(n + 1) - special.gammaln(y + 1) - special.gammaln(n - y + 1)


_ROW_CONSTANTS: dict[int, Callable[[Outcome], np.ndarray | float]] = {
    BINOMIAL: _log_binomial_coefficients,
    POISSON: lambda outcome: -special.gammaln(outcome.y + 1),
    ORDINAL: lambda outcome: 0.0,
}


def log_constant(outcome: Outcome) -> float:
    """Return the part of the log-likelihood that has no parameter in it."""
    constants = _ROW_CONSTANTS[outcome.family](outcome)
    if isinstance(constants, float):
        return constants
    return float(constants @ outcome.frequencies if len(outcome.frequencies) else constants.sum())


def _conditioned(design: Design, dropped: np.ndarray | None = None) -> Model:
    """Return the model of a design, without the fixed columns that `dropped` marks."""
    columns, n_random = np.array(design.columns[:-1], float), design.layout.n_random
    if dropped is not None:
        columns[n_random + np.flatnonzero(dropped)] = 0
    return Model.in_basis(design, columns, condition(columns[n_random:], False))


def _start(model: Model) -> _Start:
    """Return the outcome and a first guess at its fit. An ordinal model is also made to report its cuts."""
    design, family = model.design, model.design.layout.family
    assert family.kernel_code is not None
    y = np.array(design.columns[-1], float)
    trials = y if design.trials is None else design.trials
    offset = np.zeros(len(y)) if design.offset is None else design.offset
    frequencies = NOTHING if design.weights is None else design.weights
    outcome = Outcome(family.kernel_code, y, trials, offset, frequencies)
    if not family.has_cuts:
        return _Start(outcome, first_guess(outcome), NOTHING)
    categories, codes = codes_of(y)
    if len(categories) < 2:
        raise failure(SEPARATED)
    counts = np.bincount(codes, design.weights)
    cuts = special.logit(np.cumsum(counts)[:-1] / counts.sum())
    _report_cuts(model, categories)
    return _Start(outcome._replace(y=codes.astype(float)), -cuts[0] - offset, cuts[1:] - cuts[0])


def _report_cuts(model: Model, categories: np.ndarray) -> None:
    """Make the model report cut_j = threshold_j - intercept, the first threshold being 0.

    `categories` are the places, among the cell's, of those that these rows have. A cut has an estimate only if the
    rows have the category on each side of it.
    """
    n_cuts, n_thresholds = len(model.design.layout.cuts), len(categories) - 2
    if not n_cuts:
        model.mapping = np.pad(model.mapping, ((0, 0), (0, n_thresholds)))
        return
    below = categories[:-1]
    fitted = np.flatnonzero((below == np.floor(below)) & (np.diff(categories) == 1))
    reported = below[fitted].astype(np.int64)
    on_thresholds = np.zeros((n_cuts, n_thresholds))
    on_thresholds[reported] = np.eye(n_thresholds + 1, n_thresholds, -1)[fitted]
    intercept, others = model.mapping[0], model.mapping[1:]
    model.mapping = np.block(
        [[others, np.zeros((len(others), n_thresholds))], [np.tile(-intercept, (n_cuts, 1)), on_thresholds]]
    )
    model.shift = np.zeros(len(model.mapping))
    model.present = np.append(model.present[1:], np.isin(np.arange(n_cuts), reported) & model.present[0])
    if model.infinite is not None:
        model.infinite = np.append(model.infinite[1:], np.full(n_cuts, model.infinite[0]))


def _separated_rows(outcome: Outcome, fit: ScoringFit, thresholds: np.ndarray) -> np.ndarray:
    """Return which rows are predicted ever better."""
    is_certain = row_terms(outcome, fit.predictor, thresholds).loglik > _CERTAIN
    return is_certain & (np.abs(fit.predictor - fit.previous_predictor) > _STILL_MOVING)


def _in_varied_strata(design: Design) -> np.ndarray:
    """Return which rows are in strata with a finite intercept: those whose outcomes are not all at one extreme."""
    y, bounds = design.columns[-1], design.study_bounds()
    highest = y.max() if design.layout.family.has_cuts else np.inf if design.trials is None else design.trials
    has_more, has_less = np.logical_or.reduceat([y > 0, y < highest], bounds[:-1], axis=1)
    return (has_more & has_less).repeat(np.diff(bounds))


def _on_rows(model: Model, rows: np.ndarray) -> Model:
    """Return the model of these rows alone, in which a coefficient that they do not determine is infinite."""
    design = model.design.subset(rows)
    rest = _conditioned(orthonormalised(design) if design.layout.strata.width else design, model.aliased)
    rest.infinite = rest.entangled & ~model.aliased
    rest.present &= ~rest.infinite
    rest.aliased, rest.entangled = model.aliased, model.entangled
    return rest


def _pearson_scale(outcome: Outcome, predictor: np.ndarray, df: int) -> float:
    if df < 1:
        raise FitError("not_estimable", "no degrees of freedom are left for the scale")
    terms = row_terms(outcome, predictor, NOTHING)
    return float(np.sum(terms.score**2 / np.maximum(terms.weight, _LEAST_WEIGHT)) / df)


def generalised(design: Design, estimate_scale: bool = False, as_start: bool = False) -> Solution:
    """Return the fit without random effects. `as_start` asks only for a rough answer, and no likelihood.

    Under separation some rows are predicted ever better while the rest settle. The limit is the fit of the rest, and
    the coefficients that those rows do not determine are infinite (Albert and Anderson 1984, Biometrika 71:1).
    """
    model, tolerance = _conditioned(design), ROUGH if as_start else _TOLERANCE
    strata = design.layout.strata
    if strata.has_intercepts and (is_varied := _in_varied_strata(design)).any() and not is_varied.all():
        model = _on_rows(model, is_varied)  # the commonest separation needs no search
    n_coefficients = design.layout.n_estimated(model.aliased)
    for _ in range(n_coefficients + 1):  # each separation makes at least one more of them infinite
        outcome, predictor, thresholds = _start(model)
        model.outcome = outcome
        x = model.predictors[design.layout.n_effects :]
        fit = fisher_scoring(outcome, x, model.strata, strata.width, predictor, thresholds, tolerance)
        if fit.status != SEPARATED:
            break
        is_separated = _separated_rows(outcome, fit, fit.parameters[model.rank :])
        if is_separated.all() or not is_separated.any():
            break
        model = _on_rows(model, ~is_separated)
    require(fit.status)
    scale, loglik = 1.0, None
    if estimate_scale:
        scale = _pearson_scale(outcome, fit.predictor, design.n_observations - n_coefficients)
    elif not as_start:
        loglik = fit.loglik + log_constant(outcome)
    return Solution(model, fit.parameters, fit.cholesky, scale, loglik, fit.predictor)
