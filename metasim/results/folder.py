"""A run's results as pandas tables."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from metasim.errors import InputError
from metasim.results.columns import REPLICATE_COLUMNS
from metasim.results.measures import summary_rows
from metasim.results.parts import DamagedPart, factor_columns, table_of
from metasim.results.store import Manifest, Store, publish


@dataclass(frozen=True)
class Results:
    folder: Path
    summary: pd.DataFrame
    level: float

    @cached_property
    def replicates(self) -> pd.DataFrame:
        """The rows behind the summary, in its order."""
        store = Store(self.folder, Manifest.read(self.folder))
        tables = [
            table_of(blocks, store.series, store.types) for cell in store.each_cell() for _, blocks in cell if blocks
        ]
        return (
            pa.concat_tables(tables).to_pandas() if tables else pd.DataFrame(columns=[*store.types, *REPLICATE_COLUMNS])
        )


def write_summary(store: Store) -> Results:
    level = store.manifest.level
    rows = [row for cell in store.each_cell() for row in summary_rows(cell, level, store.manifest.reference)]
    measures = {
        name: pa.array(
            [row[name] for row in rows],
            from_pandas=True,
            type=pa.float64() if isinstance(rows[0][name], float) else None,
        )
        for name in rows[0]
    }
    table = pa.table(factor_columns(store.manifest.series, store.types) | measures)
    publish(store.folder, store.folder / "summary.parquet", lambda draft: pq.write_table(table, draft))
    return Results(store.folder.absolute(), table.to_pandas(), level)


def summarize(folder: str | os.PathLike[str]) -> Results:
    """Rebuild `summary.parquet` from the replicates stored in a run's folder, be the run finished or not."""
    folder = Path(folder)
    try:
        return write_summary(Store(folder, Manifest.read(folder)))
    except DamagedPart as error:
        raise InputError(f"{error.path}: the file is damaged; run the scenario again to recompute its rows") from None
