"""One pass over the rows for each question about their groups."""

import numpy as np

from metasim.numerics.jit import exact

IN_ORDER, OUT_OF_ORDER, REPEATED, FRACTIONAL = range(4)


@exact
def whole_codes(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct values and each value's place among them, for whole numbers that lie close together. For any
    others, nothing."""
    n, whole = len(values), True
    codes, low, high = np.empty(n, np.int64), np.int64(2**62), np.int64(-(2**62))
    for i in range(n):
        code = np.int64(values[i] if abs(values[i]) < 1e15 else 0)
        whole &= code == values[i]
        codes[i], low, high = code, min(low, code), max(high, code)
    if not whole or n == 0 or high - low > 4 * n:
        return values[:0].copy(), codes[:0]
    places, count = np.zeros(high - low + 1, np.int64), 0
    for i in range(n):
        codes[i] -= low
    for i in range(n):
        places[np.uint64(codes[i])] = 1
    levels = np.empty(len(places), values.dtype)
    for k in range(len(places)):
        levels[count] = low + k
        places[k], count = count, count + places[k]
    for i in range(n if count < len(places) else 0):
        codes[i] = places[np.uint64(codes[i])]
    return levels[:count], codes


@exact
def parents(inner: np.ndarray, outer: np.ndarray, n_inner: int) -> np.ndarray:
    """Each inner group's outer group; nothing if one has several."""
    parent, same = np.empty(n_inner, np.int64), True
    for i in range(len(inner)):
        parent[np.uint64(inner[i])] = outer[i]
    for i in range(len(inner)):
        same &= parent[np.uint64(inner[i])] == outer[i]
    return parent if same else parent[:0]


@exact
def mark_runs(heads: np.ndarray, codes: np.ndarray) -> int:
    """Add 1 to `heads` wherever a run of one code starts, and return the number of runs."""
    runs, later, marks = 1, codes[1:], heads[1:]
    heads[0] += 1
    for i in range(len(later)):
        marks[i] += later[i] != codes[i]
        runs += later[i] != codes[i]
    return runs


@exact
def gaps(subjects: np.ndarray, times: np.ndarray, heads: np.ndarray) -> tuple[int, np.ndarray]:
    """How the rows are ordered within each group, and the time since each row's subject had its last; 0 for the
    first."""
    order, since = IN_ORDER, np.zeros(len(times), np.int64)
    for i in range(len(times)):
        if times[i] != np.floor(times[i]):
            return FRACTIONAL, since
        if heads[i] == 0 and i > 0:
            if subjects[i] == subjects[i - 1]:
                since[i] = times[i] - times[i - 1]
                order = max(order, IN_ORDER if since[i] > 0 else OUT_OF_ORDER if since[i] < 0 else REPEATED)
            elif subjects[i] < subjects[i - 1]:
                order = max(order, OUT_OF_ORDER)
    return order, since


@exact
def group_moments(
    values: np.ndarray, codes: np.ndarray, groups: int, weights: np.ndarray, with_squares: bool
) -> np.ndarray:
    """[count, sum, squares about the mean; group], without the missing values. `weights` are frequencies, or empty."""
    moments = np.zeros((3, groups))
    for squares in range(1 + with_squares):
        i = 0
        while i < len(values):
            code, count, total = codes[i], 0.0, moments[1 + squares, codes[i]]
            mean = moments[1, code] / moments[0, code] if squares else 0.0
            while i < len(values) and codes[i] == code:  # a run's sum stays in a register
                if not np.isnan(values[i]):
                    weight = weights[i] if len(weights) else 1.0
                    count += weight
                    total += weight * ((values[i] - mean) * (values[i] - mean) if squares else values[i])
                i += 1
            moments[0, code] += 0.0 if squares else count
            moments[1 + squares, code] = total
    return moments
