"""What is missing, cut into chunks by its measured cost."""

import multiprocessing
import threading
import time
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from metasim.generate.levels import RuleError
from metasim.results.block import Block, Span, gaps
from metasim.runner.simulation import Simulation
from metasim.scenario.cells import cell_label

_LARGEST_CHUNK = 50_000


class Chunk(NamedTuple):
    task: int
    simulation: Simulation
    span: Span


class Answer(NamedTuple):
    task: int
    blocks: list[Block]
    seconds: float


class CellError(Exception):
    """Data that cannot be drawn: the rule's key, the cause and the cell."""


@cache
def _settle_in() -> None:
    """Once in each process. Having freed one large block, glibc keeps freed memory instead of faulting it in anew for
    every replicate. Workers that someone else started get one BLAS thread, as more would change the last digits of long
    sums."""
    np.empty(30_000_000, np.uint8)
    if multiprocessing.parent_process() or threading.current_thread() is not threading.main_thread():
        threadpool_limits(1)


def work(chunk: Chunk) -> Answer:
    _settle_in()
    start = time.perf_counter()
    try:
        blocks = chunk.simulation.run(chunk.span)
    except RuleError as error:
        raise CellError(error.path, error.cause, cell_label(chunk.simulation.cell)) from None
    return Answer(chunk.task, blocks, time.perf_counter() - start)


@dataclass
class _Task:
    """Replicates of a cell that lack the same series."""

    simulation: Simulation
    start: int  # of those not yet handed out
    stop: int
    unfinished: int
    cost: float | None = None  # seconds for a replicate


class Schedule:
    def __init__(self, wanted_of: Sequence[tuple[Simulation, Span]], done: Mapping[str, Sequence[Span]]) -> None:
        self._tasks: list[_Task] = []
        for simulation, wanted in wanted_of:
            fingerprints = [
                target.fingerprint for competitor in simulation.competitors for target in competitor.targets
            ]
            missing = {own: gaps(wanted, done.get(own, ())) for own in fingerprints}
            for low, high in pairwise(sorted({edge for spans in missing.values() for span in spans for edge in span})):
                if lacking := {own for own, spans in missing.items() if any(a <= low < b for a, b in spans)}:
                    self._tasks.append(_Task(simulation.only(lacking), low, high, high - low))
        self.total = self.unfinished = sum(task.unfinished for task in self._tasks)
        self._queue = deque(range(len(self._tasks)))
        self._began, self._spent, self._timed = time.monotonic(), 0.0, 0
        self._costed_left, self._uncosted = 0.0, self.total

    def _cut(self, number: int, size: int) -> Chunk:
        task = self._tasks[number]
        start, task.start = task.start, min(task.start + size, task.stop)
        return Chunk(number, task.simulation, (start, task.start))

    def warm_up(self, seen: set[object]) -> Iterator[Chunk]:
        """One replicate for each way of fitting that is not yet `seen`, which compiles or loads its kernels."""
        for number, task in enumerate(self._tasks):
            estimators = [competitor.estimator for competitor in task.simulation.competitors]
            ways = {(type(e), *(v for _, v in e if isinstance(v, str))) for e in estimators}
            if not ways <= seen:
                seen |= ways
                yield self._cut(number, 1)
        self._began = time.monotonic()

    def chunks(self, workers: int) -> Iterator[Chunk]:
        """Short ones first, so that results come early, and last, so that the workers end together."""
        while self._queue:
            task = self._tasks[self._queue[0]]
            if task.start == task.stop:
                self._queue.popleft()
            elif task.cost is None:
                yield self._cut(self._queue[0], 2)
            else:
                seconds = min(
                    0.25 + (time.monotonic() - self._began) / 30, 2.0, self.seconds_left() / (4 * workers) + 0.02
                )
                yield self._cut(self._queue[0], min(max(int(seconds / task.cost), 1), _LARGEST_CHUNK))

    def record(self, answer: Answer, timed: bool = True) -> None:
        task, count = self._tasks[answer.task], len(answer.blocks[0])
        self._count(task, -1)
        task.unfinished -= count
        self.unfinished -= count
        if timed:
            task.cost = max(answer.seconds / count, 1e-7)
            self._spent, self._timed = self._spent + answer.seconds, self._timed + count
        self._count(task, 1)

    def _count(self, task: _Task, sign: int) -> None:
        if task.cost is None:
            self._uncosted += sign * task.unfinished
        else:
            self._costed_left += sign * task.unfinished * task.cost

    def seconds_left(self) -> float:
        """Of one worker's time. Cells not yet begun are taken to cost the average so far."""
        return max(self._costed_left, 0.0) + self._uncosted * self._spent / max(self._timed, 1)
