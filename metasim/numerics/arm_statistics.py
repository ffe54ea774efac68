"""Two-arm trials as sufficient statistics, and least squares on those.

`arms` is [statistic, trial, arm]. The statistics are an arm's size, its means of the outcome y and the covariate z, and
its sums of squares and products about those. SZY is NaN without participant data. The model is

    y = trial + treatment x + across x zbar + covariate z + within x (z - zbar),

where x is 1 in the treated arm, and zbar is the trial's mean of z.
"""

from typing import NamedTuple

import numpy as np

from metasim.numerics.arrays import Cube, Flags, Integers, Matrix, Vector, empty, zeros
from metasim.numerics.jit import exact, kernel, span, spliced, stage

N_STATISTICS = 6
N, Y, Z, SYY, SZZ, SZY = range(N_STATISTICS)
N_ARMS = 2
CONTROL, TREATED = range(N_ARMS)
N_TERMS = 4
TREATMENT, ACROSS, COVARIATE, WITHIN, OUTCOME = range(N_TERMS + 1)  # the rows of the cross-products

_SAME_MEANS = 1e-12  # a difference between the trials' means, as a share of the largest, that is only rounding
_SINGULAR = 1e-12  # the determinant of the terms' correlation matrix


class Covariate(NamedTuple):
    means: Vector  # zbar: [trial]
    across: Vector  # the same, centred; all zero unless they differ
    centre: float
    differs: bool


class PartialInverse(NamedTuple):
    matrix: Matrix  # [term, term]
    exists: bool


@spliced
def _end_of_run(trial: Integers, low: int) -> int:
    """Return the first row after `low` that belongs to another trial."""
    for row in span(low, len(trial)):
        if trial[row] != trial[low]:
            return int(np.int64(row))
    return len(trial)


@stage
def _fill_means(arms: Cube, trial: Integers, treated: Flags, y: Vector, z: Vector) -> None:
    low = 0
    while low < len(trial):
        i, high = trial[low], _end_of_run(trial, low)
        for arm in range(N_ARMS):
            size = y_sum = z_sum = 0.0
            for row in span(low, high):
                in_arm = 1.0 if treated[row] == (arm == TREATED) else 0.0
                size += in_arm
                y_sum += in_arm * y[row]
                z_sum += in_arm * z[row]
            arms[N, i, arm] += size
            arms[Y, i, arm] += y_sum
            arms[Z, i, arm] += z_sum
        low = high
    for i in range(arms.shape[1]):
        for arm in range(N_ARMS):
            arms[Y, i, arm] /= max(arms[N, i, arm], 1.0)
            arms[Z, i, arm] /= max(arms[N, i, arm], 1.0)


@kernel
def add_rows(arms: Cube, trial: Integers, treated: Flags, y: Vector, z: Vector) -> None:
    """Fill zeroed `arms` from participants' rows: the means in one pass, and the sums about them in another.

    Each run of rows from one trial is summed at once, and without a branch, so that the sums vectorise.
    """
    _fill_means(arms, trial, treated, y, z)
    low = 0
    while low < len(trial):
        i, high = trial[low], _end_of_run(trial, low)
        for arm in range(N_ARMS):
            y_mean, z_mean = arms[Y, i, arm], arms[Z, i, arm]
            syy = szz = szy = 0.0
            for row in span(low, high):
                in_arm = 1.0 if treated[row] == (arm == TREATED) else 0.0
                dy, dz = in_arm * (y[row] - y_mean), in_arm * (z[row] - z_mean)
                syy += dy * dy
                szz += dz * dz
                szy += dz * dy
            arms[SYY, i, arm] += syy
            arms[SZZ, i, arm] += szz
            arms[SZY, i, arm] += szy
        low = high


@exact
def covariate_means(arms: Cube) -> Covariate:
    """Return the trials' means of the covariate."""
    n_trials = arms.shape[1]
    means, across, centre = empty(n_trials), empty(n_trials), 0.0
    for i in range(n_trials):
        total = arms[N, i, CONTROL] * arms[Z, i, CONTROL] + arms[N, i, TREATED] * arms[Z, i, TREATED]
        means[i] = total / (arms[N, i, CONTROL] + arms[N, i, TREATED])
        centre += means[i] / n_trials
    largest = furthest = 0.0
    for i in range(n_trials):
        largest, furthest = max(largest, abs(means[i])), max(furthest, abs(means[i] - centre))
    differs = furthest > _SAME_MEANS * largest
    for i in range(n_trials):
        across[i] = means[i] - centre if differs else 0.0
    return Covariate(means, across, centre, differs)


@kernel
def term_products(arms: Cube, across: Vector, weights: Vector, within_arms: bool) -> Matrix:
    """Return the cross-products of the four terms and the outcome, over the trials' differences between the arms.

    `weights` is [trial]. `within_arms` adds the products within the arms of each trial that has weight, where an unseen
    Szy counts as 0.
    """
    products = zeros((OUTCOME + 1, OUTCOME + 1))
    for i in range(arms.shape[1]):
        z_gap, y_gap = arms[Z, i, TREATED] - arms[Z, i, CONTROL], arms[Y, i, TREATED] - arms[Y, i, CONTROL]
        control_share = arms[N, i, CONTROL] / (arms[N, i, CONTROL] + arms[N, i, TREATED])
        differences = 1.0, across[i], z_gap, z_gap * control_share, y_gap
        for a in range(OUTCOME + 1):
            for b in range(OUTCOME + 1):
                products[a, b] += weights[i] * (differences[a] * differences[b])
        if not (within_arms and weights[i] > 0):
            continue
        for arm in range(N_ARMS):
            szy = 0.0 if np.isnan(arms[SZY, i, arm]) else arms[SZY, i, arm]
            products[OUTCOME, OUTCOME] += arms[SYY, i, arm]
            last = WITHIN if arm == TREATED else COVARIATE  # of the terms that make up this arm's slope in z
            for a in range(COVARIATE, last + 1):
                products[a, OUTCOME] += szy
                products[OUTCOME, a] += szy
                for b in range(COVARIATE, last + 1):
                    products[a, b] += arms[SZZ, i, arm]
    return products


@kernel
def partial_inverse(information: Matrix, terms: Flags) -> PartialInverse:
    """Return the inverse of the block of the terms that are true in `terms`, with 0 for the others, by Gauss-Jordan."""
    inverse, determinant = zeros((N_TERMS, N_TERMS)), 1.0
    for a in range(N_TERMS):
        for b in range(N_TERMS):
            inverse[a, b] = information[a, b] if terms[a] and terms[b] else 0.0
    for k in range(N_TERMS):
        if not terms[k]:
            continue
        pivot, inverse[k, k] = inverse[k, k], 1.0
        determinant *= pivot / information[k, k]
        if not (pivot > 0 and determinant >= _SINGULAR):
            return PartialInverse(inverse, False)
        for b in range(N_TERMS):
            inverse[k, b] /= pivot
        for a in range(N_TERMS):
            if a != k:
                multiple, inverse[a, k] = inverse[a, k], 0.0
                for b in range(N_TERMS):
                    inverse[a, b] -= multiple * inverse[k, b]
    return PartialInverse(inverse, True)
