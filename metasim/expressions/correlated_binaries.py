"""Binary outcomes with given probabilities and correlations (Wang 2016, PhD dissertation, VCU, section 2.2)."""

from itertools import combinations, product

import numpy as np
from numpy.random import Generator
from scipy import special

from metasim.errors import InputError, unknown
from metasim.expressions.draws import correlation_rows, mvnormal, probability, standard
from metasim.expressions.pointwise import Value, items
from metasim.expressions.scope import Scope

_RULES = ("error", "nearest", "cut_points")
_GENERATORS = ("multinomial", "normal")
_MOST = 10  # outcomes whose patterns are all listed


def _margins(
    scope: Scope, probabilities: Value, correlation: Value, unreachable: Value
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each run of units with the same law: the probabilities, each pair's chance of both, and the run's length."""
    if not isinstance(unreachable, str) or unreachable not in _RULES:
        raise InputError(unknown("rule", unreachable, _RULES))
    size = len(items(probabilities))
    if size < 2 or (unreachable == "cut_points" and size > 2):
        raise InputError("give two or more probabilities; exactly two with the rule cut_points")
    rows, pairs = correlation_rows(correlation, size), list(combinations(range(size), 2))
    laws = np.array(
        [
            scope.column(v)
            for v in (*(probability("a probability", p) for p in probabilities), *(rows[a][b] for a, b in pairs))
        ]
    )
    starts = np.flatnonzero(np.append(scope.size > 0, (laws[:, 1:] != laws[:, :-1]).any(axis=0)))
    p, rho = laws[:size, starts], laws[size:, starts]
    first, second = p[np.array(pairs).T]
    spread = np.sqrt(first * (1 - first) * second * (1 - second))
    both, low, high = first * second + rho * spread, np.maximum(first + second - 1, 0), np.minimum(first, second)
    if unreachable == "cut_points":  # what drawing by cumulated pattern probabilities does when one of them is negative
        only_second = np.clip(np.maximum(both, first + second - both), first, 1) - first
        both = np.clip(both, 0, first)
        return np.vstack([first, both + only_second]), both, np.diff(starts, append=scope.size)
    if unreachable == "error" and len(wrong := np.argwhere((both < low - 1e-12) | (both > high + 1e-12))):
        at = tuple(wrong[0])
        bounds = " and ".join(f"{(end[at] - first[at] * second[at]) / spread[at]:.4g}" for end in (low, high))
        raise InputError(
            f"outcomes with the probabilities {first[at]:.4g} and {second[at]:.4g} cannot correlate "
            f'at {rho[at]:.4g}, only between {bounds}; unreachable="nearest" takes the nearer bound'
        )
    return p, np.clip(both, low, high), np.diff(starts, append=scope.size)


def _patterns(p: np.ndarray, both: np.ndarray) -> np.ndarray:
    """[pattern, run]. Two outcomes have one law; more get the one of greatest entropy, by proportional fitting."""
    if len(p) > _MOST:
        raise InputError(f'more than {_MOST} outcomes have too many patterns; use generator="normal"')
    bits, pairs = np.array(list(product((0, 1), repeat=len(p)))).T, list(combinations(range(len(p)), 2))
    tables = [
        np.array([1 - p[a] - p[b] + j, p[b] - j, p[a] - j, j]).clip(0) for (a, b), j in zip(pairs, both, strict=True)
    ]
    if len(p) == 2:
        return tables[0]
    law, moving = np.full((bits.shape[1], p.shape[1]), 0.5 ** len(p)), np.ones(p.shape[1], bool)
    for _ in range(2000):
        gap = np.zeros(p.shape[1])
        for (a, b), table in zip(pairs, tables, strict=True):
            cell = 2 * bits[a] + bits[b]
            margin = np.array([sum(law[cell == own]) for own in range(4)])
            gap = np.maximum(gap, np.abs(margin - table).max(axis=0))
            law = np.where(moving, law * (table / np.maximum(margin, 1e-300))[cell], law)
        moving &= gap > 1e-9
        if not moving.any():
            break
    if (gap[moving] > 1e-3).any():
        raise InputError("no outcomes can have all these correlations at once, though each pair could")
    return law


def binary_patterns(scope: Scope, probabilities: Value, correlation: Value, unreachable: Value = None) -> Value:
    """The chances of 0...0, 0...1 and so on up to 1...1."""
    p, both, lengths = _margins(scope, probabilities, correlation, "error" if unreachable is None else unreachable)
    return tuple(_patterns(p, both).repeat(lengths, axis=1))


def _tetrachoric(first: np.ndarray, second: np.ndarray, both: np.ndarray) -> np.ndarray:
    """The correlation at which two normals both fall below these points with chance `both` (Owen 1956)."""
    h, k = (np.where(np.abs(z) < 1e-9, 1e-9, z.clip(-8, 8)) for z in (first, second))
    base, low, high = (special.ndtr(h) + special.ndtr(k) - (h * k < 0)) / 2, np.full(len(h), -1.0), np.ones(len(h))
    for _ in range(36):
        r = (low + high) / 2
        root = np.sqrt(1 - r * r)
        short = (
            base - special.owens_t(h, (k - r * h) / (h * root)) - special.owens_t(k, (h - r * k) / (k * root)) < both
        )
        low, high = np.where(short, r, low), np.where(short, high, r)
    return (low + high) / 2


def mvbinary(
    scope: Scope, probabilities: Value, correlation: Value, generator: Value = None, unreachable: Value = None
) -> Value:
    """By drawing a pattern (Kang and Jung 2001), or by cutting correlated normals (Emrich and Piedmonte 1991)."""
    if generator is not None and (not isinstance(generator, str) or generator not in _GENERATORS):
        raise InputError(unknown("generator", generator, _GENERATORS))
    p, both, lengths = _margins(scope, probabilities, correlation, "error" if unreachable is None else unreachable)
    size = len(p)
    if generator != "normal":
        reached = np.cumsum(_patterns(p, both), axis=0)[:-1].repeat(lengths, axis=1)
        pattern = (standard(scope, Generator.random) >= reached).sum(axis=0)
        return tuple((pattern >> (size - 1 - place) & 1) * 1.0 for place in range(size))
    points = special.ndtri(p)
    rows: list[list[Value]] = [[1.0] * size for _ in p]
    for (a, b), own in zip(combinations(range(size), 2), both, strict=True):
        rows[a][b] = rows[b][a] = _tetrachoric(points[a], points[b], own).repeat(lengths)
    normals = mvnormal(scope, (0.0,) * size, (1.0,) * size, tuple(map(tuple, rows)))
    return tuple((drawn <= point.repeat(lengths)) * 1.0 for drawn, point in zip(normals, points, strict=True))
