"""The likelihood of a multivariate meta-analysis, y_i ~ N(X_i beta, V_i), with its derivatives and its maximum.

The parameters fill a lower triangle, row by row, and have no bounds.

* With known within-study covariances D_i, V_i = D_i + LL', and they are L.
* In the model of Riley, Thompson and Abrams (2008), Biostatistics 9:172, V_i has the diagonal v_ij + psi_j^2 and one
  correlation for each pair of outcomes. They are psi on the diagonal and atanh of the correlations below it.

The number of outcomes is the length of a tuple, so that it is known when the code is compiled.
"""

from typing import NamedTuple

import numpy as np

from metasim.numerics.dense import cholesky, solve_transposed, solve_upper
from metasim.numerics.jit import leaf, small_matrix
from metasim.numerics.variances import place


class Studies(NamedTuple):
    outcomes: tuple[int, ...]
    y: np.ndarray  # [study, outcome], 0 where it is absent
    within: np.ndarray  # [study, outcome, outcome], with a variance of 0 for an absent outcome
    x: np.ndarray  # [study, coefficient]
    owner: np.ndarray  # each coefficient's outcome
    riley: bool
    restricted: bool


class Work(NamedTuple):
    """Room for the search, which allocates nothing itself."""

    weights: np.ndarray  # [study, outcome, outcome]: V^-1
    upper: np.ndarray  # the Cholesky factor of X'V^-1 X
    covariance: np.ndarray  # its inverse
    beta: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    pulls: np.ndarray  # [parameter, coefficient]: X'V^-1 V_k V^-1 r
    bends: np.ndarray  # [parameter, coefficient, coefficient]: R^-T X'V^-1 V_k V^-1 X R^-1
    damped: np.ndarray
    step: np.ndarray
    trial: np.ndarray


@leaf
def between_matrix(studies: Studies, point: np.ndarray, target: np.ndarray) -> None:
    """LL'; or Riley's psi^2 on the diagonal and the correlations off it."""
    for a in range(len(studies.outcomes)):
        for b in range(a + 1):
            if studies.riley:
                value = point[place(a, a)] ** 2 if a == b else np.tanh(point[place(a, b)])
            else:
                value = 0.0
                for c in range(b + 1):
                    value += point[place(a, c)] * point[place(b, c)]
            target[a, b] = target[b, a] = value


@leaf
def deviance(studies: Studies, point: np.ndarray, work: Work) -> float:
    """Less its constant. Leaves the weights, the Cholesky factor and beta in `work`."""
    k, size = len(studies.outcomes), len(studies.owner)
    between, w = small_matrix(studies.outcomes), small_matrix(studies.outcomes)
    within, upper, beta = studies.within, work.upper, work.beta
    between_matrix(studies, point, between)
    for a in range(size):
        beta[a] = 0.0
        for b in range(size):
            upper[a, b] = 0.0
    total, product = 0.0, 1.0
    for i in range(len(studies.y)):
        for a in range(k):
            for b in range(k):
                if within[i, a, a] == 0 or within[i, b, b] == 0:
                    w[a, b] = 1.0 if a == b else 0.0
                elif studies.riley and a != b:
                    w[a, b] = between[a, b] * np.sqrt(
                        (within[i, a, a] + between[a, a]) * (within[i, b, b] + between[b, b])
                    )
                else:
                    w[a, b] = within[i, a, b] + between[a, b]
        for c in range(k):  # Gauss-Jordan inversion in place
            if not w[c, c] > 0:
                return np.inf
            product *= w[c, c]
            scale, w[c, c] = 1 / w[c, c], 1.0
            for b in range(k):
                w[c, b] *= scale
            for a in range(k):
                if a != c:
                    factor, w[a, c] = w[a, c], 0.0
                    for b in range(k):
                        w[a, b] -= factor * w[c, b]
        if not 1e-100 < product < 1e100:
            total, product = total + np.log(product), 1.0
        for a in range(k):
            for b in range(k):
                work.weights[i, a, b] = w[a, b] if within[i, a, a] > 0 else 0.0
                total += studies.y[i, a] * w[a, b] * studies.y[i, b]
        for a in range(size):
            x, owner = studies.x[i, a], np.uint64(studies.owner[a])
            for b in range(k):
                beta[a] += x * work.weights[i, owner, b] * studies.y[i, b]
            for b in range(a, size):
                upper[a, b] += x * work.weights[i, owner, np.uint64(studies.owner[b])] * studies.x[i, b]
    if not cholesky(upper, size):
        return np.inf
    solve_transposed(upper, beta, size)
    for a in range(size):
        total -= beta[a] * beta[a]
        if studies.restricted:
            total += 2 * np.log(upper[a, a])
    solve_upper(upper, beta, size)
    return total + np.log(product)


@leaf
def differentiate(studies: Studies, point: np.ndarray, work: Work) -> None:
    """The gradient and the Hessian, with beta profiled out, at the point that `deviance` saw last."""
    k, size, n = len(studies.outcomes), len(studies.owner), len(point)
    shape, within, owner, covariance = studies.outcomes, studies.within, studies.owner, work.covariance
    between, w, fitted, hat = small_matrix(shape), small_matrix(shape), small_matrix(shape), small_matrix(shape)
    slope, spread, twice, across = small_matrix(shape), small_matrix(shape), small_matrix(shape), small_matrix(shape)
    residuals, u, rate, marginal = small_matrix(shape), small_matrix(shape), small_matrix(shape), small_matrix(shape)
    between_matrix(studies, point, between)
    for a in range(size):
        column = covariance[a]
        for b in range(size):
            column[b] = 1.0 if a == b else 0.0
        solve_transposed(work.upper, column, size)
        solve_upper(work.upper, column, size)
    work.gradient[:] = 0.0
    work.hessian[:] = 0.0
    work.pulls[:] = 0.0
    work.bends[:] = 0.0
    for i in range(len(studies.y)):
        for a in range(k):
            residuals[0, a] = studies.y[i, a]
            for b in range(k):
                w[a, b], fitted[a, b] = work.weights[i, a, b], 0.0
        for a in range(size):
            residuals[0, np.uint64(owner[a])] -= studies.x[i, a] * work.beta[a]
            for b in range(size if studies.restricted else 0):
                fitted[np.uint64(owner[a]), np.uint64(owner[b])] += studies.x[i, a] * covariance[a, b] * studies.x[i, b]
        for a in range(k):
            u[0, a] = 0.0
            for b in range(k):
                u[0, a] += w[a, b] * residuals[0, b]
        for a in range(k):
            for b in range(k):
                hat[a, b] = u[0, a] * u[0, b]
                for c in range(k):
                    for d in range(k):
                        hat[a, b] += w[a, c] * fitted[c, d] * w[d, b]
                slope[a, b], twice[a, b] = w[a, b] - hat[a, b], 2 * hat[a, b] - w[a, b]  # d deviance / dV, and its bend
        # Every derivative of V is e_a z' + z e_a', with a the parameter's row. `across[b]` is z for L's column b.
        if studies.riley:
            for a in range(k):
                rate[0, a] = 1 / (within[i, a, a] + between[a, a]) if within[i, a, a] > 0 else 0.0
                rate[1, a] = np.sqrt(within[i, a, a] + between[a, a])
            for a in range(k):
                for b in range(k):
                    marginal[a, b] = rate[1, a] * rate[1, b] * (1.0 if a == b else between[a, b])
        for a in range(k):
            for b in range(a + 1):
                _direction(studies, point, between, marginal, rate, a, b, across, 0)
                mine, pulled = place(a, b), 0.0
                for c in range(k):
                    spread[0, c] = spread[1, c] = 0.0
                    for d in range(k):
                        spread[0, c] += w[c, d] * across[0, d]
                        spread[1, c] += twice[c, d] * across[0, d]
                    work.gradient[mine] += 2 * slope[a, c] * across[0, c]
                    pulled += u[0, c] * across[0, c]
                for c in range(k):
                    residuals[0, c], residuals[1, c] = spread[0, c], w[c, a]
                for e in range(size):
                    x, own = studies.x[i, e], np.uint64(owner[e])
                    work.pulls[mine, e] += x * (residuals[1, own] * pulled + residuals[0, own] * u[0, a])
                    for f in range(size if studies.restricted else 0):
                        work.bends[mine, e, f] += (
                            x * studies.x[i, f] * residuals[1, own] * residuals[0, np.uint64(owner[f])]
                        )
                for c in range(a + 1):
                    for d in range(c + 1):
                        _direction(studies, point, between, marginal, rate, c, d, across, 1)
                        total = 0.0
                        for e in range(k):
                            others = spread[0, e] * twice[a, c] + spread[1, e] * w[a, c]
                            total += across[1, e] * (others + spread[0, c] * twice[a, e] + spread[1, c] * w[a, e])
                        if not studies.riley:
                            total += 2 * slope[a, c] if b == d else 0.0
                        else:
                            total += _riley_bend(point, between, marginal, rate, slope, across, a, b, c, d, k)
                        work.hessian[mine, place(c, d)] += total
    for mine in range(n):
        for other in range(mine + 1):
            total = 0.0
            for a in range(size):
                for b in range(size):
                    total += 2 * work.pulls[mine, a] * covariance[a, b] * work.pulls[other, b]
                    for c in range(size if studies.restricted else 0):
                        for d in range(size):
                            left, right = work.bends[mine, a, b] + work.bends[mine, b, a], work.bends[other, c, d]
                            total += 2 * left * covariance[b, c] * right * covariance[d, a]
            work.hessian[mine, other] = work.hessian[other, mine] = work.hessian[mine, other] - total


@leaf
def _direction(
    studies: Studies,
    point: np.ndarray,
    between: np.ndarray,
    marginal: np.ndarray,
    rate: np.ndarray,
    a: int,
    b: int,
    z: np.ndarray,
    row: int,
) -> None:
    """z, where V's derivative in parameter (a, b) is e_a z' + z e_a'."""
    for c in range(len(studies.outcomes)):
        if not studies.riley:
            z[row, c] = point[place(c, b)] if c >= b else 0.0
        elif a == b:
            z[row, c] = point[place(a, a)] * rate[0, a] * marginal[a, c]
        else:
            z[row, c] = (1 - between[a, b] ** 2) * rate[1, a] * rate[1, b] if c == b else 0.0


@leaf
def _riley_bend(
    point: np.ndarray,
    between: np.ndarray,
    marginal: np.ndarray,
    rate: np.ndarray,
    slope: np.ndarray,
    z: np.ndarray,
    a: int,
    b: int,
    c: int,
    d: int,
    k: int,
) -> float:
    """The slope in V times V's second derivative in the parameters (a, b) and (c, d), whose directions are z's rows."""
    mine, other = point[place(a, a)] * rate[0, a], point[place(c, c)] * rate[0, c]  # slopes of log SDs
    if a == b and c == d:
        total = 2 * mine * other * slope[a, c] * marginal[a, c]
        for e in range(k if a == c else 0):
            total += 2 * (rate[0, a] - mine * mine) * slope[a, e] * marginal[a, e]
        return total
    if a == b:
        return 2 * mine * slope[c, d] * z[1, d] if a in (c, d) else 0.0
    if c == d:
        return 2 * other * slope[a, b] * z[0, b] if c in (a, b) else 0.0
    return -4 * between[a, b] * slope[a, b] * z[0, b] if a == c and b == d else 0.0


@leaf
def maximise(studies: Studies, point: np.ndarray, work: Work) -> float:
    """Damped Newton steps from `point`, which ends at the maximum. Returns the deviance, or infinity if it does not
    settle."""
    n, step, trial, damped = len(point), work.step, work.trial, work.damped
    value = deviance(studies, point, work)
    for _ in range(200):
        if value == np.inf:
            break
        differentiate(studies, point, work)
        ridge, steepest = 1e-9, 0.0
        for a in range(n):
            steepest = max(steepest, abs(work.gradient[a]))
        for _ in range(100):
            for a in range(n):
                step[a] = -work.gradient[a]
                for b in range(n):
                    damped[a, b] = work.hessian[a, b] + (ridge if a == b else 0.0)
            if cholesky(damped, n):
                break
            ridge = max(4 * ridge, steepest)
        solve_transposed(damped, step, n)
        solve_upper(damped, step, n)
        gain, length = 0.0, 1.0
        for a in range(n):
            gain -= work.gradient[a] * step[a]
            length = min(length, (1 + abs(point[a])) / (2 * abs(step[a])))
        if not gain >= 0:
            break
        for _ in range(40):
            for a in range(n):
                trial[a] = point[a] + length * step[a]
            moved = deviance(studies, trial, work)
            if moved <= value - 1e-4 * length * gain + 1e-11 * (1 + abs(value)):
                break
            length /= 2
        else:
            return deviance(studies, point, work) if gain < 1e-5 else np.inf
        for a in range(n):
            point[a] = trial[a]
        value = moved
        if gain < (1e-7 if ridge == 1e-9 else 1e-11):
            return value
    return np.inf
