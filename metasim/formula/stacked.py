"""The designs of a stack's data sets, as slices of one design. To build each anew would cost as much as a small fit.

A data set gets a slice only if that is the very design that it would have alone. So its answer is the same in any
company, to the last digit.
"""

import math
from functools import partial
from itertools import pairwise

import numpy as np

from metasim.data.rows import Rows
from metasim.errors import FitError, InputError
from metasim.expressions.pointwise import is_text
from metasim.formula.design import Blueprint, Design, design_of
from metasim.formula.frame import Frame, Grouping, absent_rows
from metasim.formula.nesting import NamedBlock
from metasim.formula.plan import Formula, ModelTerm
from metasim.formula.variables import Variable
from metasim.numerics.codes import ascending_runs, have_every_code

_LEAST_SHARE = 0.5  # of the data sets, which must be able to use a design for it to be worth building
_MOST_COLUMNS = 60  # a wider design would take much memory, and save little of its fit's time


class _Unsuited(Exception):
    """No data set of the stack can have a slice."""


class _StackFrame(Frame):
    """No group spans two data sets. Each must be one run of rows, as the units of a scenario's levels are."""

    def grouping(self, term: ModelTerm) -> Grouping:
        codes = self.data.shared(("runs", term), partial(self._runs, term))
        if not len(codes):
            raise _Unsuited
        return Grouping(codes, int(codes[-1]) + 1)

    def _runs(self, term: ModelTerm) -> np.ndarray:
        is_one_number = len(term) == 1 and not is_text(self.values[term[0]])
        values = self.values[term[0]] if is_one_number else self.groups(term)
        return ascending_runs(np.ascontiguousarray(values, float), self.data.starts)


def _is_row_by_row(blueprint: Blueprint) -> bool:
    """Return whether a row's entries in a design follow from that row alone, and from the levels of the factors."""
    formula, family = blueprint.formula, blueprint.family
    has_no_options = blueprint == Blueprint(formula, family)
    return has_no_options and formula.is_pointwise and not (family.has_cuts or family.has_baseline_hazard)


def _column_terms(formula: Formula) -> list[ModelTerm]:
    return [formula.response, *formula.fixed, *(term for random in formula.random for term in random.terms)]


def _suited_by_levels(frame: Frame) -> np.ndarray:
    """Return whether each data set has rows, and all the stack's levels of the factors that make its columns."""
    terms, starts = _column_terms(frame.formula), frame.data.starts
    have_all, n_levels = starts[1:] > starts[:-1], {}
    for variable in {variable for term in terms for variable in term}:
        if frame.is_factor(variable, frame.values[variable]):
            levels, codes = frame.levels(variable)
            have_all &= have_every_code(codes, len(levels), starts)
            n_levels[variable] = len(levels)
    n_columns = sum(math.prod(n_levels.get(variable, 1) for variable in term) for term in terms)
    if n_columns > _MOST_COLUMNS or have_all.mean() < _LEAST_SHARE:
        raise _Unsuited
    return have_all


def _count_groups(frame: Frame, block: NamedBlock, n_in_stack: int) -> np.ndarray:
    """Return the number of the block's groups in each data set that has rows."""
    (codes, n_groups), starts = frame.grouping(block.variables), frame.data.starts
    if block.copy_codes is not None or n_groups != n_in_stack:  # it is crossed with a tier, or with the studies
        raise _Unsuited
    return codes[starts[1:] - 1] - codes.take(starts[:-1], mode="clip") + 1


def _slices(blueprint: Blueprint, within: Variable | None, stack: Rows) -> list[Design | None]:
    variables = [*blueprint.formula.variables, *([within] if within else [])]
    if not _is_row_by_row(blueprint) or any(absent_rows(stack, variable) is not None for variable in variables):
        raise _Unsuited
    frame = _StackFrame(blueprint.formula, stack, within=within)
    has_every_level = _suited_by_levels(frame)
    design = design_of(frame, blueprint, within)
    if len(design.rows) < stack.n_rows:  # some have no trials
        raise _Unsuited
    nesting = design.layout.nesting
    counts = [_count_groups(frame, *each).tolist() for each in zip(nesting.blocks, nesting.n_groups, strict=True)]
    slices: list[Design | None] = []
    for at, (low, high) in enumerate(pairwise(stack.starts.tolist())):
        n_groups = tuple(of_block[at] for of_block in counts)
        has_every_tier = len(set(n_groups)) == len(nesting.widths)  # two with as many groups would be one
        is_its_own = has_every_level[at] and has_every_tier
        slices.append(design.rows_between(low, high)._replace(n_groups=n_groups) if is_its_own else None)
    return slices


def _slices_if_any(blueprint: Blueprint, within: Variable | None, stack: Rows) -> list[Design | None]:
    """An error is left to the data set that causes it."""
    try:
        return _slices(blueprint, within, stack)
    except (_Unsuited, FitError, InputError):
        return [None] * (len(stack.starts) - 1)


def sliced_design(blueprint: Blueprint, data: Rows, within: Variable | None) -> Design | None:
    """Return the data set's design, if it can be a slice. Its frame is then the stack's, and its `rows` are in that."""
    if data.place is None or data.reference is None:  # without one, the stack would fix what its names mean
        return None
    stack, number, in_common = data.place
    key = ("designs", blueprint, within)
    if key not in in_common:
        in_common[key] = _slices_if_any(blueprint, within, stack)
    return in_common[key][number]
