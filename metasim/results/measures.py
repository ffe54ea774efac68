"""Performance measures with their Monte Carlo standard errors.

Morris, White and Crowther (2019), Stat Med 38:2074, table 6. Measures outside that table are means, or functions of
means by the delta method.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from metasim.results.block import Block, Series
from metasim.results.columns import MEASURES, PAIRED

Measure = tuple[float, float]
_NONE = (np.nan, np.nan)


def _sd(values: np.ndarray) -> float:
    return float(np.std(values, ddof=1)) if len(values) > 1 else np.nan


def mean(values: np.ndarray) -> Measure:
    return (float(values.mean()), _sd(values) / np.sqrt(len(values))) if len(values) else _NONE


def root(square: Measure) -> Measure:
    value = np.sqrt(square[0])
    return value, square[1] / (2 * value) if value else square[1]


def share(hits: Any, n: int) -> Measure:
    return (hits / n, np.sqrt(hits / n * (1 - hits / n) / n)) if n else _NONE


def spread(values: np.ndarray) -> Measure:
    sd = _sd(values)
    return sd, sd / np.sqrt(2 * max(len(values) - 1, 1))


def median(values: np.ndarray) -> Measure:
    """Its error is from the order statistics one binomial SD to each side (McKean and Schrader 1984)."""
    if len(values) < 2:
        return mean(values)
    reach = 0.5 / np.sqrt(len(values))
    low, middle, high = np.quantile(values, [0.5 - reach, 0.5, 0.5 + reach])
    return middle, (high - low) / 2


def wild(estimates: np.ndarray) -> int:
    """How many lie more than 10 interquartile ranges from the median."""
    low, middle, high = np.quantile(estimates, [0.25, 0.5, 0.75]) if len(estimates) else (0, 0, 0)
    return int(np.count_nonzero(np.abs(estimates - middle) > 10 * (high - low))) if high > low else 0


def percent_error(model: Measure, empirical: Measure) -> Measure:
    if not (model[0] > 0 and empirical[0] > 0):
        return _NONE
    ratio = model[0] / empirical[0]
    return 100 * (ratio - 1), 100 * ratio * np.hypot(model[1] / model[0], empirical[1] / empirical[0])


def _covering(low: np.ndarray, high: np.ndarray, target: Any, n: int) -> Measure:
    """A fit without limits misses, unless none has limits."""
    if np.isnan(low).all() or np.isnan(target).all():
        return _NONE
    return share(np.count_nonzero((low <= target) & (target <= high)), n)


def used(block: Block) -> np.ndarray:
    chosen = block.kept.copy()
    chosen[list(block.failures)] = False
    return chosen


def performance(block: Block, level: float, failure_is_miss: bool = False) -> dict[str, Any]:
    """A row of the summary. Where the truth differs between replicates, the empirical SE is that of the errors."""
    truths, chosen = block.figures[0], used(block)
    truth, estimate, se, _, low, high, p_value = block.figures if chosen.all() else block.figures[:, chosen]
    constant = not len(truths) or np.isnan(truths).all() or (truths == truths[0]).all()
    overall = np.nan if not len(truths) else float(truths[0] if constant else truths.mean())
    n = len(estimate) + len(block.failures) * failure_is_miss
    with np.errstate(all="ignore"):
        error, se, width = estimate - truth, se[~np.isnan(se)], high - low
        found = {"mean": mean(estimate), "bias": mean(error), "emp_se": spread(estimate if constant else error)}
        found["relative_bias"] = (found["bias"][0] / overall, found["bias"][1] / abs(overall)) if overall else _NONE
        found["model_se"], found["mean_se"] = root(mean(np.square(se))), mean(se)
        found["model_se_error"] = percent_error(found["model_se"], found["emp_se"])
        found["median_bias"] = median(error)
        found["mse"] = mean(np.square(error))
        found["rmse"] = root(found["mse"])
        found["coverage"] = _covering(low, high, truth, n)
        found["bias_eliminated_coverage"] = _covering(
            low, high, found["mean"][0] if constant else truth + found["bias"][0], n
        )
        found["rejection"] = _NONE if np.isnan(p_value).all() else share(np.count_nonzero(p_value < 1 - level), n)
        found["width"] = mean(width[~np.isnan(width)])
    row = {
        "truth": overall,
        "n_replicates": len(block),
        "n_failed": len(block.failures),
        "n_singular": int(np.count_nonzero(block.singular)),
        "n_used": len(estimate),
        "n_wild": wild(estimate),
    }
    return row | _columns(found, MEASURES)


def _columns(found: Mapping[str, Measure], names: Sequence[str]) -> dict[str, float]:
    return {
        name + suffix: float(value)
        for name in names
        for suffix, value in zip(("", "_mcse"), found.get(name, _NONE), strict=True)
    }


def paired(own: np.ndarray, reference: np.ndarray) -> dict[str, Any]:
    """Measures against a reference estimator, from both's figures on the same replicates."""
    n, found = own.shape[1], dict[str, Measure]()
    if n > 1:
        with np.errstate(all="ignore"):
            errors = [figures[1] - figures[0] for figures in (own, reference)]
            spreads = [figures[1] for figures in (own, reference)] if np.isnan(errors).any() else errors
            ratio, correlation = np.var(spreads[1]) / np.var(spreads[0]), np.corrcoef(spreads)[0, 1]
            found["precision_gain"] = 100 * (ratio - 1), 200 * ratio * np.sqrt(max(1 - correlation**2, 0) / (n - 1))
            mine, theirs = np.square(errors)
            efficiency = theirs.mean() / mine.mean()
            found["relative_efficiency"] = efficiency, mean(theirs - efficiency * mine)[1] / mine.mean()
            found["distance"], found["mse_difference"] = mean(np.abs(own[1] - reference[1])), mean(mine - theirs)
            if not any(np.isnan(figures[0] + figures[4]).all() for figures in (own, reference)):
                covers = [(figures[4] <= figures[0]) & (figures[0] <= figures[5]) for figures in (own, reference)]
                found["coverage_difference"] = mean(covers[0] * 1.0 - covers[1])
    return {"n_paired": n} | _columns(found, PAIRED)


def failures(block: Block) -> str:
    """Each status with its count and its first message."""
    statuses = Counter(status for status, _ in block.failures.values())
    example = {status: message for _, (status, message) in sorted(block.failures.items(), reverse=True)}
    return "; ".join(f"{count} {status}: {example[status]}" for status, count in sorted(statuses.items()))


def summary_rows(
    cell: Sequence[tuple[Series, Sequence[Block]]], level: float, reference: str | None
) -> Iterator[dict[str, Any]]:
    """The measures of each series of one cell."""

    def gathered(blocks: Sequence[Block]) -> tuple[Block, np.ndarray]:
        numbers = np.concatenate([np.arange(*block.span) for block in blocks] or [np.empty(0, int)])
        return Block.joined(blocks or [Block.blank("", 1, 0)]), numbers

    references = {series.estimand: gathered(blocks) for series, blocks in cell if series.estimator == reference}
    for series, blocks in cell:
        block, numbers = gathered(blocks)
        both = block.figures[:, :0], block.figures[:, :0]
        if series.estimand in references:
            other, other_numbers = references[series.estimand]
            mine, theirs = used(block), used(other)
            _, at, other_at = np.intersect1d(
                numbers[mine], other_numbers[theirs], assume_unique=True, return_indices=True
            )
            both = block.figures[:, np.flatnonzero(mine)[at]], other.figures[:, np.flatnonzero(theirs)[other_at]]
        yield performance(block, level, series.failure_is_miss) | paired(*both) | {"failures": failures(block)}
