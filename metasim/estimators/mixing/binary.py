"""The interaction model for a binary outcome and a binary covariate (Yamaguchi 2013, sections 2.2 and 3.3)."""

import numpy as np
from scipy import special

from metasim.estimators.fit import Fit
from metasim.estimators.mixing.arms import Trials
from metasim.estimators.mixing.terms import active, fit_of
from metasim.numerics.binary_interaction import imputation_model, logistic_fits
from metasim.numerics.continuous_interaction import SZY, N, Y, Z
from metasim.numerics.search import minimum
from metasim.numerics.status import SEPARATED, failure

_ARM, _COVARIATE = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])
_NO_UNIFORMS = np.empty((0, 0, 0))
_BURN_IN, _THINNING, _TAILS = 50, 2, 5


def _cells(trials: Trials, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sizes and events [trial, arm, covariate]. A trial that is not `seen` has everyone in the first slot."""
    arms = trials.arms
    with_z = np.where(seen[:, None], arms[N] * arms[Z], 0)
    hits = np.where(seen[:, None], arms[SZY] + with_z * arms[Y], 0)
    return np.rint(np.dstack([arms[N] - with_z, with_z])), np.rint(np.dstack([arms[N] * arms[Y] - hits, hits]))


def refits(
    trials: Trials, sizes: np.ndarray, events: np.ndarray, seen: np.ndarray
) -> tuple[list[int], np.ndarray, np.ndarray]:
    terms = active(trials, bool(seen.any()))
    x = np.empty((len(seen), 4, 4))
    x[..., 0], x[..., 1], x[..., 2] = _ARM, _ARM * trials.across[:, None], _COVARIATE * seen[:, None]
    x[..., 3] = _ARM * (_COVARIATE - trials.covariate_mean[:, None]) * seen[:, None]
    beta, covariance = logistic_fits(sizes, events, np.ascontiguousarray(x[..., terms]))
    if np.isnan(beta).any():
        raise failure(SEPARATED)
    return terms, beta, covariance


def logistic(trials: Trials, seen: np.ndarray) -> Fit:
    """The trials that are not `seen` enter by their arms' totals, without the covariate's terms."""
    sizes, events = _cells(trials, seen)
    terms, beta, covariance = refits(trials, sizes, events[None], seen)
    return fit_of(trials, terms, beta[0], covariance[0])


def simulated_cells(
    trials: Trials, sets: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The sizes, the events of each set, the posterior draws behind them, and the sampler's acceptance rate.

    The sampler proposes independently, from a t distribution fitted at the mode. The imputation model has flat priors
    and, as in the thesis, no intercepts for the trials.
    """
    seen = trials.seen
    sizes, events = _cells(trials, seen)
    hits, tries = events[seen].sum(axis=0).ravel(), sizes[seen].sum(axis=0).ravel()
    if ((hits == 0) | (hits == tries)).any():
        raise failure(SEPARATED)
    with_z = np.floor(trials.arms[N] * trials.covariate_mean[:, None] + 0.5)
    sizes[~seen] = np.dstack([trials.arms[N] - with_z, with_z])[~seen]
    model = sizes, events, seen, trials.across, special.gammaln(np.arange(trials.arms[N].max() + 1) + 1)
    size = 4 + bool(trials.across.any())

    def padded(points: np.ndarray) -> np.ndarray:
        return np.pad(points, ((0, 0), (0, 5 - size)))

    def deviance(points: np.ndarray) -> np.ndarray:
        return -2 * imputation_model(*model, padded(points), _NO_UNIFORMS)[0]

    scales = np.append(np.sqrt(1 / hits + 1 / (tries - hits)) / 2, 2 / np.sqrt(trials.size @ trials.across**2 + 1e-300))
    mode, inverse_hessian, proper = minimum(deviance, np.append(special.logit(hits / tries), 0)[:size], scales[:size])
    if not proper:
        raise failure(SEPARATED)
    count = _BURN_IN + _THINNING * sets
    standard = rng.standard_normal((count, size)) / np.sqrt(rng.chisquare(_TAILS, (count, 1)) / _TAILS)
    standard[0] = 0
    proposals = mode + standard @ np.linalg.cholesky(2 * inverse_hessian).T
    log_weights = -deviance(proposals) / 2 + (_TAILS + size) / 2 * np.log1p(np.square(standard).sum(axis=1) / _TAILS)
    chain, weights = [0], log_weights.tolist()
    for step, threshold in enumerate(np.log(rng.random(count - 1)).tolist(), 1):
        chain.append(step if threshold < weights[step] - weights[chain[-1]] else chain[-1])
    draws = proposals[chain[_BURN_IN::_THINNING]]
    drawn = imputation_model(*model, padded(draws), rng.random((sets, len(seen), 2)))[1]
    return sizes, drawn, draws, (len(set(chain)) - 1) / (count - 1)


def simulated_arm(sizes: np.ndarray, events: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    counts = np.append(events, sizes - events).astype(int)
    return np.repeat([1.0, 1, 0, 0], counts), np.repeat([0.0, 1, 0, 1], counts)
