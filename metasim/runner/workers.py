"""Doing the chunks, in this process or on workers, and going on when one of those dies."""

import threading
import time
from collections.abc import Callable, Generator, Hashable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import ExitStack, closing, contextmanager

from threadpoolctl import threadpool_limits

from metasim.numerics.jit import watched_by
from metasim.results.block import Block, StoredSpans
from metasim.runner.backends import Pool, has_processes, in_processes, on_dask
from metasim.runner.config import Config
from metasim.runner.observer import Advance, Observer
from metasim.runner.processes import can_fork, can_have_children
from metasim.runner.schedule import Answer, Schedule, Wanted, work

Keep = Callable[[list[Block]], None]  # takes the results of a chunk

# The seconds of work that repay starting workers, even on a busy machine.
_WORTH_FORKING = 1.0
_WORTH_A_SLOW_START = 10.0  # of processes that import everything anew, as a plug-in's helper does
# The seconds of timed work from which the rest is judged.
_BASIS_FOR_WORKERS, _BASIS_FOR_ESTIMATE = 0.1, 1.0
_QUICK_START = 0.1  # seconds. If workers take longer, this process works meanwhile
_MOST_DEATHS = 4
_FIRST_NOTICE, _BETWEEN_NOTICES = 5.0, 300.0  # seconds of waiting for the first worker


@contextmanager
def _telling_of_the_wait(observer: Observer) -> Iterator[None]:
    """Say from time to time that no worker has started, as when they are in a scheduler's queue."""
    has_ended, began = threading.Event(), time.monotonic()

    def tell() -> None:
        if not has_ended.wait(_FIRST_NOTICE):
            observer.say("Waiting for the first worker to start. It may be in the scheduler's queue.")
        while not has_ended.wait(_BETWEEN_NOTICES):
            observer.say(f"Still waiting for the first worker, after {(time.monotonic() - began) / 60:.0f} min.")

    threading.Thread(target=tell, daemon=True).start()
    try:
        yield
    finally:
        has_ended.set()


class Workers:
    """They start when first needed, and stay for later rounds of work. Their context ends them."""

    def __init__(self, config: Config, observer: Observer, advance: Advance, context: ExitStack) -> None:
        self._config = config
        self._observer = observer
        self._advance = advance
        self._context = context
        self._n_wanted = config.n_workers
        self._pool: Pool | None = None
        self._ways_warmed_up: set[Hashable] = set()
        self._replicates_finished = 0
        self._seconds_in_earlier_rounds = 0.0
        self._n_deaths = 0

    def _start_on_dask(self) -> None:
        with _telling_of_the_wait(self._observer):
            self._pool = self._context.enter_context(on_dask(self._config))

    def _start_here_if_worthwhile(self, schedule: Schedule) -> None:
        """Start them if the user has said how many, or if the work has proved long enough."""
        if self._n_wanted == 1 or not can_have_children():
            return
        # A user's generator runs in this process, and its libraries may have threads that Python does not know of.
        forked = can_fork() and not schedule.has_generator
        for_plugins = schedule.calls_user_code
        worth = _WORTH_FORKING if (forked and not for_plugins) or has_processes() else _WORTH_A_SLOW_START
        seconds = self._seconds_in_earlier_rounds + schedule.seconds_left()
        if self._config.jobs != "auto" or (schedule.seconds_timed >= _BASIS_FOR_WORKERS and seconds > worth):
            with watched_by(None):  # which a fork inherits
                self._pool = self._context.enter_context(in_processes(self._n_wanted, forked, for_plugins))

    def _are_ready(self, schedule: Schedule) -> bool:
        if self._pool is not None:
            return self._pool.is_ready(0.0)
        if self._config.backend == "dask":
            self._start_on_dask()
        else:
            self._start_here_if_worthwhile(schedule)
        return self._pool is not None and self._pool.is_ready(_QUICK_START)

    def _answers(self, schedule: Schedule) -> Generator[Answer, None, None]:
        """Yield the answers as they come. This process does the work until some worker is ready for it."""
        chunks = schedule.chunks(n_workers=1)
        while schedule.unfinished and not self._are_ready(schedule):
            yield work(next(chunks))
        if schedule.unfinished and self._pool:
            self._observer.workers = self._pool.n_workers
            yield from self._pool.results(work, schedule.chunks(self._pool.n_workers))

    def _attempt(self, schedule: Schedule, keep: Keep) -> None:
        def accept(answer: Answer, timed: bool) -> None:
            schedule.record(answer, timed)
            keep(answer.blocks)
            self._replicates_finished += answer.n_replicates
            total = self._replicates_finished + schedule.unfinished
            has_basis = schedule.seconds_timed >= _BASIS_FOR_ESTIMATE
            self._advance(self._replicates_finished, total, schedule.seconds_left() if has_basis else None)

        for chunk in schedule.warm_up(self._ways_warmed_up):
            accept(work(chunk), timed=False)
        with closing(self._answers(schedule)) as answers:
            for answer in answers:
                accept(answer, timed=True)
        self._seconds_in_earlier_rounds += schedule.seconds_timed

    def complete(self, wanted: Sequence[Wanted], stored_spans: Callable[[], StoredSpans], keep: Keep) -> None:
        """Give `keep` what is wanted and not stored. `stored_spans` is asked again after a worker dies."""
        while True:
            try:
                self._attempt(Schedule(wanted, stored_spans()), keep)
                return
            except (BrokenExecutor, CancelledError) as death:
                self._context.__exit__(type(death), death, None)  # so that the survivors are not kept for later
                self._pool = None
                self._n_deaths += 1
                if self._n_deaths == _MOST_DEATHS:
                    raise OSError("workers keep dying, perhaps for lack of memory") from None
                self._observer.say("A worker died; going on from what is finished.")


@contextmanager
def working(name: str, config: Config, observer: Observer, in_rounds: bool) -> Iterator[Workers]:
    """Give the workers of one run, whose progress the observer shows under this name."""
    observer.workers = 1
    with threadpool_limits(1), observer.bar(name, in_rounds) as advance, ExitStack() as context:
        yield Workers(config, observer, advance, context)
