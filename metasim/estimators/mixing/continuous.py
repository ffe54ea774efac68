"""The interaction model for a continuous outcome (Yamaguchi 2013, sections 2.1 and 3.2)."""

from dataclasses import dataclass

import numpy as np

from metasim.errors import FitError
from metasim.estimators.fit import Fit
from metasim.estimators.mixing.arms import Trials
from metasim.estimators.mixing.terms import active, fit_of, inverse
from metasim.numerics.continuous_interaction import SYY, SZY, SZZ, N, Y, Z, deviances, metropolis
from metasim.numerics.search import minimum
from metasim.numerics.status import NOT_CONVERGED, failure

_SLOPES = np.array([[0.0, 0, 1, 0], [0, 0, 1, 1]])  # each arm's, from the coefficients
_BURN_IN, _THINNING = 500, 10


def _between_arms(trials: Trials) -> np.ndarray:
    """[trial, term]: the design of each trial's mean difference."""
    z = trials.arms[Z]
    return np.column_stack([np.ones(len(z)), trials.across, z[:, 1] - z[:, 0], z[:, 1] - trials.covariate_mean])


def _normal_equations(
    trials: Trials, u: np.ndarray, chosen: np.ndarray, szy: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """X'X, X'y and y'y of the chosen trials' rows, free of the intercepts. `szy` is their total by arm, for each
    set."""
    arms, u, h, d = trials.arms[:, chosen], u[chosen], trials.effective_size[chosen], trials.difference[chosen]
    information = u.T * h @ u + _SLOPES.T * arms[SZZ].sum(axis=0) @ _SLOPES
    return information, (h * d) @ u + szy @ _SLOPES, float(h @ d**2 + arms[SYY].sum())


def least_squares(trials: Trials, szy: np.ndarray) -> tuple[list[int], np.ndarray, np.ndarray]:
    """The terms, and for each row of `szy` the coefficients and covariance that the participants' rows would give."""
    terms = active(trials, True)
    information, products, squares = _normal_equations(
        trials, _between_arms(trials), np.ones(len(trials.seen), bool), szy
    )
    unscaled = inverse(information[np.ix_(terms, terms)])
    beta = products[:, terms] @ unscaled
    if (freedom := trials.size.sum() - len(trials.seen) - len(terms)) < 1:
        raise FitError("not_estimable", "there are too few participants")
    scale = np.maximum(squares - np.sum(beta * products[:, terms], axis=1), 0) / freedom
    return terms, beta, scale[:, None, None] * unscaled


def participants(trials: Trials) -> Fit:
    terms, beta, covariance = least_squares(trials, trials.arms[SZY].sum(axis=0)[None])
    return fit_of(trials, terms, beta[0], covariance[0])


def _regression(trials: Trials, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """X'WX and X'Wd of the chosen trials' mean differences on their mean covariates."""
    variance = trials.pooled_variance[chosen] / trials.effective_size[chosen]
    if not (variance > 0).all():
        raise FitError("not_estimable", "a trial's outcome has no variance")
    x = _between_arms(trials)[chosen] * [1, 1, 0, 0]
    return x.T / variance @ x, x.T / variance @ trials.difference[chosen]


def meta_regression(trials: Trials) -> Fit:
    terms = active(trials, False)
    information, products = _regression(trials, np.ones(len(trials.seen), bool))
    covariance = inverse(information[np.ix_(terms, terms)])
    return fit_of(trials, terms, covariance @ products[terms], covariance)


def riley(trials: Trials) -> Fit:
    """Participants' rows and the other trials' mean differences in one likelihood, by ML."""
    terms, seen = active(trials, True), trials.seen
    rows, products, squares = _normal_equations(trials, _between_arms(trials), seen, trials.arms[SZY, seen].sum(axis=0))
    published, published_products = _regression(trials, ~seen)
    square = np.ix_(terms, terms)
    rows, products, published, published_products = (
        rows[square],
        products[terms],
        published[square],
        published_products[terms],
    )
    n = trials.size[seen].sum()
    sigma2 = trials.arms[SYY, seen].sum() / n
    for _ in range(100):
        if not sigma2 > 0:
            break
        covariance = inverse(rows / sigma2 + published)
        beta = covariance @ (products / sigma2 + published_products)
        previous, sigma2 = sigma2, (squares - 2 * beta @ products + beta @ rows @ beta) / n
        if abs(sigma2 - previous) < 1e-8 * sigma2:
            return fit_of(trials, terms, beta, covariance)
    raise failure(NOT_CONVERGED)


@dataclass
class Marginal:
    """The maximum of the likelihood in which the aggregate trials' covariates are integrated out, as normal.

    It has several, as those trials' variances see only the slopes' squares. This is the one nearest the slopes in the
    participant data.
    """

    trials: Trials
    ridge: float
    point: np.ndarray
    covariance: np.ndarray
    proper: bool

    @classmethod
    def of(cls, trials: Trials) -> "Marginal":
        arms, seen, n = trials.arms, trials.seen, trials.size.sum()
        szz, total = arms[SZZ, seen].sum(axis=0), arms[SYY].sum() / n
        if not (arms[SZZ].sum(axis=0) > 0).all() or not total > 0:
            raise FitError("not_estimable", "the outcome and the covariate must vary within both arms")
        ridge = arms[SZZ, ~seen].sum() / (2 * n)
        slopes = np.divide(arms[SZY, seen].sum(axis=0), szz, out=np.zeros(2), where=szz > 0)
        level = total - slopes**2 @ szz / n
        slopes *= min(1.0, np.sqrt(0.8 * level / max(ridge * slopes @ slopes, 1e-300)))
        scales = np.append(np.sqrt(level / arms[SZZ].sum(axis=0)), level * np.sqrt(2 / n))
        point, inverse_hessian, proper = minimum(
            lambda at: deviances(arms, trials.across, ridge, at), np.append(slopes, level), scales
        )
        return cls(trials, ridge, point, 2 * inverse_hessian, proper)

    def fit(self) -> Fit:
        """The thesis gives no standard errors; these are from the observed information."""
        trials, slopes, terms = self.trials, self.point[:2], active(self.trials, True)
        arms, u = trials.arms, _between_arms(trials)
        variance = (
            self.point[2]
            - self.ridge * slopes @ slopes
            + ~trials.seen[:, None] * slopes**2 * arms[SZZ] / np.maximum(arms[N] - 1, 1)
        )
        x, weights = u[:, terms[:-2]], 1 / (variance / arms[N]).sum(axis=1)
        own = inverse(x.T * weights @ x)
        to_terms = np.linalg.inv(_SLOPES[:, 2:])
        moves = np.vstack([-own @ (x.T * weights) @ u[:, 2:] @ to_terms, to_terms])
        beta = np.append(own @ (x.T * weights) @ trials.difference, [0, 0]) + moves @ slopes
        fit = fit_of(trials, terms, beta, np.pad(own, (0, 2)) + moves @ self.covariance[:2, :2] @ moves.T)
        fit.singular = not self.proper
        return fit

    def posterior(self, sets: int, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """Draws of the two slopes, and the sampler's acceptance rate."""
        count, arms = _BURN_IN + _THINNING * sets, self.trials.arms
        widest = np.sqrt(self.point[2] * np.append(arms[N].sum(axis=0) / arms[SZZ].sum(axis=0) / 25, self.point[2]))
        shrink = np.minimum(1, widest / np.sqrt(np.diag(self.covariance)))  # a flat likelihood still has its edges
        steps = rng.standard_normal((count, 3)) @ np.linalg.cholesky(self.covariance).T * shrink * 2.38 / np.sqrt(3)
        chain, acceptance = metropolis(arms, self.trials.across, self.ridge, self.point, steps, rng.random((count, 2)))
        return chain[_BURN_IN::_THINNING, :2], acceptance


def _noise_length(arms: np.ndarray, slopes: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """How much noise, at that correlation with z, gives y its reported variance (equation 3.21, with its missing
    b^2)."""
    room = arms[SYY] - slopes**2 * arms[SZZ] * (1 - correlation**2)
    return np.sqrt(np.maximum(room, 0)) - slopes * correlation * np.sqrt(arms[SZZ])


def simulated_products(trials: Trials, slopes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """[set, arm]: the total Szy of simulated rows. One random correlation for each arm gives exactly its
    distribution."""
    arms, slopes = trials.arms[:, ~trials.seen], slopes[:, None, :]
    shape = (len(slopes), *arms[N].shape)
    along = rng.standard_normal(shape)
    correlation = along / np.sqrt(along**2 + 2 * rng.standard_gamma(arms[N] / 2 - 1, shape))
    szy = slopes * arms[SZZ] + _noise_length(arms, slopes, correlation) * correlation * np.sqrt(arms[SZZ])
    return szy.sum(axis=1) + trials.arms[SZY, trials.seen].sum(axis=0)


def simulated_arm(arm: np.ndarray, slope: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """y and z with exactly the arm's means and SDs (equation 3.20)."""
    noise = rng.standard_normal((2, int(arm[N])))
    noise -= noise.mean(axis=1, keepdims=True)
    e, z = noise / np.linalg.norm(noise, axis=1, keepdims=True)
    y = slope * np.sqrt(arm[SZZ]) * z + _noise_length(arm, np.array(slope), e @ z) * e
    return arm[Y] + y * np.sqrt(arm[SYY] / max(y @ y, 1e-300)), arm[Z] + np.sqrt(arm[SZZ]) * z
