"""Performance measures with their Monte Carlo standard errors.

Morris, White and Crowther (2019), Stat Med 38:2074, table 6. Measures outside that table are means, or functions of
means by the delta method. They are tallied over windows of replicates, so that memory does not grow with their number.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from metasim.results.block import Block, CellRows
from metasim.results.columns import MEASURES, PAIRED

Measure = tuple[Any, Any]
_NONE = (np.nan, np.nan)


class Sample:
    """A running mean and variance (Chan, Golub and LeVeque 1983)."""

    def __init__(self) -> None:
        self.n, self._mean, self._squares = 0, np.float64(0), np.float64(0)

    def add(self, values: np.ndarray) -> None:
        if count := len(values):
            own = values.mean()
            gap, self.n = own - self._mean, self.n + count
            self._squares += np.square(values - own).sum() + gap * gap * count * (self.n - count) / self.n
            self._mean += gap * (count / self.n)

    @property
    def variance(self) -> Any:
        return self._squares / (self.n - 1) if self.n > 1 else np.float64("nan")

    @property
    def mean(self) -> Measure:
        return (self._mean, np.sqrt(self.variance / self.n)) if self.n else _NONE

    @property
    def root_mean(self) -> Measure:
        value, error = np.sqrt(self.mean[0]), self.mean[1]
        return value, error / (2 * value) if value else error

    @property
    def sd(self) -> Measure:
        return np.sqrt(self.variance), np.sqrt(self.variance / (2 * max(self.n - 1, 1)))


def share(hits: Any, n: int) -> Measure:
    return (hits / n, np.sqrt(hits / n * (1 - hits / n) / n)) if n else _NONE


def _median(values: np.ndarray) -> Measure:
    """Its error is from the order statistics one binomial SD to each side (McKean and Schrader 1984)."""
    reach = 0.5 / np.sqrt(len(values))
    low, middle, high = np.quantile(values, [0.5 - reach, 0.5, 0.5 + reach])
    return middle, (high - low) / 2 if len(values) > 1 else np.nan


def _fences(estimates: np.ndarray) -> tuple[float, float]:
    """10 interquartile ranges from the median. Under 20 estimates are too few to tell."""
    low, middle, high = np.quantile(estimates, [0.25, 0.5, 0.75])
    reach = 10 * (high - low) if high > low and len(estimates) >= 20 else np.inf
    return middle - reach, middle + reach


def _percent_error(model: Measure, empirical: Measure) -> Measure:
    if not (model[0] > 0 and empirical[0] > 0):
        return _NONE
    ratio = model[0] / empirical[0]
    return 100 * (ratio - 1), 100 * ratio * np.hypot(model[1] / model[0], empirical[1] / empirical[0])


def used(block: Block) -> np.ndarray:
    chosen = block.kept.copy()
    chosen[list(block.failures)] = False
    return chosen


def _covers(figures: np.ndarray, target: Any) -> np.ndarray:
    return (figures[4] <= target) & (target <= figures[5])


def _columns(found: Mapping[str, Measure], names: Sequence[str]) -> dict[str, float]:
    return {
        name + suffix: float(value)
        for name in names
        for suffix, value in zip(("", "_mcse"), found.get(name, _NONE), strict=True)
    }


class Tally:
    """One series. A fit without limits misses, unless none has limits. Quantiles are those of the first window."""

    def __init__(self, level: float, failure_is_miss: bool = False) -> None:
        self._level, self._failure_is_miss = level, failure_is_miss
        self._of, self._counts = defaultdict[str, Sample](Sample), Counter[str]()
        self._statuses, self._examples = Counter[str](), dict[str, str]()
        self._truths, self._median, self._fences = set[float](), _NONE, (-np.inf, np.inf)

    def _count(self, **flags: np.ndarray) -> None:
        self._counts.update({name: int(np.count_nonzero(own)) for name, own in flags.items()})

    def _add(self, **samples: np.ndarray) -> None:
        for name, values in samples.items():
            self._of[name].add(values)

    def add(self, block: Block) -> None:
        truths, figures = block.figures[0], block.figures[:, used(block)]
        truth, estimate, se, _, low, high, p_value = figures
        error, se, width = estimate - truth, se[~np.isnan(se)], high - low
        if len(estimate) and not self._of["estimate"].n:
            self._median, self._fences = _median(error), _fences(estimate)
        self._truths.update((truths.min(), truths.max()) if len(truths) and not np.isnan(truths).any() else ())
        self._add(
            truth=truths,
            estimate=estimate,
            error=error,
            square=error**2,
            se=se,
            variance=se**2,
            width=width[~np.isnan(width)],
        )
        self._count(
            singular=block.singular,
            covers=_covers(figures, truth),
            tests=~np.isnan(p_value),
            rejects=p_value < 1 - self._level,
        )
        self._count(wild=(estimate < self._fences[0]) | (estimate > self._fences[1]))
        for _, (status, message) in sorted(block.failures.items()):
            self._statuses[status] += 1
            self._examples.setdefault(status, message)

    def add_again(self, block: Block) -> None:
        """The second pass, for what needs the mean."""
        figures, varies = block.figures[:, used(block)], len(self._truths) > 1
        self._count(
            covers_own=_covers(
                figures, figures[0] + self._of["error"].mean[0] if varies else self._of["estimate"].mean[0]
            )
        )

    def add_pairs(self, own: np.ndarray, reference: np.ndarray) -> None:
        """Its figures and the reference estimator's, on the replicates that both use."""
        errors = own[1] - own[0], reference[1] - reference[0]
        mine, theirs = errors if self._truths else (own[1], reference[1])
        self._add(mine=mine, theirs=theirs, gap=mine - theirs, distance=np.abs(own[1] - reference[1]))
        self._add(my_square=errors[0] ** 2, their_square=errors[1] ** 2, square_gap=errors[0] ** 2 - errors[1] ** 2)
        if self._truths and not (np.isnan(own[4]).all() or np.isnan(reference[4]).all()):
            self._add(coverage_gap=_covers(own, own[0]) * 1.0 - _covers(reference, reference[0]))

    def _paired(self) -> dict[str, Measure]:
        of, n = self._of, self._of["mine"].n
        if n < 2:
            return {}
        mine, theirs, gap = (of[name].variance for name in ("mine", "theirs", "gap"))
        ratio, correlation = theirs / mine, (mine + theirs - gap) / (2 * np.sqrt(mine * theirs))
        efficiency = of["their_square"].mean[0] / of["my_square"].mean[0]
        mine, theirs, gap = (of[name].variance for name in ("my_square", "their_square", "square_gap"))
        spread = theirs + efficiency**2 * mine - efficiency * (mine + theirs - gap)
        return {
            "precision_gain": (100 * (ratio - 1), 200 * ratio * np.sqrt(max(1 - correlation**2, 0) / (n - 1))),
            "relative_efficiency": (efficiency, np.sqrt(max(spread, 0) / n) / of["my_square"].mean[0]),
            "distance": of["distance"].mean,
            "coverage_difference": of["coverage_gap"].mean,
            "mse_difference": of["square_gap"].mean,
        }

    def row(self) -> dict[str, Any]:
        """Where the truth differs between replicates, the empirical SE is that of the errors."""
        of, counts, failed, varies = self._of, self._counts, self._statuses.total(), len(self._truths) > 1
        truth, n = (
            of["truth"].mean[0] if varies else min(self._truths, default=np.nan),
            of["estimate"].n + failed * self._failure_is_miss,
        )
        bias, emp_se, has_limits = of["error"].mean, of["error" if varies else "estimate"].sd, of["width"].n > 0
        found = {
            "mean": of["estimate"].mean,
            "bias": bias,
            "relative_bias": (bias[0] / truth, bias[1] / abs(truth)) if truth else _NONE,
            "emp_se": emp_se,
            "model_se": of["variance"].root_mean,
            "mean_se": of["se"].mean,
            "model_se_error": _percent_error(of["variance"].root_mean, emp_se),
            "mse": of["square"].mean,
            "rmse": of["square"].root_mean,
            "coverage": share(counts["covers"], n) if has_limits and self._truths else _NONE,
            "bias_eliminated_coverage": share(counts["covers_own"], n) if has_limits else _NONE,
            "rejection": share(counts["rejects"], n) if counts["tests"] else _NONE,
            "width": of["width"].mean,
            "median_bias": self._median,
        }
        totals = {
            "replicates": of["truth"].n,
            "failed": failed,
            "singular": counts["singular"],
            "used": of["estimate"].n,
            "wild": counts["wild"],
        }
        return {
            "truth": float(truth),
            **{f"n_{name}": count for name, count in totals.items()},
            **_columns(found, MEASURES),
            "n_paired": of["mine"].n,
            **_columns(self._paired(), PAIRED),
            "failures": "; ".join(
                f"{count} {status}: {self._examples[status]}" for status, count in sorted(self._statuses.items())
            ),
        }


def _usable(blocks: Sequence[Block]) -> tuple[np.ndarray, np.ndarray]:
    """The used fits' replicate numbers and figures."""
    whole = Block.joined(blocks)
    return np.concatenate([np.arange(*block.span) for block in blocks])[used(whole)], whole.figures[:, used(whole)]


def summary_rows(windows: Iterable[CellRows], level: float, reference: str | None) -> list[dict[str, Any]]:
    """The measures of each series of one cell, whose windows are gone through twice."""
    tallies: dict[str, Tally] = {}
    with np.errstate(all="ignore"):
        for window in windows:
            references = {
                series.estimand: _usable(blocks)
                for series, blocks in window
                if series.estimator == reference and blocks
            }
            for series, blocks in window:
                tally = tallies.setdefault(series.fingerprint, Tally(level, series.failure_is_miss))
                if blocks:
                    tally.add(Block.joined(blocks))
                if blocks and series.estimand in references:
                    (numbers, own), (others, theirs) = _usable(blocks), references[series.estimand]
                    _, at, other_at = np.intersect1d(numbers, others, assume_unique=True, return_indices=True)
                    tally.add_pairs(own[:, at], theirs[:, other_at])
        for window in windows:
            for series, blocks in window:
                for block in blocks:
                    tallies[series.fingerprint].add_again(block)
        return [tally.row() for tally in tallies.values()]
