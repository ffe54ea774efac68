"""`metasim.run`: do the part of a scenario that its folder lacks."""

import os
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import closing
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from metasim.errors import InputError
from metasim.numerics.jit import announcing
from metasim.report import page
from metasim.report.progress import Progress
from metasim.results.block import Block
from metasim.results.folder import Results, write_summary
from metasim.results.store import Store
from metasim.runner.config import Config, read_config
from metasim.runner.folders import opened
from metasim.runner.planning import Plan, plan
from metasim.runner.schedule import CellError, Schedule, work
from metasim.runner.shards import WHOLE, Shard, unfinished_shards
from metasim.runner.simulation import Simulation
from metasim.runner.stopping import Stopper
from metasim.runner.workers import answers

_ROWS_IN_A_PART = 500_000
_LONGEST_WAIT = 60.0
_ATTEMPTS = 4


class _Buffer:
    """Stores the first results at once, and later ones at growing intervals."""

    def __init__(self, store: Store, stopper: Stopper) -> None:
        self.store, self.stopper, self.blocks, self.rows = store, stopper, list[Block](), 0
        self.due, self.wait = 0.0, 1.0

    def add(self, blocks: Sequence[Block]) -> None:
        self.blocks += blocks
        self.rows += sum(map(len, blocks))
        if time.monotonic() >= self.due or self.rows >= _ROWS_IN_A_PART:
            self.close()
            self.due, self.wait = time.monotonic() + self.wait, min(2 * self.wait, _LONGEST_WAIT)

    def close(self) -> None:
        with self.stopper.shield():
            blocks, self.blocks, self.rows = self.blocks, [], 0
            self.store.add(blocks)


def _fill(
    store: Store, simulations: Sequence[Simulation], shard: Shard, config: Config, progress: Progress, stopper: Stopper
) -> None:
    replicates = store.manifest.replicates
    schedule = Schedule(
        [(simulation, shard.span(simulation.cell, replicates)) for simulation in simulations], store.done()
    )
    with closing(_Buffer(store, stopper)) as buffer, threadpool_limits(1), announcing(progress.compiling):
        for answer in map(work, schedule.warm_up()):
            schedule.record(answer, timed=False)
            buffer.add(answer.blocks)
        with (
            progress.bar(store.manifest.name, schedule.total) as advance,
            closing(answers(schedule, config, progress)) as stream,
        ):
            for answer in stream:
                schedule.record(answer)
                buffer.add(answer.blocks)
                advance(schedule.total - schedule.unfinished, schedule.seconds_left())


def execute(
    planned: Plan,
    folder: Path,
    config: Config,
    progress: Progress,
    only: Sequence[Simulation] | None = None,
    shard: Shard = WHOLE,
    time_limit: float | None = None,
    report: bool = True,
) -> Results | None:
    """`only` narrows the work to some of the plan's simulations. A shard has results only if it is the last to
    finish."""
    if config.backend == "slurm":
        raise InputError("this config is for a batch job: use metasim submit")
    with opened(planned, folder, shard, progress) as store:
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                with (stopper := Stopper(time_limit)).watching():
                    _fill(store, planned.simulations if only is None else only, shard, config, progress, stopper)
                break
            except CellError as error:
                planned.mistakes.add(*error.args)
                planned.mistakes.check()
            except (BrokenExecutor, CancelledError):
                if attempt == _ATTEMPTS:
                    raise OSError(
                        "workers keep dying, perhaps for lack of memory; what they finished is stored"
                    ) from None
                progress.say("A worker died; starting again from what is stored.")
        if shard.total > 1 and unfinished_shards(store.manifest, store.done(), shard.total):
            return None
        results = write_summary(store)
        if report:
            page.write_report(results)
        return results


def folder_of(planned: Plan, out: str | os.PathLike[str] | None) -> Path:
    return Path("results", planned.scenario.name) if out is None else Path(out)


def run(
    scenario: str | os.PathLike[str],
    *,
    out: str | os.PathLike[str] | None = None,
    replicates: int | None = None,
    jobs: int | None = None,
    config: str | os.PathLike[str] | None = None,
    settings: Mapping[str, Any] | None = None,
    report: bool = True,
) -> Results:
    """Run a scenario file, or a bundled scenario by name, into `out` (default `results/<name>`).

    Only what that folder lacks is computed. `settings` replaces the values of knobs, constants and grid factors.
    Raises InputError, with every mistake, before any work.
    """
    chosen, planned = read_config(config, jobs), plan(Path(scenario), replicates, settings)
    results = execute(planned, folder_of(planned, out), chosen, Progress(False), report=report)
    assert results is not None
    return results
