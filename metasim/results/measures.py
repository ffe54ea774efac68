"""Performance measures with their Monte Carlo standard errors.

Morris, White and Crowther (2019), Stat Med 38:2074, table 6. Measures outside that table are means, or functions of
means by the delta method.
"""

from collections import Counter
from typing import Any

import numpy as np

from metasim.results.block import Block
from metasim.results.columns import MEASURES

Measure = tuple[float, float]
_NONE = (np.nan, np.nan)


def _sd(values: np.ndarray) -> float:
    return float(np.std(values, ddof=1)) if len(values) > 1 else np.nan


def mean(values: np.ndarray) -> Measure:
    return (float(values.mean()), _sd(values) / np.sqrt(len(values))) if len(values) else _NONE


def root(square: Measure) -> Measure:
    value = np.sqrt(square[0])
    return value, square[1] / (2 * value) if value else square[1]


def share(hits: int, n: int) -> Measure:
    return (hits / n, np.sqrt(hits / n * (1 - hits / n) / n)) if n else _NONE


def spread(values: np.ndarray) -> Measure:
    sd = _sd(values)
    return sd, sd / np.sqrt(2 * max(len(values) - 1, 1))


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
    }
    for measure in MEASURES:
        row[measure], row[f"{measure}_mcse"] = map(float, found[measure])
    statuses = Counter(status for status, _ in block.failures.values())
    example = {status: message for _, (status, message) in sorted(block.failures.items(), reverse=True)}
    return row | {
        "failures": "; ".join(f"{count} {status}: {example[status]}" for status, count in sorted(statuses.items()))
    }
