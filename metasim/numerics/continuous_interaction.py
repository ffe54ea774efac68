"""A continuous outcome whose covariate is unseen in some trials (Yamaguchi 2013, PhD thesis, Osaka University, 3.2).

A point is (b_C, b_T, t): the arms' slopes, and t = sigma^2 + ridge (b_C^2 + b_T^2), in which the likelihood is far less
curved than in sigma^2.
"""

import numpy as np

from metasim.numerics.arm_statistics import SYY, SZY, SZZ, N, Y, Z
from metasim.numerics.elementary import log
from metasim.numerics.jit import kernel, leaf

# The rows of a table. Each of the first six is the control arm's, and the next row the treated arm's.
_SIZE, _PER_HEAD, _SPREAD, _SQUARES, _PRODUCTS, _SEEN_SZZ = range(0, 12, 2)
_PRESENT, _ACROSS, _DIFFERENCE, _CONTROL_GAP, _TREATED_GAP = range(12, 17)
_LANES = 8


@kernel
def tabulated(arms: np.ndarray, across: np.ndarray) -> np.ndarray:
    """What the likelihood needs of each trial, alike with and without participant data. Empty trials fill it up to
    whole vectors."""
    table = np.zeros((_TREATED_GAP + 1, (arms.shape[1] + _LANES - 1) // _LANES * _LANES))
    for i in range(table.shape[1]):
        table[_PER_HEAD, i] = 1.0
    for i in range(arms.shape[1]):
        for a in range(2):
            n = arms[N, i, a]
            table[_SIZE + a, i], table[_PER_HEAD + a, i], table[_SQUARES + a, i] = n, 1 / n, arms[SYY, i, a]
            if np.isnan(arms[SZY, i, a]):
                table[_SPREAD + a, i] = arms[SZZ, i, a] / (n - 1)
                table[_SQUARES + a, i] *= n / (n - 1)
            else:
                table[_PRODUCTS + a, i], table[_SEEN_SZZ + a, i] = 2 * arms[SZY, i, a], arms[SZZ, i, a]
        gap, share = arms[Z, i, 1] - arms[Z, i, 0], arms[N, i, 0] / (arms[N, i, 0] + arms[N, i, 1])
        table[_PRESENT, i], table[_ACROSS, i], table[_DIFFERENCE, i] = 1.0, across[i], arms[Y, i, 1] - arms[Y, i, 0]
        table[_CONTROL_GAP, i], table[_TREATED_GAP, i] = gap * (1 - share), gap * share
    return table


@leaf
def _profile(table: np.ndarray, ridge: float, b0: float, b1: float, t: float) -> tuple[float, float]:
    """-2 log likelihood (equation 3.8) with the intercepts, treatment effect and across-trial interaction at their
    best; and, but for a constant, -2 log posterior with those integrated out, under the prior 1 / sigma."""
    sigma2 = t - ridge * (b0 * b0 + b1 * b1)
    if not sigma2 > 0:
        return np.inf, np.inf
    deviance = penalty = s0 = s1 = s2 = t0 = t1 = 0.0
    for i in range(table.shape[1]):
        v0, v1 = sigma2 + b0 * b0 * table[_SPREAD, i], sigma2 + b1 * b1 * table[_SPREAD + 1, i]
        q0 = table[_SQUARES, i] + b0 * (b0 * table[_SEEN_SZZ, i] - table[_PRODUCTS, i])
        q1 = table[_SQUARES + 1, i] + b1 * (b1 * table[_SEEN_SZZ + 1, i] - table[_PRODUCTS + 1, i])
        variance, log0, log1 = v0 * table[_PER_HEAD, i] + v1 * table[_PER_HEAD + 1, i], log(v0), log(v1)
        r = table[_DIFFERENCE, i] - b0 * table[_CONTROL_GAP, i] - b1 * table[_TREATED_GAP, i]
        w, x = table[_PRESENT, i] / variance, table[_ACROSS, i]
        deviance += table[_SIZE, i] * log0 + table[_SIZE + 1, i] * log1 + q0 / v0 + q1 / v1 + w * r * r
        penalty += table[_PRESENT, i] * (log(variance) - log0 - log1)
        s0, s1, s2, t0, t1 = s0 + w, s1 + w * x, s2 + w * x * x, t0 + w * r, t1 + w * x * r
    spread = s2 - s1 * s1 / s0
    deviance -= t0 * t0 / s0
    if spread > 0:
        deviance -= (t1 - s1 * t0 / s0) ** 2 / spread
    return deviance, deviance + penalty + np.log(s0 * sigma2 * (spread if spread > 0 else 1.0))


@kernel
def deviances(table: np.ndarray, ridge: float, points: np.ndarray) -> np.ndarray:
    values = np.empty(len(points))
    for k in range(len(points)):
        values[k] = _profile(table, ridge, points[k, 0], points[k, 1], points[k, 2])[0]
    return values


@kernel
def metropolis(
    table: np.ndarray, ridge: float, start: np.ndarray, steps: np.ndarray, kinds: np.ndarray, thresholds: np.ndarray
) -> tuple[np.ndarray, float]:
    """The chain of the slopes, and its acceptance rate. `kinds` are uniform, and `thresholds` the logs of uniforms.

    A summary's variance sees only b^2, so 15% of the moves flip a slope's sign.
    """
    chain, point = np.empty((len(steps), 2)), (start[0], start[1], start[2])
    value, walks, accepted = _profile(table, ridge, point[0], point[1], point[2])[1], 0, 0
    for k in range(len(steps)):
        walk = kinds[k] >= 0.15
        if walk:
            trial = point[0] + steps[k, 0], point[1] + steps[k, 1], point[2] + steps[k, 2]
        else:
            trial = -point[0] if kinds[k] < 0.1 else point[0], -point[1] if kinds[k] >= 0.05 else point[1], point[2]
        moved = _profile(table, ridge, trial[0], trial[1], trial[2])[1]
        walks += walk
        if 2 * thresholds[k] < value - moved:
            point, value, accepted = trial, moved, accepted + walk
        chain[k, 0], chain[k, 1] = point[0], point[1]
    return chain, accepted / max(walks, 1)


@kernel
def noise_length(syy: float, szz: float, slope: float, correlation: float) -> float:
    """How much noise, at that correlation with z, gives y its reported variance (equation 3.21, with its missing
    b^2)."""
    room = syy - slope * slope * szz * (1 - correlation * correlation)
    return np.sqrt(max(room, 0.0)) - slope * correlation * np.sqrt(szz)


@kernel
def total_products(arms: np.ndarray, slopes: np.ndarray, normals: np.ndarray, gammas: np.ndarray) -> np.ndarray:
    """[set, arm]: Szy over the trials. The draws [set, trial, arm] make the noise's correlation with z."""
    totals = np.zeros((len(slopes), 2))
    for k in range(len(slopes)):
        for i in range(arms.shape[1]):
            for a in range(2):
                slope, szz, along = slopes[k, a], arms[SZZ, i, a], normals[k, i, a]
                correlation = along / np.sqrt(along * along + 2 * gammas[k, i, a])
                length = noise_length(arms[SYY, i, a], szz, slope, correlation)
                totals[k, a] += slope * szz + length * correlation * np.sqrt(szz)
    return totals
