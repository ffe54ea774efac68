import numpy as np
import pytest
from conftest import value
from scipy import stats

from metasim.errors import InputError
from metasim.expressions.parser import parse
from metasim.expressions.syntax import show
from metasim.generate.streams import _states, seed_of, stream, streams

NAN = np.nan


@pytest.mark.parametrize(
    ("text", "expected"),
    {
        "1 + 2 ^ 3": 9, "-2^2": -4, "2^3^2": 512, "2 ** -1": 0.5, "7 // 2 + 7 % 2": 4, "1 - 2 - 3": -4, "8 / 2 / 2": 2,
        "round(2.5)": 3, "round(-2.5)": -3, "round(0.49999999999999994)": 0, "round(1.26, 1)": 1.3,
        "not 1 > 2 and 1": 1, "0 and 1 or 1": 1, "3 in [3, 5]": 1, "3 not in [3, 5]": 0, "'a' == \"a\"": 1,
        "at([4, 5, 6], 2)": 5, "at(at([[1, 2], [3, 4]], 2), 1)": 3, "min(3, 1, 2) + max([1, 7])": 8, "clip(5, 0, 2)": 2,
        "expit(logit(0.3))": 0.3, "1e-3 + .5": 0.501, "9^9^9^9": np.inf, "missing > 0": NAN, "missing and 0": 0,
        "missing or 1": 1, "is_missing(missing)": 1, "where(1, 2, at([1], 9))": 2,
    }.items(),
)  # fmt: skip
def test_constants(text, expected):
    assert value(text) == pytest.approx(expected, nan_ok=True)
    assert parse(show(parse(text))) == parse(text)


def test_any_name_is_legal():
    columns = {"yield": [1], "lambda": [2], "age.group": [3], "âge": [4], "my col": [5], "or": [6], "in": [7]}
    assert value("yield + lambda + age.group + âge + `my col` + or + in", **columns) == [28]


@pytest.mark.parametrize(
    ("text", "expected"),
    {
        "mean(x)": [2.75] * 5, "sum(x, by=g)": [4, 4, 7, 7, 7], "var(x, by=g)": [2, 2, 4.5, 4.5, 4.5],
        "mean(x, by=g, where=x > 2)": [3, 3, 5, 5, 5], "lag(x)": [NAN, 3, 1, NAN, 5], "rank(x)": [3, 1, NAN, 4, 2],
        "allocate(0.5)": [0, 0, 1, 1, 1], "where(x > 2, 1, 0)": [1, 0, NAN, 1, 0], "g == 'b'": [0, 0, 1, 1, 1],
    }.items(),
)  # fmt: skip
def test_columns(text, expected):
    np.testing.assert_allclose(value(text, x=[3, 1, NAN, 5, 2], g=list("aabbb")), expected)


@pytest.mark.parametrize(
    ("text", "law"),
    {
        "normal(sd=2, mean=1)": stats.norm(1, 2), "uniform(2, 5)": stats.uniform(2, 3),
        "integer(1, 6)": stats.randint(1, 7),
        "bernoulli(0.3)": stats.bernoulli(0.3), "binomial(9, 0.2)": stats.binom(9, 0.2), "poisson(3)": stats.poisson(3),
        "gamma(2, 3)": stats.gamma(2, scale=3), "beta(2, 5)": stats.beta(2, 5), "chisquare(4)": stats.chi2(4),
        "student_t(3)": stats.t(3), "lognormal(1, 0.5)": stats.lognorm(0.5, scale=np.e),
        "exponential(2)": stats.expon(0, 2),
        "logistic(1, 2)": stats.logistic(1, 2), "choice([0, 1, 2], [0.25, 0.5, 0.25])": stats.binom(2, 0.5),
        "at(multinomial(9, [0.5, 0.2, 0.3]), 2)": stats.binom(9, 0.2),
    }.items(),
)  # fmt: skip
def test_draws_follow_their_laws(text, law):
    drawn, points = value(text, 40_000), law.ppf(np.linspace(0.05, 0.95, 10))
    np.testing.assert_allclose((drawn[:, None] <= points).mean(axis=0), law.cdf(points), atol=0.01)


def test_correlated_normals():
    drawn = np.array(value("mvnormal([1, 2, 3], [1, 2, 3], [[1, 0.5, -0.3], [0.5, 1, 0], [-0.3, 0, 1]])", 100_000))
    np.testing.assert_allclose(drawn.mean(axis=1), [1, 2, 3], atol=0.04)
    np.testing.assert_allclose(np.cov(drawn), [[1, 1, -0.9], [1, 4, 0], [-0.9, 0, 9]], atol=0.12)
    first, second = value("mvnormal([0, 0], [1, 2], -1)", 5)
    np.testing.assert_allclose(second, -2 * first)


@pytest.mark.parametrize(
    ("text", "message"),
    {
        "normal(0, -1)": "sd must be 0 or more, but is -1", "normal(0, sqrt(-1))": "is missing",
        "bernoulli(1.2)": "between 0 and 1",
        "binomial(2.5, 0.1)": "whole number", "choice([1, 2], [0.5, 0.6])": "sum of the probabilities",
        "mvnormal([0, 0, 0], [1, 1, 1], -0.9)": "cannot hold together", "nromal(0, 1)": "did you mean 'normal'",
        "rnorm(1)": "did you mean 'normal'", "normal(0)": "'sd' is missing", "1 < 2 < 3": "do not chain",
        "1 = 1": "write ==",
        "(1 + 2": "ends where", "'a' + 1": "text", "at([1], 2)": "position 2", "__import__('os')": "unknown function",
        "(" * 500 + "1" + ")" * 500: "nested", "+".join("1" * 5000): "chained",
    }.items(),
    ids=lambda text: text[:20],
)  # fmt: skip
def test_mistakes(text, message):
    with pytest.raises(InputError, match=message):
        value(text)


@pytest.mark.parametrize("count", [3, 200])
def test_streams_drawn_together_are_those_drawn_alone(count):
    together, bounds = streams(b"key", "test", range(count)), 2000 * np.arange(count + 1)
    alone = [stream(b"key", "test", number) for number in range(count)]
    for method in (
        np.random.Generator.standard_normal,
        np.random.Generator.standard_exponential,
        np.random.Generator.random,
    ):
        np.testing.assert_array_equal(
            together.standard(method, bounds), np.concatenate([method(own, 2000) for own in alone])
        )


@pytest.mark.parametrize("method", [np.random.Generator.standard_normal, np.random.Generator.random])
def test_bulk_draws_are_numpys(method):
    ours, bounds = streams(b"key", "data", [1, 2]), np.array([0, 100_000, 130_000])
    theirs = [stream(b"key", "data", replicate) for replicate in (1, 2)]
    for _ in range(2):
        expected = [method(own, size) for own, size in zip(theirs, np.diff(bounds), strict=True)]
        np.testing.assert_array_equal(ours.standard(method, bounds), np.concatenate(expected))


@pytest.mark.parametrize("method", [np.random.Generator.binomial, np.random.Generator.poisson])
def test_bulk_counts_are_numpys(method):
    rng, replicates = np.random.default_rng(1), range(60)
    bounds = np.append(0, np.cumsum(rng.integers(0, 30, len(replicates))))
    n, p = rng.choice([0, 1, 40, 5000, 10**12], bounds[-1]), rng.choice([0, 0.01, 0.5, 0.9, 1], bounds[-1])
    parameters = [n, p] if method is np.random.Generator.binomial else [n * p]
    ours, theirs = streams(b"key", "data", replicates), [stream(b"key", "data", number) for number in replicates]
    for _ in range(2):
        by_stream = zip(theirs, *(np.split(values, bounds[1:-1]) for values in parameters), strict=True)
        expected = np.concatenate([method(*arguments) for arguments in by_stream])
        np.testing.assert_array_equal(ours.counts(method, bounds, *parameters), expected)


def test_bulk_hashes_are_hashlibs():
    for numbers in (range(1, 1200), range(2**40, 2**40 + 3003, 3)):
        np.testing.assert_array_equal(_states(b"cell", "data", numbers), _states(b"cell", "data", list(numbers)))


def test_a_seed_is_its_streams_first_draw():
    assert [seed_of(b"cell", "use", at) for at in (1, 2)] == [
        stream(b"cell", "use", at).integers(2**32) for at in (1, 2)
    ]
