"""Running means and variances, and the Monte Carlo standard errors of what is made from them."""

from typing import NamedTuple

import numpy as np


class Measure(NamedTuple):
    """The figures are numpy's floats, so that a division by zero gives NaN or infinity and raises nothing."""

    value: float
    mcse: float


UNKNOWN = Measure(np.float64("nan"), np.float64("nan"))


class Sample:
    """A running mean and variance (Chan, Golub and LeVeque 1983)."""

    def __init__(self) -> None:
        self.n = 0
        self._mean = np.float64(0)
        self._squares = np.float64(0)  # about the mean

    def add(self, values: np.ndarray) -> None:
        added, before = len(values), self.n
        if not added:
            return
        self.n += added
        mean = values.mean()
        shift = mean - self._mean
        self._squares += np.square(values - mean).sum() + shift * shift * added * before / self.n
        self._mean += shift * (added / self.n)

    @property
    def variance(self) -> float:
        return self._squares / (self.n - 1) if self.n > 1 else UNKNOWN.value

    @property
    def mean(self) -> Measure:
        return Measure(self._mean, np.sqrt(self.variance / self.n)) if self.n else UNKNOWN

    @property
    def root_mean(self) -> Measure:
        """The square root of the mean, with its error by the delta method."""
        mean = self.mean
        value = np.sqrt(mean.value)
        return Measure(value, mean.mcse / (2 * value) if value else mean.mcse)

    @property
    def sd(self) -> Measure:
        return Measure(np.sqrt(self.variance), np.sqrt(self.variance / (2 * max(self.n - 1, 1))))


def share(hits: int, n: int) -> Measure:
    return Measure(hits / n, np.sqrt(hits / n * (1 - hits / n) / n)) if n else UNKNOWN


def quantiles(values: np.ndarray, shares: list[float]) -> np.ndarray:
    return np.quantile(np.sort(values), shares, overwrite_input=True)  # numpy sorts faster than it selects


def median(values: np.ndarray) -> Measure:
    """Its error is from the order statistics one binomial SD to each side (McKean and Schrader 1984)."""
    reach = 0.5 / np.sqrt(len(values))
    low, middle, high = quantiles(values, [0.5 - reach, 0.5, 0.5 + reach])
    return Measure(middle, (high - low) / 2 if len(values) > 1 else np.nan)
