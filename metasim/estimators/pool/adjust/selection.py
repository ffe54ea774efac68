"""The step-function selection model as a pooling method. With one cut it is the three-parameter selection model.

The covariance is the inverse of the observed information on all the parameters, as in metafor's `selmodel`.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from metasim.data.effects import Effects
from metasim.estimators.pool.adjust.base import AdjustedFit, Choices, Pooler, failures_where, note_if_alone
from metasim.estimators.pool.adjust.selection_likelihood import Point, Studies, inverse_of, maximise
from metasim.estimators.pool.adjust.stacks import Stack
from metasim.inference.estimate import Estimate
from metasim.inference.fit import Fit
from metasim.numerics.status import CONVERGED, NOT_CONVERGED, TOO_FEW, failures_of

# An interval without studies has its greatest likelihood at a weight of 0, where the mean can run off to infinity.
_WEIGHT_OF_EMPTY = 0.01
_SAME_MAXIMUM = 1e-8  # a difference of log likelihoods


def _weight_names(cuts: Sequence[float]) -> list[str]:
    return [f"weight{interval}" for interval in range(2, len(cuts) + 2)]


def selection_statistics(choices: Choices) -> tuple[str, ...]:
    return "tau2", *_weight_names(choices.cuts), "selection_test", "n_empty_intervals", "n_studies", "loglik"


def _studies(effects: Effects, choices: Choices, stack: Stack, beta: np.ndarray, basis: np.ndarray) -> Studies:
    """Return the studies with the favoured results positive, as residuals from `beta`, and with the moderators in the
    `basis`. Both have a first axis over the data sets."""
    (v,), y = effects.variances, choices.sign * effects.estimates[0]
    fitted = choices.sign * sum(effects.moderators * stack.for_studies(beta.T))
    x = sum(effects.moderators[:, None] * stack.for_studies(np.moveaxis(basis, 0, -1)))
    thresholds = -special.ndtri(choices.cuts)[:, None] * np.sqrt(v)
    is_in = np.arange(len(choices.cuts) + 1)[:, None] == (y < thresholds).sum(axis=0)
    return Studies(stack, y - fitted, v, np.asarray(x), thresholds - fitted, is_in)


def _highest_maximum(studies: Studies, start: np.ndarray, is_free: np.ndarray) -> Point:
    """Return the higher of the maximum nearest to the fit without selection, and that from the other end of tau2."""
    tau2 = len(studies.x)
    first = maximise(studies, start, is_free)
    if not is_free[:, tau2].any():
        return first
    restart = start.copy()
    wide = studies.stack.total(studies.y**2 + studies.v) / studies.stack.sizes
    restart[:, tau2] = np.where(first.parameters[:, tau2] > 0, 0.0, wide)
    second = maximise(studies, restart, is_free)
    is_higher = np.isnan(first.log_likelihood) | (second.log_likelihood > first.log_likelihood + _SAME_MAXIMUM)
    for kept, values in zip(first, second, strict=True):
        kept[is_higher] = values[is_higher]
    return first


def _covariance(best: Point, is_free: np.ndarray, tau2: int) -> np.ndarray:
    """Return the inverse information. At tau2 = 0 the likelihood need not be concave in it, and then it is held."""
    inverse = inverse_of(best.information, is_free)
    is_free = is_free.copy()
    is_free[~inverse.is_positive_definite & (best.parameters[:, tau2] == 0), tau2] = False
    inverse = inverse_of(best.information, is_free)
    return np.where(inverse.is_positive_definite[:, None, None], inverse.matrix, np.nan)


def selection(effects: Effects, pool: Pooler, choices: Choices) -> Fit:
    plain = effects.regressions
    plain_tau2 = np.zeros(effects.n_sets) if choices.is_common_effect else plain.likeliest_tau2(restricted=False)
    plain_fits = plain.fit(plain_tau2)
    status = plain.status.copy()
    status[(status == CONVERGED) & (plain.df < len(choices.cuts) + (not choices.is_common_effect))] = TOO_FEW
    status[(status == CONVERGED) & np.isnan(plain_fits.residual_q)] = NOT_CONVERGED
    is_fitted = status == CONVERGED

    def for_all(values: np.ndarray) -> np.ndarray:
        """Return the fitted data sets' values on a last axis over all, with NaN for the others."""
        padded = np.full((effects.n_sets, *values.shape[1:]), np.nan)
        padded[is_fitted] = values
        return np.moveaxis(padded, 0, -1)

    # The search is in coefficients whose covariance without selection is the identity, so no scale can upset it.
    p = tau2 = len(effects.moderator_names)
    beta = plain_fits.beta.T[is_fitted]
    is_aliased = np.isnan(beta)
    plain_covariance = np.nan_to_num(np.moveaxis(plain_fits.covariance, -1, 0)[is_fitted])
    basis = np.linalg.cholesky(plain_covariance + np.eye(p) * is_aliased[:, None]) * ~is_aliased[:, None]
    usable = effects.where(effects.is_usable[0] & is_fitted[effects.data_sets])
    studies = _studies(usable, choices, Stack(plain.n_studies[is_fitted]), np.nan_to_num(beta), basis)

    is_empty = studies.stack.total(studies.is_in * 1.0).T == 0
    has_free_weight = ~is_empty & (np.cumsum(~is_empty, axis=1) > 1)  # the first interval with studies has 1
    has_free_tau2 = np.full(len(beta), not choices.is_common_effect)
    is_free = np.column_stack([~is_aliased, has_free_tau2, has_free_weight])
    start = np.column_stack([np.zeros_like(beta), plain_tau2[is_fitted], is_empty * np.log(_WEIGHT_OF_EMPTY)])
    best = _highest_maximum(studies, start, is_free)
    covariance = _covariance(best, is_free, tau2)

    estimates = beta + choices.sign * (basis * best.parameters[:, None, :p]).sum(axis=2)
    of_estimates = basis @ covariance[:, :p, :p] @ basis.swapaxes(1, 2)
    of_estimates[is_aliased[:, :, None] | is_aliased[:, None, :]] = np.nan
    n_empty, log_likelihood = for_all(is_empty.sum(axis=1)), for_all(best.log_likelihood)
    singular = (n_empty > 0) | (for_all(has_free_tau2 & (best.parameters[:, tau2] == 0)) == 1)
    coefficients = Fit(effects.moderator_names, for_all(estimates), for_all(of_estimates), singular=singular)

    log_weights = for_all(best.parameters[:, tau2 + 1 :])
    likelihood_ratio = 2 * (log_likelihood - plain.log_likelihood(plain_tau2, restricted=False))
    p_value = np.where(n_empty == 0, special.chdtrc(len(choices.cuts), np.maximum(likelihood_ratio, 0)), np.nan)
    statistics = {
        "tau2": for_all(best.parameters[:, tau2]),
        **dict(zip(_weight_names(choices.cuts), np.exp(log_weights[1:] - log_weights[0]), strict=True)),
        "selection_test": Estimate.of_test(p_value),
        "n_empty_intervals": n_empty,
        "loglik": log_likelihood,
    }
    fit = AdjustedFit(coefficients, effects, statistics)
    status[is_fitted & np.isnan(log_likelihood)] = NOT_CONVERGED
    is_flat = is_fitted & np.isnan(for_all(covariance[:, 0, 0]))
    cause = "the selection model's likelihood is flat in some direction, so these studies cannot identify it"
    fit.failures = {**failures_where(is_flat, cause), **failures_of(status)}
    held = f"{_WEIGHT_OF_EMPTY:g} times that of the first interval that has one"
    note_if_alone(fit, n_empty > 0, f"an interval of p-values has no study, so its weight was held at {held}")
    return fit
