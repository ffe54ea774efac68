"""Pooling with the weights 1 / (v + tau2), for any rule that estimates tau2."""

from collections.abc import Callable, Mapping
from functools import cache, cached_property, partial

import numpy as np
from scipy import special

from metasim.data.effects import INTERCEPT, Effects
from metasim.estimators.pool.intervals import INTERVALS, Weighted
from metasim.estimators.pool.method import PoolingMethod, Settings
from metasim.estimators.pool.tau2 import Tau2Rule
from metasim.inference.estimate import Estimate, Numbers, critical_value
from metasim.inference.fit import Fit
from metasim.inference.forwarding import ForwardingFit
from metasim.numerics.status import CONVERGED, NOT_FINITE, TOO_FEW, failures_of


def prediction(mean: Estimate, tau2: Numbers, df: Numbers, level: float) -> Estimate:
    """Return the interval for a new study's true effect (Higgins, Thompson and Spiegelhalter 2009, JRSS A 172:137)."""
    df = np.where(df > 0, df, np.nan)
    se = np.sqrt(np.square(mean.se) + tau2)
    half_width = critical_value(df, level) * se
    return Estimate(mean.estimate, se, df, mean.estimate - half_width, mean.estimate + half_width, p_value=np.nan)


class InverseVarianceFit(ForwardingFit):
    """A stack of meta-analyses or meta-regressions. A statistic is worked out only when it is asked for."""

    def __init__(self, rule: Tau2Rule, effects: Effects, settings: Settings) -> None:
        self._rule, self._settings, interval = rule, settings, INTERVALS[settings.interval]
        self._studies = studies = effects.regressions
        floor = 0.0 if settings.truncate else -np.inf
        with np.errstate(invalid="ignore", divide="ignore"):
            self._tau2 = rule.estimate(studies, partial(np.maximum, floor))
            beta, covariance, residual_q = studies.fit(self._tau2)
            self._mean_square = mean_square = residual_q / studies.df
            dispersion = mean_square if rule.has_dispersion else 1.0
            super().__init__(
                interval.fit(Weighted(effects, studies, self._tau2, beta, covariance, mean_square, dispersion))
            )
        self.singular = (self._tau2 <= 0) & rule.is_random_effects
        self.left_out = effects.n_offered - studies.n_studies
        status = studies.status.copy()
        if rule.is_random_effects or rule.has_dispersion or interval.needs_df:
            status[(status == CONVERGED) & (studies.df < 1)] = TOO_FEW
        status[(status == CONVERGED) & np.isnan(residual_q)] = NOT_FINITE
        self.failures = {**self.failures, **failures_of(status)}

    def statistic_names(self) -> list[str]:
        return inverse_variance(self._rule).statistics_with(self.names)

    def statistic(self, name: str) -> Estimate:
        if name not in self.statistic_names():
            return Fit.statistic(self, name)
        with np.errstate(invalid="ignore", divide="ignore"):
            return _STATISTICS[name](self)

    @cached_property
    def _q_p_value(self) -> np.ndarray:
        df = self._studies.df
        return special.chdtrc(np.where(df > 0, df, np.nan), self._studies.common_effect.q)

    @cached_property
    def _tau2_limits(self) -> list[np.ndarray]:
        """The Q-profile interval of Viechtbauer (2007), Stat Med 26:37."""
        distinct_df, places = np.unique(self._studies.df, return_inverse=True)
        upper_tails = (1 - self.level) / 2, (1 + self.level) / 2
        return [self._studies.tau2_where_q_is(special.chdtri(distinct_df, tail)[places]) for tail in upper_tails]

    def _between_variance(self) -> Estimate:
        low, high = self._tau2_limits
        return Estimate(self._tau2, df=np.nan, low=low, high=high, p_value=self._q_p_value)

    def _i2(self) -> Estimate:
        """Higgins and Thompson (2002), Stat Med 21:1539."""
        df, sums = self._studies.df, self._studies.common_effect
        typical_variance = df / sums.trace_p
        share, low, high = (tau2 / (tau2 + typical_variance) for tau2 in (self._tau2, *self._tau2_limits))
        if not self._rule.is_random_effects:
            share = np.maximum(1 - df / sums.q, 0)
        return Estimate(share, df=np.nan, low=low, high=high, p_value=self._q_p_value)

    def _cochrans_q(self) -> Estimate:
        return Estimate(self._studies.common_effect.q, df=self._studies.df, p_value=self._q_p_value)

    def _between_sd(self) -> Estimate:
        tau2 = self._between_variance()
        return tau2._replace(estimate=np.sqrt(tau2.estimate), low=np.sqrt(tau2.low), high=np.sqrt(tau2.high))

    def _prediction(self) -> Estimate:
        mean = self.contrast({INTERCEPT: 1.0})
        df = mean.df if INTERVALS[self._settings.interval].predicts_on_its_df else self._studies.df
        return prediction(mean, self._tau2, df - 1 if self._settings.prediction == "t" else mean.df, self.level)

    def _log_likelihood(self) -> Estimate:
        return Estimate(self._studies.log_likelihood(self._tau2, restricted=self._rule.likelihood == "reml"))


_STATISTICS: Mapping[str, Callable[[InverseVarianceFit], Estimate]] = {
    "tau2": InverseVarianceFit._between_variance,
    "tau": InverseVarianceFit._between_sd,
    "dispersion": lambda fit: Estimate(fit._mean_square),
    "q": InverseVarianceFit._cochrans_q,
    "q_p_value": lambda fit: Estimate(fit._q_p_value),
    "i2": InverseVarianceFit._i2,
    "prediction": InverseVarianceFit._prediction,
    "n_studies": lambda fit: Estimate(fit._studies.n_studies),
    "loglik": InverseVarianceFit._log_likelihood,
}


def _statistics_of(rule: Tau2Rule) -> tuple[str, ...]:
    lacking = {"tau2", "tau", "prediction"} if rule.has_dispersion else {"dispersion"}
    if not rule.likelihood:
        lacking.add("loglik")
    return tuple(name for name in _STATISTICS if name not in lacking)


@cache
def inverse_variance(rule: Tau2Rule) -> PoolingMethod:
    likelihoods = (None, rule.likelihood) if rule.is_random_effects else (None,)
    return PoolingMethod(
        partial(InverseVarianceFit, rule),
        statistics=_statistics_of(rule),
        intervals=tuple(name for name, interval in INTERVALS.items() if interval.likelihood in likelihoods),
        takes_moderators=True,
        may_be_negative=rule.may_be_negative,
    )
