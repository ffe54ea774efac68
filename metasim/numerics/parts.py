"""The sums of `derivatives`, for each node of the outermost tier on its own.

Those nodes, the parts, are independent. A residual variance whose rows lie in one part has no term with another
part's, so the work is linear in the parts however many such variances there are.
"""

from typing import NamedTuple

import numpy as np

from metasim.numerics.arrays import Cube, Integers, Matrix, empty, zeros
from metasim.numerics.derivatives import first_order, second_order
from metasim.numerics.deviance import Problem, columns_in_v, evaluate
from metasim.numerics.elimination import Elimination
from metasim.numerics.jit import kernel, stage
from metasim.numerics.tree import ROWS, build_tree


class PartSums(NamedTuple):
    traces: Matrix  # [part, parameter]
    forms: np.ndarray  # S: [part, parameter, column, column]
    second_traces: Cube  # [part, parameter, parameter]
    diagonals: np.ndarray  # of Q: [part, parameter, parameter, column]
    weighted_sum: Matrix  # as in `SecondOrder`, over all the parts


@stage
def _put(target: np.ndarray, source: np.ndarray) -> None:
    flat_target, flat_source = target.ravel(), source.ravel()
    for at in range(len(flat_source)):
        flat_target[at] += flat_source[at]


@kernel
def part_sums(
    whole: Problem, heads: Integers, widths: Integers, variances: Matrix, cholesky: Matrix, weights: Cube
) -> PartSums:
    """Return the sums at `variances` [part, parameter], where `cholesky` is the root's for all the parts together.

    The blocks and residual groups of `whole` are those within a part, and no row is in group 0. `heads` and `widths`
    are as `build_tree` takes them, and `weights` is [part, parameter, parameter].
    """
    (n_parts, n), size = variances.shape, len(cholesky)
    sums = PartSums(
        zeros((n_parts, n)),
        zeros((n_parts, n, size, size)),
        zeros((n_parts, n, n)),
        zeros((n_parts, n, n, size)),
        zeros((size, size)),
    )
    bounds = whole.tree.bounds[ROWS, whole.tree.depth - 1]
    for s in range(n_parts):
        low, high = bounds[s], bounds[s + 1]
        columns = empty((len(whole.columns), high - low))
        for c in range(len(columns)):
            for i in range(high - low):
                columns[c, i] = whole.columns[c, low + i]
        tree, groups = build_tree(heads[low:high], widths, size), whole.residual_groups[low:high]
        part = Problem(columns, whole.products, tree, whole.blocks, groups, whole.restricted, whole.df)
        own = evaluate(part, variances[s]).elimination
        elimination = Elimination(own.products, own.reduced, own.solved, own.inverse, cholesky, 0.0, own.rank)
        first = first_order(elimination, tree, part.blocks, groups, columns_in_v(part, part.restricted))
        second = second_order(first, tree, groups, weights[s])
        _put(sums.traces[s], first.traces)
        _put(sums.forms[s], first.forms)
        _put(sums.second_traces[s], second.traces)
        _put(sums.diagonals[s], second.diagonals)
        _put(sums.weighted_sum, second.weighted_sum)
    return sums
