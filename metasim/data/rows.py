"""Rows: the participants' data, as an estimator gets them. Users know the class as `metasim.Dataset`."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from metasim.data.arms import Arms
from metasim.data.hierarchy import Hierarchy
from metasim.errors import InputError, listing, unknown
from metasim.expressions.evaluate import CONSTANTS, evaluate, fold, is_pointwise
from metasim.expressions.pointwise import is_text
from metasim.expressions.scope import Scope, codes_of
from metasim.expressions.syntax import Name, Node

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")

_LARGEST_EXACT_INTEGER = 2**53
_ROWS_NAMED = 5
_STUDIES = re.compile(r"(study|studies|trial)[\W_]*(id|no|nr|number|name|label|code)?", re.IGNORECASE)


class Reference:
    """The data that fix what a coefficient's name means: each factor's reference level, an ordinal outcome's
    categories, and the columns that are always aliased.

    For a replicate they are a pilot draw of its cell, with the rows of every study, whether or not the estimator sees
    them. For a part of a split they are the whole. They are made only if a formula needs them.
    """

    def __init__(self, make_rows: Callable[[], "Rows"], declared: Mapping[str, Sequence[float | str]]) -> None:
        self._make_rows = make_rows
        self.declared = declared  # the sorted values of the columns for which the scenario lists them

    @classmethod
    def of(cls, rows: "Rows") -> "Reference":
        """The reference that these rows have, or else the rows themselves."""
        return rows.reference or cls(rows._itself, {})

    def declaring(self, column: str, values: Sequence[float | str]) -> "Reference":
        return Reference(self._make_rows, {**self.declared, column: values})

    @property
    def rows(self) -> "Rows":
        return self._make_rows()


class Origin(NamedTuple):
    """Where a part's rows are in the data that were split."""

    whole: "Rows"
    rows: np.ndarray


class Place(NamedTuple):
    """Where a data set is in the stack that it came from."""

    stack: "Rows"
    number: int
    in_common: dict[object, Any]  # a cache for all its data sets. The stack's own must not refer back to the stack


class _StackScope(Scope):
    """Keeps a summary such as mean(x) within each data set of a stack."""

    def __init__(self, rows: "Rows") -> None:
        super().__init__(rows.columns, rows.n_rows)
        self._starts = rows.starts

    @property
    def data_sets(self) -> np.ndarray:
        return self._starts


def same_but_for_case(name: str, names: Iterable[str]) -> str | None:
    """The only one of the names that is `name` in another letter case."""
    folded = name.casefold()
    matches = [other for other in names if other.casefold() == folded]
    return matches[0] if len(matches) == 1 else None


def is_named_like_studies(column: str) -> bool:
    return bool(_STUDIES.fullmatch(column))


@dataclass(eq=False)
class Rows(Mapping[str, np.ndarray]):
    """Columns by name: floats with NaN for missing, or text with "" for missing.

    Studies that give aggregate data only have no rows here; all that is known of them is in `aggregate`.
    """

    columns: dict[str, np.ndarray]
    n_rows: int
    aggregate: Arms | None = None
    study: str = "study"
    arm: str = "trt"
    orders: Mapping[str, Sequence[str]] = field(default_factory=dict)  # of text columns whose levels have their own
    bounds: np.ndarray | None = None  # in a stack of data sets, where each starts
    cache: dict[object, Any] = field(default_factory=dict, repr=False)
    rng: np.random.Generator | None = None
    weights: np.ndarray | None = None  # the copies that each row's unit stands for; only if the method takes them
    weights_level: str | None = None  # the column of those units, if they are not single rows
    hierarchy: Hierarchy | None = field(default=None, repr=False)  # of data that a scenario's levels generate
    reference: Reference | None = field(default=None, repr=False)
    origin: Origin | None = field(default=None, repr=False)
    row_numbers: np.ndarray | None = field(default=None, repr=False)  # in the user's table, if rows have moved
    remarks: list[str] = field(default_factory=list, repr=False)  # what the estimators took the data to mean
    place: Place | None = field(default=None, init=False, repr=False)  # a copy loses it, as its rows may differ

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns[name]

    def __contains__(self, name: object) -> bool:
        return name in self.columns

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(self.columns)

    def _itself(self) -> "Rows":
        return self

    def to_frame(self) -> "pd.DataFrame":
        """The rows as a DataFrame. Columns of whole numbers are integers."""
        import pandas as pd

        def tidy(values: np.ndarray) -> np.ndarray:
            if is_text(values):
                return np.where(values == "", np.array(None), values)
            whole = np.all(np.abs(values) < _LARGEST_EXACT_INTEGER) and np.all(values == np.floor(values))
            return values.astype(np.int64) if whole else values

        return pd.DataFrame({name: tidy(values) for name, values in self.columns.items()})

    def shared(self, key: object, compute: Callable[[], T]) -> T:
        """What `compute` returns, worked out once for all the estimators that see this data set."""
        if key not in self.cache:
            self.cache[key] = compute()
        return self.cache[key]

    def codes(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A column's sorted distinct values, and each row's place among them."""
        coded, coding = self.cache.get(("codes", name), (None, None))
        if coded is not self.columns[name]:
            coding = codes_of(self.columns[name])
            self.know_codes(name, coding)
        return coding

    def know_codes(self, name: str, coding: tuple[np.ndarray, np.ndarray]) -> None:
        self.cache["codes", name] = self.columns[name], coding

    def remark(self, text: str) -> None:
        """Record a choice that was made for the user. `fit` prints it with the fit, and `run` before the work."""
        if text not in self.remarks:
            self.remarks.append(text)

    def name_rows(self, places: np.ndarray) -> str:
        """These rows as the user counts them, from 1 below the header: "row 3", or "rows 3, 8, 9"."""
        numbers = places + 1 if self.row_numbers is None else np.unique(self.row_numbers[places])
        return f"{'row' if len(numbers) == 1 else 'rows'} {listing(numbers.tolist(), _ROWS_NAMED)}"

    def column(self, name: str) -> np.ndarray:
        if name not in self.columns:
            raise InputError(unknown("column", name, self.columns))
        return self.columns[name]

    def answering_to(self, names: Iterable[str]) -> "Rows":
        """The rows with a column under each of these names that one column has in another letter case."""
        lacking = [name for name in names if name not in self.columns and name not in CONSTANTS]
        actual = {name: match for name in lacking if (match := same_but_for_case(name, self.columns))}
        if not actual:
            return self
        columns = self.columns | {name: self.columns[match] for name, match in actual.items()}
        orders = {name: self.orders[match] for name, match in actual.items() if match in self.orders}
        return replace(self, columns=columns, orders={**self.orders, **orders})

    def derived(self, key: object, compute: Callable[["Rows"], np.ndarray]) -> np.ndarray:
        """Values for the rows that depend on other rows too, such as x - mean(x). A part of a split takes them from
        the whole, so that they mean the same in every part."""
        if self.origin is None:
            return self.shared(key, lambda: compute(self))
        return self.origin.whole.derived(key, compute)[..., self.origin.rows]

    def evaluate(self, node: Node) -> np.ndarray:
        """The value of an expression in each row."""
        if isinstance(node, Name) and node.name not in CONSTANTS:
            return self.column(node.name)
        if is_pointwise(node):
            return self.shared(node, lambda: self._evaluate(node))
        return self.derived(node, lambda rows: rows._evaluate(node))

    def _evaluate(self, node: Node) -> np.ndarray:
        scope = _StackScope(self)
        constants = {name: value for name, value in CONSTANTS.items() if name not in self.columns}
        return scope.column(evaluate(fold(node, constants), scope))

    @property
    def starts(self) -> np.ndarray:
        """Where each data set's rows start, and the last one's end."""
        return np.array([0, self.n_rows]) if self.bounds is None else self.bounds

    def where(self, keep: np.ndarray) -> "Rows":
        """The rows where `keep` is true. A stack stays a stack of as many data sets."""
        places = np.flatnonzero(keep)
        return replace(
            self,
            columns={name: values[places] for name, values in self.columns.items()},
            n_rows=len(places),
            bounds=None if self.bounds is None else np.searchsorted(places, self.bounds),
            weights=None if self.weights is None else self.weights[places],
            row_numbers=places + 1 if self.row_numbers is None else self.row_numbers[places],
            origin=None,
            cache={},
        )

    def unstack(self) -> list["Rows"]:
        def data_set(low: int, high: int) -> Rows:
            columns = {name: values[low:high] for name, values in self.columns.items()}
            weights = None if self.weights is None else self.weights[low:high]
            return replace(
                self, columns=columns, n_rows=high - low, bounds=None, cache={}, weights=weights, row_numbers=None
            )

        return [data_set(low, high) for low, high in pairwise(self.starts.tolist())]

    def withholding(self, ipd: np.ndarray, reported: Sequence[str]) -> "Rows":
        """The data set with the rows where `ipd` is false reduced to their studies' summaries."""
        if ipd.all():
            return self
        withheld = ~ipd
        printed = {name: self.columns[name][withheld] for name in reported if name in self.columns}
        return replace(
            self,
            columns={name: values[ipd] for name, values in self.columns.items()},
            n_rows=int(ipd.sum()),
            aggregate=Arms.of(self.column(self.study)[withheld], self.column(self.arm)[withheld], printed),
            cache={},
        )


class Batch:
    """The data sets of consecutive replicates: as one stack where that is possible, and one by one."""

    def __init__(self, data: Rows | list[Rows]) -> None:
        self._data = data
        self.stack = data if isinstance(data, Rows) else None

    @cached_property
    def data_sets(self) -> list[Rows]:
        if not isinstance(self._data, Rows):
            return self._data
        data_sets, in_common = self._data.unstack(), dict[object, Any]()
        if len(data_sets) > 1:
            for number, data in enumerate(data_sets):
                data.place = Place(self._data, number, in_common)
        return data_sets
