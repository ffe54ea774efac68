"""Penalised and marginal quasi-likelihood: the linear mixed model, fitted again and again to working responses.

Breslow and Clayton (1993), JASA 88:9; Wolfinger and O'Connell (1993), J Stat Comput Simul 48:233.
"""

from typing import NamedTuple

import numpy as np

from metasim.numerics.arrays import IntegerMatrix, Integers, Vector, empty
from metasim.numerics.dense import distance
from metasim.numerics.deviance import Problem, with_rows
from metasim.numerics.elimination import Elimination, add_random_part, fixed_effects, random_effects
from metasim.numerics.families import Outcome, linear_predictor, working_rows
from metasim.numerics.jit import kernel, leaf, stage
from metasim.numerics.linear_mixed import Minimum, descend
from metasim.numerics.serial_correlation import Series, correlation_step, decorrelated
from metasim.numerics.status import CONVERGED, NOT_CONVERGED, RUNAWAY_VARIANCE
from metasim.numerics.tree import cross_products
from metasim.numerics.variances import has_flat_tier, identity

RUNAWAY_SD = 30.0  # of a random effect on the link scale, where every group is as good as certain
_RUNAWAY_MOVE = 3 * RUNAWAY_SD  # of the predictor, from its start
_TOLERANCE = 1e-6  # on a round's move of the predictor
_TOLERANCE_BEFORE = 1e-4  # on the round before, whose move set how closely this round fitted the variances
_ROUGHEST_GAIN = 1.0  # at which a round's search for the variances may stop
_LONGEST_MOVE = 4.0  # of the predictor in one round
_UNDAMPED_ROUNDS = 11  # after these, a move that grows shows a swing about the fixed point
_LEAST_DAMPING = 0.25


class Linearisation(NamedTuple):
    problem: Problem  # the last working model
    minimum: Minimum  # its fit, with the status of the whole search
    predictor: Vector  # [row]: at which it was made
    rho: float  # of AR(1) residuals, or 0


@kernel
def all_or_none(outcome: Outcome, bounds: Integers) -> bool:
    """Return whether each group has only events or none, and they average two trials or more."""
    n_groups, total = len(bounds) - 1, 0.0
    for h in range(n_groups):
        events = trials = 0.0
        for i in range(bounds[h], bounds[h + 1]):
            events += outcome.y[i]
            trials += outcome.trials[i]
            total += outcome.trials[i] * (outcome.frequencies[i] if len(outcome.frequencies) else 1.0)
        if 0 < events < trials:
            return False
    return total >= 2 * n_groups


@stage
def _fitted(
    model: Problem, elimination: Elimination, row_bounds: IntegerMatrix, marginal: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the predictor and the thresholds that a working model's fit gives."""
    tree = model.tree
    x, parameters = model.columns[tree.n_random :], fixed_effects(elimination.cholesky)
    predictor = linear_predictor(x, parameters)
    if not marginal or has_flat_tier(model.blocks, tree.depth):
        lowest = tree.depth - 1 if marginal else 0  # a flat tier's effects are fixed, so even MQL has them
        effects = random_effects(elimination, parameters, tree)
        add_random_part(predictor, 1.0, model.columns, effects, tree.tiers, lowest, row_bounds)
    return predictor, parameters[len(x) :].copy()


@leaf
def _shorten_move(target: Vector, origin: Vector, length: float) -> None:
    for i in range(len(target)):
        target[i] = origin[i] + length * (target[i] - origin[i])


@kernel
def linearise(
    outcome: Outcome,
    model: Problem,
    series: Series | None,
    row_bounds: IntegerMatrix,
    start: Vector,
    thresholds: Vector,
    marginal: bool,
    most_rounds: int,
) -> Linearisation:
    """Return the working model at which the predictor stops moving, from the predictor `start`.

    `model` has the unweighted Z and X for its columns, and the tree of the working rows. `row_bounds` [tier, node]
    splits the outcome's rows, of which an ordinal model has fewer. The variances take about one Newton step in each
    round, and so settle together with the predictor.
    """
    predictor, variances, z = start, identity(model.blocks), 0.0  # z is atanh(rho)
    n_rounds, damping, last_move, is_identified = 0, 1.0, np.inf, False
    while True:
        rows = working_rows(outcome, model.columns, predictor, thresholds)
        status, z_change = CONVERGED, 0.0
        if series is None:
            problem = with_rows(model, rows, cross_products(rows, model.tree, empty((0, 0))))
        else:
            correlated = with_rows(model, rows, model.products)
            status, z_change = correlation_step(correlated, series, z, variances)
            z += z_change
            problem = decorrelated(correlated, series, np.tanh(z)).problem
        minimum = descend(problem, variances, min(last_move, _ROUGHEST_GAIN), n_rounds == 0)
        variances = minimum.point.variances
        is_identified |= minimum.is_identified  # the first round's answer, as weights do not change it
        if status == CONVERGED:
            status = minimum.status
        if status != CONVERGED:
            break

        new_predictor, new_thresholds = _fitted(model, minimum.point.elimination, row_bounds, marginal)
        move = max(distance(new_predictor, predictor), distance(new_thresholds, thresholds), abs(z_change))
        if move < _TOLERANCE and last_move < _TOLERANCE_BEFORE:
            break
        length = min(damping, _LONGEST_MOVE / move)
        _shorten_move(new_predictor, predictor, length)
        _shorten_move(new_thresholds, thresholds, length)
        n_rounds += 1
        if n_rounds == most_rounds:
            status = NOT_CONVERGED
            break
        if distance(new_predictor, start) > _RUNAWAY_MOVE:
            status = RUNAWAY_VARIANCE
            break
        if n_rounds > _UNDAMPED_ROUNDS and move > last_move:
            damping = max(damping / 2, _LEAST_DAMPING)
        predictor, thresholds, last_move = new_predictor, new_thresholds, move
    return Linearisation(problem, Minimum(status, minimum.point, is_identified), predictor, np.tanh(z))
