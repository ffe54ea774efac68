"""The terms of the treatment-covariate interaction model (Riley et al. 2008, Stat Med 27:1870).

    y = trial + treatment x + across x zbar + covariate z + within x (z - zbar)

where x is the arm, z the covariate, and zbar its mean in the trial.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from metasim.errors import FitError
from metasim.estimators.fit import Fit
from metasim.estimators.mixing.arms import Trials

NAMES = ("treatment", "across", "covariate", "within")


def active(trials: Trials, with_slopes: bool) -> list[int]:
    return [0, *[1] * bool(trials.across.any()), *[2, 3] * with_slopes]


def inverse(information: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.diag(information))
    if not (scale > 0).all() or np.linalg.det(information / np.outer(scale, scale)) < 1e-12:
        raise FitError("not_estimable", "the covariate does not vary within both arms")
    return np.linalg.inv(information)


def fit_of(
    trials: Trials,
    terms: list[int],
    beta: np.ndarray,
    covariance: np.ndarray,
    statistics: Mapping[str, Any] | None = None,
) -> Fit:
    """From coefficients that were fitted with zbar centred."""
    uncentre = np.eye(len(terms))
    if 1 in terms:
        uncentre[0, 1] = -trials.covariate_mean.mean()
    fit = Fit(
        [NAMES[term] for term in terms], uncentre @ beta, uncentre @ covariance @ uncentre.T, statistics=statistics
    )
    fit.notes += trials.notes
    return fit
