"""One Parquet file of replicates.

Its rows are runs of consecutive replicates of one series. The footer lists those runs with their fingerprints, so that
what a run has done is known without reading a row.
"""

import json
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from metasim.expressions.syntax import label_of
from metasim.results.block import Block, Cell, Series, Span
from metasim.results.columns import FIGURES, LEFT_OUT, OK, REPLICATE_COLUMNS, SINGULAR

_FOOTER_KEY = b"metasim"
_BLOCK_COLUMNS = [*FIGURES, "status", "message", "kept", LEFT_OUT]
_SELDOM_REPEATING = ("replicate", "estimate", "se", "low", "high", "p_value")  # so a dictionary would not shrink them
_ROWS_IN_A_GROUP = 16_384  # the fewest of a part that can be read without the rest
_EVERY_REPLICATE = Span(1, 2**62)
_INT64_LIMIT = 2**63
_CONVERSIONS: Mapping[pa.DataType, Callable[[Any], object]] = {  # of a factor's level to its column's type
    pa.string(): label_of,
    pa.float64(): float,
    pa.int64(): int,
    pa.bool_(): bool,
}


class Segment(NamedTuple):
    """A run of consecutive replicates of one series, as the footer lists it."""

    fingerprint: str
    first: int
    length: int

    @property
    def span(self) -> Span:
        return Span(self.first, self.first + self.length)


class SegmentRows(NamedTuple):
    segment: Segment
    table: pa.Table

    def renamed(self, fingerprint: str) -> "SegmentRows":
        return SegmentRows(self.segment._replace(fingerprint=fingerprint), self.table)


def _type_of(levels: Sequence[object]) -> pa.DataType:
    if all(isinstance(level, bool) for level in levels):
        return pa.bool_()
    if all(type(level) is int and abs(level) < _INT64_LIMIT for level in levels):
        return pa.int64()
    if all(type(level) in (int, float) for level in levels):
        return pa.float64()
    return pa.string()


def factor_types(cells: Sequence[Cell]) -> dict[str, pa.DataType]:
    """Return the type of each factor's column. A factor with any text or list among its levels is text."""
    if not cells:
        return {}
    return {factor: _type_of([cell[factor] for cell in cells]) for factor in cells[0]}


def factor_columns(all_series: Sequence[Series], types: Mapping[str, pa.DataType]) -> dict[str, pa.Array]:
    """Return the columns that say which series a row belongs to, with a row for each of these series."""
    columns = {}
    for factor, column_type in types.items():
        convert = _CONVERSIONS[column_type]
        columns[factor] = pa.array([convert(series.cell[factor]) for series in all_series], column_type)
    columns["estimator"] = pa.array([series.estimator for series in all_series], pa.string())
    columns["estimand"] = pa.array([series.estimand for series in all_series], pa.string())
    return columns


def with_segments(table: pa.Table, segments: Iterable[Segment], replaces: Sequence[str] = ()) -> pa.Table:
    """Return the table with the footer that lists its segments, and the names of any parts that were merged into it."""
    footer = {"segments": list(segments)} | ({"replaces": replaces} if replaces else {})
    return table.replace_schema_metadata({_FOOTER_KEY: json.dumps(footer)})


def upgraded(rows: SegmentRows, renames: Mapping[str, str]) -> SegmentRows:
    """Return rows of format 1 as format 2 has them. How many studies their fits left out is unknown."""
    segment, table = rows
    if LEFT_OUT not in table.column_names:
        table = table.append_column(LEFT_OUT, pa.nulls(len(table), pa.float64()))
    return SegmentRows(segment, table).renamed(renames.get(segment.fingerprint, segment.fingerprint))


def _segments_of(blocks: Sequence[Block]) -> list[Segment]:
    """Return the segments of sorted blocks. A block that continues the one before it joins its segment."""
    segments: list[Segment] = []
    for block in blocks:
        last = segments[-1] if segments else None
        if last and last.fingerprint == block.fingerprint and last.span.stop == block.first:
            segments[-1] = last._replace(length=last.length + len(block))
        else:
            segments.append(Segment(block.fingerprint, block.first, len(block)))
    return segments


def _statuses_and_messages(block: Block) -> tuple[pa.Array, pa.Array]:
    """Return the two columns. They are taken from a short list of outcomes, which spares a text for every row."""
    successes = [(OK, ""), (SINGULAR, "")]
    outcomes = [*successes, *block.failures.values()]
    outcome_of_row = block.singular.astype(np.int64)  # a place among the successes
    outcome_of_row[list(block.failures)] = np.arange(len(successes), len(outcomes))
    statuses = pa.array([status for status, _ in outcomes], pa.string())
    messages = pa.array([message for _, message in outcomes], pa.string())
    return statuses.take(outcome_of_row), messages.take(outcome_of_row)


def table_of(blocks: Sequence[Block], series: Mapping[str, Series], types: Mapping[str, pa.DataType]) -> pa.Table:
    """Return sorted blocks as the table of a part. `series` holds theirs by fingerprint, and `types` the factors'."""
    fits = Block.joined(blocks)
    block_of_row = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])
    labels_of_blocks = factor_columns([series[block.fingerprint] for block in blocks], types)
    labels = {name: column.take(block_of_row) for name, column in labels_of_blocks.items()}
    statuses, messages = _statuses_and_messages(fits)
    columns = {
        **{factor: labels[factor] for factor in types},
        "replicate": np.concatenate([np.arange(*block.span) for block in blocks]),
        "estimator": labels["estimator"],
        "estimand": labels["estimand"],
        **{name: pa.array(values, from_pandas=True) for name, values in zip(FIGURES, fits.figures, strict=True)},
        "status": statuses,
        "message": messages,
        "kept": fits.kept,
        LEFT_OUT: pa.array(fits.left_out, from_pandas=True),
    }
    return with_segments(pa.table(columns), _segments_of(blocks))


def write_table(table: pa.Table, path: Path) -> None:
    repetitive = [name for name in table.column_names if name not in _SELDOM_REPEATING]
    pq.write_table(
        table,
        path,
        use_dictionary=repetitive,
        write_statistics=[name for name in table.column_names if name not in _BLOCK_COLUMNS],  # which choose rows
        row_group_size=_ROWS_IN_A_GROUP,
        write_page_checksum=True,
    )


def _blocks_of(table: pa.Table, segments: Sequence[Segment]) -> list[Block]:
    """Return a block for each of the segments, whose rows the table holds end to end."""
    statuses = table["status"]
    is_singular = pc.equal(statuses, SINGULAR).to_numpy()
    is_ok = pc.equal(statuses, OK).to_numpy()
    failed = np.flatnonzero(~(is_ok | is_singular))
    reasons = list(zip(statuses.take(failed).to_pylist(), table["message"].take(failed).to_pylist(), strict=True))
    figures = np.array([table[name].to_numpy() for name in FIGURES], float)
    kept = table["kept"].to_numpy()
    has_left_out = LEFT_OUT in table.column_names  # format 1 does not
    left_out = table[LEFT_OUT].to_numpy() if has_left_out else np.full(len(table), np.nan)

    edges = np.cumsum([0, *(segment.length for segment in segments)])
    starts, failures_before = edges.tolist(), np.searchsorted(failed, edges).tolist()
    blocks = []
    for at, segment in enumerate(segments):
        rows = slice(starts[at], starts[at + 1])
        its_failures = range(failures_before[at], failures_before[at + 1])
        failures = {int(failed[number]) - rows.start: reasons[number] for number in its_failures}
        blocks.append(
            Block(
                segment.fingerprint,
                segment.first,
                figures=figures[:, rows],
                singular=is_singular[rows],
                kept=kept[rows],
                failures=failures,
                left_out=left_out[rows],
            )
        )
    return blocks


def _is_as_listed(table: pa.Table, segments: Sequence[Segment]) -> bool:
    """Return whether a whole part has our columns, and the replicates that its footer lists. That has no checksum."""
    if not set(REPLICATE_COLUMNS) - {LEFT_OUT} <= set(table.column_names):  # format 1 lacks that one
        return False
    starts = np.cumsum([0, *(segment.length for segment in segments)])[:-1]
    return table["replicate"].take(starts).to_pylist() == [segment.first for segment in segments]


class DamagedPart(Exception):
    """A file that cannot be read, fails its checksums, or disagrees with its footer."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.path = path


@dataclass(frozen=True)
class Part:
    """What a file's footer says of it."""

    path: Path
    segments: tuple[Segment, ...]
    types: Mapping[str, pa.DataType]  # of its factors
    replaces: tuple[str, ...] = ()  # the names of the parts that were merged into it

    @cached_property
    def n_rows(self) -> int:
        return sum(segment.length for segment in self.segments)

    @classmethod
    def open(cls, path: Path) -> "Part":
        """Return the part, having read its footer alone. Raise DamagedPart if that is not ours."""
        try:
            with pa.OSFile(str(path)) as source:  # closed even after an error, so that Windows lets it be set aside
                schema = pq.read_schema(source)
            footer = json.loads(schema.metadata[_FOOTER_KEY])
            segments = tuple(Segment(sys.intern(name), first, length) for name, first, length in footer["segments"])
            factors = schema.names[: schema.names.index("replicate")]
            types = {factor: schema.field(factor).type for factor in factors}
            return cls(path, segments, types, tuple(footer.get("replaces", ())))
        except (FileNotFoundError, PermissionError):
            raise
        except (OSError, ValueError, KeyError, TypeError, pa.ArrowException) as error:
            raise DamagedPart(path) from error

    @contextmanager
    def _file(self) -> Iterator[pq.ParquetFile]:
        """Give the open file. Raise DamagedPart if what is read of it fails any check."""
        try:
            with pa.OSFile(str(self.path)) as source:
                file = pq.ParquetFile(source, page_checksum_verification=True)
                if file.metadata.num_rows != self.n_rows:
                    raise DamagedPart(self.path)
                yield file
        except (FileNotFoundError, PermissionError, MemoryError):
            raise
        except (OSError, ValueError, IndexError, pa.ArrowException) as error:
            raise DamagedPart(self.path) from error

    def table(self, columns: list[str] | None = None) -> pa.Table:
        """Return all the rows, in these columns or in all. Raise DamagedPart if they fail any check."""
        with self._file() as file:
            table = file.read(columns, use_threads=False)
        if table.num_rows != self.n_rows or (columns is None and not _is_as_listed(table, self.segments)):
            raise DamagedPart(self.path)
        return table

    def read(self) -> list[SegmentRows]:
        """Return the rows of each segment. Raise DamagedPart if they fail any check."""
        table = self.table()
        content, start = [], 0
        for segment in self.segments:
            content.append(SegmentRows(segment, table.slice(start, segment.length)))
            start += segment.length
        return content

    def _rows_at(self, is_wanted: np.ndarray) -> pa.Table:
        """Return what blocks need of the marked rows, having read only the row groups that hold some."""
        with self._file() as file:
            sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
            by_group = np.split(is_wanted, np.cumsum(sizes)[:-1])
            groups = [group for group, marks in enumerate(by_group) if marks.any()]
            table = file.read_row_groups(groups, _BLOCK_COLUMNS, use_threads=False)
            marks = np.concatenate([by_group[group] for group in groups])
            if table.num_rows != len(marks):
                raise DamagedPart(self.path)
            return table if marks.all() else table.filter(marks)

    def blocks(self, fingerprints: Collection[str], span: Span = _EVERY_REPLICATE) -> list[Block]:
        """Return these series' rows within the span. The file is read only if it has some."""
        wanted, stretches = [], []  # segments cut to the span, and where their rows are
        start = 0
        for fingerprint, first, length in self.segments:
            if fingerprint in fingerprints and (within := span.shared_with(Span(first, first + length))).length > 0:
                wanted.append(Segment(fingerprint, within.first, within.length))
                stretches.append(slice(start + within.first - first, start + within.stop - first))
            start += length
        if not wanted:
            return []
        is_wanted = np.zeros(self.n_rows, bool)
        for stretch in stretches:
            is_wanted[stretch] = True
        return _blocks_of(self._rows_at(is_wanted), wanted)
