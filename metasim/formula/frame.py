"""A formula's variables on the complete rows of a data set, and the columns that its terms make of them."""

import math
from collections.abc import Sequence
from functools import cached_property, partial, reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from metasim import limits
from metasim.data.effects import INTERCEPT
from metasim.data.rows import Rows
from metasim.errors import FitError, InputError, listing
from metasim.expressions.pointwise import is_missing, is_text
from metasim.expressions.scope import codes_of, crossed_codes
from metasim.expressions.syntax import Name, label_of
from metasim.formula.missing import absences
from metasim.formula.plan import Formula, ModelTerm, is_strata, term_label
from metasim.formula.variables import Variable

# A covariate that a study did not collect is constant there, at a value that is not 0 and that nobody will ask about.
_UNKNOWN_VALUE = 0.7390851

Coding = dict[Variable, bool]  # whether each factor of a term loses its reference level


class Column(NamedTuple):
    name: str
    term: ModelTerm
    values: np.ndarray | float


_INTERCEPT_COLUMN = Column(INTERCEPT, (), 1.0)


class Grouping(NamedTuple):
    codes: np.ndarray  # [row]
    n_groups: int


class _Factor(NamedTuple):
    """One of the things that a column is the product of: some values, or the indicator that they equal a code."""

    name: str
    values: np.ndarray
    code: int | None = None


def _name_of(factors: Sequence[_Factor]) -> str:
    """The name of a product, whose factors are given last first."""
    return ":".join(factor.name for factor in reversed(factors))


def _basis_columns(variable: Variable, data: Rows) -> np.ndarray:
    """[column, row]. As in R, the basis is made from every row that has a value, complete or not."""
    assert variable.basis is not None
    x = numbers(data.evaluate(variable.node), variable.label)
    is_known = np.isfinite(x)
    columns = np.tile(x, (variable.basis.n_columns, 1))
    if is_known.any():
        columns[:, is_known] = variable.basis(x[is_known])
    return columns


def _absent(values: np.ndarray) -> np.ndarray | None:
    """Which rows are missing or infinite; None if there are none."""
    if not is_text(values) and math.isfinite(values @ values):
        return None
    absent = is_missing(values) if is_text(values) else ~np.isfinite(values)
    return absent if absent.any() else None


def absent_rows(data: Rows, variable: Variable) -> np.ndarray | None:
    return data.shared(("absent", variable.node), lambda: _absent(data.evaluate(variable.node)))


def in_factor_order(data: Rows, variable: Variable, levels: np.ndarray) -> np.ndarray:
    """The places of sorted levels in the factor's own order: a Categorical's, with `relevel`'s choice first."""
    places = np.arange(len(levels))
    if isinstance(variable.node, Name) and (order := data.orders.get(variable.node.name)):
        places = np.argsort([order.index(level) if level in order else len(order) for level in levels])
    if variable.reference_level is not None:
        is_later = [label_of(level) != label_of(variable.reference_level) for level in levels[places].tolist()]
        places = places[np.argsort(is_later, kind="stable")]
    return places


def check_relevel(data: Rows, variable: Variable, all_levels: Sequence[float | str]) -> None:
    """R reads a number as a position among the levels, so one is taken only where that is the same level."""
    chosen = variable.reference_level
    ascending = np.sort(all_levels)
    before_relevel = in_factor_order(data, variable._replace(reference_level=None), ascending)
    levels = [label_of(level) for level in ascending[before_relevel].tolist()]
    if label_of(chosen) not in levels:
        raise InputError(f"{variable.label}: there is no such level; choose from {listing(levels)}")
    if isinstance(chosen, float) and chosen in range(1, len(levels) + 1):
        at_position = levels[int(chosen) - 1]
        if at_position != label_of(chosen):
            raise InputError(
                f"{variable.label}: R would take the level {at_position}, which has that position; quote the level "
                f'that you mean, as in ref = "{label_of(chosen)}"'
            )


class Frame:
    """Rows with a missing value are left out. With `within`, a predictor that a whole study lacks is held constant
    there instead, so that the study's own fit drops it.

    `among` narrows the rows to start from. An infinite value is a failure, unless `drops_infinite`.
    """

    def __init__(
        self,
        formula: Formula,
        data: Rows,
        extra: Sequence[Variable] = (),
        within: Variable | None = None,
        among: np.ndarray | None = None,
        drops_infinite: bool = False,
    ) -> None:
        self.formula, self.data, self._within = formula, data, within
        self.values: dict[Variable, np.ndarray] = {}  # a basis has an array [column, row]
        self.uncollected: dict[Variable, np.ndarray] = {}  # the rows of the studies that lack each such predictor
        self._absent: dict[Variable, np.ndarray] = {}  # among the data's rows
        required = dict.fromkeys([*formula.response, *formula.offsets, *extra, *([within] if within else [])])
        with np.errstate(invalid="ignore", over="ignore"):
            for variable in required:
                self._add(variable, drops_infinite, may_be_uncollected=False)
            for variable in formula.predictors:
                if variable not in required:
                    self._add(variable, drops_infinite, may_be_uncollected=within is not None)
        self.n_offered = data.n_rows  # the rows, complete or not
        self.rows: np.ndarray | None = None  # the complete ones, unless that is all the data's
        if among is not None or self._absent:
            self._narrow(np.ones(data.n_rows, bool) if among is None else among)
        self.size = data.n_rows if self.rows is None else len(self.rows)
        if not data.n_rows:
            raise FitError("no_data", "there are no participant data")
        if not self.size:
            raise FitError("no_data", f"no row is complete: {self._absences()}")
        self._cache = data.cache if self.rows is None and not self.uncollected else {}

    def _add(self, variable: Variable, drops_infinite: bool, may_be_uncollected: bool) -> None:
        data = self.data
        values, absent = data.evaluate(variable.node), absent_rows(data, variable)
        if absent is not None and not drops_infinite and not is_text(values) and np.isinf(values).any():
            rows = data.name_rows(np.flatnonzero(np.isinf(values)))
            raise FitError("not_finite", f"{variable.label} has an infinite value in {rows}")
        if variable.basis:
            values = data.derived(variable, partial(_basis_columns, variable))
        if absent is not None and may_be_uncollected:
            assert self._within is not None
            study = codes_of(self.values[self._within])[1]
            uncollected = (np.bincount(study, ~absent) == 0)[study]
            if uncollected.any():
                values = np.where(uncollected, self._filler(variable, values, absent), values)
                absent, self.uncollected[variable] = absent & ~uncollected, uncollected
        if absent is not None and absent.any():
            self._absent[variable] = absent
        self.values[variable] = values

    def _filler(self, variable: Variable, values: np.ndarray, absent: np.ndarray) -> float | str:
        """What stands in for a predictor that a study lacks. For a factor that is its last level, since the reference
        level would pass for known."""
        if not self.is_factor(variable, values):
            return _UNKNOWN_VALUE
        if absent.all():
            return "?" if is_text(values) else _UNKNOWN_VALUE
        levels = np.unique(values[~absent])
        return levels[in_factor_order(self.data, variable, levels)[-1]]

    def _narrow(self, offered: np.ndarray) -> None:
        self.n_offered = int(offered.sum())
        self._absent = {variable: absent & offered for variable, absent in self._absent.items()}
        self.rows = np.flatnonzero(reduce(np.logical_and, (~absent for absent in self._absent.values()), offered))
        self.values = {variable: values[..., self.rows] for variable, values in self.values.items()}
        self.uncollected = {variable: rows[self.rows] for variable, rows in self.uncollected.items()}

    @staticmethod
    def is_factor(variable: Variable, values: np.ndarray) -> bool:
        return variable.is_factor or is_text(values)

    def name_rows(self, chosen: np.ndarray) -> str:
        """The rows that a mask over the frame's picks, as the user counts them."""
        places = np.flatnonzero(chosen)
        return self.data.name_rows(places if self.rows is None else self.rows[places])

    def _absences(self) -> str:
        sentences = []
        with np.errstate(all="ignore"):
            for variable, absent in self._absent.items():
                sentences += absences(self.data, variable.node, variable.label, absent)
        return "; ".join(dict.fromkeys(sentences))

    def notes(self, aliased: Sequence[str] = ()) -> list[str]:
        """What a user should know was left out."""
        notes = []
        if lost := self.n_offered - self.size:
            notes.append(f"{lost} of {self.n_offered} rows were left out: {self._absences()}")
        if aliased:
            notes.append(f"dropped, as the earlier columns span them: {', '.join(aliased)}")
        return notes

    @property
    def ones(self) -> np.ndarray:
        return self.data.shared(("ones", self.size), partial(np.ones, self.size))

    @property
    def places(self) -> np.ndarray:
        """The rows' numbers, from 0."""
        return self.data.shared(("places", self.size), partial(np.arange, self.size))

    def numbers(self, variable: Variable) -> np.ndarray:
        return numbers(self.values[variable], variable.label)

    def levels(self, variable: Variable) -> tuple[np.ndarray, np.ndarray]:
        """The levels present, in order, and each row's place among them."""
        key = ("levels", variable.node, variable.reference_level)
        if key not in self._cache:
            values, node = self.values[variable], variable.node
            if isinstance(node, Name) and values is self.data.columns.get(node.name):
                levels, codes = self.data.codes(node.name)
            else:
                levels, codes = codes_of(values)
            if self.data.orders or variable.reference_level is not None:
                places = in_factor_order(self.data, variable, levels)
                levels, codes = levels[places], np.argsort(places)[codes]
            self._cache[key] = levels, codes
        return self._cache[key]

    @cached_property
    def reference(self) -> "Frame":
        """The same variables in the data that fix the meaning of names. That may be this frame."""
        if self.data.reference is None:
            return self
        rows = self.data.reference.rows
        make = partial(Frame, self.formula, rows, within=self._within, drops_infinite=True)
        return rows.shared(("frame", self.formula, self._within), make)

    def fixed_levels(self, variable: Variable) -> list[float | str]:
        """A factor's levels as the cell, or the whole of a split, has them, whether or not these rows do."""
        declared = self.data.reference.declared if self.data.reference else {}
        if isinstance(variable.node, Name) and variable.node.name in declared:
            levels = np.array(declared[variable.node.name])
            return levels[in_factor_order(self.data, variable, levels)].tolist()
        return self.reference.levels(variable)[0].tolist()

    def _has_reference_level(self, variable: Variable) -> bool:
        """Whether the first level present is the one that the names of the others are contrasts with."""
        levels = self.levels(variable)[0]
        first = levels[0].item()
        if variable.reference_level is not None:
            check_relevel(self.data, variable, self.fixed_levels(variable))
            return label_of(first) == label_of(variable.reference_level)
        if self.data.reference is None:
            return True
        hierarchy = self.data.hierarchy  # whose levels number their units from 1, so that no pilot is needed
        numbers_units = (
            hierarchy is not None and isinstance(variable.node, Name) and variable.node.name in hierarchy.levels
        )
        return (numbers_units and first == 1) or first == self.fixed_levels(variable)[0]

    def groups(self, term: ModelTerm) -> np.ndarray:
        """A code for each row's combination of the variables' levels."""
        return reduce(crossed_codes, [self.levels(variable)[1] for variable in term] or [np.zeros(self.size, np.int64)])

    def grouping(self, term: ModelTerm) -> Grouping:
        codes = self.groups(term)
        return Grouping(codes, len(self.levels(term[0])[0]) if len(term) == 1 else int(codes.max()) + 1)

    def coding(self, term: ModelTerm, terms: Sequence[ModelTerm]) -> Coding:
        """Treatment coding as in R: a factor loses its reference level where the term without it is already there.

        Rows that lack the reference level keep a column for each of their own. Those are then aliased, which is how
        a contrast with the absent level is known not to be estimable.
        """
        earlier_terms, coding = terms[: terms.index(term)], {}
        for variable in term:
            if self.is_factor(variable, self.values[variable]):
                if rest := set(term) - {variable}:
                    is_spanned = any(rest <= set(earlier) for earlier in earlier_terms)
                else:
                    is_spanned = () in terms or any(map(self._is_lone_factor, earlier_terms))
                coding[variable] = is_spanned and self._has_reference_level(variable)
        return coding

    def _is_lone_factor(self, term: ModelTerm) -> bool:
        return len(term) == 1 and not is_strata(term) and self.is_factor(term[0], self.values[term[0]])

    def columns(self, terms: Sequence[ModelTerm], among: Sequence[ModelTerm] | None = None) -> list[Column]:
        """The terms' columns, coded as they are `among` the terms of a wider model if one is given."""
        columns: list[Column] = []
        for term in terms:
            if plain := self._plain_column(term):
                columns.append(plain)
            elif not is_strata(term):
                columns += self.coded_columns(term, self.coding(term, among or terms), len(columns))
        return columns

    def coded_columns(self, term: ModelTerm, coding: Coding, n_earlier: int = 0) -> list[Column]:
        if not term:
            return [_INTERCEPT_COLUMN]
        key = ("columns", term, *map(coding.get, term))
        if key not in self._cache:
            self._cache[key] = self._products(term, coding, n_earlier)
        return self._cache[key]

    def coded_names(self, term: ModelTerm, coding: Coding) -> list[str]:
        """The names of a term's columns, without the cost of their values."""
        if not term:
            return [INTERCEPT]
        by_variable = [self._factors(variable, coding.get(variable)) for variable in term]
        return [_name_of(factors) for factors in product(*reversed(by_variable))]

    def _plain_column(self, term: ModelTerm) -> Column | None:
        """The one column of the intercept, or of a product of numbers, as most terms are; None for another term."""
        if not term:
            return _INTERCEPT_COLUMN
        for variable in term:
            if variable.is_factor or variable.basis or variable.is_stratum or self.values[variable].dtype.kind == "U":
                return None
        if len(term) == 1:
            return Column(term[0].label, term, self.values[term[0]])
        return Column(term_label(term), term, reduce(np.multiply, [self.values[variable] for variable in term[::-1]]))

    def _factors(self, variable: Variable, drops_first: bool | None) -> list[_Factor]:
        """The variable's own columns. `drops_first` is None unless it has levels."""
        values = self.values[variable]
        if drops_first is not None:
            levels, codes = self.levels(variable)
            labels = [variable.label + label_of(level) for level in levels.tolist()]
            return [_Factor(label, codes, code) for code, label in enumerate(labels) if code or not drops_first]
        if variable.basis is None:
            return [_Factor(variable.label, values)]
        if len(values) == 1:
            return [_Factor(variable.label, values[0])]
        return [_Factor(f"{variable.label}{number}", column) for number, column in enumerate(values, 1)]

    def _products(self, term: ModelTerm, coding: Coding, n_earlier: int) -> list[Column]:
        by_variable = [self._factors(variable, coding.get(variable)) for variable in term]
        count = n_earlier + math.prod(map(len, by_variable))
        if count * max(self.size, count) > limits.DESIGN_ENTRIES:
            raise InputError(f"the model has {count:,} columns for {self.size:,} rows; is a number read as a factor?")
        columns = []
        for factors in product(*reversed(by_variable)):  # the first variable's levels change fastest
            values = [factor.values if factor.code is None else factor.values == factor.code for factor in factors]
            columns.append(Column(_name_of(factors), term, reduce(np.multiply, values)))
        return columns

    def matrix(self, columns: Sequence[Column]) -> np.ndarray:
        """The columns' values as an array [column, row]."""
        matrix = np.empty((len(columns), self.size))
        for at, column in enumerate(columns):
            matrix[at] = column.values
        return matrix


def numbers(values: np.ndarray, label: str) -> np.ndarray:
    if is_text(values):
        raise InputError(f"{label} must hold numbers, but holds text such as '{_first_text(values)}'")
    return values


def _first_text(values: np.ndarray) -> str:
    """The value that most likely made a column of numbers read as text."""
    for value in values.tolist():
        try:
            float(value or 0)
        except ValueError:
            return value
    return str(values[0])
