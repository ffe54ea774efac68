"""One pass over the rows for each question about their groups. A group's code is its number, from 0."""

from typing import NamedTuple

import numpy as np

from metasim.numerics.arrays import Flags, Integers, Vector, empty, full, zeros
from metasim.numerics.jit import exact, span, stage

IN_ORDER, OUT_OF_ORDER, REPEATED, FRACTIONAL = range(4)  # a later one is worse
_LARGEST_WHOLE = 1e15  # up to here a double holds every whole number
_WIDEST_RANGE = 4  # times the number of values; beyond that, sorting is quicker than a table of the range


class Coding(NamedTuple):
    levels: np.ndarray  # the distinct values, sorted
    codes: Integers  # each value's place among them


class Occasions(NamedTuple):
    order: int  # IN_ORDER, or the worst fault in the subjects' rows
    gaps: np.ndarray  # [row]: the time since the subject's previous row; 0 for the first


class GroupMoments(NamedTuple):
    counts: Vector
    sums: Vector
    squares: Vector  # about the group's mean


@exact
def whole_codes(values: np.ndarray) -> Coding:
    """Return the coding of whole numbers that lie close together, or an empty one for any other values."""
    n, are_whole = len(values), True
    codes, low, high = empty(n, np.int64), np.int64(2**62), np.int64(-(2**62))
    for i in range(n):
        whole = np.int64(values[i] if abs(values[i]) < _LARGEST_WHOLE else 0)
        are_whole &= whole == values[i]
        codes[i], low, high = whole, min(low, whole), max(high, whole)
    if not are_whole or n == 0 or high - low > _WIDEST_RANGE * n:
        return Coding(values[:0].copy(), codes[:0])
    places = zeros(high - low + 1, np.int64)  # at first, whether each number of the range occurs
    for i in range(n):
        codes[i] -= low
    for i in range(n):
        places[np.uint64(codes[i])] = 1
    levels, n_levels = empty(len(places), values.dtype), 0
    for k in range(len(places)):
        occurs = places[k]
        levels[n_levels], places[k] = low + k, n_levels
        n_levels += occurs
    if n_levels < len(places):
        for i in range(n):
            codes[i] = places[np.uint64(codes[i])]
    return Coding(levels[:n_levels], codes)


@exact
def parents(inner: Integers, outer: Integers, n_inner: int) -> Integers:
    """Return each inner group's outer group, or nothing if one has several."""
    parent, is_nested = empty(n_inner, np.int64), True
    for i in range(len(inner)):
        parent[np.uint64(inner[i])] = outer[i]
    for i in range(len(inner)):
        is_nested &= parent[np.uint64(inner[i])] == outer[i]
    return parent if is_nested else parent[:0]


@exact
def mark_runs(heads: Integers, codes: Integers) -> int:
    """Add 1 to `heads` wherever a run of one code starts, and return the number of runs."""
    n_runs, next_codes, next_heads = 1, codes[1:], heads[1:]
    heads[0] += 1
    for i in range(len(next_codes)):
        starts_run = next_codes[i] != codes[i]
        next_heads[i] += starts_run
        n_runs += starts_run
    return n_runs


@exact
def bounds_above(heads: Integers, n_tiers: int) -> Integers:
    """Return the rows at which more than `n_tiers` tiers start a node, and then the number of rows."""
    n_nodes = 0
    for i in range(len(heads)):
        n_nodes += heads[i] > n_tiers
    bounds, i = empty(n_nodes + 1, np.int64), 0
    for node in range(n_nodes):
        while heads[np.uint64(i)] <= n_tiers:
            i += 1
        bounds[node] = i
        i += 1
    bounds[n_nodes] = len(heads)
    return bounds


@exact
def ascending_runs(values: Vector, bounds: Integers) -> Integers:
    """Return a code for each run of one value, where a run also ends at `bounds`. Return nothing if the values fall
    anywhere else."""
    codes, code, falls = empty(len(values), np.int64), -1, False
    for s in range(len(bounds) - 1):
        last = np.nan  # which differs from any value, and exceeds none
        for i in span(bounds[s], bounds[s + 1]):
            code += values[i] != last
            falls |= values[i] < last
            codes[i], last = code, values[i]
    return codes[:0] if falls else codes


@exact
def have_every_code(codes: Integers, n_codes: int, bounds: Integers) -> Flags:
    """Return whether each part has them all, where the rows are split at `bounds`."""
    have_all, last_seen_in = zeros(len(bounds) - 1, np.bool_), full(n_codes, -1)
    for s in range(len(have_all)):
        n_seen = 0
        for i in span(bounds[s], bounds[s + 1]):
            n_seen += last_seen_in[codes[i]] != s
            last_seen_in[codes[i]] = s
            if n_seen == n_codes:
                have_all[s] = True
                break
    return have_all


@exact
def occasions(subjects: np.ndarray, times: np.ndarray, heads: Integers) -> Occasions:
    """Return whether the rows of each innermost group are sorted by subject and time, and the gaps between them."""
    order, gaps = IN_ORDER, zeros(len(times), np.int64)
    for i in range(len(times)):
        if times[i] != np.floor(times[i]):
            return Occasions(FRACTIONAL, gaps)
        if i == 0 or heads[i] > 0:
            continue
        if subjects[i] == subjects[i - 1]:
            gaps[i] = times[i] - times[i - 1]
            if gaps[i] == 0:
                order = REPEATED
        if gaps[i] < 0 or subjects[i] < subjects[i - 1]:
            order = max(order, OUT_OF_ORDER)
    return Occasions(order, gaps)


@stage
def _add_sums(values: np.ndarray, codes: Integers, weights: Vector, counts: Vector, sums: Vector) -> None:
    i = 0
    while i < len(values):
        code = codes[i]
        count, total = 0.0, sums[code]
        while i < len(values) and codes[i] == code:  # a run's sum stays in a register
            if not np.isnan(values[i]):
                weight = weights[i] if len(weights) else 1.0
                count += weight
                total += weight * values[i]
            i += 1
        counts[code] += count
        sums[code] = total


@exact
def group_moments(values: Vector, codes: Integers, n_groups: int, weights: Vector, with_squares: bool) -> GroupMoments:
    """Return each group's moments, without the missing values. `weights` are frequencies, or empty."""
    counts, sums, squares = zeros(n_groups), zeros(n_groups), zeros(n_groups)
    _add_sums(values, codes, weights, counts, sums)
    i = 0
    while with_squares and i < len(values):
        code = codes[i]
        mean, total = sums[code] / counts[code], squares[code]
        while i < len(values) and codes[i] == code:
            if not np.isnan(values[i]):
                weight = weights[i] if len(weights) else 1.0
                total += weight * ((values[i] - mean) * (values[i] - mean))
            i += 1
        squares[code] = total
    return GroupMoments(counts, sums, squares)
