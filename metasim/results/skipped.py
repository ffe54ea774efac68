"""The estimands that a plug-in never returns. A built-in method says beforehand which terms it has, and is not asked
for others. Of a plug-in that is known only from its answers, so its rows are stored and then left out of the results.
"""

from collections.abc import Sequence

import pyarrow as pa

from metasim.plugins.base import NOT_RETURNED
from metasim.results.block import Series
from metasim.results.standing import Standing
from metasim.results.store import Store
from metasim.results.windows import WantedCell

Pair = tuple[str, str]  # an estimator and an estimand


def pair_of(series: Series) -> Pair:
    return series.estimator, series.estimand


def never_returned(store: Store, cells: Sequence[Standing], table: pa.Table) -> set[Pair]:
    """Return the pairs of which no fit in any cell had the term. An estimator or an estimand that would be left with
    nothing keeps its rows, as that is a mistake which their message explains."""
    summary = table.select(["estimator", "estimand", "n_failed", "n_replicates", "failures"]).to_pylist()
    answered = {(row["estimator"], row["estimand"]) for row in summary if row["n_failed"] < row["n_replicates"]}
    estimators, estimands = {estimator for estimator, _ in answered}, {estimand for _, estimand in answered}
    doubtful = {(row["estimator"], row["estimand"]) for row in summary if NOT_RETURNED in row["failures"]} - answered
    skipped = {pair for pair in doubtful if pair[0] in estimators and pair[1] in estimands}
    wanted = [
        WantedCell([series for series in cell.series if pair_of(series) in skipped], cell.count) for cell in cells
    ]
    if not skipped:
        return skipped
    for windows in store.each_cell([cell for cell in wanted if cell.series]):
        for series, blocks in (rows for window in windows for rows in window):
            failures = (failure for block in blocks for failure in block.failures.values())
            if any(status == "not_estimable" and not text.startswith(NOT_RETURNED) for status, text in failures):
                skipped.discard(pair_of(series))  # it did return the term, without an estimate
    return skipped
