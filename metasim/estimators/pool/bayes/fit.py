"""Bayesian meta-analysis and meta-regression, with a flat prior on the coefficients (Friede et al. 2017, Res Synth
Methods 8:79).

Given tau, a contrast's posterior is the normal law of weighted least squares. So its marginal posterior is a mixture of
normals, one for each node of tau's quadrature. The estimate is the median, the SE the SD, and the interval central.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from metasim.data.effects import INTERCEPT, Effects
from metasim.errors import FitError
from metasim.estimators.pool.bayes.posterior import TauPosterior
from metasim.estimators.pool.method import PoolingMethod, Settings
from metasim.formula.aliasing import Weights
from metasim.inference.estimate import Estimate
from metasim.inference.fit import Fit
from metasim.inference.terms import Linear
from metasim.numerics.status import CONVERGED, NOT_FINITE, TOO_FEW, failures_of

_MOST_STEPS = 100
_SETTLED = 1e-11  # the error in a quantile's probability
_NO_SD = "with so few studies and this prior the posterior SD is infinite, so there is no SE"


class _Mixture(NamedTuple):
    """Of normal laws. The arrays are [node, data set]."""

    masses: np.ndarray
    means: np.ndarray
    sds: np.ndarray

    def below(self, value: np.ndarray | float) -> np.ndarray:
        return (self.masses * special.ndtr((value - self.means) / self.sds)).sum(axis=0)

    def above(self, value: float) -> np.ndarray:
        return self._replace(means=-self.means).below(-value)

    def quantile(self, probability: float) -> np.ndarray:
        """Newton's method, with a bisection where a step would leave the bracket."""
        of_each = self.means + special.ndtri(probability) * self.sds
        low, high = of_each.min(axis=0), of_each.max(axis=0)
        precisions = self.masses / self.sds
        value = (precisions * of_each).sum(axis=0) / precisions.sum(axis=0)
        for _ in range(_MOST_STEPS):
            excess = self.below(value) - probability
            is_open = np.abs(excess) > _SETTLED
            if not is_open.any():
                break
            low, high = np.where(excess < 0, value, low), np.where(excess > 0, value, high)
            density = (precisions * np.exp(-np.square((value - self.means) / self.sds) / 2)).sum(axis=0)
            newton = value - excess * np.sqrt(2 * np.pi) / density
            value = np.where(is_open, np.where((low <= newton) & (newton <= high), newton, (low + high) / 2), value)
        return value


class BayesFit(Fit):
    def __init__(self, offered: Effects, settings: Settings) -> None:
        effects = offered.where(offered.is_usable[0])
        self._studies = studies = effects.regressions
        self._describe(effects.moderator_names, df=np.nan)
        self._medians: dict[object, np.ndarray] = {}
        with np.errstate(all="ignore"):
            self._posterior = posterior = TauPosterior(settings.tau_prior, effects, studies)
            beta, covariance, _ = zip(*(studies.fit(np.square(tau)) for tau in posterior.tau), strict=True)
            self._given_tau = Fit(self.names, np.stack(beta, axis=-2), np.stack(covariance, axis=-2))
        self.estimates = np.array([self._median({name: 1.0}) for name in self.names])
        self.left_out = offered.n_offered - studies.n_studies
        status = studies.status.copy()
        status[(status == CONVERGED) & ~posterior.is_proper] = TOO_FEW
        status[(status == CONVERGED) & np.isnan(self.estimates).all(axis=0)] = NOT_FINITE
        self.failures = failures_of(status)
        if not posterior.has_variance.all():
            self.note(_NO_SD)

    @cached_property
    def covariance(self) -> np.ndarray:  # type: ignore[override]
        masses, beta = self._posterior.masses, self._given_tau.estimates
        deviations = beta - (masses * beta).sum(axis=-2, keepdims=True)
        total = (masses * (self._given_tau.covariance + deviations[:, None] * deviations)).sum(axis=-2)
        return np.where(self._posterior.has_variance, total, np.nan)

    def _mixture(self, weights: Weights) -> _Mixture:
        means, variances = self._given_tau.moments(weights)
        return _Mixture(self._posterior.masses, means, np.sqrt(variances))

    def _median(self, weights: Weights) -> np.ndarray:
        key = tuple((name, np.asarray(weight).tobytes()) for name, weight in weights.items())
        if key not in self._medians:
            with np.errstate(all="ignore"):
                self._medians[key] = self._mixture(weights).quantile(0.5)
        return self._medians[key]

    def contrast(self, weights: Weights, constant: float = 0.0) -> Estimate:
        return super().contrast(weights, constant)._replace(estimate=self._median(weights) + constant, df=np.inf)

    def _with_limits(self, estimate: Estimate, mixture: _Mixture) -> Estimate:
        with np.errstate(all="ignore"):
            low, high = mixture.quantile((1 - self.level) / 2), mixture.quantile((1 + self.level) / 2)
        return estimate._replace(df=np.nan, low=low, high=high)

    def tested(self, weights: Weights, constant: float) -> Estimate:
        """The p-value is twice the smaller tail at 0, so it is below 1 - level just when the interval excludes 0."""
        mixture = self._mixture(weights)
        mixture = mixture._replace(means=mixture.means + constant)
        p_value = np.minimum(2 * np.minimum(mixture.below(0.0), mixture.above(0.0)), 1)
        return self._with_limits(self.contrast(weights, constant), mixture)._replace(p_value=p_value)

    def joint_test(self, hypotheses: Sequence[Linear]) -> Estimate:
        raise FitError("not_estimable", "Bayesian pooling has no joint test")

    @property
    def _tau(self) -> Estimate:
        posterior = self._posterior
        median, low, high = posterior.quantiles(np.array([0.5, (1 - self.level) / 2, (1 + self.level) / 2]))
        sd = np.where(posterior.has_variance, posterior.sd(posterior.tau), np.nan)
        return Estimate(median, sd, np.nan, low, high, p_value=np.nan)

    def _of_tau2(self, function: Callable[[np.ndarray], np.ndarray]) -> Estimate:
        """Quantiles carry over to an increasing function."""
        tau = self._tau
        median, low, high = function(np.square([tau.estimate, tau.low, tau.high]))
        return Estimate(median, df=np.nan, low=low, high=high, p_value=np.nan)

    def _prediction(self) -> Estimate:
        """The posterior of the true effect in a new study whose moderators are 0."""
        mean, posterior = self._mixture({INTERCEPT: 1.0}), self._posterior
        new = mean._replace(sds=np.hypot(mean.sds, posterior.tau))
        variance = self.moments({INTERCEPT: 1.0}).variance + (posterior.masses * np.square(posterior.tau)).sum(axis=0)
        return self._with_limits(Estimate(new.quantile(0.5), np.sqrt(variance), p_value=np.nan), new)

    def statistic_names(self) -> list[str]:
        return BAYES.statistics_with(self.names)

    def statistic(self, name: str) -> Estimate:
        if name not in self.statistic_names():
            return super().statistic(name)
        studies = self._studies
        answers = {
            "tau": lambda: self._tau,
            "tau2": lambda: self._of_tau2(lambda tau2: tau2),
            "i2": lambda: self._of_tau2(lambda tau2: tau2 / (tau2 + studies.df / studies.common_effect.trace_p)),
            "prediction": self._prediction,
            "n_studies": lambda: Estimate(studies.n_studies),
        }
        with np.errstate(all="ignore"):
            return answers[name]()


BAYES = PoolingMethod(
    BayesFit,
    statistics=("tau2", "tau", "i2", "prediction", "n_studies"),
    intervals=(),
    takes_moderators=True,
    options=("tau_prior",),
)
