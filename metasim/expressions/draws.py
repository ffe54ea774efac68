"""Random draws. Each data set in a scope draws from its own stream, so it is the same in any company."""

import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from metasim.errors import InputError
from metasim.expressions.pointwise import Value, items, number, picked
from metasim.expressions.scope import Scope, owners
from metasim.expressions.syntax import label_of

_LARGEST_COUNT = 1e15


def _require(what: str, value: Value, holds: Callable[[Value], Value], rule: str) -> Value:
    fine = holds(number(value))
    if not (fine if isinstance(fine, bool) else fine.all()):
        culprit = float(np.broadcast_to(value, np.shape(fine))[~np.asarray(fine)][0])
        raise InputError(f"{what} must be {rule}, but is {'missing' if np.isnan(culprit) else label_of(culprit)}")
    return value


def _spread(what: str, value: Value) -> Value:
    return _require(what, value, lambda v: (v >= 0) & (v < np.inf), "0 or more")


def positive(what: str, value: Value) -> Value:
    return _require(what, value, lambda v: (v > 0) & (v < np.inf), "above 0")


def probability(what: str, value: Value) -> Value:
    return _require(what, value, lambda v: (v >= 0) & (v <= 1), "between 0 and 1")


def _whole(what: str, value: Value) -> Value:
    return _require(what, value, lambda v: (v == np.floor(v)) & (np.abs(v) < _LARGEST_COUNT), "a whole number")


def count(what: str, value: Value) -> Value:
    """Whole numbers from 0. Arithmetic's last-digit error (0.1 * 3 * 10) is forgiven."""
    near = np.rint(number(value))
    _spread(what, _whole(what, np.where(np.abs(value - near) < 1e-9, near, value)))
    return near.astype(np.int64)


def _location(what: str, value: Value) -> Value:
    """A unit's missing mean makes its draw missing; a mean that is missing for the whole cell is a mistake."""
    return value if np.ndim(number(value)) else _require(what, value, math.isfinite, "a number")


def standard(scope: Scope, method: Callable[..., object]) -> np.ndarray:
    return scope.streams.standard(method, scope.data_sets)


def _each(scope: Scope, method: Callable[..., Value], *parameters: Value) -> np.ndarray:
    values = np.empty(scope.size)
    varies = [np.ndim(parameter) > 0 for parameter in parameters]
    for stream, low, high in scope.streams.each(scope.data_sets):
        own = [parameter[low:high] if cut else parameter for parameter, cut in zip(parameters, varies, strict=True)]
        values[low:high] = method(stream, *own, size=high - low)
    return values


def normal(scope: Scope, mean: Value, sd: Value) -> Value:
    values = standard(scope, Generator.standard_normal)
    values *= _spread("the sd", sd)
    values += _location("the mean", mean)
    return values


def _range(low: Value, high: Value) -> Value:
    return _spread("high - low", number(high) - number(low))


def uniform(scope: Scope, low: Value, high: Value) -> Value:
    return _range(low, high) * standard(scope, Generator.random) + low


def integer(scope: Scope, low: Value, high: Value) -> Value:
    width = _range(_whole("low", low), _whole("high", high)) + 1
    return low + np.floor(width * standard(scope, Generator.random))


def bernoulli(scope: Scope, p: Value) -> Value:
    return (standard(scope, Generator.random) < probability("p", p)).astype(float)


def binomial(scope: Scope, n: Value, p: Value) -> Value:
    return _each(scope, Generator.binomial, count("n", n), probability("p", p))


def poisson(scope: Scope, mean: Value) -> Value:
    mean = _require("the mean", mean, lambda v: (v >= 0) & (v < _LARGEST_COUNT), "between 0 and 1e15")
    return _each(scope, Generator.poisson, mean)


def gamma(scope: Scope, shape: Value, scale: Value) -> Value:
    return _spread("the scale", scale) * _each(scope, Generator.standard_gamma, positive("the shape", shape))


def beta(scope: Scope, a: Value, b: Value) -> Value:
    return _each(scope, Generator.beta, positive("a", a), positive("b", b))


def chisquare(scope: Scope, df: Value) -> Value:
    return gamma(scope, positive("df", df) / 2, 2.0)


def student_t(scope: Scope, df: Value) -> Value:
    return _each(scope, Generator.standard_t, positive("df", df))


def lognormal(scope: Scope, meanlog: Value, sdlog: Value) -> Value:
    return np.exp(normal(scope, meanlog, sdlog))


def exponential(scope: Scope, mean: Value) -> Value:
    return _spread("the mean", mean) * standard(scope, Generator.standard_exponential)


def logistic(scope: Scope, location: Value, scale: Value) -> Value:
    return _location("the location", location) + _spread("the scale", scale) * _each(scope, Generator.logistic)


def _shares(probabilities: Value) -> list[Value]:
    shares = [probability("a probability", share) for share in items(probabilities)]
    total = _require("the sum of the probabilities", sum(shares), lambda v: np.abs(v - 1) < 1e-6, "1")
    return [share / total for share in shares]


def choice(scope: Scope, values: Value, probabilities: Value = None) -> Value:
    n = len(items(values))
    shares = [1 / n] * n if probabilities is None else _shares(probabilities)
    if len(shares) != n:
        raise InputError(f"there are {n} values but {len(shares)} probabilities")
    drawn = standard(scope, Generator.random)
    index, reached = np.zeros(scope.size, np.min_scalar_type(n)), 0.0
    for share in shares[:-1]:
        reached = reached + share
        index += drawn >= reached
    return picked(values, index)


def multinomial(scope: Scope, n: Value, probabilities: Value) -> Value:
    shares = np.column_stack([np.broadcast_to(share, scope.size) for share in _shares(probabilities)])
    totals = np.broadcast_to(count("n", n), scope.size)
    counts = np.empty(shares.shape)
    for stream, low, high in scope.streams.each(scope.data_sets):
        counts[low:high] = stream.multinomial(totals[low:high], shares[low:high])
    return tuple(np.ascontiguousarray(counts.T))


def correlation_rows(correlation: Value, n: int) -> list[list[Value]]:
    if not isinstance(correlation, tuple):
        rows = [[1.0 if i == j else correlation for j in range(n)] for i in range(n)]
    elif len(correlation) == n and all(isinstance(row, tuple) and len(row) == n for row in correlation):
        rows = [list(row) for row in correlation]
    else:
        raise InputError(f"the correlation must be one number, or {n} lists of {n}")
    for i in range(n):
        _require("the correlation matrix's diagonal", rows[i][i], lambda v: v == 1, "1")
        for j in range(i):
            _require("a correlation", rows[i][j], lambda v: np.abs(v) <= 1, "between -1 and 1")
            if np.any(rows[i][j] != number(rows[j][i])):
                raise InputError("the correlation matrix must be symmetric")
    return rows


def mvnormal(scope: Scope, means: Value, sds: Value, correlation: Value) -> Value:
    """Correlated normals by a Cholesky factor, which may differ from unit to unit and may be singular."""
    n = len(items(means))
    if len(items(sds)) != n:
        raise InputError(f"there are {n} means but {len(sds)} sds")
    factor = correlation_rows(correlation, n)
    for i, row in enumerate(factor):
        for j in range(i + 1):
            rest = row[j] - sum(row[k] * factor[j][k] for k in range(j))
            if np.any(rest < -1e-10 if i == j else (factor[j][j] == 0) & (np.abs(rest) > 1e-5)):
                raise InputError("these correlations cannot hold together: their matrix is not positive semi-definite")
            if i == j:
                row[j] = np.sqrt(np.where(rest > 1e-12, rest, 0.0))
            else:
                row[j] = rest / np.where(factor[j][j] > 0, factor[j][j], np.inf)
    noise = [standard(scope, Generator.standard_normal) for _ in range(n)]
    return tuple(
        _location("a mean", means[i]) + _spread("an sd", sds[i]) * sum(factor[i][j] * noise[j] for j in range(i + 1))
        for i in range(n)
    )


def shuffle(scope: Scope, x: Value) -> Value:
    order = np.lexsort((standard(scope, Generator.random), owners(scope.parents)))
    return scope.column(x)[order]


DRAWS: dict[str, tuple[Callable[..., Value], str]] = {
    "normal": (normal, "mean sd"),
    "uniform": (uniform, "low high"),
    "integer": (integer, "low high"),
    "bernoulli": (bernoulli, "p"),
    "binomial": (binomial, "n p"),
    "poisson": (poisson, "mean"),
    "gamma": (gamma, "shape scale"),
    "beta": (beta, "a b"),
    "chisquare": (chisquare, "df"),
    "student_t": (student_t, "df"),
    "lognormal": (lognormal, "meanlog sdlog"),
    "exponential": (exponential, "mean"),
    "logistic": (logistic, "location scale"),
    "choice": (choice, "values probabilities?"),
    "multinomial": (multinomial, "n probabilities"),
    "mvnormal": (mvnormal, "means sds correlation"),
    "shuffle": (shuffle, "x"),
}
