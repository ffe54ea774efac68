"""Two-arm trials as sufficient statistics, and least squares on those.

`arms[statistic, trial, arm]` holds the arms' sizes, means and centred sums, control first. SZY is NaN without
participant data.
"""

import numpy as np

from metasim.numerics.jit import exact, kernel

N, Y, Z, SYY, SZZ, SZY = range(6)


@kernel
def add_rows(arms: np.ndarray, trial: np.ndarray, treated: np.ndarray, y: np.ndarray, z: np.ndarray) -> None:
    """Fill zeroed `arms`: the means in one pass, the centred sums in another. Each run of one trial is summed at
    once."""
    for centred in range(2):
        low = high = np.uint64(0)
        while low < len(trial):
            i = trial[low]
            while high < len(trial) and trial[high] == i:
                high += np.uint64(1)
            for a in range(2):
                y_mean, z_mean = centred * arms[Y, i, a], centred * arms[Z, i, a]
                first = second = third = 0.0
                for k in range(low, high):
                    own = 1.0 if treated[k] == (a == 1) else 0.0
                    dy, dz = own * (y[k] - y_mean), own * (z[k] - z_mean)
                    first += dy * dy if centred else own
                    second += dz * dz if centred else dy
                    third += dz * dy if centred else dz
                arms[3 * centred, i, a] += first
                arms[3 * centred + 1, i, a] += second
                arms[3 * centred + 2, i, a] += third
            low = high
        for i in range(0 if centred else arms.shape[1]):
            for a in range(2):
                arms[Y, i, a] /= max(arms[N, i, a], 1.0)
                arms[Z, i, a] /= max(arms[N, i, a], 1.0)


@exact
def covariate_means(arms: np.ndarray) -> tuple[np.ndarray, np.ndarray, float, bool]:
    """Each trial's mean covariate; the same centred, or all zero if they do not differ; their mean; and whether they
    differ."""
    count = arms.shape[1]
    means, across, centre, largest, widest = np.empty(count), np.empty(count), 0.0, 0.0, 0.0
    for i in range(count):
        means[i] = (arms[N, i, 0] * arms[Z, i, 0] + arms[N, i, 1] * arms[Z, i, 1]) / (arms[N, i, 0] + arms[N, i, 1])
        centre += means[i] / count
    for i in range(count):
        largest, widest = max(largest, abs(means[i])), max(widest, abs(means[i] - centre))
    differ = widest > 1e-12 * largest
    for i in range(count):
        across[i] = means[i] - centre if differ else 0.0
    return means, across, centre, differ


@kernel
def products(arms: np.ndarray, across: np.ndarray, weights: np.ndarray, with_rows: bool) -> np.ndarray:
    """The weighted cross-products of the four terms and the outcome, over the trials' mean differences.

    `with_rows` adds those within the arms of the trials that have weight, an unseen Szy counting as 0.
    """
    total = np.zeros((5, 5))
    for i in range(arms.shape[1]):
        gap, share = arms[Z, i, 1] - arms[Z, i, 0], arms[N, i, 0] / (arms[N, i, 0] + arms[N, i, 1])
        u = 1.0, across[i], gap, gap * share, arms[Y, i, 1] - arms[Y, i, 0]
        for a in range(5):
            for b in range(5):
                total[a, b] += weights[i] * (u[a] * u[b])
        for arm in range(2 if with_rows and weights[i] > 0 else 0):
            szy = 0.0 if np.isnan(arms[SZY, i, arm]) else arms[SZY, i, arm]
            total[4, 4] += arms[SYY, i, arm]
            for a in range(2, 3 + arm):  # the terms that make up this arm's slope
                total[a, 4] += szy
                total[4, a] += szy
                for b in range(2, 3 + arm):
                    total[a, b] += arms[SZZ, i, arm]
    return total


@kernel
def partial_inverse(information: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, bool]:
    """The inverse of the block of the four terms that are true in `terms`, with 0 for the others; and whether it has
    one."""
    inverse, determinant = np.zeros((4, 4)), 1.0  # of the correlations
    for a in range(4):
        for b in range(4):
            inverse[a, b] = information[a, b] if terms[a] and terms[b] else 0.0
    for k in range(4):
        if not terms[k]:
            continue
        pivot, inverse[k, k] = inverse[k, k], 1.0
        determinant *= pivot / information[k, k]
        if not (pivot > 0 and determinant >= 1e-12):
            return inverse, False
        for b in range(4):
            inverse[k, b] /= pivot
        for a in range(4):
            if a != k:
                factor, inverse[a, k] = inverse[a, k], 0.0
                for b in range(4):
                    inverse[a, b] -= factor * inverse[k, b]
    return inverse, True
