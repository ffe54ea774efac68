"""A continuous outcome whose covariate is unseen in some trials (Yamaguchi 2013, PhD thesis, Osaka University, 3.2).

The model is that of `arm_statistics`. A point is (b_C, b_T, t): the arms' slopes in the covariate, and the total
variance t = sigma^2 + ridge (b_C^2 + b_T^2), in which the likelihood is far less curved than in sigma^2.
"""

from typing import NamedTuple

import numpy as np

from metasim.numerics.arm_statistics import CONTROL, N_ARMS, SYY, SZY, SZZ, TREATED, N, Y, Z
from metasim.numerics.arrays import Cube, Matrix, Vector, empty, zeros
from metasim.numerics.elementary import log
from metasim.numerics.jit import kernel, leaf, stage

TOTAL_VARIANCE = 2  # its place in a point, after the arms' slopes

# The rows of a table [row, trial]. Each of these is the control arm's, and the next row is the treated arm's.
_SIZE = 0
_INVERSE_SIZE = 2
_UNSEEN_VARIANCE = 4  # of the covariate; 0 with participant data
_SQUARES = 6  # of the outcome
_TWICE_SZY = 8  # 0 without participant data
_SEEN_SZZ = 10  # likewise
_Z_GAP = 12  # what the arm's slope is multiplied by, in the difference between the arms' means
# These are the trial's.
_Y_GAP, _ACROSS, _IS_TRIAL = range(14, 17)
_LANES = 8  # the table is filled up to whole vectors with empty trials

# A summary's variance sees only b^2, so some of the sampler's moves flip signs: b_C's, both, or b_T's.
_FLIP_CONTROL, _FLIP_BOTH, _FLIP_TREATED = 0.05, 0.1, 0.15  # cumulative shares of the moves


class _Profile(NamedTuple):
    deviance: float  # -2 log likelihood (equation 3.8), with the other coefficients at their best
    posterior_deviance: float  # -2 log posterior and a constant, with those integrated out, under the prior 1 / sigma


class Chain(NamedTuple):
    arm_slopes: Matrix  # [draw, arm]
    acceptance: float  # of the random-walk moves


@kernel
def likelihood_table(arms: Cube, across: Vector) -> Matrix:
    """Return what the likelihood needs of each trial, in one form with and without participant data."""
    n_trials = arms.shape[1]
    table = zeros((_IS_TRIAL + 1, (n_trials + _LANES - 1) // _LANES * _LANES))
    for i in range(n_trials, table.shape[1]):
        table[_INVERSE_SIZE, i] = 1.0  # so that an empty trial's variance has a log
    for i in range(n_trials):
        for arm in range(N_ARMS):
            n = arms[N, i, arm]
            table[_SIZE + arm, i], table[_INVERSE_SIZE + arm, i] = n, 1 / n
            table[_SQUARES + arm, i] = arms[SYY, i, arm]
            if np.isnan(arms[SZY, i, arm]):
                table[_UNSEEN_VARIANCE + arm, i] = arms[SZZ, i, arm] / (n - 1)
                table[_SQUARES + arm, i] *= n / (n - 1)
            else:
                table[_TWICE_SZY + arm, i] = 2 * arms[SZY, i, arm]
                table[_SEEN_SZZ + arm, i] = arms[SZZ, i, arm]
        z_gap = arms[Z, i, TREATED] - arms[Z, i, CONTROL]
        control_share = arms[N, i, CONTROL] / (arms[N, i, CONTROL] + arms[N, i, TREATED])
        table[_Z_GAP + CONTROL, i], table[_Z_GAP + TREATED, i] = z_gap * (1 - control_share), z_gap * control_share
        table[_Y_GAP, i] = arms[Y, i, TREATED] - arms[Y, i, CONTROL]
        table[_ACROSS, i], table[_IS_TRIAL, i] = across[i], 1.0
    return table


@stage
def _within_arm(table: Matrix, i: int, arm: int, slope: float, sigma2: float) -> tuple[float, float, float]:
    """Return the variance of an arm's mean, the log of one participant's, and the deviance about that mean."""
    variance = sigma2 + slope * slope * table[_UNSEEN_VARIANCE + arm, i]
    squares = table[_SQUARES + arm, i] + slope * (slope * table[_SEEN_SZZ + arm, i] - table[_TWICE_SZY + arm, i])
    log_variance = log(variance)
    deviance = table[_SIZE + arm, i] * log_variance + squares / variance
    return variance * table[_INVERSE_SIZE + arm, i], log_variance, deviance


@leaf
def _profile(table: Matrix, ridge: float, control_slope: float, treated_slope: float, total: float) -> _Profile:
    """Given the point, the trials' differences between the arms are a weighted regression of r on x = zbar."""
    sigma2 = total - ridge * (control_slope * control_slope + treated_slope * treated_slope)
    if not sigma2 > 0:
        return _Profile(np.inf, np.inf)
    deviance = log_information = sum_w = sum_wx = sum_wxx = sum_wr = sum_wxr = 0.0
    for i in range(table.shape[1]):
        control_variance, control_log, control_deviance = _within_arm(table, i, CONTROL, control_slope, sigma2)
        treated_variance, treated_log, treated_deviance = _within_arm(table, i, TREATED, treated_slope, sigma2)
        variance = control_variance + treated_variance
        r = table[_Y_GAP, i] - control_slope * table[_Z_GAP + CONTROL, i] - treated_slope * table[_Z_GAP + TREATED, i]
        w, x = table[_IS_TRIAL, i] / variance, table[_ACROSS, i]
        deviance += control_deviance + treated_deviance + w * r * r
        log_information += table[_IS_TRIAL, i] * (log(variance) - control_log - treated_log)  # of its intercept
        sum_w += w
        sum_wx += w * x
        sum_wxx += w * x * x
        sum_wr += w * r
        sum_wxr += w * x * r
    deviance -= sum_wr * sum_wr / sum_w
    determinant, x_squares = sum_w, sum_wxx - sum_wx * sum_wx / sum_w
    if x_squares > 0:  # or else there is no interaction across the trials
        deviance -= (sum_wxr - sum_wx * sum_wr / sum_w) ** 2 / x_squares
        determinant *= x_squares
    return _Profile(deviance, deviance + log_information + np.log(determinant * sigma2))


@kernel
def deviances(table: Matrix, ridge: float, points: Matrix) -> Vector:
    """Return the profile deviance at each of `points` [point, parameter]."""
    values = empty(len(points))
    for k in range(len(points)):
        values[k] = _profile(table, ridge, points[k, CONTROL], points[k, TREATED], points[k, TOTAL_VARIANCE]).deviance
    return values


@kernel
def metropolis(table: Matrix, ridge: float, start: Vector, steps: Matrix, kinds: Vector, log_uniforms: Vector) -> Chain:
    """Return a Metropolis chain over the posterior, from the point `start`.

    `steps` [draw, parameter] are the random walk's. `kinds` are uniform, and choose between a step and a flip.
    """
    arm_slopes, n_walks, n_accepted = empty((len(steps), N_ARMS)), 0, 0
    control, treated, total = start[CONTROL], start[TREATED], start[TOTAL_VARIANCE]
    current = _profile(table, ridge, control, treated, total).posterior_deviance
    for k in range(len(steps)):
        is_walk = kinds[k] >= _FLIP_TREATED
        if is_walk:
            new_control, new_treated = control + steps[k, CONTROL], treated + steps[k, TREATED]
            new_total = total + steps[k, TOTAL_VARIANCE]
        else:
            new_control = -control if kinds[k] < _FLIP_BOTH else control
            new_treated = treated if kinds[k] < _FLIP_CONTROL else -treated
            new_total = total
        proposed = _profile(table, ridge, new_control, new_treated, new_total).posterior_deviance
        n_walks += is_walk
        if 2 * log_uniforms[k] < current - proposed:
            control, treated, total, current = new_control, new_treated, new_total, proposed
            n_accepted += is_walk
        arm_slopes[k, CONTROL], arm_slopes[k, TREATED] = control, treated
    return Chain(arm_slopes, n_accepted / max(n_walks, 1))


@kernel
def noise_length(syy: float, szz: float, slope: float, correlation: float) -> float:
    """Return how much noise, at that correlation with z, gives y its reported variance (equation 3.21, with its missing
    b^2)."""
    room = syy - slope * slope * szz * (1 - correlation * correlation)
    return np.sqrt(max(room, 0.0)) - slope * correlation * np.sqrt(szz)


@kernel
def total_products(arms: Cube, arm_slopes: Matrix, normals: Cube, gammas: Cube) -> Matrix:
    """Return the simulated Szy summed over the trials, as [set, arm].

    `arm_slopes` is [set, arm]. `normals` and `gammas` are [set, trial, arm], and make the noise's correlation with z.
    """
    totals = zeros((len(arm_slopes), N_ARMS))
    for k in range(len(arm_slopes)):
        for i in range(arms.shape[1]):
            for arm in range(N_ARMS):
                slope, szz, along_z = arm_slopes[k, arm], arms[SZZ, i, arm], normals[k, i, arm]
                correlation = along_z / np.sqrt(along_z * along_z + 2 * gammas[k, i, arm])
                length = noise_length(arms[SYY, i, arm], szz, slope, correlation)
                totals[k, arm] += slope * szz + length * correlation * np.sqrt(szz)
    return totals
