"""A design whose stratified terms take no column for each stratum, so that its cost is linear in the strata.

`study + study:x` becomes two columns, of ones and of x, which are a flat tier as `numerics.variances` describes it.
They are taken out of the other fixed columns and a gaussian response within each stratum.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from metasim.data.effects import INTERCEPT
from metasim.data.rows import Rows
from metasim.expressions.pointwise import is_text
from metasim.expressions.syntax import Name
from metasim.formula.design import Blueprint, Design, Strata, design_of
from metasim.formula.frame import Column, Frame
from metasim.formula.plan import Formula, ModelTerm
from metasim.formula.variables import Variable
from metasim.numerics.codes import parents
from metasim.numerics.strata import orthonormalise

_MANY = 20  # fewer strata cost less as columns


class NarrowDesign(NamedTuple):
    design: Design
    stratified: list[str]  # the names of the coefficients that it leaves out


class _StratifiedTerms(NamedTuple):
    terms: list[ModelTerm]  # those with the stratifier, and those that they span
    columns: list[Column]  # of the former, without the stratifier


def _may_have_many_levels(variable: Variable, data: Rows) -> bool:
    values = data.evaluate(variable.node)
    return is_text(values) or not values.max() - values.min() < _MANY - 1


def _may_have_many(formula: Formula, data: Rows) -> bool:
    """Return False if a quick look shows that no factor has many levels, which spares most models the rest."""
    for variable in formula.fixed_variables:
        is_factor = variable.is_factor or (isinstance(variable.node, Name) and is_text(data.column(variable.node.name)))
        if is_factor and data.shared(("many levels", variable.node), partial(_may_have_many_levels, variable, data)):
            return True
    return False


def _stratifier(frame: Frame, formula: Formula) -> Variable | None:
    """Return the factor with the most levels, if it has many."""
    factors = [variable for variable in formula.fixed_variables if frame.is_factor(variable, frame.values[variable])]
    variable = max(factors, key=lambda factor: len(frame.levels(factor)[0]), default=None)
    return variable if variable and len(frame.levels(variable)[0]) >= _MANY else None


def _stratified_terms(frame: Frame, fixed: Sequence[ModelTerm], stratifier: Variable) -> _StratifiedTerms | None:
    """Return None unless they span just what a coefficient for each column in each stratum would."""
    terms, columns = [], []
    for term in (term for term in fixed if stratifier in term):
        rest, coding = tuple(variable for variable in term if variable != stratifier), frame.coding(term, fixed)
        its_columns = frame.coded_columns(rest, coding)
        common = next((other for other in fixed if set(other) == set(rest)), None)  # it stands for the first stratum
        if common is None and coding[stratifier]:
            return None
        if common is not None:
            if any(coding[variable] != drops for variable, drops in frame.coding(common, fixed).items()):
                return None
            terms.append(common)
        terms.append(term)
        columns += its_columns
    return _StratifiedTerms(terms, columns)


def _contains_groupings(frame: Frame, formula: Formula, stratifier: Variable, columns: Sequence[Column]) -> bool:
    """Return whether every grouping lies within the strata, and no random effect repeats a stratified one."""
    levels, codes = frame.levels(stratifier)
    for term in formula.random:
        groups = frame.groups(term.group)
        n_groups = int(groups.max()) + 1
        repeats = n_groups == len(levels) and any(column.term in term.terms for column in columns)
        if repeats or not len(parents(groups, codes, n_groups)):
            return False
    return True


def orthonormalised(design: Design) -> Design:
    """Return the design with its stratified columns taken out of the later ones; of those, a binary or other such
    response is not one. A column that they span becomes zero."""
    layout, columns = design.layout, list(design.columns)
    changed = slice(layout.n_effects, None if layout.family.is_linear else -1)
    matrix = np.array(columns[changed], float)
    weights = np.ones(matrix.shape[1]) if design.weights is None else design.weights
    mean_squares = orthonormalise(matrix, weights, design.study_bounds(), layout.strata.width)
    columns[changed], scalings = matrix, mean_squares[mean_squares > 0]
    strata = layout.strata._replace(n_coefficients=len(scalings), log_scaling=float(np.log(scalings).sum()))
    return design._replace(layout=replace(layout, strata=strata), columns=columns)


def _with_flat_tier(design: Design, width: int) -> Design:
    """Return the design whose first `width` fixed columns have passed to a tier of the strata."""
    layout = design.layout
    layout = replace(
        layout,
        names=layout.names[width:],
        terms=layout.terms[width:],
        nesting=replace(layout.nesting, widths=np.append(layout.nesting.widths, width)),
        n_random=layout.n_random + width,
        strata=Strata(width, has_intercepts=layout.terms[0] == ()),
    )
    return orthonormalised(design._replace(layout=layout))


def without_strata(blueprint: Blueprint, data: Rows) -> NarrowDesign | None:
    """Return the design without a column for each stratum, or None where there are few or they need their columns."""
    formula, fixed = blueprint.formula, blueprint.formula.fixed
    if blueprint.family.has_baseline_hazard or not data.n_rows or not _may_have_many(formula, data):
        return None
    frame = blueprint.frame(data)
    stratifier = _stratifier(frame, formula)
    stratified = stratifier and _stratified_terms(frame, fixed, stratifier)
    if not (stratifier and stratified and _contains_groupings(frame, formula, stratifier, stratified.columns)):
        return None
    others = frame.columns([term for term in fixed if term not in stratified.terms], among=fixed)
    if not others:
        return None
    wide = design_of(frame, blueprint, within=stratifier, fixed=[*stratified.columns, *others])
    design = _with_flat_tier(wide, len(stratified.columns))
    layout = design.layout
    swept = design.columns[layout.n_random : None if layout.family.is_linear else -1]
    if not all(column.any() for column in swept):  # the order of all the columns decides what is aliased
        return None
    names = [name for term in stratified.terms for name in frame.coded_names(term, frame.coding(term, fixed))]
    if layout.family.has_cuts and layout.strata.has_intercepts:
        names = [*(name for name in names if name != INTERCEPT), *wide.layout.cuts]
    return NarrowDesign(design, names)
