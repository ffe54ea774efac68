"""Results on their way between the workers, the store and the measures."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from metasim.results.columns import FIGURES

Cell = Mapping[str, Any]  # the level of each factor, which is whatever YAML can write


class Span(NamedTuple):
    """Consecutive replicates, from `first` up to but without `stop`. Replicates count from 1."""

    first: int
    stop: int

    @classmethod
    def up_to(cls, count: int) -> "Span":
        """Return the first `count` replicates."""
        return cls(1, count + 1)

    @property
    def length(self) -> int:
        return self.stop - self.first

    def shared_with(self, other: "Span") -> "Span":
        """Return the replicates that are in both. Its length is not positive if there are none."""
        return Span(max(self.first, other.first), min(self.stop, other.stop))

    def overlaps(self, other: "Span") -> bool:
        """Return whether the two have a replicate in common."""
        return max(self.first, other.first) < min(self.stop, other.stop)


StoredSpans = Mapping[str, Sequence[Span]]  # the replicates that each series has, by its fingerprint


@dataclass(frozen=True)
class Series:
    """One estimator's answers about one estimand in one cell. The fingerprint changes with anything that defines
    them."""

    fingerprint: str
    cell: Cell
    estimator: str
    estimand: str
    failure_is_miss: bool = False
    corrections: tuple[int, ...] = ()  # made since its rows were. Such a series is kept, and never extended
    large_truth: str | None = None  # the key in `truths/`, if its truth is from a large data set
    null_value: float = 0.0  # that its p-values test: 1 for exp(trt)
    timeout: float | None = None  # the seconds that a call may take, if it is of a plug-in


@dataclass
class Block:
    """Consecutive replicates of a series."""

    fingerprint: str
    first: int
    figures: np.ndarray  # [FIGURES, replicate]
    singular: np.ndarray
    kept: np.ndarray  # whether the fit meets its estimator's `keep`, and so counts in the measures
    failures: dict[int, tuple[str, str]]  # status and message, by the replicate's place in the block
    left_out: np.ndarray  # the studies that gave a fit nothing; NaN for a method that does not count them

    @classmethod
    def blank(cls, fingerprint: str, first: int, count: int) -> "Block":
        """Return a block of `count` replicates whose figures are all missing."""
        return cls(
            fingerprint,
            first,
            figures=np.full((len(FIGURES), count), np.nan),
            singular=np.zeros(count, bool),
            kept=np.ones(count, bool),
            failures={},
            left_out=np.full(count, np.nan),
        )

    @classmethod
    def joined(cls, blocks: Sequence["Block"]) -> "Block":
        """Return the blocks end to end. The result's `span` holds only if they leave no gap."""
        if len(blocks) == 1:
            return blocks[0]
        failures, offset = {}, 0
        for block in blocks:
            failures.update({offset + at: failure for at, failure in block.failures.items()})
            offset += len(block)
        return cls(
            blocks[0].fingerprint,
            blocks[0].first,
            figures=np.concatenate([block.figures for block in blocks], axis=1),
            singular=np.concatenate([block.singular for block in blocks]),
            kept=np.concatenate([block.kept for block in blocks]),
            failures=failures,
            left_out=np.concatenate([block.left_out for block in blocks]),
        )

    def __len__(self) -> int:
        return len(self.kept)

    @property
    def span(self) -> Span:
        return Span(self.first, self.first + len(self))

    def cut(self, span: Span) -> "Block":
        """Return the part of the block that lies within the span. It shares the block's arrays."""
        start = max(span.first - self.first, 0)
        stop = max(span.stop - self.first, 0)
        return Block(
            self.fingerprint,
            self.first + start,
            figures=self.figures[:, start:stop],
            singular=self.singular[start:stop],
            kept=self.kept[start:stop],
            failures={at - start: failure for at, failure in self.failures.items() if start <= at < stop},
            left_out=self.left_out[start:stop],
        )


CellRows = Sequence[tuple[Series, list[Block]]]  # a cell's series, each with its blocks in a window of replicates


def gaps(span: Span, covered: Iterable[Span]) -> list[Span]:
    """Return the parts of `span` that none of the others covers, in order."""
    uncovered = []
    reached = span.first  # every replicate before this one is accounted for
    for cover in sorted(covered):
        gap_stop = min(cover.first, span.stop)
        if reached < gap_stop:
            uncovered.append(Span(reached, gap_stop))
        reached = max(reached, cover.stop)
    if reached < span.stop:
        uncovered.append(Span(reached, span.stop))
    return uncovered


def without_repeats(blocks: Iterable[Block]) -> list[Block]:
    """Return a series' blocks in order and with each replicate once, even if someone has copied a part."""
    distinct = []
    reached = 1  # the replicate after the last one taken
    for block in sorted(blocks, key=lambda block: block.span):
        stop = block.span.stop
        if stop > reached:
            distinct.append(block if block.first >= reached else block.cut(Span(reached, stop)))
            reached = stop
    return distinct
