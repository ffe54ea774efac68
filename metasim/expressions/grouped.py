"""Functions of a unit and its fellows: positions within the parent, and summaries over groups."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from metasim.expressions.draws import count as whole
from metasim.expressions.draws import positive, probability
from metasim.expressions.pointwise import HAIR, Value, is_text, number, round_half_away
from metasim.expressions.scope import Scope, owners
from metasim.numerics.codes import group_moments
from metasim.numerics.selection import optimal, sequential


def allocate(scope: Scope, share: Value) -> Value:
    """Return 1 for the last round(share * n) units of each parent, and 0 for the others."""
    bounds = scope.parents
    ends, sizes = bounds[1:], np.diff(bounds)
    if np.ndim(probability("the share", share)):
        first_treated = np.repeat(ends, sizes) - round_half_away(share * np.repeat(sizes, sizes) + HAIR)
        return (np.arange(scope.size) >= first_treated) * 1.0
    n_treated = round_half_away(share * sizes + HAIR).astype(np.int64)  # the same, with one rounding for each parent
    return np.tile([0.0, 1.0], len(sizes)).repeat(np.column_stack([sizes - n_treated, n_treated]).ravel())


def lag(scope: Scope, x: Value) -> Value:
    """Return the previous unit's value, which is missing for a parent's first unit."""
    lagged = np.roll(scope.column(x), 1)
    starts = scope.parents[:-1]
    lagged[starts[starts < scope.size]] = "" if is_text(x) else np.nan
    return lagged


def rank(scope: Scope, x: Value) -> Value:
    """Return ranks within each parent, from 1. Ties go by position, and missing values stay missing."""
    values, parent = scope.column(number(x)), owners(scope.parents)
    ranks = np.empty(scope.size)
    ranks[np.lexsort((values, parent))] = np.arange(scope.size) - scope.parents[parent] + 1
    return np.where(np.isnan(values), np.nan, ranks)


def _best_studies(shares: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    studies, _is_proved = optimal(shares, weights, count)
    return studies


def _requested(rule: Callable[[np.ndarray, np.ndarray, int], np.ndarray]) -> Callable[..., Value]:
    """Return a function of the language that applies a rule for requesting participant data."""

    def choose(scope: Scope, count: Value, share: Value, weight: Value) -> Value:
        """Return 1 for the studies that the rule picks, from their shares treated and the weights of their means."""
        counts = scope.column(whole("the count", count))
        shares = scope.column(probability("a share", share))
        weights = scope.column(positive("a weight", weight))
        chosen = np.zeros(scope.size)
        for low, high in pairwise(scope.parents.tolist()):
            if high > low:
                chosen[low + rule(shares[low:high], weights[low:high], int(counts[low]))] = 1
        return chosen

    return choose


WITHIN_PARENT: dict[str, tuple[Callable[..., Value], str]] = {
    "allocate": (allocate, "share"),
    "lag": (lag, "x"),
    "rank": (rank, "x"),
    "best_ipd": (_requested(_best_studies), "count share weight"),
    "sequential_ipd": (_requested(sequential), "count share weight"),
}
SUMMARIES = ("mean", "sd", "var", "sum")


def summarise(kind: str, values: np.ndarray, codes: np.ndarray, groups: int, weights: np.ndarray | None) -> np.ndarray:
    """Return a summary for each group, without the missing values. `weights` are frequencies."""
    values = np.ascontiguousarray(values, float)
    frequencies = np.empty(0) if weights is None else weights
    n, total, squares = group_moments(values, codes, groups, frequencies, kind in ("sd", "var"))
    if kind == "sum":
        return total
    if kind == "mean":
        return total / np.where(n > 0, n, np.nan)
    variance = squares / np.where(n > 1, n - 1, np.nan)
    return variance if kind == "var" else np.sqrt(variance)
