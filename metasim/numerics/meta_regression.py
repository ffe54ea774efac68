"""Univariate meta-analysis and meta-regression of one data set, y ~ N(X beta, v + tau2).

With W = 1 / (v + tau2), let P = W - WX(X'WX)^-1 X'W and Q(tau2) = y'Py. Every estimator of tau2 is made from these.

A `table` is [row, study], with the rows `V`, `Y`, and the p columns of X from `X` on. `work` is [p + 2, p] or larger.
"""

from typing import NamedTuple

import numpy as np

from metasim.numerics.arrays import Matrix, Vector, empty, zeros
from metasim.numerics.conditioning import condition
from metasim.numerics.dense import dot, factorise, solve_transposed, solve_upper
from metasim.numerics.jit import helper, leaf, span, spliced, stage

V, Y, X = range(3)
BETA, _SPARE = -1, -2  # rows of `work`, below the Cholesky factor of X'WX
SAFE_PRODUCT = 1e100  # a running product saves logs while it stays between this and its reciprocal

_SCAN_RATIO = 1.35  # between neighbouring values of v_min + tau2; a finer scan is surer, and slower
_LONGEST_SCAN = 4000  # enough to cross all the doubles
_TAU2_TOLERANCE = 1e-11  # as a share of v_min + tau2
_MOST_REFINEMENTS = 60
_Q_TOLERANCE = 1e-12  # as a share of Q's target
_MOST_NEWTON_STEPS = 200


class Sums(NamedTuple):
    q: float  # y'Py
    q_descent: float  # y'PPy, which is -dQ/dtau2
    trace_p: float
    trace_w: float


class Tabulated(NamedTuple):
    """The complete studies, with an orthonormal X, and with y less its least-squares fit."""

    table: Matrix
    basis: Matrix  # [column of the table's X, given column]; NaN for an aliased given column
    least_squares: Vector  # [column of the table's X]: the coefficients that were taken out of y


@spliced
def _fit_one_column(table: Matrix, tau2: float, work: Matrix) -> Sums:
    """`weighted_fit` for p = 1, which is nearly every fit."""
    trace_w = xwx = xwy = xwwx = 0.0
    for i in range(table.shape[1]):
        weight = 1 / (table[V, i] + tau2)
        weighted_x = weight * table[X, i]
        trace_w += weight
        xwx += weighted_x * table[X, i]
        xwy += weighted_x * table[Y, i]
        xwwx += weighted_x * weighted_x
    beta = xwy / xwx
    q = q_descent = 0.0
    for i in range(table.shape[1]):
        residual = table[Y, i] - beta * table[X, i]
        weighted_residual = residual / (table[V, i] + tau2)
        q += weighted_residual * residual
        q_descent += weighted_residual * weighted_residual
    work[0, 0], work[BETA, 0] = np.sqrt(xwx), beta
    return Sums(q, q_descent, trace_w - xwwx / xwx, trace_w)


@leaf
def weighted_fit(table: Matrix, tau2: float, work: Matrix) -> Sums:
    """Return the sums at `tau2`. Leave X'WX's Cholesky factor and beta in `work`, starting with NaN if it has none."""
    p, k = len(table) - X, table.shape[1]
    if p == 1:
        return _fit_one_column(table, tau2, work)
    beta, whitened_x = work[BETA], work[_SPARE]
    for a in range(p):
        for b in range(a, p):
            xwx = 0.0
            for i in range(k):
                xwx += table[X + a, i] * table[X + b, i] / (table[V, i] + tau2)
            work[a, b] = xwx
        xwy = 0.0
        for i in range(k):
            xwy += table[X + a, i] * table[Y, i] / (table[V, i] + tau2)
        beta[a] = xwy
    if not factorise(work, p):
        work[0, 0] = np.nan
    solve_transposed(work, beta, p)
    solve_upper(work, beta, p)
    q = q_descent = trace_p = trace_w = 0.0
    for i in range(k):
        weight, residual = 1 / (table[V, i] + tau2), table[Y, i]
        for a in range(p):
            residual -= beta[a] * table[X + a, i]
            whitened_x[a] = weight * table[X + a, i]
        solve_transposed(work, whitened_x, p)
        q += weight * residual * residual
        q_descent += (weight * residual) ** 2
        trace_w += weight
        trace_p += weight
        for a in range(p):
            trace_p -= whitened_x[a] * whitened_x[a]
    return Sums(q, q_descent, trace_p, trace_w)


@leaf
def deviance(table: Matrix, tau2: float, restricted: bool, work: Matrix) -> float:
    """Return -2 log-likelihood less its constant: Q + log|V|, and log|X'WX| too if it is restricted."""
    total, product = weighted_fit(table, tau2, work).q, 1.0
    for i in range(table.shape[1]):
        product *= table[V, i] + tau2
        if not 1 / SAFE_PRODUCT < product < SAFE_PRODUCT:
            total, product = total + np.log(product), 1.0
    total += np.log(product)
    if restricted:
        for a in range(len(table) - X):
            total += 2 * np.log(work[a, a])
    return total


@spliced
def _score_of(sums: Sums, restricted: bool) -> float:
    """Return the likelihood's derivative in tau2, scaled so that it is linear in tau2 when the variances are equal."""
    return 1 - (sums.trace_p if restricted else sums.trace_w) / sums.q_descent


@spliced
def _score(table: Matrix, tau2: float, restricted: bool, work: Matrix) -> float:
    sums = _fit_one_column(table, tau2, work) if len(table) == X + 1 else weighted_fit(table, tau2, work)
    return _score_of(sums, restricted)


@stage
def _zero_of_score(
    table: Matrix,
    restricted: bool,
    work: Matrix,
    bracket: tuple[float, float],
    scores: tuple[float, float],
    least_variance: float,
) -> float:
    """Return the tau2 in a bracket at which the score is 0, by Anderson and Bjorck's form of false position."""
    (far, latest), (at_far, at_latest) = bracket, scores
    for _ in range(_MOST_REFINEMENTS):
        trial = (far * at_latest - latest * at_far) / (at_latest - at_far)
        if not abs(trial - latest) > _TAU2_TOLERANCE * (trial + least_variance):
            break
        at_trial = _score(table, trial, restricted, work)
        if at_trial * at_latest < 0:
            far, at_far = latest, at_latest
        else:  # the far end stays, so its score is shrunk to draw the next trial towards it
            ratio = at_trial / at_latest
            at_far *= 1 - ratio if ratio < 1 else 0.5
        latest, at_latest = trial, at_trial
    return latest


@leaf
def likeliest_tau2(table: Matrix, restricted: bool, work: Matrix) -> float:
    """Return the ML or REML estimate of tau2.

    Unequal variances can give several maxima. So the score is scanned over log(v_min + tau2), and every fall through
    zero is refined.
    """
    p, k = len(table) - X, table.shape[1]
    least, most = np.inf, 0.0
    for i in range(k):
        least, most = min(least, table[V, i]), max(most, table[V, i])
    # Each of these two is at least the unweighted residual mean square, which gives a limit that no maximum passes.
    at_zero = weighted_fit(table, 0.0, work)
    mean_square = min(at_zero.q * most / (k - p), dot(table[Y], table[Y]) / (k - p))
    limit = (mean_square + np.sqrt(mean_square * mean_square + 4 * mean_square * (most - least))) / 2

    left, at_left = 0.0, _score_of(at_zero, restricted)
    best, has_maximum = 0.0, not at_left > 0
    for _ in range(_LONGEST_SCAN):
        if not left + least <= limit:
            break
        right = _SCAN_RATIO * (left + least) - least
        at_right = _score(table, right, restricted, work)
        if at_left > 0 and not at_right > 0:
            tau2 = _zero_of_score(table, restricted, work, (left, right), (at_left, at_right), least)
            if not has_maximum or deviance(table, tau2, restricted, work) < deviance(table, best, restricted, work):
                best, has_maximum = tau2, True
        left, at_left = right, at_right
    return max(best, 0.0)


@leaf
def tau2_where_q_is(table: Matrix, target: float, work: Matrix) -> float:
    """Return the tau2 at which Q equals `target`, or 0. As 1/Q is concave and nearly linear, Newton's steps in it rise
    to the answer."""
    tau2 = 0.0
    for _ in range(_MOST_NEWTON_STEPS):
        sums = weighted_fit(table, tau2, work)
        if not sums.q > target * (1 + _Q_TOLERANCE):
            break
        tau2 += (sums.q / target - 1) * sums.q / sums.q_descent
    return tau2


@spliced
def _is_complete(y: Vector, v: Vector, x: Matrix, study: int) -> bool:
    total = y[study] + v[study]
    for a in range(len(x)):
        total += x[a, study]
    return not np.isnan(total)


@spliced
def count_complete(y: Vector, v: Vector, x: Matrix, low: int, high: int) -> int:
    """Return how many of the studies from `low` to `high` have no missing value."""
    k = 0
    for study in span(low, high):
        k += _is_complete(y, v, x, study)
    return k


@spliced
def fill_table(table: Matrix, y: Vector, v: Vector, x: Matrix, low: int, high: int) -> None:
    """Copy those studies as they are."""
    are_all_complete, i = table.shape[1] == high - low, 0
    for study in span(low, high):
        if are_all_complete or _is_complete(y, v, x, study):
            table[V, i], table[Y, i] = v[study], y[study]
            for a in range(len(x)):
                table[X + a, i] = x[a, study]
            i += 1


@spliced
def _take_out(table: Matrix, basis: Matrix, least_squares: Vector, a: int, length: float) -> None:
    """Scale column a of X, which has this length, to a length of 1, and take its part out of y."""
    column, y, scale, coefficient = table[X + a], table[Y], 1 / length, 0.0
    for j in range(len(basis)):
        basis[a, j] *= scale
    for i in range(len(y)):
        column[i] *= scale
        coefficient += column[i] * y[i]
    for i in range(len(y)):
        y[i] -= coefficient * column[i]
    least_squares[a] = coefficient


@spliced
def orthonormalise_one_column(table: Matrix, basis: Matrix, least_squares: Vector) -> bool:
    """If X is one column that is not zero, as in nearly every fit, make these a `Tabulated` and return True."""
    squares = dot(table[X], table[X]) if len(basis) == 1 else 0.0
    if squares > 0:
        basis[0, 0] = 1.0
        _take_out(table, basis, least_squares, 0, np.sqrt(squares))
    return squares > 0


@helper
def tabulate(y: Vector, v: Vector, x: Matrix, low: int, high: int) -> Tabulated:
    """Return the data set of the studies from `low` to `high`. `y` and `v` are [study], and `x` is [column, study]."""
    n_given, k = len(x), count_complete(y, v, x, low, high)
    table, basis, least_squares = empty((X + n_given, k)), zeros((n_given, n_given)), zeros(n_given)
    fill_table(table, y, v, x, low, high)
    if orthonormalise_one_column(table, basis, least_squares):
        return Tabulated(table, basis, least_squares)
    conditioned = condition(table[X:], False)
    mapping, cholesky, p = conditioned.mapping, conditioned.cholesky, len(conditioned.cholesky)
    for a in range(p):  # X R^-1 is orthonormal
        for j in range(n_given):
            basis[a, j] = mapping[j, a]
        for b in range(a):
            for i in range(k):
                table[X + a, i] -= cholesky[b, a] * table[X + b, i]
            for j in range(n_given):
                basis[a, j] -= cholesky[b, a] * basis[b, j]
        _take_out(table, basis, least_squares, a, cholesky[a, a])
    for j in range(n_given):
        if not conditioned.present[j]:
            for a in range(n_given):
                basis[a, j] = np.nan
    return Tabulated(table[: X + p], basis, least_squares)


@spliced
def has_valid_variances(table: Matrix) -> bool:
    """Return whether every study's variance is positive and finite."""
    are_valid = True
    for i in range(table.shape[1]):
        are_valid &= 0 < table[V, i] < np.inf
    return are_valid
