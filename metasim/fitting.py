"""`metasim.fit`: one estimator on one data set."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from metasim.datafiles import read_table
from metasim.errors import InputError, unknown
from metasim.estimators.fit import Fit
from metasim.estimators.registry import build_estimator
from metasim.expressions.evaluate import CONSTANTS
from metasim.generate.dataset import Dataset
from metasim.generate.tables import dataset_of


def fit(data: Any, method: str | Callable[..., Any], *, level: float = 0.95, **options: Any) -> Fit:
    """Fit `method`, with the options that it has in a scenario, to a DataFrame, a dict of columns or a file.

    Raises InputError for a mistake in the options or the data, and FitError where the fit has no answer.
    """
    estimator = build_estimator(method, options, Path.cwd())
    if not isinstance(level, int | float) or not 0 < level < 1:
        raise InputError(f"level: must be between 0 and 1, not {level!r}")
    is_file = isinstance(data, str | os.PathLike)
    table = read_table(Path(data)) if is_file else data
    try:
        dataset = table if isinstance(table, Dataset) else dataset_of(table)
        for option, names in (estimator.columns() or {}).items():
            for name in names:
                if name not in dataset and name not in CONSTANTS:
                    raise InputError(f"{option}: {unknown('column', name, dataset)}")
        if not dataset.n_rows and dataset.aggregate is None:
            raise InputError("there are no rows")
        result = estimator.estimate(replace(dataset, rng=dataset.rng or np.random.default_rng(0), cache={}))
    except InputError as error:
        raise InputError(f"{data}: {error}" if is_file else str(error)) from None
    result.level = level
    return result
