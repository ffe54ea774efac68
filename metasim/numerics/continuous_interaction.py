"""A continuous outcome whose covariate is unseen in some trials (Yamaguchi 2013, PhD thesis, Osaka University, 3.2).

`arms[statistic, trial, arm]` holds the arms' sufficient statistics, control first; SZY is NaN without participant data.
A point is (b_C, b_T, t): the arms' slopes, and t = sigma^2 + ridge (b_C^2 + b_T^2), in which the likelihood is far less
curved than in sigma^2.
"""

import numpy as np

from metasim.numerics.jit import kernel, leaf

N, Y, Z, SYY, SZZ, SZY = range(6)


@leaf
def _profile(arms: np.ndarray, across: np.ndarray, ridge: float, point: np.ndarray) -> tuple[float, float]:
    """-2 log likelihood (equation 3.8) with the intercepts, treatment effect and across-trial interaction at their
    best; and -2 log posterior with those integrated out, under the prior 1 / sigma."""
    sigma2 = point[2] - ridge * (point[0] * point[0] + point[1] * point[1])
    if not sigma2 > 0:
        return np.inf, np.inf
    deviance = penalty = seen = s0 = s1 = s2 = t0 = t1 = squares = 0.0
    product = 1.0
    for i in range(arms.shape[1]):
        variance = precision = 0.0
        for a in range(2):
            n, b, v = arms[N, i, a], point[a], sigma2
            if np.isnan(arms[SZY, i, a]):
                v += b * b * arms[SZZ, i, a] / (n - 1)
                deviance += n * np.log(v) + n * arms[SYY, i, a] / ((n - 1) * v)
            else:
                seen += n
                deviance += (arms[SYY, i, a] - 2 * b * arms[SZY, i, a] + b * b * arms[SZZ, i, a]) / v
            variance += v / n
            precision += n / v
        product *= precision
        if not 1e-100 < product < 1e100:
            penalty, product = penalty + np.log(product), 1.0
        gap, share = arms[Z, i, 1] - arms[Z, i, 0], arms[N, i, 0] / (arms[N, i, 0] + arms[N, i, 1])
        r = arms[Y, i, 1] - arms[Y, i, 0] - gap * (point[0] + (point[1] - point[0]) * share)
        w, x = 1 / variance, across[i]
        s0, s1, s2, t0, t1, squares = (
            s0 + w,
            s1 + w * x,
            s2 + w * x * x,
            t0 + w * r,
            t1 + w * x * r,
            squares + w * r * r,
        )
    spread = s2 - s1 * s1 / s0
    deviance += seen * np.log(sigma2) + squares - t0 * t0 / s0
    if spread > 0:
        deviance -= (t1 - s1 * t0 / s0) ** 2 / spread
    return deviance, deviance + penalty + np.log(product * s0 * sigma2 * (spread if spread > 0 else 1.0))


@kernel
def deviances(arms: np.ndarray, across: np.ndarray, ridge: float, points: np.ndarray) -> np.ndarray:
    values = np.empty(len(points))
    for k in range(len(points)):
        values[k] = _profile(arms, across, ridge, points[k])[0]
    return values


@kernel
def metropolis(
    arms: np.ndarray, across: np.ndarray, ridge: float, start: np.ndarray, steps: np.ndarray, uniforms: np.ndarray
) -> tuple[np.ndarray, float]:
    """The chain and its acceptance rate. A summary's variance sees only b^2, so 15% of the moves flip a slope's
    sign."""
    chain, point, trial = np.empty((len(steps), 3)), start.copy(), np.empty(3)
    value, walks, accepted = _profile(arms, across, ridge, point)[1], 0, 0
    for k in range(len(steps)):
        kind = uniforms[k, 0]
        for j in range(3):
            flips = (j == 0 and kind < 0.1) or (j == 1 and 0.05 <= kind < 0.15)
            trial[j] = point[j] + steps[k, j] if kind >= 0.15 else -point[j] if flips else point[j]
        moved = _profile(arms, across, ridge, trial)[1]
        walks += kind >= 0.15
        if 2 * np.log(uniforms[k, 1]) < value - moved:
            point, trial, value = trial, point, moved
            accepted += kind >= 0.15
        for j in range(3):
            chain[k, j] = point[j]
    return chain, accepted / max(walks, 1)
