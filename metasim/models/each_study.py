"""One model, fitted to each study of a design on its own."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from metasim.errors import FitError
from metasim.formula.design import Design
from metasim.inference.fit import Fit
from metasim.models.gaussian import random_structure, weighted_columns
from metasim.models.robust import robust_covariance
from metasim.models.specification import MixedRegression
from metasim.numerics.gaussian import StudyCoefficients, fit_gaussian_by_study
from metasim.numerics.status import CONVERGED, failure


class Coefficients(NamedTuple):
    """A study's estimates of all the design's coefficients."""

    estimates: np.ndarray
    covariance: np.ndarray
    present: np.ndarray  # which have an estimate
    aliased: np.ndarray  # which of the design's fixed columns were dropped
    entangled: np.ndarray  # which of them are in an alias
    is_whole: bool  # whether all have an estimate, and none was dropped
    is_separated: bool = False


class EachStudy(NamedTuple):
    answers: Iterator[Coefficients | FitError]
    together: Fit | None = None  # the same as a stack, if every study is known to have every coefficient


def _observations_by_study(design: Design, bounds: np.ndarray) -> np.ndarray:
    if design.weights is None or not design.layout.weights_are_copies:
        return bounds[1:] - bounds[:-1]
    return np.add.reduceat(design.weights, bounds[:-1]).astype(np.int64)


def _answers(fits: StudyCoefficients) -> Iterator[Coefficients | FitError]:
    aliased = ~fits.present
    is_whole = np.logical_and.reduce(fits.present, axis=1)
    each = zip(fits.estimates, fits.covariances, fits.present, aliased, fits.entangled, is_whole, strict=True)
    for status, coefficients in zip(fits.statuses.tolist(), each, strict=True):
        yield Coefficients(*coefficients) if status == CONVERGED else failure(status)


def _in_one_call(design: Design, bounds: np.ndarray, restricted: bool) -> EachStudy:
    fits = fit_gaussian_by_study(
        columns=weighted_columns(design),
        heads=design.heads,
        bounds=bounds,
        n_random=design.layout.n_random,
        n_observations=_observations_by_study(design, bounds),
        random=random_structure(design, restricted),
    )
    if not (fits.present.size and fits.present.all()):  # a study that failed has none
        return EachStudy(_answers(fits))
    return EachStudy(
        _answers(fits), Fit(design.layout.coefficients, fits.estimates.T, fits.covariances.transpose(1, 2, 0))
    )


def _one_by_one(options: MixedRegression, design: Design, bounds: np.ndarray) -> Iterator[Coefficients | FitError]:
    for low, high in pairwise(bounds.tolist()):
        try:
            solution = options.solve(design.rows_between(low, high))
            estimates, covariance, _ = solution.reported()
            if options.is_robust:
                covariance = robust_covariance(solution)
        except FitError as error:
            yield error
            continue
        model = solution.model
        is_separated = model.infinite is not None
        is_whole = bool(model.present.all()) and not model.aliased.any()
        yield Coefficients(estimates, covariance, model.present, model.aliased, model.entangled, is_whole, is_separated)


def fit_each_study(options: MixedRegression, design: Design, bounds: np.ndarray) -> EachStudy:
    """Return the answer of each study, whose rows start at `bounds`."""
    if options.outcome_family.is_linear and design.subjects is None and not options.is_robust:
        return _in_one_call(design, bounds, options.is_restricted)
    return EachStudy(_one_by_one(options, design, bounds))
