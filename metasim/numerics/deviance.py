"""The linear mixed model's deviance, with its gradient, Hessian and information (Harville 1977, JASA 72:320).

Let V be relative to the residual variance, r^2 be the generalised residual sum of squares, and df be n - p for REML or
n for ML. With beta and the residual variance profiled out, the deviance less its constant is

    log|V| + log|X'V^-1 X| (REML only) + df log r^2.

Where the residual variance is known to be 1, the last term is r^2.
"""

from typing import NamedTuple

import numpy as np

from metasim.numerics.arrays import Cube, Integers, Matrix, Vector, copy_of, empty, zeros
from metasim.numerics.dense import dot, factorise
from metasim.numerics.derivatives import FirstOrder, first_order, second_order
from metasim.numerics.elimination import Elimination, eliminate
from metasim.numerics.jit import helper, kernel, leaf, stage
from metasim.numerics.tree import Tree, cross_products, tier_part
from metasim.numerics.variances import FLAT_SD, NO_GROUP, Blocks, covariance_factor, has_flat_tier

KNOWN_SCALE = 0.0  # the `df` of a model whose residual variance is known to be 1
LEAST_INFORMATION = 1e-3  # stands in for the information of a standardised variance whose column is zero
DOUBTFUL = 1e-6  # a share of the information, a thousand times that at which `models.identification` sees none


class Problem(NamedTuple):
    columns: Matrix  # [column, row]: Z, X and y
    products: Vector  # the buffer of their cross-products
    tree: Tree
    blocks: Blocks
    residual_groups: Integers  # [row], or empty. With groups, tier 0 is the rows, and column 0 is 1
    restricted: bool  # REML, or else ML
    df: float  # as above, or `KNOWN_SCALE`


class Point(NamedTuple):
    variances: Vector
    deviance: float  # infinite where it cannot be computed
    elimination: Elimination


class Derivatives(NamedTuple):
    gradient: Vector  # of the deviance: [parameter]
    hessian: Matrix  # [parameter, parameter]
    # Twice REML's expected information, for the parameters and then the log residual variance. If that is known, its
    # row is the identity's. An ML problem has it too, unless a tier is flat.
    information: Matrix
    first: FirstOrder


class Sums(NamedTuple):
    """What the derivatives are made of, in the notation of `derivatives`."""

    traces: Vector  # [parameter]
    forms: Cube  # S: [parameter, column, column]
    second_traces: Matrix  # [parameter, parameter]
    diagonals: Cube  # of Q: [parameter, parameter, column]


@helper
def with_rows(problem: Problem, columns: Matrix, products: Vector) -> Problem:
    """Return the same model for other columns."""
    return Problem(
        columns, products, problem.tree, problem.blocks, problem.residual_groups, problem.restricted, problem.df
    )


@stage
def _weighted_products(problem: Problem, variances: Vector) -> tuple[np.ndarray, float]:
    """Return the cross-products of the rows over their groups' residual SDs, and what those SDs add to log|V|."""
    blocks, groups = problem.blocks, problem.residual_groups
    weights = np.ones(len(blocks) + 1)  # of each group
    for b in range(len(blocks)):
        if blocks[b].residual_group != NO_GROUP:
            weights[blocks[b].residual_group] = 1 / np.sqrt(variances[blocks[b].first_parameter])
    weighted, log_determinant = copy_of(problem.columns), 0.0
    for i in range(len(groups)):
        log_determinant -= 2 * np.log(weights[groups[i]])
        for c in range(len(weighted)):
            weighted[c, i] *= weights[groups[i]]
    return cross_products(weighted, problem.tree, empty((0, 0))), log_determinant


@stage
def _flat_tier_correction(elimination: Elimination, tree: Tree, restricted: bool) -> float:
    """A flat tier's effects are fixed, so their pivots belong to log|X'V^-1 X| and not to log|V|. Return
    what takes `FLAT_SD` out of them for REML, and takes them out altogether for ML."""
    flat = tree.tiers[tree.depth - 1]
    standard_errors = tier_part(elimination.inverse, flat, tree.n_columns)
    correction = 0.0
    for c in range(flat.width):
        for h in range(flat.n_nodes):
            if standard_errors[c, c, h] < FLAT_SD:  # or else its column is zero
                correction += 2 * np.log((1.0 if restricted else standard_errors[c, c, h]) / FLAT_SD)
    return correction


@kernel
def evaluate(problem: Problem, variances: Vector) -> Point:
    """Return the deviance at these variances, with the elimination that gave it."""
    tree, products, deviance = problem.tree, problem.products, 0.0
    if len(problem.residual_groups):
        products, deviance = _weighted_products(problem, variances)
    elimination = eliminate(products, tree, covariance_factor(variances, problem.blocks, tree), False)
    deviance += elimination.log_determinant
    if has_flat_tier(problem.blocks, tree.depth):
        deviance += _flat_tier_correction(elimination, tree, problem.restricted)
    cholesky = elimination.cholesky
    n_fixed = len(cholesky) - 1
    for a in range(n_fixed):
        if not cholesky[a, a] > 0:
            deviance = np.inf
        elif problem.restricted:
            deviance += 2 * np.log(cholesky[a, a])
    r = cholesky[n_fixed, n_fixed]
    deviance += r * r if problem.df == KNOWN_SCALE else 2 * problem.df * np.log(r)
    return Point(variances, deviance if np.isfinite(deviance) else np.inf, elimination)


@stage
def _reml_df(problem: Problem) -> float:
    """Return n - p, for a problem whose residual variance is estimated."""
    tree = problem.tree
    n_fixed = tree.tiers[-1].width - 1
    if not problem.restricted and has_flat_tier(problem.blocks, tree.depth):
        flat = tree.tiers[tree.depth - 1]
        products = tier_part(problem.products, flat, tree.n_columns)
        for c in range(flat.width):
            for h in range(flat.n_nodes):
                n_fixed += products[c, flat.first + c, h] > 0
    return problem.df if problem.restricted else problem.df - n_fixed


@leaf
def fill_derivatives(
    gradient: Vector,
    hessian: Matrix,
    information: Matrix,
    sums: Sums,
    r: float,
    df: float,
    restricted: bool,
) -> None:
    """With P = V^-1 - V^-1 X (X'V^-1 X)^-1 X'V^-1, and the residual variance s^2 at its best, REML has

        gradient    tr(P V_k) - y'P V_k P y / s^2
        Hessian     -tr(P V_k P V_l) + 2 y'P V_k P V_l P y / s^2 - (y'P V_k P y) (y'P V_l P y) / (df s^4).

    ML has V^-1 for P in the traces. A known residual variance drops the last term.
    """
    traces, forms, second_traces, diagonals = sums
    n = len(gradient)
    y = forms.shape[1] - 1  # the response's column, which follows those of X
    scale = r * r if df == KNOWN_SCALE else df  # r^2 / s^2, as the response's column of F is P y / r
    for k in range(n):
        reml_trace = traces[k]
        for a in range(y):
            reml_trace -= forms[k, a, a]
        gradient[k] = (reml_trace if restricted else traces[k]) - scale * forms[k, y, y]
        if df != KNOWN_SCALE:
            information[k, n] = information[n, k] = reml_trace
        for other in range(k + 1):
            reml_trace = second_traces[k, other]
            for a in range(y):
                reml_trace += dot(forms[k, a, :y], forms[other, a]) - 2 * diagonals[k, other, a]
            information[k, other] = information[other, k] = reml_trace
            trace = reml_trace if restricted else second_traces[k, other]
            quadratic = diagonals[k, other, y] - dot(forms[k, y, :y], forms[other, y])
            profiling = df * forms[k, y, y] * forms[other, y, y]
            hessian[k, other] = hessian[other, k] = 2 * scale * quadratic - profiling - trace


@leaf
def columns_in_v(problem: Problem, restricted: bool) -> int:
    """Return the number of random columns that count as part of V in the traces. A flat tier's effects are thereby
    projected out, as they are for REML alone."""
    tree = problem.tree
    if has_flat_tier(problem.blocks, tree.depth) and not restricted:
        return tree.tiers[tree.depth - 1].first
    return tree.n_random


@kernel
def differentiate(problem: Problem, elimination: Elimination, restricted: bool) -> Derivatives:
    """Return the derivatives at the point of `elimination`. `restricted` is the problem's, except that True gives an ML
    problem with a flat tier its `information`."""
    tree = problem.tree
    first = first_order(elimination, tree, problem.blocks, problem.residual_groups, columns_in_v(problem, restricted))
    n = len(first.traces)
    hessian, information = zeros((n, n)), zeros((n + 1, n + 1))
    second = second_order(first, tree, problem.residual_groups, hessian)  # whose zeros serve as the weights
    information[n, n] = 1.0 if problem.df == KNOWN_SCALE else _reml_df(problem)
    gradient, sums = empty(n), Sums(first.traces, first.forms, second.traces, second.diagonals)
    fill_derivatives(gradient, hessian, information, sums, elimination.cholesky[-1, -1], problem.df, restricted)
    return Derivatives(gradient, hessian, information, first)


@helper
def is_nearly_singular(information: Matrix, traces: Vector, n_rows: int) -> bool:
    """Return whether the information stops being positive definite when each diagonal entry loses a small share.

    The share is of the entry itself or, if that is more, of the least that it would be if no fixed effect repeated the
    random one. `traces` are those of `FirstOrder`.
    """
    lessened = copy_of(information)
    for k in range(len(information)):
        least = traces[k] * traces[k] / n_rows if k < len(traces) else 0.0
        lessened[k, k] -= DOUBTFUL * max(information[k, k], max(least, LEAST_INFORMATION))
    return not factorise(lessened, len(lessened))
