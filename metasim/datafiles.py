"""Reading users' tables."""

import csv
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from metasim.errors import InputError
from metasim.textfiles import read_text

_MISSING = ["", "NA", "NaN", "nan", "N/A", "#N/A", "NULL", "."]


def _delimited(path: Path) -> pd.DataFrame:
    text = read_text(path)
    header = next((line for line in text.splitlines() if line.strip()), "")
    if not header:
        raise InputError(f"{path}: the file is empty")
    separator = max(",\t;", key=lambda mark: len(next(csv.reader([header], delimiter=mark))))
    records = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows = [(records.line_num, [cell.strip() for cell in row]) for row in records if any(cell.strip() for cell in row)]
    names = rows[0][1] if rows else []
    for line, row in rows:
        if len(row) != len(names):
            raise InputError(
                f"{path}, line {line}: {len(row)} values, but the header on line {rows[0][0]} has {len(names)}"
            )
    if repeated := [name for name in names if name and names.count(name) > 1]:
        raise InputError(f"{path}, line {rows[0][0]}: two columns are named '{repeated[0]}'")
    cells = pd.DataFrame([row for _, row in rows[1:]], columns=names, dtype=object)
    return pd.DataFrame({name: _typed(cells[name]) for name in names if name})


def _typed(cells: pd.Series) -> pd.Series:
    cells = cells.mask(cells.isin(_MISSING))
    if cells.dropna().str.upper().isin(["TRUE", "FALSE"]).all():
        return cells.map(lambda cell: float(cell.upper() == "TRUE"), na_action="ignore").astype(float)
    try:
        numbers = cells.astype(float)
    except ValueError:
        return cells
    return cells if cells.dropna().str.fullmatch(r"\d{16,}").any() else numbers  # long identifiers stay distinct


def read_table(path: Path) -> pd.DataFrame:
    """A Parquet file, or text separated by commas, tabs or semicolons."""
    try:
        return pd.read_parquet(path) if path.suffix.lower() in (".parquet", ".pq") else _delimited(path)
    except InputError:
        raise
    except (OSError, ValueError, csv.Error) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}") from None


def table_from(source: Any) -> Any:
    """A path's table; anything else as it is."""
    return read_table(Path(source)) if isinstance(source, str | os.PathLike) else source


@contextmanager
def named_errors(source: Any) -> Iterator[None]:
    """If `source` is a path, put it before the message of any mistake."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}" if isinstance(source, str | os.PathLike) else str(error)) from None
