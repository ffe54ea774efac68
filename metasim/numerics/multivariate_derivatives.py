"""The exact gradient and Hessian of `multivariate_likelihood.deviance`.

In one study let W = V^-1 and u = Wr. Let H be uu', and for REML also W X (X'V^-1 X)^-1 X'W. The deviance's derivative
in V is then W - H. With V_k and V_kl the derivatives of V in the parameters, each study adds

    to the gradient   tr((W - H) V_k)
    to the Hessian    tr((2H - W) V_k W V_l) + tr((W - H) V_kl).

What is left of the Hessian links the studies through beta. For parameter (a, b) of the triangle, V_k is always
e_a z' + z e_a' for a unit vector e_a and some direction z, so every trace is a few products of vectors.
"""

from typing import NamedTuple

import numpy as np

from metasim.numerics.arrays import Matrix, Vector, small_matrix, small_vector
from metasim.numerics.dense import solve_transposed, solve_upper
from metasim.numerics.jit import leaf, spliced, stage
from metasim.numerics.multivariate_likelihood import Studies, Work, fill_between
from metasim.numerics.variances import place


class _Marginal(NamedTuple):
    """One study's V in Riley's model."""

    between: Matrix  # as `fill_between` has it
    sds: Vector  # [outcome]
    precisions: Vector  # [outcome]: 1 / sd^2, or 0 for an absent outcome


@stage
def _fill_beta_covariance(cholesky: np.ndarray, covariance: np.ndarray) -> None:
    size = len(covariance)
    for a in range(size):
        column = covariance[a]
        for b in range(size):
            column[b] = 1.0 if a == b else 0.0
        solve_transposed(cholesky, column, size)
        solve_upper(cholesky, column, size)


@stage
def _study_terms(studies: Studies, work: Work, i: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return W, u and H of study i."""
    outcomes, outcome_of, x = studies.outcomes, studies.outcome_of, studies.x
    w, h, fitted_covariance = small_matrix(outcomes), small_matrix(outcomes), small_matrix(outcomes)
    residuals, u = small_vector(outcomes), small_vector(outcomes)
    for a in range(len(outcomes)):
        residuals[a] = studies.y[i, a]
        for b in range(len(outcomes)):
            w[a, b], fitted_covariance[a, b] = work.weights[i, a, b], 0.0
    for e in range(len(outcome_of)):
        outcome = np.uint64(outcome_of[e])
        residuals[outcome] -= x[i, e] * work.beta[e]
        if studies.restricted:
            for f in range(len(outcome_of)):
                fitted_covariance[outcome, np.uint64(outcome_of[f])] += x[i, e] * work.covariance[e, f] * x[i, f]
    for a in range(len(outcomes)):
        u[a] = 0.0
        for b in range(len(outcomes)):
            u[a] += w[a, b] * residuals[b]
    for a in range(len(outcomes)):
        for b in range(len(outcomes)):
            h[a, b] = u[a] * u[b]
            for c in range(len(outcomes)):
                for d in range(len(outcomes)):
                    h[a, b] += w[a, c] * fitted_covariance[c, d] * w[d, b]
    return w, u, h


@spliced
def _fill_direction(riley: bool, point: Vector, marginal: _Marginal, a: int, b: int, z: Vector) -> None:
    """Fill in the direction z of parameter (a, b)."""
    between, sds, precisions = marginal
    for c in range(len(z)):
        if not riley:  # column b of L
            z[c] = point[place(c, b)] if c >= b else 0.0
        elif a == b:  # column a of V, times the derivative of that outcome's log SD
            z[c] = point[place(a, a)] * precisions[a] * (sds[a] * sds[c] * (1.0 if a == c else between[a, c]))
        else:  # one covariance moves
            z[c] = (1 - between[a, b] ** 2) * sds[a] * sds[b] if c == b else 0.0


@spliced
def _riley_second_derivative(
    point: Vector,
    marginal: _Marginal,
    in_v: Matrix,
    parameters: tuple[int, int, int, int],
    z: Vector,
    other_z: Vector,
) -> float:
    """Return tr((W - H) V_kl) for the parameters (a, b) and (c, d). `in_v` is W - H."""
    (a, b, c, d), (between, sds, precisions) = parameters, marginal
    rate, other_rate = point[place(a, a)] * precisions[a], point[place(c, c)] * precisions[c]  # of the log SDs
    if a == b and c == d:  # two psi
        total = 2 * rate * other_rate * in_v[a, c] * (sds[a] * sds[c] * (1.0 if a == c else between[a, c]))
        if a == c:
            for e in range(len(sds)):
                covariance = sds[a] * sds[e] * (1.0 if a == e else between[a, e])
                total += 2 * (precisions[a] - rate * rate) * in_v[a, e] * covariance
        return total
    if a == b:  # a psi and a correlation
        return 2 * rate * in_v[c, d] * other_z[d] if a == c or a == d else 0.0  # noqa: SIM109
    if c == d:
        return 2 * other_rate * in_v[a, b] * z[b] if c == a or c == b else 0.0  # noqa: SIM109
    return -4 * between[a, b] * in_v[a, b] * z[b] if a == c and b == d else 0.0


@stage
def _add_forms(studies: Studies, work: Work, i: int, k: int, a: int, w_z: np.ndarray, u_a: float, u_z: float) -> None:
    """Add study i to the `residual_forms` and `design_forms` of parameter k, which is in row a."""
    outcome_of, x = studies.outcome_of, studies.x
    for e in range(len(outcome_of)):
        value, outcome = x[i, e], np.uint64(outcome_of[e])
        weight = work.weights[i, outcome, a]
        work.residual_forms[k, e] += value * (weight * u_z + w_z[outcome] * u_a)
        if studies.restricted:
            for f in range(len(outcome_of)):
                work.design_forms[k, e, f] += value * x[i, f] * weight * w_z[np.uint64(outcome_of[f])]


@stage
def _complete_hessian(work: Work, restricted: bool) -> None:
    """Add the terms that link the studies, and fill the upper triangle."""
    covariance, hessian = work.covariance, work.hessian
    residual_forms, design_forms, size = work.residual_forms, work.design_forms, len(covariance)
    for k in range(len(hessian)):
        for other in range(k + 1):
            total = 0.0
            for a in range(size):
                for b in range(size):
                    total += 2 * residual_forms[k, a] * covariance[a, b] * residual_forms[other, b]
                    if restricted:
                        form = design_forms[k, a, b] + design_forms[k, b, a]
                        for c in range(size):
                            for d in range(size):
                                total += 2 * form * covariance[b, c] * design_forms[other, c, d] * covariance[d, a]
            hessian[k, other] = hessian[other, k] = hessian[k, other] - total


@leaf
def differentiate(studies: Studies, point: Vector, work: Work) -> None:
    """Fill in the gradient and the Hessian, with beta profiled out. `deviance` must have seen this point last."""
    outcomes, n_outcomes, riley = studies.outcomes, len(studies.outcomes), studies.riley
    marginal = _Marginal(small_matrix(outcomes), small_vector(outcomes), small_vector(outcomes))
    in_v, t = small_matrix(outcomes), small_matrix(outcomes)  # W - H, and T = 2H - W
    z, other_z, w_z, t_z = (
        small_vector(outcomes),
        small_vector(outcomes),
        small_vector(outcomes),
        small_vector(outcomes),
    )
    fill_between(studies, point, marginal.between)
    _fill_beta_covariance(work.cholesky, work.covariance)
    work.gradient[:] = 0.0
    work.hessian[:] = 0.0
    work.residual_forms[:] = 0.0
    work.design_forms[:] = 0.0
    for i in range(len(studies.y)):
        w, u, h = _study_terms(studies, work, i)
        for a in range(n_outcomes):
            for b in range(n_outcomes):
                in_v[a, b], t[a, b] = w[a, b] - h[a, b], 2 * h[a, b] - w[a, b]
            if riley:
                variance = studies.within[i, a, a] + marginal.between[a, a]
                marginal.sds[a] = np.sqrt(variance)
                marginal.precisions[a] = 1 / variance if studies.within[i, a, a] > 0 else 0.0
        for a in range(n_outcomes):
            for b in range(a + 1):
                k, u_z = place(a, b), 0.0
                _fill_direction(riley, point, marginal, a, b, z)
                for c in range(n_outcomes):
                    w_z[c] = t_z[c] = 0.0
                    for d in range(n_outcomes):
                        w_z[c] += w[c, d] * z[d]
                        t_z[c] += t[c, d] * z[d]
                    u_z += u[c] * z[c]
                    work.gradient[k] += 2 * in_v[a, c] * z[c]
                _add_forms(studies, work, i, k, a, w_z, u[a], u_z)
                for c in range(a + 1):
                    for d in range(c + 1):
                        _fill_direction(riley, point, marginal, c, d, other_z)
                        total = 0.0
                        for e in range(n_outcomes):  # tr(T V_k W V_l)
                            products = w_z[e] * t[a, c] + t_z[e] * w[a, c] + w_z[c] * t[a, e] + t_z[c] * w[a, e]
                            total += other_z[e] * products
                        if riley:
                            total += _riley_second_derivative(point, marginal, in_v, (a, b, c, d), z, other_z)
                        elif b == d:  # in LL', only the entries of one column multiply each other
                            total += 2 * in_v[a, c]
                        work.hessian[k, place(c, d)] += total
    _complete_hessian(work, studies.restricted)
