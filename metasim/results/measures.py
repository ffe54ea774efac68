"""Performance measures with their Monte Carlo standard errors.

Morris, White and Crowther (2019), Stat Med 38:2074, table 6. Measures outside that table are means, or functions of
means by the delta method. They are tallied over windows of replicates, so that memory does not grow with their number.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from metasim.results.block import Block, CellRows
from metasim.results.columns import ESTIMATE, HIGH, LOW, MEASURES, P_VALUE, PAIRED, RESTS_ON, SE, SHARES, TRUTH
from metasim.results.mean_coverage import MeanCoverage
from metasim.results.moments import UNKNOWN, Measure, Sample, median, quantiles, share

SummaryRow = Mapping[str, Any]

_WILD_DISTANCE = 10  # interquartile ranges from the median
_FEWEST_FOR_FENCES = 20  # estimates


def counts_behind(measure: str, failure_is_miss: bool) -> tuple[str, ...]:
    """The columns of the summary whose sum is the number of fits that a measure rests on."""
    if failure_is_miss and measure in SHARES:
        return "n_used", "n_failed"
    all_fits = "n_paired" if measure in PAIRED else "n_used"
    return (next((count for count, measures in RESTS_ON.items() if measure in measures), all_fits),)


def fits_behind(row: SummaryRow, measure: str, failure_is_miss: bool) -> int:
    """How many fits a measure in a row of the summary rests on. For a share that is its denominator."""
    return int(sum(row[count] for count in counts_behind(measure, failure_is_miss)))


def _fences(estimates: np.ndarray) -> tuple[float, float]:
    """The limits beyond which an estimate is wild."""
    low, middle, high = quantiles(estimates, [0.25, 0.5, 0.75])
    reach = _WILD_DISTANCE * (high - low) if high > low and len(estimates) >= _FEWEST_FOR_FENCES else np.inf
    return middle - reach, middle + reach


def _percent_error(model: Measure, empirical: Measure) -> Measure:
    if not (model.value > 0 and empirical.value > 0):
        return UNKNOWN
    ratio = model.value / empirical.value
    relative_error = np.hypot(model.mcse / model.value, empirical.mcse / empirical.value)
    return Measure(100 * (ratio - 1), 100 * ratio * relative_error)


def used(block: Block) -> np.ndarray:
    """Which fits neither failed nor were left out by `keep`."""
    chosen = block.kept.copy()
    chosen[list(block.failures)] = False
    return chosen


def _count(flags: np.ndarray) -> int:
    return int(np.count_nonzero(flags))


def _known(values: np.ndarray) -> np.ndarray:
    is_missing = np.isnan(values)
    return values[~is_missing] if is_missing.any() else values


def _has_interval(figures: np.ndarray) -> np.ndarray:
    return ~np.isnan(figures[HIGH] - figures[LOW])


def _covers(figures: np.ndarray, target: np.ndarray | float) -> np.ndarray:
    return (figures[LOW] <= target) & (target <= figures[HIGH])


def _columns(measures: Mapping[str, Measure], names: Sequence[str]) -> dict[str, float]:
    columns = {}
    for name in names:
        columns[name], columns[f"{name}_mcse"] = map(float, measures.get(name, UNKNOWN))
    return columns


class _Pairs:
    """One quantity for an estimator and for the reference, on the replicates that both use."""

    def __init__(self) -> None:
        self.estimator, self.reference, self.difference = Sample(), Sample(), Sample()

    def add(self, estimator: np.ndarray, reference: np.ndarray) -> None:
        self.estimator.add(estimator)
        self.reference.add(reference)
        self.difference.add(estimator - reference)

    @property
    def covariance(self) -> float:
        return (self.estimator.variance + self.reference.variance - self.difference.variance) / 2


class _PairedTally:
    """The measures that compare an estimator with the reference."""

    def __init__(self) -> None:
        self._errors, self._squared_errors = _Pairs(), _Pairs()
        self._distance, self._coverage_difference = Sample(), Sample()

    @property
    def n(self) -> int:
        return self._distance.n

    @property
    def n_with_interval(self) -> int:
        return self._coverage_difference.n

    def add(self, figures: np.ndarray, reference: np.ndarray, has_truth: bool) -> None:
        errors = figures[ESTIMATE] - figures[TRUTH]
        reference_errors = reference[ESTIMATE] - reference[TRUTH]
        self._distance.add(np.abs(figures[ESTIMATE] - reference[ESTIMATE]))
        self._squared_errors.add(errors**2, reference_errors**2)
        if not has_truth:
            self._errors.add(figures[ESTIMATE], reference[ESTIMATE])
            return
        self._errors.add(errors, reference_errors)
        difference = _covers(figures, figures[TRUTH]) * 1.0 - _covers(reference, reference[TRUTH])
        self._coverage_difference.add(difference[_has_interval(figures) & _has_interval(reference)])

    def _precision_gain(self) -> Measure:
        variance, reference_variance = self._errors.estimator.variance, self._errors.reference.variance
        ratio = reference_variance / variance
        correlation = self._errors.covariance / np.sqrt(variance * reference_variance)
        return Measure(100 * (ratio - 1), 200 * ratio * np.sqrt(max(1 - correlation**2, 0) / (self.n - 1)))

    def _relative_efficiency(self) -> Measure:
        """A ratio of two means, with its error by the delta method."""
        squares = self._squared_errors
        mse = squares.estimator.mean.value
        ratio = squares.reference.mean.value / mse
        variance = squares.reference.variance + ratio**2 * squares.estimator.variance - 2 * ratio * squares.covariance
        return Measure(ratio, np.sqrt(max(variance, 0) / self.n) / mse)

    def measures(self) -> dict[str, Measure]:
        if self.n < 2:
            return {}
        return {
            "precision_gain": self._precision_gain(),
            "relative_efficiency": self._relative_efficiency(),
            "distance": self._distance.mean,
            "coverage_difference": self._coverage_difference.mean,
            "mse_difference": self._squared_errors.difference.mean,
        }


class Tally:
    """The measures of one series. Each uses the fits that have what it needs, and quantiles are those of the first
    window. With `failure_is_miss`, a fit that failed, or gave no interval or p-value, neither covers nor rejects."""

    def __init__(self, level: float, failure_is_miss: bool = False, null_value: float = 0.0) -> None:
        self._level, self._failure_is_miss, self._null_value = level, failure_is_miss, null_value
        self._truth, self._estimate, self._error, self._squared_error = Sample(), Sample(), Sample(), Sample()
        self._se, self._squared_se, self._width, self._left_out = Sample(), Sample(), Sample(), Sample()
        self._n_singular = self._n_wild = self._n_tested = self._n_rejecting = 0
        self._n_covering = self._n_covering_mean = 0
        self._n_with_direction = self._n_rejecting_above = self._n_rejecting_below = 0
        self._statuses = Counter[str]()
        self._first_messages: dict[str, str] = {}
        self._extreme_truths = set[float]()
        self._median_error, self._fences = UNKNOWN, (-np.inf, np.inf)
        self._paired = _PairedTally()
        self._mean_coverage: MeanCoverage | None = None
        self._truth_varied_at_first = False

    @property
    def _truth_varies(self) -> bool:
        return len(self._extreme_truths) > 1

    def add(self, block: Block) -> None:
        truths, is_used = block.figures[TRUTH], used(block)
        self._truth.add(truths)
        if len(truths) and not np.isnan(truths).any():
            self._extreme_truths.update((truths.min(), truths.max()))
        self._n_singular += _count(block.singular)
        self._left_out.add(_known(block.left_out[is_used]))
        for _, (status, message) in sorted(block.failures.items()):
            self._statuses[status] += 1
            self._first_messages.setdefault(status, message)
        self._add_used(block.figures if is_used.all() else block.figures.compress(is_used, axis=1))

    def _add_used(self, figures: np.ndarray) -> None:
        estimates = figures[ESTIMATE]
        errors = estimates - figures[TRUTH]
        if len(estimates) and not self._estimate.n:
            self._median_error, self._fences = median(errors), _fences(estimates)
        self._estimate.add(estimates)
        self._error.add(errors)
        self._squared_error.add(errors**2)
        self._n_wild += _count((estimates < self._fences[0]) | (estimates > self._fences[1]))

        standard_errors = _known(figures[SE])
        self._se.add(standard_errors)
        self._squared_se.add(standard_errors**2)

        self._width.add(_known(figures[HIGH] - figures[LOW]))
        self._n_covering += _count(_covers(figures, figures[TRUTH]))
        if self._width.n:
            self._add_to_mean_coverage(figures)

        p_values = _known(figures[P_VALUE])
        self._n_tested += len(p_values)
        self._n_rejecting += _count(p_values < 1 - self._level)
        significant = estimates[figures[P_VALUE] < 1 - self._level]
        self._n_with_direction += len(_known(estimates + figures[P_VALUE]))
        self._n_rejecting_above += _count(significant > self._null_value)
        self._n_rejecting_below += _count(significant < self._null_value)

    @property
    def _centre(self) -> Measure:
        """What the intervals of `bias_eliminated_coverage` aim at: the mean, less the truth if that varies."""
        return self._error.mean if self._truth_varies else self._estimate.mean

    def _add_to_mean_coverage(self, figures: np.ndarray) -> None:
        if self._mean_coverage is None:
            self._mean_coverage, self._truth_varied_at_first = MeanCoverage(self._centre), self._truth_varies
        offset = figures[TRUTH] if self._truth_varies else np.zeros_like(figures[TRUTH])
        self._mean_coverage.add(offset, figures[LOW], figures[HIGH])

    def end_pass(self) -> bool:
        """Return whether that one pass was enough. If not, every block must be given to `add_again`."""
        if self._mean_coverage is None:  # it has no intervals
            return True
        count = self._mean_coverage.count(self._centre.value)
        if count is None or self._truth_varies != self._truth_varied_at_first:
            return False
        self._n_covering_mean = count
        return True

    def add_again(self, block: Block) -> None:
        """The second pass, for the coverage of the estimator's own mean."""
        figures = block.figures[:, used(block)]
        target = figures[TRUTH] + self._centre.value if self._truth_varies else self._centre.value
        self._n_covering_mean += _count(_covers(figures, target))

    def add_pairs(self, figures: np.ndarray, reference: np.ndarray) -> None:
        """Takes its figures and the reference estimator's, on the replicates that both use."""
        self._paired.add(figures, reference, has_truth=bool(self._extreme_truths))

    def _share(self, hits: int, n_able: int) -> Measure:
        """Takes the count of the fits that could have hit."""
        if not n_able:
            return UNKNOWN
        return share(hits, self._estimate.n + self._statuses.total() if self._failure_is_miss else n_able)

    def _measures(self, truth: float) -> dict[str, Measure]:
        """Where the truth differs between replicates, the empirical SE is that of the errors."""
        bias = self._error.mean
        empirical_se = self._error.sd if self._truth_varies else self._estimate.sd
        return {
            "mean": self._estimate.mean,
            "bias": bias,
            "relative_bias": Measure(bias.value / truth, bias.mcse / abs(truth)) if truth else UNKNOWN,
            "emp_se": empirical_se,
            "model_se": self._squared_se.root_mean,
            "mean_se": self._se.mean,
            "model_se_error": _percent_error(self._squared_se.root_mean, empirical_se),
            "mse": self._squared_error.mean,
            "rmse": self._squared_error.root_mean,
            "coverage": self._share(self._n_covering, self._width.n) if self._extreme_truths else UNKNOWN,
            "bias_eliminated_coverage": self._share(self._n_covering_mean, self._width.n),
            "rejection": self._share(self._n_rejecting, self._n_tested),
            "width": self._width.mean,
            "median_bias": self._median_error,
            "rejection_positive": self._share(self._n_rejecting_above, self._n_with_direction),
            "rejection_negative": self._share(self._n_rejecting_below, self._n_with_direction),
        }

    def row(self) -> dict[str, Any]:
        """The series' row of the summary, from `truth` on."""
        truth = self._truth.mean.value if self._truth_varies else min(self._extreme_truths, default=np.nan)
        failures = (f"{n} {status}: {self._first_messages[status]}" for status, n in sorted(self._statuses.items()))
        return {
            "truth": float(truth),
            "n_replicates": self._truth.n,
            "n_failed": self._statuses.total(),
            "n_singular": self._n_singular,
            "n_used": self._estimate.n,
            "n_wild": self._n_wild,
            **_columns(self._measures(truth), MEASURES),
            "n_paired": self._paired.n,
            **_columns(self._paired.measures(), PAIRED),
            "failures": "; ".join(failures),
            "n_with_se": self._se.n,
            "n_with_interval": self._width.n,
            "n_with_p_value": self._n_tested,
            "n_paired_with_interval": self._paired.n_with_interval,
            "mean_studies_left_out": float(self._left_out.mean.value),
        }


def _used_fits(blocks: Sequence[Block]) -> tuple[np.ndarray, np.ndarray]:
    """The used fits' replicate numbers and figures."""
    joined = Block.joined(blocks)
    replicates = np.concatenate([np.arange(*block.span) for block in blocks])
    is_used = used(joined)
    return replicates[is_used], joined.figures[:, is_used]


def _add_window(tallies: Mapping[str, Tally], window: CellRows, reference: str | None) -> None:
    window = [(series, blocks) for series, blocks in window if blocks]
    references = {series.estimand: _used_fits(blocks) for series, blocks in window if series.estimator == reference}
    for series, blocks in window:
        tally = tallies[series.fingerprint]
        tally.add(Block.joined(blocks))
        if series.estimand in references:
            replicates, figures = _used_fits(blocks)
            reference_replicates, reference_figures = references[series.estimand]
            _, at, reference_at = np.intersect1d(
                replicates, reference_replicates, assume_unique=True, return_indices=True
            )
            tally.add_pairs(figures[:, at], reference_figures[:, reference_at])


def summary_rows(windows: Iterable[CellRows], level: float, reference: str | None) -> list[dict[str, Any]]:
    """The measures of each series of one cell. Its windows are gone through once, or seldom twice."""
    tallies: dict[str, Tally] = {}
    with np.errstate(all="ignore"):
        for window in windows:
            for series, _ in window:
                if series.fingerprint not in tallies:
                    tallies[series.fingerprint] = Tally(level, series.failure_is_miss, series.null_value)
            _add_window(tallies, window, reference)
        unsettled = {fingerprint for fingerprint, tally in tallies.items() if not tally.end_pass()}
        for window in windows if unsettled else ():
            for series, blocks in window:
                if blocks and series.fingerprint in unsettled:
                    tallies[series.fingerprint].add_again(Block.joined(blocks))
        return [tally.row() for tally in tallies.values()]
