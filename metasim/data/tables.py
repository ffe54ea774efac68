"""Tables from outside (a DataFrame or a mapping of columns) as data sets."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from metasim.data.rows import Rows
from metasim.errors import InputError
from metasim.expressions.pointwise import is_text
from metasim.expressions.scope import codes_of
from metasim.expressions.syntax import label_of

_LARGEST_EXACT_INTEGER = 2**53  # as a float. Longer integers are identifiers, and are kept as text
_KINDS_OF_NUMBERS = ("floating", "integer", "mixed-integer-float", "boolean", "decimal", "empty")  # in pandas' words
_SPACES_AND_LAST_STOP = re.compile(r"\s|\.$")


def _plain_columns(table: object) -> dict[str, np.ndarray] | None:
    """Return the columns of a dict of equally long arrays of numbers, which pandas need not look at; else None."""
    if type(table) is not dict:
        return None
    columns = {}
    for name, values in table.items():
        has_plain_name = type(name) is str and name.isascii()
        if not (has_plain_name and type(values) is np.ndarray and values.ndim == 1 and values.dtype.kind in "fbi"):
            return None
        floats = np.array(values, float)
        # The sum of squares is a quick bound on the largest of them.
        if values.dtype.kind == "i" and floats @ floats >= float(_LARGEST_EXACT_INTEGER) ** 2:
            return None
        columns[name] = floats
    lengths = set(map(len, columns.values()))
    return columns if len(lengths) == 1 else None


def _frame_of(table: object) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame):
        return table
    try:
        return pd.DataFrame(dict(table))  # type: ignore[call-overload]
    except (TypeError, ValueError) as error:
        raise InputError(f"the data must be a DataFrame, or a dict of equally long columns ({error})") from None


def _holds_numbers(values: pd.Series) -> bool:
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "fiub":  # which pandas need not look through
        return values.dtype.kind in "fb" or np.abs(values.to_numpy()).max(initial=0) <= _LARGEST_EXACT_INTEGER
    if pd.api.types.infer_dtype(values) not in _KINDS_OF_NUMBERS:
        return False
    are_identifiers = pd.api.types.is_integer_dtype(values) and (values.abs() > _LARGEST_EXACT_INTEGER).any()
    return not are_identifiers


def _coded_text(values: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted labels, and each row's place among them."""
    if pd.api.types.infer_dtype(values) not in ("string", "categorical"):  # pandas would take True for 1
        labels = ["" if is_absent else label_of(value) for value, is_absent in zip(values, values.isna(), strict=True)]
        return codes_of(np.array(labels, str))
    codes, distinct = pd.factorize(values.array)
    absent = [""] if (codes < 0).any() else []  # whose code is -1
    levels, places = codes_of(np.array([*map(label_of, distinct.tolist()), *absent], str))
    return levels, places[codes]


def dataset_of(table: object) -> Rows:
    """Return a copy of the table with every column as floats or as text. Categories keep their order."""
    if plain := _plain_columns(table):
        first_column = next(iter(plain.values()))
        return Rows(plain, len(first_column))
    frame = _frame_of(table)
    columns, orders, codings = {}, {}, {}
    for label, values in frame.items():
        name = unicodedata.normalize("NFC", str(label))
        if name in columns:
            raise InputError(f"two columns are named '{name}'")
        if isinstance(values.dtype, pd.CategoricalDtype):
            orders[name] = [label_of(level) for level in values.cat.categories]
        if name not in orders and _holds_numbers(values):
            is_plain = isinstance(values.dtype, np.dtype) and values.dtype.kind != "O"  # so that NaN is its only NA
            columns[name] = np.array(values.to_numpy() if is_plain else values.to_numpy(float, na_value=np.nan), float)
        else:
            levels, codes = codings[name] = _coded_text(values)
            columns[name] = levels.take(codes)
    rows = Rows(columns, len(frame), orders=orders)
    for name, coding in codings.items():
        rows.know_codes(name, coding)
    return rows


def _first_lookalikes(labels: Iterable[str]) -> tuple[str, str] | None:
    """Return two labels that differ only in case, spacing, a full stop or the form of their letters, if any do."""
    first_spellings: dict[str, str] = {}
    for label in labels:
        letters = _SPACES_AND_LAST_STOP.sub("", unicodedata.normalize("NFKC", label).casefold())
        first = first_spellings.setdefault(letters, label)
        if first not in (label, ""):
            return first, label
    return None


def lookalike_notes(data: Rows, columns: Iterable[str]) -> list[str]:
    """Return a note for each of these columns that has two labels which may be meant as one."""
    notes = []
    for column in dict.fromkeys(columns):
        if column not in data or not is_text(data[column]):
            continue
        if lookalikes := _first_lookalikes(data.codes(column)[0].tolist()):
            first, second = lookalikes
            notes.append(f"in {column}, '{first}' and '{second}' count as two; is one mistyped?")
    return notes
