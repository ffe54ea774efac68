"""A run's folder on disk.

`replicates/` holds the rows of the present scenario and no others. Rows that a change outdates move to `superseded/`,
and come back if the change is undone. Every file is written elsewhere and renamed into place, so a reader never meets
half of one.
"""

import json
import os
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import Any

import pyarrow as pa

from metasim.errors import InputError
from metasim.results.block import Block, CellRows, Series, Span, gaps, without_repeats
from metasim.results.columns import FORMAT
from metasim.results.parts import DamagedPart, Part, Segment, factor_types, table_of, with_segments, write_table

MANIFEST = "manifest.json"
SCRATCH = ".scratch"
_ROWS_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class Manifest:
    name: str
    seed: int
    replicates: int
    level: float
    reference: str | None
    shards: int  # of the latest run
    versions: list[dict[str, str]]  # of the libraries, for each environment that has added rows
    series: list[Series]

    def text(self) -> str:
        return json.dumps({"format": FORMAT, **asdict(self)}, indent=1, ensure_ascii=False) + "\n"

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        path = folder / MANIFEST
        try:
            content = json.loads(path.read_text(encoding="utf-8"))
            if content["format"] <= FORMAT:
                series = [Series(**entry) for entry in content["series"]]
                content["series"] = series
                return cls(**{field.name: content[field.name] for field in fields(cls)})
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(f"{folder}: this is not a run's folder, as it has no {MANIFEST}") from None
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{path}: the file is damaged; delete it and run the scenario again, which keeps the rows"
            ) from None
        raise InputError(f"{path}: format {content['format']} is from a newer metasim; this one reads up to {FORMAT}")


def publish(folder: Path, target: Path, write: Callable[[Path], Any]) -> None:
    """Make `target`, in a run's `folder`, appear whole or not at all."""
    for needed in (folder / SCRATCH, target.parent):
        needed.mkdir(parents=True, exist_ok=True)
    draft = folder / SCRATCH / f"draft-{uuid.uuid4().hex}"
    try:
        write(draft)
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, os.strerror(error.errno) if error.errno else str(error), str(target)) from None
    finally:
        draft.unlink(missing_ok=True)


class Store:
    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.folder, self.manifest = folder, manifest
        self.series = {series.fingerprint: series for series in manifest.series}

    @cached_property
    def types(self) -> dict[str, pa.DataType]:
        return factor_types([series.cell for series in self.manifest.series])

    def write_text(self, name: str, text: str) -> None:
        publish(self.folder, self.folder / name, lambda draft: draft.write_text(text, encoding="utf-8"))

    def _write(self, table: pa.Table, target: Path) -> None:
        publish(self.folder, target, lambda draft: write_table(table, draft))

    def _new_part(self, place: str) -> Path:
        return self.folder / place / f"part-{uuid.uuid4().hex[:16]}.parquet"

    def add(self, blocks: Sequence[Block]) -> None:
        if blocks:
            self._write(table_of(blocks, self.series, self.types), self._new_part("replicates"))

    def _paths(self, place: str) -> list[Path]:
        return sorted((self.folder / place).glob("part-*.parquet"))

    def parts(self) -> list[Part]:
        return [Part.open(path) for path in self._paths("replicates")]

    def done(self) -> dict[str, list[Span]]:
        spans = defaultdict(list)
        for part in self.parts():
            for segment in part.segments:
                spans[segment.fingerprint].append(segment.span)
        return spans

    def _keep_only(self, rows: list[tuple[Segment, pa.Table]], target: Path) -> None:
        if rows:
            segments, tables = zip(*rows, strict=True)
            self._write(with_segments(pa.concat_tables(tables), segments), target)
        else:
            target.unlink()

    def set_aside_damaged(self, concerns: Callable[[Any, Span], bool] | None = None) -> list[Path]:
        """Move the parts that fail their checksums to `damaged/`. `concerns` picks, by cell and span, those to read."""
        moved = []
        for path in self._paths("replicates"):
            try:
                part = Part.open(path)
                if concerns is None or any(
                    s.fingerprint in self.series and concerns(self.series[s.fingerprint].cell, s.span)
                    for s in part.segments
                ):
                    part.read()
            except FileNotFoundError:  # another shard has moved it
                continue
            except DamagedPart:
                (self.folder / "damaged").mkdir(exist_ok=True)
                moved.append(path.replace(self.folder / "damaged" / path.name))
        return moved

    def reconcile(self) -> int:
        """Make `replicates/` match the manifest, and return how many rows that outdates.

        Rows are copied before they are removed, so an interruption loses none.
        """
        outdated, held = 0, defaultdict[str, list[Span]](list)
        for part in self.parts():
            current = set()
            for segment in part.segments if part.types == self.types else ():
                if segment.fingerprint in self.series and gaps(segment.span, held[segment.fingerprint]) == [
                    segment.span
                ]:
                    current.add(segment)  # a repeat, as from a copied part, goes out and comes back without its overlap
                    held[segment.fingerprint].append(segment.span)
            if len(current) < len(part.segments):
                rows = part.read()
                self._keep_only([entry for entry in rows if entry[0] not in current], self._new_part("superseded"))
                self._keep_only([entry for entry in rows if entry[0] in current], part.path)
                outdated += sum(segment.length for segment in part.segments if segment.fingerprint not in self.series)
        done = self.done()
        for path in self._paths("superseded"):
            with suppress(DamagedPart):
                part, restored = Part.open(path), []
                if blocks := part.blocks(self.series):
                    for block in blocks:
                        restored += [block.cut(span) for span in gaps(block.span, done[block.fingerprint])]
                        done[block.fingerprint].append(block.span)
                    self.add(restored)
                    self._keep_only([entry for entry in part.read() if entry[0].fingerprint not in self.series], path)
        return outdated

    def each_cell(self, only: Mapping[str, Any] | None = None) -> Iterator[Iterable[CellRows]]:
        """Each cell's windows, up to the manifest's replicate count. Small cells have one, and are read several at a
        time."""
        parts, count = self.parts(), self.manifest.replicates
        cells = [
            list(own) for cell, own in groupby(self.manifest.series, lambda series: series.cell) if only in (None, cell)
        ]
        size = max(_ROWS_AT_ONCE // max(map(len, cells)), 1)
        if count > size:
            spans = [(first, min(first + size, count + 1)) for first in range(1, count + 1, size)]
            yield from (_Windows(parts, cell, spans) for cell in cells)
            return
        for start in range(0, len(cells), size // count):
            yield from ([rows] for rows in _read(parts, cells[start : start + size // count], (1, count + 1)))


def _read(parts: Sequence[Part], cells: Sequence[Sequence[Series]], span: Span) -> list[CellRows]:
    found: dict[str, list[Block]] = {series.fingerprint: [] for cell in cells for series in cell}
    for part in parts:
        for block in part.blocks(found, span):
            found[block.fingerprint].append(block)
    return [[(series, without_repeats(found[series.fingerprint])) for series in cell] for cell in cells]


@dataclass
class _Windows:
    """Read anew each time that they are gone through."""

    parts: Sequence[Part]
    cell: Sequence[Series]
    spans: Sequence[Span]

    def __iter__(self) -> Iterator[CellRows]:
        return (_read(self.parts, [self.cell], span)[0] for span in self.spans)
