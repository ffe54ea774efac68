"""Tables from outside (a DataFrame or a mapping of columns) as data sets."""

import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from metasim.errors import InputError
from metasim.expressions.syntax import label_of
from metasim.generate.dataset import Dataset


def _text(values: pd.Series) -> np.ndarray:
    return np.array(
        ["" if absent else label_of(value) for value, absent in zip(values, values.isna(), strict=True)], str
    )


def dataset_of(table: Any) -> Dataset:
    try:
        frame = table if isinstance(table, pd.DataFrame) else pd.DataFrame(dict(table))
    except (TypeError, ValueError) as error:
        raise InputError(f"the data must be a DataFrame, or a dict of equally long columns ({error})") from None
    columns, orders = {}, {}
    for label, values in frame.items():
        name = unicodedata.normalize("NFC", str(label))
        if name in columns:
            raise InputError(f"two columns are named '{name}'")
        if isinstance(values.dtype, pd.CategoricalDtype):
            orders[name] = [label_of(level) for level in values.cat.categories]
            columns[name] = _text(values)
        elif pd.api.types.infer_dtype(values) in (
            "floating",
            "integer",
            "mixed-integer-float",
            "boolean",
            "decimal",
            "empty",
        ):
            too_long = pd.api.types.is_integer_dtype(values) and (values.abs() > 2**53).any()  # identifiers
            columns[name] = _text(values) if too_long else np.array(values.to_numpy(float, na_value=np.nan))
        else:
            columns[name] = _text(values)
    return Dataset(columns, len(frame), orders=orders)
