"""The linear mixed model's deviance and its minimum (Harville 1977, JASA 72:320).

With V relative to the residual variance, r^2 the generalised residual sum of squares, and v = n - p for REML or n
for ML, the deviance less its constant is

    log|V| + log|X'V^-1 X| (REML only) + v log r^2    (or + r^2, where the residual variance is known to be 1).
"""

from typing import NamedTuple

import numpy as np

from metasim.numerics.dense import dot
from metasim.numerics.derivatives import Slopes, curvatures, slopes
from metasim.numerics.elimination import Elimination, eliminate
from metasim.numerics.jit import helper, kernel, leaf
from metasim.numerics.status import CONVERGED, NOT_CONVERGED, NOT_FINITE, RUNAWAY_VARIANCE
from metasim.numerics.tree import FIRST, NODES, cross_products, tier_of
from metasim.numerics.variances import (
    FLAT,
    GROUP,
    PARAMETER,
    RUNAWAY,
    SIZE,
    chart,
    covariance_factor,
    has_flat_tier,
    identity,
    move,
    newton_step,
    place,
)

ENOUGH = 1e-7  # the step after one with this gain would gain about its square


class Problem(NamedTuple):
    columns: np.ndarray
    raw: np.ndarray  # their cross-products
    tiers: np.ndarray
    cuts: np.ndarray
    blocks: np.ndarray
    groups: np.ndarray  # each row's residual group, or empty. With groups, tier 0 is the rows, and column 0 is 1
    restricted: bool
    freedom: float  # v above; 0 where the residual variance is known


@helper
def with_rows(problem: Problem, columns: np.ndarray, raw: np.ndarray) -> Problem:
    return Problem(
        columns, raw, problem.tiers, problem.cuts, problem.blocks, problem.groups, problem.restricted, problem.freedom
    )


@kernel
def evaluate(problem: Problem, values: np.ndarray) -> tuple[float, Elimination]:
    raw, tiers, blocks = problem.raw, problem.tiers, problem.blocks
    deviance = 0.0
    if len(problem.groups):
        scales = np.ones(len(blocks) + 1)
        for b in range(len(blocks)):
            if blocks[b, GROUP] >= 0:
                scales[blocks[b, GROUP]] = 1 / np.sqrt(values[blocks[b, PARAMETER]])
        weighted = problem.columns.copy()
        for i in range(len(problem.groups)):
            deviance -= 2 * np.log(scales[problem.groups[i]])
            for c in range(len(weighted)):
                weighted[c, i] *= scales[problem.groups[i]]
        raw = cross_products(weighted, tiers, problem.cuts, np.empty((0, 0)))
    done = eliminate(raw, tiers, problem.cuts, covariance_factor(values, blocks, tiers), 1.0)
    deviance += done.log_determinant
    if has_flat_tier(blocks, tiers):  # its pivots belong to log|X'V^-1 X|
        errors = tier_of(done.inverse, tiers, len(tiers) - 2)
        for h in range(errors.shape[2]):
            deviance += 2 * np.log((1.0 if problem.restricted else errors[0, 0, h]) / FLAT)
    last = len(done.root) - 1
    for a in range(last):
        if not done.root[a, a] > 0:
            return np.inf, done
        if problem.restricted:
            deviance += 2 * np.log(done.root[a, a])
    residual = done.root[last, last]
    deviance += 2 * problem.freedom * np.log(residual) if problem.freedom > 0 else residual * residual
    return deviance if np.isfinite(deviance) else np.inf, done


@kernel
def differentiate(problem: Problem, done: Elimination) -> tuple[np.ndarray, np.ndarray, np.ndarray, Slopes]:
    """The deviance's gradient and Hessian, the Hessian's expectation at a known residual variance, and the slopes."""
    in_v = problem.tiers[-1, FIRST] - (has_flat_tier(problem.blocks, problem.tiers) and not problem.restricted)
    first = slopes(done, problem.tiers, problem.cuts, problem.blocks, problem.groups, in_v)
    count, last = len(first.traces), len(done.root) - 1
    gradient, hessian = first.traces.copy(), np.zeros((count, count))
    expected, diagonals, _ = curvatures(first, problem.tiers, problem.cuts, problem.groups, hessian)
    scale = problem.freedom if problem.freedom > 0 else done.root[last, last] * done.root[last, last]
    for k in range(count):
        mine = first.root[k]
        gradient[k] -= scale * mine[last, last]
        for a in range(last if problem.restricted else 0):
            gradient[k] -= mine[a, a]
        for other in range(k + 1):
            theirs = first.root[other]
            for a in range(last if problem.restricted else 0):
                expected[k, other] += dot(mine[a, :last], theirs[a, :last]) - 2 * diagonals[k, other, a]
            quadratic = diagonals[k, other, last] - dot(mine[last, :last], theirs[last, :last])
            profiling = problem.freedom * mine[last, last] * theirs[last, last]
            hessian[k, other] = hessian[other, k] = 2 * scale * quadratic - profiling - expected[k, other]
            expected[other, k] = expected[k, other]
    return gradient, hessian, expected, first


@helper
def _leap(values: np.ndarray, blocks: np.ndarray, gradient: np.ndarray, first: Slopes, restricted: bool) -> np.ndarray:
    """Variances far too small, raised by the ratio of their quadratic form to its expectation (Wood and Fasiolo 2017,
    Biometrics 73:1071). Newton's method would take several steps to get as far. Empty if there are none."""
    raised, far = values.copy(), False
    for b in range(len(blocks)):
        for i in range(blocks[b, SIZE] if blocks[b, GROUP] < 0 else 0):
            k = blocks[b, PARAMETER] + place(i, i)
            trace = first.traces[k]
            for a in range(first.root.shape[1] - 1 if restricted else 0):
                trace -= first.root[k, a, a]
            if trace > 1e-6 * first.traces[k] and gradient[k] < 0:
                growth = min(-gradient[k] / trace, 1e3)
                raised[k] += (values[k] + 1) * growth
                far |= growth > 2
    return raised if far else raised[:0]


@helper
def descend(problem: Problem, values: np.ndarray, enough: float) -> tuple[int, float, np.ndarray, Elimination]:
    """Newton's method from `values` to the nearest minimum. It ends with a full step that gains less than `enough`."""
    deviance, done = evaluate(problem, values)
    if deviance == np.inf:
        return NOT_FINITE, deviance, values, done
    for iteration in range(200):
        gradient, hessian, _, first = differentiate(problem, done)
        trial = _leap(values, problem.blocks, gradient, first, problem.restricted) if iteration == 0 else values[:0]
        if len(trial):
            value, attempt = evaluate(problem, trial)
            if value < deviance:
                deviance, values, done = value, trial, attempt
                continue
        here = chart(values, problem.blocks, gradient, hessian)
        step, convex = newton_step(here)
        gain = -dot(here.gradient, step)
        if not np.isfinite(gain):
            return NOT_FINITE, deviance, values, done
        largest = 0.0
        for b in range(len(here.roots)):
            root = here.roots[b, 0]
            largest = max(largest, root if problem.blocks[b, GROUP] < 0 else max(root, 1 / root))
        if largest > RUNAWAY:
            return RUNAWAY_VARIANCE, deviance, values, done
        noise = 1e-15 * (1 + largest) * (abs(deviance) + problem.columns.shape[1])
        length = 1.0
        while True:
            trial = move(here, problem.blocks, step, length)
            value, attempt = evaluate(problem, trial)
            if value <= deviance - 1e-4 * length * gain + (1e-7 + noise if gain < 1e-6 + noise else 0.0):
                break
            length /= 2
            if length < 1e-7:
                status = CONVERGED if gain < 1e-5 + noise else RUNAWAY_VARIANCE if largest > 1e8 else NOT_CONVERGED
                return status, deviance, values, done
        deviance, values, done = value, trial, attempt
        landed = False  # on the boundary, from where another way may lead down
        for k in range(len(step)):
            landed |= step[k] == here.lowest[k] < 0
        if gain < (enough if convex and length == 1 else 1e-10) and not landed:
            return CONVERGED, deviance, values, done
    return NOT_CONVERGED, deviance, values, done


@leaf
def _few_and_unequal(tiers: np.ndarray, cuts: np.ndarray) -> bool:
    """Whether some tier has up to ten nodes, of very different sizes."""
    for t in range(len(tiers) - 1):
        least, most = cuts[0, t, tiers[t, NODES]], 0
        for h in range(tiers[t, NODES] if tiers[t, NODES] <= 10 else 0):
            least, most = min(least, cuts[0, t, h + 1] - cuts[0, t, h]), max(most, cuts[0, t, h + 1] - cuts[0, t, h])
        if most > 4 * least:
            return True
    return False


@helper
def _rival_start(problem: Problem, values: np.ndarray, deviance: float) -> np.ndarray:
    """A better point, found by setting one block to zero or making it much larger; empty if there is none.

    Zero wins a tie, so that a variance which the data say nothing about ends there.
    """
    best, lowest = np.empty(0), deviance - 1e-7
    for b in range(len(problem.blocks)):
        first, size = problem.blocks[b, PARAMETER], problem.blocks[b, SIZE]
        if problem.blocks[b, GROUP] >= 0:
            continue
        total = 0.0
        for i in range(size):
            total += values[first + place(i, i)]
        for growth in (0.0, 20.0):
            if growth == 0 and total == 0:
                continue
            trial = values.copy()
            for i in range(size):
                for j in range(i + 1):
                    trial[first + place(i, j)] = growth * (values[first + place(i, j)] + (i == j))
            value = evaluate(problem, trial)[0] - (2e-7 if growth == 0 else 0.0)
            if value < lowest:
                best, lowest = trial, value
    return best


@kernel
def deepest(problem: Problem) -> tuple[int, float, np.ndarray, Elimination]:
    """The deviance can have several minima. Every fit probes for a lower one; with few groups of very unequal size,
    where that is not enough, it also starts anew from each variance alone."""
    blocks, ones = problem.blocks, identity(problem.blocks)
    best, first = descend(problem, ones, ENOUGH), 0
    if best[0] != CONVERGED:
        return best
    while blocks[first, GROUP] >= 0:  # these come first, with one parameter each
        first += 1
    for k in range(first, len(ones) if len(ones) > 1 and _few_and_unequal(problem.tiers, problem.cuts) else 0):
        if ones[k]:
            start = ones.copy()
            for other in range(first, len(ones)):
                start[other] = 100 * (other == k)
            rival = descend(problem, start, ENOUGH)
            if rival[0] == CONVERGED and rival[1] < best[1] - 1e-6:
                best = rival
    for _ in range(2 * len(blocks)):
        start = _rival_start(problem, best[2], best[1])
        if not len(start):
            break
        rival = descend(problem, start, ENOUGH)
        if rival[0] != CONVERGED:
            break
        best = rival
    return best
