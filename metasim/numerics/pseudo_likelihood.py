"""Penalised and marginal quasi-likelihood: the linear mixed model, fitted again and again to working responses.

Breslow and Clayton (1993), JASA 88:9; Wolfinger and O'Connell (1993), J Stat Comput Simul 48:233.
"""

import numpy as np

from metasim.numerics.dense import distance
from metasim.numerics.elimination import Elimination, add_random_part, fixed_effects, random_effects
from metasim.numerics.families import Outcome, linear_predictor, working_rows
from metasim.numerics.jit import kernel
from metasim.numerics.linear_mixed import Problem, descend, with_rows
from metasim.numerics.serial_correlation import Series, correlation_step, decorrelated
from metasim.numerics.status import CONVERGED, NOT_CONVERGED, RUNAWAY_VARIANCE
from metasim.numerics.tree import FIRST, cross_products
from metasim.numerics.variances import has_flat_tier, identity

RUNAWAY_SD = 30.0  # of a random effect on the link scale, where every group is as good as certain
_TOLERANCE = 1e-6  # on the linear predictor
_LONGEST_MOVE = 4.0


@kernel
def all_or_none(outcome: Outcome, cuts: np.ndarray, groups: int) -> bool:
    """Whether each group has only events or none, and they average two trials or more."""
    total = 0.0
    for h in range(groups):
        events = trials = 0.0
        for i in range(cuts[h], cuts[h + 1]):
            events, trials = events + outcome.y[i], trials + outcome.trials[i]
            total += outcome.trials[i] * (outcome.copies[i] if len(outcome.copies) else 1.0)
        if 0 < events < trials:
            return False
    return total >= 2 * groups


@kernel
def linearise(
    outcome: Outcome,
    model: Problem,
    series: Series | None,
    row_cuts: np.ndarray,
    start: np.ndarray,
    thresholds: np.ndarray,
    marginal: bool,
    rounds: int,
) -> tuple[int, Problem, np.ndarray, Elimination, np.ndarray, float]:
    """A status, the last working model with its variances and its elimination, the predictor it was made at, and rho.

    `model` has the unweighted predictors for its columns. The variances take about one Newton step in each round, and
    so settle together with the predictor.
    """
    tiers, cuts, fixed = model.tiers, model.cuts, model.columns[model.tiers[-1, FIRST] :]
    predictor, values, z, share, previous, number = start, identity(model.blocks), 0.0, 1.0, np.inf, 0
    while True:
        rows, serial, step = working_rows(outcome, model.columns, predictor, thresholds), CONVERGED, 0.0
        if series is None:
            problem = with_rows(model, rows, cross_products(rows, tiers, cuts, np.empty((0, 0))))
        else:
            serial, step = correlation_step(with_rows(model, rows, model.raw), series, z, values)
            z += step
            problem = decorrelated(with_rows(model, rows, model.raw), series, np.tanh(z))[0]
        status, _, values, done = descend(problem, values, min(previous, 1.0))
        status = status if serial == CONVERGED else serial
        if status != CONVERGED:
            break
        parameters = fixed_effects(done.root)
        target, cut_points = linear_predictor(fixed, parameters), parameters[len(fixed) :].copy()
        if not marginal or has_flat_tier(model.blocks, tiers):
            effects = random_effects(done, parameters, tiers, cuts)
            add_random_part(target, 1.0, model.columns, effects, marginal * (len(tiers) - 2), tiers, row_cuts[0])
        moved = max(distance(target, predictor), distance(cut_points, thresholds), abs(step))
        if moved < _TOLERANCE and previous < 1e-4:
            break
        length = min(share, _LONGEST_MOVE / moved)
        for i in range(len(target)):
            target[i] = predictor[i] + length * (target[i] - predictor[i])
        for j in range(len(thresholds)):
            cut_points[j] = thresholds[j] + length * (cut_points[j] - thresholds[j])
        number += 1
        if number == rounds or distance(target, start) > 3 * RUNAWAY_SD:
            status = NOT_CONVERGED if number == rounds else RUNAWAY_VARIANCE
            break
        if number > 11 and moved > previous:  # it swings about its fixed point
            share = max(share / 2, 0.25)
        predictor, thresholds, previous = target, cut_points, moved
    return status, problem, values, done, predictor, np.tanh(z)
