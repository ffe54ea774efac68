"""The fit of a gaussian model, from its columns to its coefficients: by least squares, or as a linear mixed model."""

from typing import NamedTuple

import numpy as np

from metasim.numerics.arrays import Cube, Integers, Matrix, Vector, empty, zeros
from metasim.numerics.conditioning import Basis, condition, reported, standardise
from metasim.numerics.deviance import Problem
from metasim.numerics.elimination import fixed_effects
from metasim.numerics.jit import kernel
from metasim.numerics.linear_mixed import Minimum, deepest
from metasim.numerics.status import CONVERGED, EXACT_FIT
from metasim.numerics.tree import build_tree, cross_products
from metasim.numerics.variances import Blocks


class RandomStructure(NamedTuple):
    widths: Integers  # [tier]: its number of columns
    blocks: Blocks
    residual_groups: Integers  # [row], or empty
    restricted: bool


class MixedFit(NamedTuple):
    problem: Problem
    minimum: Minimum
    bases: Cube  # as `standardise` returns them


class GaussianFit(NamedTuple):
    status: int
    basis: Basis
    parameters: Vector  # the coefficients in that basis
    cholesky: Matrix  # of [X y]'V^-1 [X y]
    scale: float  # the residual variance
    mixed: MixedFit | None  # None for least squares


class StudyCoefficients(NamedTuple):
    statuses: Integers  # [study]
    estimates: Matrix  # [study, coefficient]
    covariances: Cube  # [study, coefficient, coefficient]
    present: np.ndarray  # [study, coefficient]: which have an estimate
    entangled: np.ndarray  # [study, coefficient]: which are in an alias


@kernel
def fit_gaussian(
    columns: Matrix,
    heads: Integers,
    n_random: int,
    n_observations: int,
    n_stratified: int,
    random: RandomStructure | None,
) -> GaussianFit:
    """Return the fit of `columns` [column, row], which are Z, X and y, and which it conditions in place.

    `heads` is as `build_tree` takes it, and `n_stratified` counts the coefficients of a flat tier. Without `random` the
    fit is by least squares, and the mixed model's kernels are not even compiled.
    """
    basis = condition(columns[n_random:], True)
    rank = basis.mapping.shape[1]
    status = CONVERGED if len(basis.gram) > rank else EXACT_FIT  # where X spans y, that column has been dropped
    cholesky, df, mixed = basis.cholesky, float(n_observations - rank - n_stratified), None
    if random is not None and status == CONVERGED:
        if not random.restricted:
            df = float(n_observations)
        kept = columns[: n_random + rank + 1]
        tree = build_tree(heads, random.widths, rank + 1)
        bases = standardise(kept, tree.tiers, random.blocks, 1.0)
        products = cross_products(kept, tree, basis.gram)
        problem = Problem(kept, products, tree, random.blocks, random.residual_groups, random.restricted, df)
        minimum = deepest(problem)
        status, cholesky, mixed = minimum.status, minimum.point.elimination.cholesky, MixedFit(problem, minimum, bases)
    parameters, scale = empty(0), np.nan
    if status == CONVERGED:
        parameters, scale = fixed_effects(cholesky), cholesky[rank, rank] * cholesky[rank, rank] / df
    return GaussianFit(status, basis, parameters, cholesky, scale, mixed)


@kernel
def fit_gaussian_by_study(
    columns: Matrix,
    heads: Integers,
    bounds: Integers,
    n_random: int,
    n_observations: Integers,
    random: RandomStructure | None,
) -> StudyCoefficients:
    """Return the coefficients of `fit_gaussian` in each study, whose rows start at `bounds`.

    The loop is compiled because a call from Python would cost more than such a small fit.
    """
    n_studies, n_fixed = len(bounds) - 1, len(columns) - n_random - 1
    statuses = zeros(n_studies, np.int64)
    estimates, covariances = zeros((n_studies, n_fixed)), zeros((n_studies, n_fixed, n_fixed))
    present, entangled = zeros((n_studies, n_fixed), np.bool_), zeros((n_studies, n_fixed), np.bool_)
    for s in range(n_studies):
        low, high = bounds[s], bounds[s + 1]
        study_columns = empty((len(columns), high - low))
        for c in range(len(columns)):
            source = columns[c, low:high]
            for i in range(len(source)):
                study_columns[c, i] = source[i]
        fit = fit_gaussian(study_columns, heads[low:high], n_random, n_observations[s], 0, random)
        statuses[s] = fit.status
        if fit.status == CONVERGED:
            basis = fit.basis
            coefficients = reported(basis.mapping, basis.shift, fit.parameters, fit.cholesky, fit.scale)
            for a in range(n_fixed):
                estimates[s, a] = coefficients.estimates[a]
                present[s, a], entangled[s, a] = basis.present[a], basis.entangled[a]
                for b in range(n_fixed):
                    covariances[s, a, b] = coefficients.covariance[a, b]
    return StudyCoefficients(statuses, estimates, covariances, present, entangled)
