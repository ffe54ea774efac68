"""Shards: fixed shares of every cell's replicates, so that each has the same work however cells differ in cost.

With a precision they take whole cells in turn instead, as only all of a cell's rows can tell when it stops.
"""

import re
import zlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from metasim.errors import InputError
from metasim.generate.streams import cell_key
from metasim.results.block import Span
from metasim.results.standing import Standing, first_standings
from metasim.results.store import Manifest


class Shard(NamedTuple):
    number: int = 1
    total: int = 1

    @classmethod
    def parse(cls, text: str | None) -> "Shard":
        found = re.fullmatch(r"(\d{1,6})/(\d{1,6})", "1/1" if text is None else text)
        if not found or not 1 <= int(found[1]) <= int(found[2]):
            raise InputError(f"shard: write I/N, with I from 1 to N, not '{text}'")
        return cls(int(found[1]), int(found[2]))

    def span(self, cell: Mapping[str, Any], replicates: int) -> Span:
        """Which share a shard gets turns with the cell, so that the remainders are spread too."""
        place = (self.number + zlib.crc32(cell_key(0, cell))) % self.total
        return 1 + replicates * place // self.total, 1 + replicates * (place + 1) // self.total

    def shares(self, manifest: Manifest) -> list[tuple[Standing, Span]]:
        """Its cells at the outset, each with the replicates that are its own."""
        cells = first_standings(manifest)
        if manifest.precision:
            return [(own, (1, manifest.replicates + 1)) for own in cells[self.number - 1 :: self.total]]
        return [(own, self.span(own.cell, manifest.replicates)) for own in cells]


WHOLE = Shard()


def unfinished_shards(
    manifest: Manifest, standings: Iterable[Standing], done: Mapping[str, Sequence[Span]], total: int
) -> list[int]:
    if manifest.precision:
        return sorted({at % total + 1 for at, own in enumerate(standings) if not own.finished})
    lacking = {(repr(own.cell), *missing): (own.cell, missing) for own in standings for _, missing in own.missing(done)}

    def lacks(shard: Shard) -> bool:
        spans = ((shard.span(cell, manifest.replicates), missing) for cell, missing in lacking.values())
        return any(max(own[0], low) < min(own[1], high) for own, missing in spans for low, high in missing)

    return [number for number in range(1, total + 1) if lacks(Shard(number, total))]


def ranges(numbers: Sequence[int]) -> str:
    """1-3,7, as schedulers write an array."""
    starts, ends = ([n for n in numbers if n + side not in known] for known in [set(numbers)] for side in (-1, 1))
    return ",".join(str(low) if low == high else f"{low}-{high}" for low, high in zip(starts, ends, strict=True))
