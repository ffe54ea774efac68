"""`metasim.fit`: one estimator on one data set."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from metasim.data.rows import Rows, same_but_for_case
from metasim.data.summaries import summaries_of, with_summaries
from metasim.data.tables import dataset_of, lookalike_notes
from metasim.data.weights import with_weights
from metasim.errors import InputError, unknown
from metasim.estimators.needs import Needs
from metasim.estimators.registry import build_estimator
from metasim.estimators.uses import column_uses
from metasim.files.doubts import ColumnUses, Table, resolve_doubts
from metasim.files.streaming import is_large
from metasim.files.tables import named_errors, table_from
from metasim.inference.fit import Fit
from metasim.report.fit_table import printer_of
from metasim.systems import keep_freed_memory

_FREQUENCY = "frequency"


def _required_columns(needs: Needs, data: Rows) -> list[str]:
    """Return the columns that the estimator reads. Raise InputError if one is absent."""
    required = []
    for option, names in needs.columns_among(data).items():
        for name in names:
            if name not in data:
                raise InputError(f"{option}: {unknown('column', name, data)}")
        required += names
    return required


def _rows_of(
    data: object,
    summaries: object,
    needs: Needs,
    study: str,
    arm: str,
    weights: list[str],
    sheet: str | None,
    summaries_sheet: str | None,
) -> Rows:
    """The user's tables as one data set, whose remarks say what was made of the files. `weights` are the column of
    frequencies and that of the units which they belong to, where those are given."""
    source, published = table_from(data, sheet), table_from(summaries, summaries_sheet)
    uses = ColumnUses(labels=weights[1:])
    if isinstance(source, Table):  # only a file leaves doubts
        uses |= column_uses(needs, [str(name) for name in source.frame])
    table, notes = resolve_doubts(source, uses, beside=published)
    with named_errors(data):
        if isinstance(table, Rows):
            rows = replace(table, remarks=[], cache={})
        else:
            rows = replace(dataset_of({} if table is None else table), study=study, arm=arm)
    in_model = needs.column_names(rows)
    if rows.arm not in in_model and (spelled := same_but_for_case(rows.arm, in_model)):
        rows = replace(rows, arm=spelled)  # so that the summaries' arms are known as the formula's
    wanted = [rows.study, rows.arm, *weights, *in_model]
    rows = rows.answering_to(wanted)
    if summaries is not None:
        printed, printed_notes = resolve_doubts(published, ColumnUses(labels=[study]), beside=source)
        notes += printed_notes
        with named_errors(summaries):
            rows = with_summaries(rows, summaries_of(dataset_of(printed), study, rows.arm, wanted))
    for note in notes:
        rows.remark(note)
    return rows


def _check_arguments(level: object, seed: object, weights: str | None, weights_level: str | None, kind: str) -> None:
    if not isinstance(level, int | float) or not 0 < level < 1:
        raise InputError(f"level: must be between 0 and 1, not {level!r}")
    if not isinstance(seed, int) or seed < 0:
        raise InputError(f"seed: must be a whole number from 0, not {seed!r}")
    if weights_level and not (weights and kind == _FREQUENCY):
        raise InputError("weights_level: this needs 'weights', the column of frequencies")


def fit(
    data: Any,
    method: str | Callable[..., Any],
    *,
    summaries: Any = None,
    sheet: str | None = None,
    summaries_sheet: str | None = None,
    arm: str = "trt",
    weights: str | None = None,
    weights_level: str | None = None,
    level: float = 0.95,
    seed: int = 1,
    jobs: int | None = None,
    **options: Any,
) -> Fit:
    """Fit `method`, with the options that it has in a scenario, to a DataFrame, a dict of columns or a file.

    `summaries` is a table of the studies that give aggregate data only, with a row for each study and `arm`; `data` may
    then be None. `weights` names a column of frequencies, which belong to the rows or to the groups of the column
    `weights_level`; with `weights_kind="precision"` they are lme4's weights instead, and `"sampling"` adds a sandwich
    variance to those. `seed` is for a method that draws random numbers, and `jobs` for `split_recombine` on a large
    file. Raises InputError for a mistake in the options or the data, and FitError where the fit has no answer.

    `sheet` and `summaries_sheet` name the table in a file that has several, such as a workbook.
    """
    if data is None and summaries_sheet is None:  # the summaries are the only table
        sheet, summaries_sheet = None, sheet
    kind = options.get("weights_kind", _FREQUENCY)
    _check_arguments(level, seed, weights, weights_level, kind)
    if kind != _FREQUENCY:  # they are the model's; frequencies are the data's, whatever the method
        options, weights = options | {"weights": weights}, None
    elif weights:
        options.pop("weights_kind", None)
    keep_freed_memory()
    estimator = build_estimator(method, options, Path())
    needs = estimator.needs
    name = method if isinstance(method, str) else getattr(method, "__name__", type(method).__name__)
    printed = printer_of(estimator, {"method": name, **options})

    is_whole_file = isinstance(data, str | os.PathLike) and not weights and summaries is None and sheet is None
    if needs.large_files and is_whole_file and is_large(Path(data)):
        with named_errors(data):
            streamed = estimator.estimate_file(Path(data), seed, jobs)
        if streamed is not None:
            streamed.level, streamed.printed = level, printed
            return streamed

    weight_columns = list(filter(None, [weights, weights_level]))
    rows = _rows_of(
        data, summaries, needs, str(options.get("study", "study")), arm, weight_columns, sheet, summaries_sheet
    )
    with named_errors(data):
        in_model = _required_columns(needs, rows)
        if weights:
            rows = with_weights(rows, weights, weights_level, needs.takes_frequencies(weight_columns[1:]))
        if not rows.n_rows and rows.aggregate is None:
            raise InputError("there are no rows")
        if needs.random_numbers and rows.rng is None:
            rows = replace(rows, rng=np.random.default_rng(seed))
        result = estimator.estimate(rows)
    result.level, result.printed = level, printed
    for note in (*rows.remarks, *lookalike_notes(rows, in_model)):
        result.note(note)
    if summaries is not None and not needs.summaries:
        result.note("this method needs rows, so the studies that give summaries were left out")
    return result
