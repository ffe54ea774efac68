"""Cox's partial likelihood and its derivatives, each in a pass or two over the rows (Cox 1972, J R Stat Soc B 34:187).

Row i has the weight w_i and the risk r_i = w_i exp(eta_i). At an event time, S is the total risk of those who are still
followed, and E that of the d rows which have the event then, whose mean weight is w. Efron (1977, JASA 72:557) takes
tied events in d steps, with the denominators S - f E for f = 0, 1/d, ..., (d - 1)/d. Breslow's rule keeps f = 0. So

    loglik = sum over the events of w_i eta_i  -  sum over the steps of w log(S - f E).

With m_i the events that row i is expected to have, the information is

    sum over the rows of m_i x_i x_i'  -  sum over pairs of rows of c_ij r_i r_j x_i x_j',

where c_ij sums w / (S - f E)^2 over the steps at which both rows are at risk. But for ties, it depends on the earlier
of the two rows alone. So the pairs take one pass from the last time to the first, with a running sum of r x.
Every pass first treats the rows alike, without a branch, and then mends the tied events.
"""

from typing import NamedTuple

import numpy as np

from metasim.numerics.arrays import IntegerMatrix, Integers, Matrix, Vector, empty, full, zeros
from metasim.numerics.dense import add_multiple, dot
from metasim.numerics.elementary import exp, log
from metasim.numerics.jit import kernel, leaf, span, stage

BRESLOW, EFRON, EFRON_OF_COPIES = range(3)  # in the last, a row of weight w is w tied events
_SAME_TIME = 1e-10  # times this close, as a share of their size, differ by rounding alone


class RiskSets(NamedTuple):
    """Rows by stratum, and from the last time to the first. At each time the censored come before the events, so an
    event time's risk set ends with its last event. Rows that are at risk at no event are left out."""

    order: Integers  # [row]: its place in the data
    bounds: Integers  # where each stratum starts, and where the last one ends
    ties: IntegerMatrix  # [tie, 2]: where the events of a time that has several start and end


class Hazards(NamedTuple):
    """Sums over the steps of the event times, with D = S - f E. Those by row are 0 but for each time's last event."""

    loglik: float
    risks: Vector  # [row]: r
    jumps: Vector  # [row]: w / D, which is the jump of the baseline hazard
    squares: Vector  # [row]: w / D^2
    of_ties: Matrix  # [tie, 3]: w f / D, w f / D^2 and w f^2 / D^2


class Columns(NamedTuple):
    """A design matrix: sparse columns with the same number of entries in every row, and then dense ones."""

    n_sparse: int
    places: np.ndarray  # [entry, row]: its column
    values: Matrix  # [entry, row]
    dense: Matrix  # [column, row]


class Derivatives(NamedTuple):
    loglik: float
    score: Vector
    information: Matrix


@stage
def _ranks(by_time: Integers, times: Vector) -> np.ndarray:
    """Return the number of distinct times before each row's."""
    ranks, rank, previous = zeros(len(times), np.int64), 0, 0.0
    for row in by_time:
        rank += times[row] - previous > _SAME_TIME * times[row]
        ranks[row], previous = rank, times[row]
    return ranks


@kernel
def risk_sets(by_time: Integers, times: Vector, events: Integers, strata: Integers, n_strata: int) -> RiskSets:
    """Return the risk sets of the rows `by_time`, which are listed by rising time.

    `events` are the number that each row stands for, and `strata` are codes from 0.
    """
    ranks = _ranks(by_time, times)
    never = len(times) + 1
    first_rank = full(n_strata, never)  # of an event in each stratum
    for row in by_time:
        first_rank[strata[row]] = min(first_rank[strata[row]], ranks[row] if events[row] else never)
    places = zeros(n_strata + 1, np.int64)  # the next free one of each stratum
    for row in by_time:
        places[strata[row] + 1] += ranks[row] >= first_rank[strata[row]]
    for stratum in range(n_strata):
        places[stratum + 1] += places[stratum]
    n_rows = places[n_strata]
    order, high = empty(n_rows, np.int64), len(by_time)
    while high > 0:
        low = high - 1
        while low > 0 and ranks[by_time[low - 1]] == ranks[by_time[low]]:
            low -= 1
        for turn in range(2):  # the censored, then the events
            for at in span(low, high):
                row = by_time[at]
                if min(events[row], 1) == turn and ranks[row] >= first_rank[strata[row]]:
                    order[places[strata[row]]] = row
                    places[strata[row]] += 1
        high = low

    bounds, ties = zeros(n_strata + 1, np.int64), empty((n_rows, 2), np.int64)
    n_kept = n_ties = 0
    for stratum in range(n_strata):
        if places[stratum] > bounds[n_kept]:
            n_kept += 1
            bounds[n_kept] = places[stratum]
    for stratum in range(n_kept):
        high, n_events, first = bounds[stratum + 1], 0, bounds[stratum]
        for at in range(bounds[stratum], high):
            first = first if n_events else at
            n_events += events[order[at]]
            if at == high - 1 or ranks[order[at + 1]] != ranks[order[at]]:
                if n_events > 1:
                    ties[n_ties, 0], ties[n_ties, 1] = first, at + 1
                    n_ties += 1
                n_events = 0
    return RiskSets(order, bounds[: n_kept + 1], ties[:n_ties])


@leaf
def _sum_forwards(values: Vector, bounds: Integers) -> None:
    """Replace each value by the sum up to it in its stratum, which is the sum over those still at risk."""
    for stratum in range(len(bounds) - 1):
        total = 0.0
        for i in span(bounds[stratum], bounds[stratum + 1]):
            total += values[i]
            values[i] = total


@leaf
def _sum_backwards(values: Vector, bounds: Integers, sums: Vector) -> None:
    """Fill `sums` with the sum from each value on in its stratum, which is the sum over the times up to its own."""
    for stratum in range(len(bounds) - 1):
        total = 0.0
        for i in range(bounds[stratum + 1] - 1, bounds[stratum] - 1, -1):
            total += values[np.uint64(i)]
            sums[np.uint64(i)] = total


@kernel
def hazards(sets: RiskSets, predictor: Vector, weights: Vector, events: Vector, rule: int) -> Hazards:
    """Return the log-likelihood, which is NaN if a risk is out of range, and the sums that its derivatives need.

    `events` are the weights of the rows that have the event, and 0 for the others.
    """
    n = len(predictor)
    risks, totals, first_steps = empty(n), empty(n), empty(n)  # the last holds their weights
    for i in range(n):
        risks[i] = totals[i] = weights[i] * exp(predictor[i])
        first_steps[i] = events[i]
    _sum_forwards(totals, sets.bounds)
    jumps, squares, of_ties = zeros(n), zeros(n), zeros((len(sets.ties), 3))
    loglik = dot(events, predictor)
    for tie in range(len(sets.ties)):
        first, last = sets.ties[tie, 0], sets.ties[tie, 1] - 1
        failing = weight = 0.0
        for i in span(first, last + 1):
            failing, weight, first_steps[i] = failing + risks[i], weight + events[i], 0.0
        n_steps = 1 if rule == BRESLOW else last + 1 - first if rule == EFRON else int(weight + 0.5)
        first_steps[last] = weight = weight / n_steps
        for step in range(1, n_steps):
            share = step / n_steps
            denominator = totals[last] - share * failing
            loglik -= weight * log(denominator)
            jump = weight / denominator
            square = jump / denominator
            jumps[last] += jump
            squares[last] += square
            of_ties[tie, 0] += jump * share
            of_ties[tie, 1] += square * share
            of_ties[tie, 2] += square * share * share
    for i in range(n):
        loglik -= first_steps[i] * log(max(totals[i], 0.0 if first_steps[i] else 1.0))
    for i in range(n):
        inverse = 1 / totals[i] if first_steps[i] else 0.0
        jumps[i] += first_steps[i] * inverse
        squares[i] += first_steps[i] * inverse * inverse
    return Hazards(loglik, risks, jumps, squares, of_ties)


@kernel
def linear_predictor(x: Columns, coefficients: Vector) -> Vector:
    """Return X times the coefficients."""
    predictor = zeros(x.dense.shape[1])
    for entry in range(len(x.places)):
        places, values = x.places[entry], x.values[entry]
        for i in range(len(predictor)):
            predictor[i] += values[i] * coefficients[places[i]]
    for column in range(len(x.dense)):
        add_multiple(predictor, coefficients[x.n_sparse + column], x.dense[column])
    return predictor


@leaf
def _add_by_place(sums: Vector, x: Columns, factors: Vector) -> None:
    """sums += the sparse columns' products with `factors`."""
    for entry in range(len(x.places)):
        places, values = x.places[entry], x.values[entry]
        for i in range(len(factors)):
            sums[places[i]] += values[i] * factors[i]


@leaf
def _subtract_pairs(
    half: Matrix, x: Columns, risks: Vector, paired: Vector, low: int, high: int, running: Vector
) -> None:
    """Subtract paired_i r_j x_i x_j' of the sparse columns, for the rows j < i in a range, and half of it for j = i."""
    size, places, values = x.n_sparse, x.places, x.values
    for column in range(size):
        running[column] = 0.0
    for i in span(low, high):
        for entry in range(len(places)):
            place, factor = places[entry, i], paired[i] * values[entry, i]
            for column in span(0, size):
                half[place, column] -= factor * running[column]
            for other in range(len(places)):
                half[place, places[other, i]] -= factor * risks[i] * values[other, i] / 2
        for entry in range(len(places)):
            running[places[entry, i]] += risks[i] * values[entry, i]


@stage
def _information_times(
    column: np.ndarray, sets: RiskSets, at: Hazards, expected: np.ndarray, paired: Vector
) -> np.ndarray:
    """Return the information in the rows' predictors, times a column."""
    risks, n = at.risks, len(column)
    product, later = empty(n), empty(n)
    for i in range(n):
        product[i], later[i] = risks[i] * column[i], paired[i] * column[i]
    _sum_forwards(product, sets.bounds)
    _sum_backwards(later, sets.bounds, later)
    for i in range(n):
        product[i] = expected[i] * column[i] - paired[i] * (product[i] - risks[i] * column[i]) - risks[i] * later[i]
    for tie in range(len(sets.ties)):
        failing = 0.0
        for i in span(sets.ties[tie, 0], sets.ties[tie, 1]):
            failing += risks[i] * column[i]
        for i in span(sets.ties[tie, 0], sets.ties[tie, 1]):
            product[i] -= risks[i] * (at.of_ties[tie, 2] - at.of_ties[tie, 1]) * failing
    return product


@kernel
def derivatives(sets: RiskSets, at: Hazards, events: Vector, x: Columns) -> Derivatives:
    """Return the score and the information."""
    n, n_sparse, size = len(events), x.n_sparse, x.n_sparse + len(x.dense)
    expected, paired, residuals = empty(n), empty(n), empty(n)  # m_i, and r_i c_ij for the rows j before i
    _sum_backwards(at.jumps, sets.bounds, expected)
    _sum_backwards(at.squares, sets.bounds, paired)
    for tie in range(len(sets.ties)):
        for i in span(sets.ties[tie, 0], sets.ties[tie, 1]):
            expected[i] -= at.of_ties[tie, 0]
            paired[i] -= at.of_ties[tie, 1]
    for i in range(n):
        expected[i] *= at.risks[i]
        paired[i] *= at.risks[i]
        residuals[i] = events[i] - expected[i]

    score, half = zeros(size), zeros((size, size))  # the information is half + half'
    _add_by_place(score, x, residuals)
    for c in range(len(x.dense)):
        score[n_sparse + c] = dot(x.dense[c], residuals)
        product = _information_times(x.dense[c], sets, at, expected, paired)
        _add_by_place(half[n_sparse + c], x, product)
        for other in range(c + 1):
            half[n_sparse + c, n_sparse + other] = dot(x.dense[other], product) / (2 if other == c else 1)
    if n_sparse:
        for entry in range(len(x.places)):
            for other in range(len(x.places)):
                for i in range(n):
                    term = expected[i] * x.values[entry, i] * x.values[other, i]
                    half[x.places[entry, i], x.places[other, i]] += term / 2
        running = empty(n_sparse)
        for stratum in range(len(sets.bounds) - 1):
            _subtract_pairs(half, x, at.risks, paired, sets.bounds[stratum], sets.bounds[stratum + 1], running)
        for tie in range(len(sets.ties)):
            for i in span(sets.ties[tie, 0], sets.ties[tie, 1]):
                paired[i] = at.risks[i] * (at.of_ties[tie, 2] - at.of_ties[tie, 1])
            _subtract_pairs(half, x, at.risks, paired, sets.ties[tie, 0], sets.ties[tie, 1], running)
    for a in range(size):
        for b in range(a + 1):
            half[a, b] = half[b, a] = half[a, b] + half[b, a]
    return Derivatives(at.loglik, score, half)


@kernel
def row_scores(sets: RiskSets, at: Hazards, events: Vector, x: Vector) -> Vector:
    """Return each row's part in the score of the column x, for a sandwich (Lin and Wei 1989, JASA 84:1074): its weight
    times x less the risk set's mean, summed over its events less those that it was expected to have."""
    n, risks = len(x), at.risks
    totals, scores, by_mean, hazard = empty(n), empty(n), empty(n), empty(n)
    for i in range(n):
        totals[i] = risks[i] * x[i]
    _sum_forwards(totals, sets.bounds)
    for i in range(n):
        scores[i] = events[i] * x[i] - at.jumps[i] * totals[i]
        by_mean[i] = at.squares[i] * totals[i]  # the hazard's jump times the risk set's mean
    for tie in range(len(sets.ties)):
        first, last = sets.ties[tie, 0], sets.ties[tie, 1] - 1
        failing = weight = 0.0
        for i in span(first, last + 1):
            failing, weight = failing + risks[i] * x[i], weight + events[i]
        mean = (at.jumps[last] * totals[last] - at.of_ties[tie, 0] * failing) / weight
        by_mean[last] -= at.of_ties[tie, 1] * failing
        missed = at.of_ties[tie, 1] * totals[last] - at.of_ties[tie, 2] * failing  # as they leave during the steps
        for i in span(first, last + 1):
            scores[i] = events[i] * (x[i] - mean) + risks[i] * (at.of_ties[tie, 0] * x[i] - missed)
    _sum_backwards(at.jumps, sets.bounds, hazard)
    _sum_backwards(by_mean, sets.bounds, by_mean)
    for i in range(n):
        scores[i] -= risks[i] * (hazard[i] * x[i] - by_mean[i])
    return scores
