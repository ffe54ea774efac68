"""Doing the part of a scenario that its folder lacks."""

import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from pathlib import Path

from metasim.errors import InputError
from metasim.numerics.compiling import compiling
from metasim.results.block import Block, Span, StoredSpans
from metasim.results.compaction import compact, is_worth_compacting
from metasim.results.folder import Results, write_summary
from metasim.results.parts import DamagedPart
from metasim.results.standing import Standing, standings
from metasim.results.store import Store
from metasim.runner.config import Config
from metasim.runner.folders import opened
from metasim.runner.observer import Observer
from metasim.runner.planning import Plan
from metasim.runner.revisions import KEEP_ALL, Redo
from metasim.runner.schedule import Wanted
from metasim.runner.settling import with_large_truths
from metasim.runner.shards import WHOLE, Shard, Share
from metasim.runner.simulation import Simulation
from metasim.runner.stopping import Stopper
from metasim.runner.workers import working

_ROWS_IN_A_PART = 500_000
_FIRST_WAIT, _LONGEST_WAIT = 1.0, 60.0  # seconds between one part and the next


class _Buffer:
    """Stores the first results at once, and later ones at intervals that double."""

    def __init__(self, store: Store, stopper: Stopper) -> None:
        self._store = store
        self._stopper = stopper
        self._blocks: list[Block] = []
        self._n_rows = 0
        self._due = 0.0  # on the monotonic clock
        self._wait = _FIRST_WAIT

    def add(self, blocks: Sequence[Block]) -> None:
        self._stopper.check()  # a fit that dropped the interruption may have been changed by it
        self._blocks += blocks
        self._n_rows += sum(map(len, blocks))
        if time.monotonic() >= self._due or self._n_rows >= _ROWS_IN_A_PART:
            self.flush()
            self._due = time.monotonic() + self._wait
            self._wait = min(2 * self._wait, _LONGEST_WAIT)

    def flush(self) -> None:
        """Store what is waiting. An interruption waits until that is done."""
        with self._stopper.shield():
            blocks = self._blocks
            self._blocks, self._n_rows = [], 0
            self._store.add(blocks)

    def close(self) -> None:
        self.flush()

    def stored_spans(self) -> StoredSpans:
        """Return the replicates that each series has, once those that are waiting are stored."""
        self.flush()
        return self._store.stored_spans()


def _in_rounds(store: Store, cells: Sequence[Standing], compute: Callable[[Iterable[Share]], None]) -> list[Standing]:
    """Take the unfinished cells to their next checkpoints until none is left, and return how each ended."""
    finished = []
    while cells:
        compute(Share(cell, Span.up_to(cell.count)) for cell in cells)
        judged = list(standings(store, cells))
        finished += [cell for cell in judged if cell.finished]
        cells = [cell for cell in judged if not cell.finished]
    return finished


def _fill(
    store: Store, simulations: Sequence[Simulation], shard: Shard, config: Config, observer: Observer, stopper: Stopper
) -> list[Standing]:
    """Compute what the store lacks of the shard's share. Return the cells that were judged finished on the way."""
    manifest = store.manifest
    by_cell = {repr(simulation.cell): simulation.only(store.series) for simulation in simulations}
    shares = [share for share in shard.shares(manifest) if repr(share.standing.cell) in by_cell]
    has_precision = manifest.precision is not None
    with (
        working(manifest.name, config, observer, in_rounds=has_precision) as workers,
        closing(_Buffer(store, stopper)) as buffer,
    ):

        def compute(some_shares: Iterable[Share]) -> None:
            wanted = [Wanted(by_cell[repr(share.standing.cell)], share.span) for share in some_shares]
            workers.complete(wanted, buffer.stored_spans, keep=buffer.add)
            buffer.flush()

        if has_precision:
            return _in_rounds(store, [share.standing for share in shares], compute)
        compute(shares)
        return []


def _is_complete(store: Store) -> bool:
    try:
        return all(cell.finished for cell in standings(store))
    except (DamagedPart, FileNotFoundError):  # another shard's part, which that one will compute again
        return False


def _compact(store: Store, observer: Observer) -> None:
    """Merge the small parts if they are many. The summary can do without, so a full disk does not end the run."""
    if is_worth_compacting(store):
        observer.say("Merging the run's many small files.")
        try:
            compact(store)
        except (OSError, DamagedPart) as error:
            observer.warn(f"not all of them could be merged, but no row was lost by that: {error}")


def execute(
    planned: Plan,
    folder: Path,
    config: Config,
    observer: Observer,
    only: Sequence[Simulation] | None = None,
    shard: Shard = WHOLE,
    time_limit: float | None = None,
    on_results: Callable[[Results], object] | None = None,
    redo: Redo = KEEP_ALL,
) -> Results | None:
    """Compute what the folder lacks, and return its results; or None from a shard that is not the last to finish.

    `only` narrows the work to some of the plan's simulations. `on_results` is called while the folder is still held.
    """
    if config.is_for_scheduler:
        raise InputError("this config is for a batch job: use metasim submit")
    simulations = planned.simulations if only is None else only
    stopper = Stopper(time_limit)
    with opened(planned, folder, shard, observer, redo) as store:
        with planned.drawing(), stopper.watching(), compiling(observer.compiling, config.processors_here):
            simulations = with_large_truths(planned, simulations, folder, observer)
            finished = _fill(store, simulations, shard, config, observer, stopper)
            if shard.total > 1 and not _is_complete(store):
                return None
            _compact(store, observer)
        results = write_summary(store, finished=finished)
        if on_results:
            on_results(results)
        return results
