"""The search for the variances at which a linear mixed model's deviance is least.

`descend` is Newton's method with exact derivatives, in the coordinates of `chart`, with Armijo's line search. It finds
the nearest minimum. `deepest` then looks for a lower one.
"""

from typing import NamedTuple

import numpy as np

from metasim.numerics.arrays import Cube, Matrix, Vector, copy_of
from metasim.numerics.chart import Chart, NewtonStep, chart_at, newton_step, variances_at
from metasim.numerics.deviance import Derivatives, Point, Problem, differentiate, evaluate, is_nearly_singular
from metasim.numerics.jit import helper, kernel, kernel_or_stage, leaf, stage
from metasim.numerics.status import CONVERGED, NOT_CONVERGED, NOT_FINITE, RUNAWAY_VARIANCE
from metasim.numerics.tree import ROWS, Tree
from metasim.numerics.variances import NO_GROUP, Blocks, has_flat_tier, identity, place

# When to stop. A gain is the fall in the deviance that a step promises.
FINAL_GAIN = 1e-7  # of a full Newton step; the next would gain about its square
_FINAL_DAMPED_GAIN = 1e-10  # of any other step, after which convergence is only linear
MOST_STEPS = 200
RUNAWAY = 1e12  # a ratio of variances beyond which the smaller is lost in rounding

# The line search.
ARMIJO = 1e-4  # the share of its gain that a step must deliver
_ROUNDING = 1e-15  # the deviance's relative error, while the variances are near 1
_UNSEEN_GAIN = 1e-6  # the deviance may be too rough to show a smaller one...
_TOLERATED_RISE = 1e-7  # ...so such a step is taken unless the deviance rises by this
SHORTEST_STEP = 1e-7
STALLED_GAIN = 1e-5  # where no step helps, a smaller gain than this still counts as convergence
_STALLED_RUNAWAY = 1e8  # and otherwise a larger ratio of variances than this takes the blame

# The first step, for variances that are far too small.
_INFORMED = 1e-6  # the share of a trace that the fixed effects must leave, for a ratio to it to mean anything
_WORTHWHILE_GROWTH = 2.0
_LARGEST_GROWTH = 1e3

# The search for a lower minimum.
_FEW_NODES = 10
_UNEQUAL_SIZES = 4  # the ratio of the largest node's rows to the smallest's
_LONE_VARIANCE = 100.0  # at a new start
LOWER_MINIMUM = 1e-6  # the fall that shows a new start to have ended elsewhere
_PROBE_GROWTH = 20.0
_TIE = 1e-7  # between deviances


class Minimum(NamedTuple):
    status: int
    point: Point  # the last one reached, whatever the status
    is_identified: bool  # True if that was asked, and the information at the start was clearly of full rank


@stage
def _is_clearly_identified(problem: Problem, point: Point, derivatives: Derivatives) -> bool:
    """Return False if the data may be unable to tell the variances apart; `models.identification` then decides."""
    if has_flat_tier(problem.blocks, problem.tree.depth) and not problem.restricted:
        derivatives = differentiate(problem, point.elimination, True)
    return not is_nearly_singular(derivatives.information, derivatives.first.traces, problem.columns.shape[1])


@helper
def _raised_variances(
    variances: Vector,
    blocks: Blocks,
    gradient: Vector,
    traces: Vector,
    forms: Cube,
    restricted: bool,
) -> Vector:
    """Return the variances, each raised by the ratio of its quadratic form to that form's expectation (Wood and Fasiolo
    2017, Biometrics 73:1071). Return nothing if none is so far too small that Newton would take several steps."""
    raised, is_worthwhile = copy_of(variances), False
    for b in range(len(blocks)):
        block = blocks[b]
        if block.residual_group != NO_GROUP:
            continue
        for i in range(block.size):
            k = block.first_parameter + place(i, i)
            expectation = traces[k]
            if restricted:
                for a in range(forms.shape[1] - 1):
                    expectation -= forms[k, a, a]
            if expectation > _INFORMED * traces[k] and gradient[k] < 0:
                growth = min(-gradient[k] / expectation, _LARGEST_GROWTH)
                raised[k] += (variances[k] + 1) * growth
                is_worthwhile |= growth > _WORTHWHILE_GROWTH
    return raised if is_worthwhile else raised[:0]


@leaf
def _largest_ratio(eigenvalues: Matrix, blocks: Blocks) -> float:
    """Return the largest ratio of a variance to the residual one. Between residual variances, either way counts."""
    largest = 0.0
    for b in range(len(blocks)):
        largest = max(largest, eigenvalues[b, 0])
        if blocks[b].residual_group != NO_GROUP:
            largest = max(largest, 1 / eigenvalues[b, 0])
    return largest


@kernel_or_stage
def rounding_noise(deviance: float, largest_ratio: float, n_rows: int) -> float:
    """Return the deviance's error."""
    return _ROUNDING * (1 + largest_ratio) * (abs(deviance) + n_rows)


@kernel_or_stage
def tolerated_rise(gain: float, noise: float) -> float:
    """Return the rise in the deviance that does not count against a step."""
    return _TOLERATED_RISE + noise if gain < _UNSEEN_GAIN + noise else 0.0


@stage
def _armijo(problem: Problem, deviance: float, chart: Chart, step: NewtonStep, noise: float) -> tuple[float, Point]:
    """Armijo's rule: halve the step until the deviance falls by a share of what was promised. Return the step's length,
    which is below `SHORTEST_STEP` if none would do, and the last point tried."""
    tolerated, length = tolerated_rise(step.gain, noise), 1.0
    while True:
        trial = evaluate(problem, variances_at(chart, problem.blocks, step.change, length))
        if trial.deviance <= deviance - ARMIJO * length * step.gain + tolerated:
            break
        length /= 2
        if length < SHORTEST_STEP:
            break
    return length, trial


@kernel
def status_when_stalled(gain: float, noise: float, largest_ratio: float) -> int:
    """Return the status of a search in which no step lowers the deviance."""
    if gain < STALLED_GAIN + noise:
        return CONVERGED
    return RUNAWAY_VARIANCE if largest_ratio > _STALLED_RUNAWAY else NOT_CONVERGED


@kernel
def is_last_step(step: NewtonStep, length: float, lowest: Vector, final_gain: float) -> bool:
    """Return whether the search may end after this step. `lowest` is the chart's."""
    for k in range(len(lowest)):
        if step.change[k] == lowest[k] < 0:  # it has just met the boundary, from where another way may lead down
            return False
    is_full = step.is_convex and length == 1
    return step.gain < (final_gain if is_full else _FINAL_DAMPED_GAIN)


@helper
def descend(problem: Problem, start: Vector, final_gain: float, screen: bool) -> Minimum:
    """Return the minimum nearest to the variances `start`. The last step is a full one that gains under `final_gain`.

    `screen` asks for `is_identified`, which the first step's derivatives give at next to no cost.
    """
    blocks, restricted = problem.blocks, problem.restricted
    point = evaluate(problem, start)
    status, is_identified = NOT_CONVERGED, False
    for iteration in range(MOST_STEPS):
        if point.deviance == np.inf:
            status = NOT_FINITE
            break
        derivatives = differentiate(problem, point.elimination, restricted)
        if iteration == 0:
            if screen:
                is_identified = _is_clearly_identified(problem, point, derivatives)
            first = derivatives.first
            raised = _raised_variances(start, blocks, derivatives.gradient, first.traces, first.forms, restricted)
            if len(raised):
                trial = evaluate(problem, raised)
                if trial.deviance < point.deviance:
                    point = trial
                    continue

        chart = chart_at(point.variances, blocks, derivatives.gradient, derivatives.hessian)
        step = newton_step(chart)
        if not np.isfinite(step.gain):
            status = NOT_FINITE
            break
        largest_ratio = _largest_ratio(chart.eigenvalues, blocks)
        if largest_ratio > RUNAWAY:
            status = RUNAWAY_VARIANCE
            break

        noise = rounding_noise(point.deviance, largest_ratio, problem.columns.shape[1])
        length, trial = _armijo(problem, point.deviance, chart, step, noise)
        if length < SHORTEST_STEP:
            status = status_when_stalled(step.gain, noise, largest_ratio)
            break
        point = trial
        if is_last_step(step, length, chart.lowest, final_gain):
            status = CONVERGED
            break
    return Minimum(status, point, is_identified)


@kernel
def nearest(problem: Problem, start: Vector) -> Minimum:
    """`descend` for Python."""
    return descend(problem, start, FINAL_GAIN, False)


@leaf
def _has_few_unequal_nodes(tree: Tree) -> bool:
    """Return whether some tier has few nodes, of very different sizes."""
    for t in range(tree.depth):
        n_nodes, bounds = tree.tiers[t].n_nodes, tree.bounds[ROWS, t]
        if n_nodes <= _FEW_NODES:
            fewest, most = bounds[n_nodes], 0
            for h in range(n_nodes):
                n_rows = bounds[h + 1] - bounds[h]
                fewest, most = min(fewest, n_rows), max(most, n_rows)
            if most > _UNEQUAL_SIZES * fewest:
                return True
    return False


@stage
def _from_each_variance_alone(problem: Problem, unit: np.ndarray, best: Point) -> Point:
    """Descend from each start at which one random effect has a large variance and the others none. Return the lowest
    minimum, or `best`. `unit` is the identity's variances."""
    n_residual = 0
    while problem.blocks[n_residual].residual_group != NO_GROUP:  # these come first, with one parameter each
        n_residual += 1
    for k in range(n_residual, len(unit)):
        if unit[k] == 0:  # a covariance
            continue
        start = copy_of(unit)
        for other in range(n_residual, len(unit)):
            start[other] = _LONE_VARIANCE if other == k else 0.0
        rival = descend(problem, start, FINAL_GAIN, False)
        if rival.status == CONVERGED and rival.point.deviance < best.deviance - LOWER_MINIMUM:
            best = rival.point
    return best


@kernel_or_stage
def probe(problem: Problem, variances: Vector, deviance: float) -> np.ndarray:
    """Set each block in turn to zero, and make it much larger. Return the best of these variances if it beats
    `deviance`, or else nothing.

    Zero wins a tie, so that a variance which the data say nothing about ends there.
    """
    best, to_beat = variances[:0], deviance - _TIE
    for b in range(len(problem.blocks)):
        block = problem.blocks[b]
        if block.residual_group != NO_GROUP:
            continue
        trace = 0.0
        for i in range(block.size):
            trace += variances[block.first_parameter + place(i, i)]
        for growth in (0.0, _PROBE_GROWTH):
            if growth == 0 and trace == 0:
                continue
            trial = copy_of(variances)
            for i in range(block.size):
                for j in range(i + 1):
                    k = block.first_parameter + place(i, j)
                    trial[k] = growth * (variances[k] + 1 if i == j else variances[k])  # growth * (G + I)
            trial_deviance = evaluate(problem, trial).deviance
            if growth == 0:
                trial_deviance -= 2 * _TIE
            if trial_deviance < to_beat:
                best, to_beat = trial, trial_deviance
    return best


@kernel_or_stage
def deepest(problem: Problem) -> Minimum:
    """Return the lowest minimum that can be found, as the deviance may have several.

    Every fit probes for a lower one. With few groups of very unequal size that is not enough, and the search also
    starts anew from each variance alone.
    """
    unit = identity(problem.blocks)
    status, best, is_identified = descend(problem, unit, FINAL_GAIN, True)
    if status == CONVERGED:
        if len(unit) > 1 and _has_few_unequal_nodes(problem.tree):
            best = _from_each_variance_alone(problem, unit, best)
        for _ in range(2 * len(problem.blocks)):  # enough for each block to vanish and to grow
            start = probe(problem, best.variances, best.deviance)
            if not len(start):
                break
            rival = descend(problem, start, FINAL_GAIN, False)
            if rival.status != CONVERGED:
                break
            best = rival.point
    return Minimum(status, best, is_identified)
