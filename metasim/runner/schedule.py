"""What is missing, cut into chunks by its measured cost."""

import multiprocessing
import threading
import time
from bisect import bisect_right
from collections import deque
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from metasim.estimators.base import Estimator
from metasim.generate.levels import RuleError
from metasim.numerics.jit import compiler_turns
from metasim.results.block import Block, Span, StoredSpans, gaps
from metasim.runner.isolation import start_helper
from metasim.runner.simulation import Simulation
from metasim.scenario.cells import cell_label
from metasim.systems import keep_freed_memory

# The size of a chunk in replicates.
_TRIAL_CHUNK = 2  # while its cost is unknown
_LARGEST_CHUNK = 50_000
# The length of a chunk in seconds. It grows with the time that the run has taken, and shrinks towards the end.
_SECONDS_AT_FIRST = 0.25
_SECONDS_PER_SECOND_RUN = 1 / 30
_SECONDS_AT_MOST = 2.0
_SECONDS_AT_LAST = 0.02
_CHUNKS_LEFT_PER_WORKER = 4

# A chunk's fixed costs can be hundreds of times a replicate's. So the time left is not judged by a short chunk.
_TELLING_SECONDS = 0.05

_LEAST_COST = 1e-7  # seconds for a replicate


class Wanted(NamedTuple):
    """Replicates of one cell that should be stored, whether or not they are."""

    simulation: Simulation
    span: Span


class Chunk(NamedTuple):
    task: int  # its place in the schedule
    simulation: Simulation
    span: Span


class Answer(NamedTuple):
    task: int
    blocks: list[Block]  # one for each series, all of the same replicates
    seconds: float
    is_warm_up: bool = False  # it compiled or loaded a kernel, so its time says nothing of the cost

    @property
    def n_replicates(self) -> int:
        return len(self.blocks[0])


class CellError(Exception):
    """Data that cannot be drawn: the rule's key, the cause and the cell."""


@cache
def _settle_in() -> None:
    """Make this process ready for work, once."""
    keep_freed_memory()
    # A worker that someone else started may have several BLAS threads, which would change the last digits of long sums.
    is_worker = multiprocessing.parent_process() or threading.current_thread() is not threading.main_thread()
    if is_worker:
        threadpool_limits(1)


def prepare_worker(for_plugins: bool) -> None:
    """Return once this process has imported what its work needs."""
    _settle_in()
    if for_plugins:
        start_helper(Simulation)


def work(chunk: Chunk) -> Answer:
    """Return the results of a chunk, with the time that they took. This is what a worker is given to call."""
    _settle_in()
    start, turns = time.perf_counter(), compiler_turns()
    try:
        blocks = chunk.simulation.run(chunk.span)
    except RuleError as error:
        raise CellError(error.path, error.cause, cell_label(chunk.simulation.cell)) from None
    return Answer(chunk.task, blocks, time.perf_counter() - start, is_warm_up=compiler_turns() > turns)


@dataclass
class _Task:
    """Consecutive replicates of a cell that lack the same series."""

    simulation: Simulation
    waiting: Span  # those not yet handed out
    unfinished: int  # how many have no answer yet
    cost: float | None = None  # seconds for a replicate, in its latest chunk
    sure_cost: float | None = None  # the same in the latest that was long enough to go by


def _is_in(spans: Sequence[Span], replicate: int) -> bool:
    """Return whether one of the spans, which are in order, holds the replicate."""
    n_begun = bisect_right(spans, replicate, key=lambda span: span.first)
    return n_begun > 0 and replicate < spans[n_begun - 1].stop


def _tasks_for(wanted: Wanted, stored: StoredSpans) -> Iterator[_Task]:
    """Yield what a cell lacks, cut wherever a gap in any of its series starts or stops."""
    simulation = wanted.simulation
    fingerprints = [target.fingerprint for competitor in simulation.competitors for target in competitor.targets]
    missing = {fingerprint: gaps(wanted.span, stored.get(fingerprint, ())) for fingerprint in fingerprints}
    edges = {edge for its_gaps in missing.values() for gap in its_gaps for edge in (gap.first, gap.stop)}
    for first, stop in pairwise(sorted(edges)):
        span = Span(first, stop)
        lacking = {fingerprint for fingerprint, its_gaps in missing.items() if _is_in(its_gaps, first)}
        if lacking:
            yield _Task(simulation.only(lacking), waiting=span, unfinished=span.length)


def _way_of_fitting(estimator: Estimator) -> Hashable:
    """Return what decides which kernels an estimator calls: its method, and its options that are words."""
    words = [value for _, value in estimator if isinstance(value, str)]
    return type(estimator), *words


class Schedule:
    """Hands out the missing replicates in chunks, and learns from the answers what they cost."""

    def __init__(self, all_wanted: Sequence[Wanted], stored: StoredSpans) -> None:
        self._tasks = [task for wanted in all_wanted for task in _tasks_for(wanted, stored)]
        self._queue = deque(range(len(self._tasks)))
        self._began = time.monotonic()
        self.has_generator = any(task.simulation.source.plugin for task in self._tasks)  # that is the user's
        self.calls_user_code = any(task.simulation.calls_user_code for task in self._tasks)  # in an estimator
        self.unfinished = sum(task.unfinished for task in self._tasks)  # replicates
        # Of the answers that were timed:
        self.seconds_timed = 0.0
        self._replicates_timed = 0
        # Of the unfinished replicates:
        self._seconds_where_cost_known = 0.0
        self._replicates_of_unknown_cost = self.unfinished

    def _hand_out(self, number: int, size: int) -> Chunk:
        """Return the next replicates of a task, at most `size` of them."""
        task = self._tasks[number]
        waiting = task.waiting
        cut = min(waiting.first + size, waiting.stop)
        task.waiting = Span(cut, waiting.stop)
        return Chunk(number, task.simulation, Span(waiting.first, cut))

    def warm_up(self, seen: set[Hashable]) -> Iterator[Chunk]:
        """Yield one replicate for each way of fitting that is not yet `seen`, which compiles or loads its kernels."""
        for number, task in enumerate(self._tasks):
            ways = {_way_of_fitting(competitor.estimator) for competitor in task.simulation.competitors}
            if not ways <= seen:
                seen.update(ways)
                yield self._hand_out(number, 1)
        self._began = time.monotonic()

    def _seconds_for_a_chunk(self, n_workers: int) -> float:
        """Return a time that is short at first, so that results come early, and at last, so that all end together."""
        growing = _SECONDS_AT_FIRST + _SECONDS_PER_SECOND_RUN * (time.monotonic() - self._began)
        shrinking = _SECONDS_AT_LAST + self.seconds_left() / (_CHUNKS_LEFT_PER_WORKER * n_workers)
        return min(growing, _SECONDS_AT_MOST, shrinking if n_workers > 1 else growing)

    def chunks(self, n_workers: int) -> Iterator[Chunk]:
        """Yield all that is waiting. Each chunk is sized when it is asked for, by the answers recorded until then."""
        while self._queue:
            number = self._queue[0]
            task = self._tasks[number]
            if not task.waiting.length:
                self._queue.popleft()
            elif task.cost is None:
                yield self._hand_out(number, _TRIAL_CHUNK)
            else:
                size = int(self._seconds_for_a_chunk(n_workers) / task.cost)
                yield self._hand_out(number, min(max(size, 1), _LARGEST_CHUNK))

    def record(self, answer: Answer, timed: bool = True) -> None:
        """Count a chunk as finished. Unless it is `timed`, its time says nothing of the cost, as in a warm-up."""
        task = self._tasks[answer.task]
        self._add_to_work_left(-task.unfinished, task.sure_cost)
        task.unfinished -= answer.n_replicates
        self.unfinished -= answer.n_replicates
        if timed and not answer.is_warm_up:
            task.cost = max(answer.seconds / answer.n_replicates, _LEAST_COST)
            if answer.seconds >= _TELLING_SECONDS and answer.n_replicates > _TRIAL_CHUNK:
                task.sure_cost = task.cost
            self.seconds_timed += answer.seconds
            self._replicates_timed += answer.n_replicates
        self._add_to_work_left(task.unfinished, task.sure_cost)

    def _add_to_work_left(self, n_replicates: int, cost: float | None) -> None:
        if cost is None:
            self._replicates_of_unknown_cost += n_replicates
        else:
            self._seconds_where_cost_known += n_replicates * cost

    def seconds_left(self) -> float:
        """Return the time that one worker still needs. Cells not yet timed are taken to cost the average so far."""
        average_cost = self.seconds_timed / max(self._replicates_timed, 1)
        return max(self._seconds_where_cost_known, 0.0) + self._replicates_of_unknown_cost * average_cost
