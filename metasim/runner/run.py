"""`metasim.run`: do the part of a scenario that its folder lacks."""

import os
import platform
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing
from importlib.metadata import version
from pathlib import Path

from joblib import Parallel, cpu_count, delayed, parallel_config
from threadpoolctl import threadpool_limits

import metasim
from metasim import limits
from metasim.errors import InputError
from metasim.numerics.jit import announcing
from metasim.report.progress import Progress
from metasim.results.block import Block
from metasim.results.folder import Results, write_summary
from metasim.results.store import MANIFEST, Manifest, Store, claimed
from metasim.runner.config import Config, read_config
from metasim.runner.planning import Plan, plan
from metasim.runner.schedule import Answer, CellError, Schedule, work
from metasim.runner.simulation import Simulation
from metasim.scenario.yaml_files import yaml_text

_WORTH_WORKERS = 4.0  # seconds of work; starting them takes about one
_ROWS_IN_A_PART = 500_000
_LONGEST_WAIT = 60.0


def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("numpy", "scipy", "numba")}
    return {"metasim": metasim.__version__, "python": platform.python_version(), **libraries}


class _Buffer:
    """Stores the first results at once, and later ones at growing intervals."""

    def __init__(self, store: Store) -> None:
        self.store, self.blocks, self.rows = store, list[Block](), 0
        self.due, self.wait = 0.0, 1.0

    def add(self, blocks: Sequence[Block]) -> None:
        self.blocks += blocks
        self.rows += sum(map(len, blocks))
        if time.monotonic() >= self.due or self.rows >= _ROWS_IN_A_PART:
            self.close()
            self.due, self.wait = time.monotonic() + self.wait, min(2 * self.wait, _LONGEST_WAIT)

    def close(self) -> None:
        blocks, self.blocks, self.rows = self.blocks, [], 0
        self.store.add(blocks)


def _answers(schedule: Schedule, config: Config, progress: Progress) -> Iterator[Answer]:
    """Without a stated number of jobs the work starts here, and moves to workers once it proves long enough."""
    workers = config.jobs or cpu_count()
    chunks = schedule.chunks(workers)
    if config.jobs is None or workers == 1:
        for number, chunk in enumerate(chunks):
            yield work(chunk)
            if workers > 1 and number and schedule.seconds_left() > _WORTH_WORKERS:
                break
    if schedule.unfinished:
        progress.workers = workers
        with parallel_config("loky", inner_max_num_threads=1), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*tasks.*", UserWarning, "joblib")  # about those dropped on an interrupt
            pool = Parallel(workers, return_as="generator_unordered", batch_size=1, max_nbytes=None)
            yield from pool(delayed(work)(chunk) for chunk in chunks)


def _open_store(planned: Plan, folder: Path, progress: Progress) -> Store:
    scenario, here = planned.scenario, _versions()
    earlier = Manifest.read(folder).versions if (folder / MANIFEST).exists() else []
    reference = scenario.reference if any(series.estimator == scenario.reference for series in planned.series) else None
    store = Store(
        folder,
        Manifest(
            scenario.name,
            scenario.seed,
            scenario.replicates,
            scenario.level,
            reference,
            earlier,
            planned.series,
        ),
    )
    for path in store.set_aside_damaged():
        progress.say(f"{path.name} is damaged; it is now in {path.parent}, and its rows will be computed again.")
    if earlier and here not in earlier:
        changes = ", ".join(
            f"{name} {earlier[-1].get(name)} is now {new}" for name, new in here.items() if earlier[-1].get(name) != new
        )
        progress.warn(
            f"{folder} has rows from other versions ({changes}). For rows from one version only, use a new --out."
        )
    if here not in earlier:
        earlier.append(here)
    (folder / "summary.parquet").unlink(missing_ok=True)
    if outdated := store.reconcile():
        progress.say(
            f"The scenario has changed: {outdated:,} rows that no longer belong "
            f"to it are now in {folder / 'superseded'}."
        )
    store.write_text(MANIFEST, store.manifest.text())
    if scenario.document.file.resolve() != (folder / "scenario.yaml").resolve():
        settled = {
            "name": scenario.name,
            "seed": scenario.seed,
            "replicates": scenario.replicates,
            "level": scenario.level,
        }
        store.write_text("scenario.yaml", yaml_text(settled | scenario.document.content | settled))
    return store


def execute(
    planned: Plan, folder: Path, config: Config, progress: Progress, only: Sequence[Simulation] | None = None
) -> Results:
    """`only` narrows the work to some of the plan's simulations."""
    with claimed(folder):
        store = _open_store(planned, folder, progress)
        schedule = Schedule(
            planned.simulations if only is None else only, (1, planned.scenario.replicates + 1), store.done()
        )
        try:
            with closing(_Buffer(store)) as buffer, threadpool_limits(1), announcing(progress.compiling):
                for answer in map(work, schedule.warm_up()):
                    schedule.record(answer, timed=False)
                    buffer.add(answer.blocks)
                with progress.bar(planned.scenario.name, schedule.total) as advance:
                    for answer in _answers(schedule, config, progress):
                        schedule.record(answer)
                        buffer.add(answer.blocks)
                        advance(schedule.total - schedule.unfinished, schedule.seconds_left())
        except CellError as error:
            planned.mistakes.add(*error.args)
            planned.mistakes.check()
        return write_summary(store)


def settings(config: str | os.PathLike[str] | None, jobs: int | None, replicates: int | None) -> Config:
    for name, value, most in (("jobs", jobs, 10_000), ("replicates", replicates, limits.REPLICATES)):
        if value is not None and not (value == int(value) and 1 <= value <= most):
            raise InputError(f"{name}: this must be a whole number from 1 to {most:,}, not {value}")
    chosen = Config() if config is None else read_config(Path(config))
    return chosen if jobs is None else Config(chosen.backend, int(jobs))


def run(
    scenario: str | os.PathLike[str],
    *,
    out: str | os.PathLike[str] | None = None,
    replicates: int | None = None,
    jobs: int | None = None,
    config: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Results:
    """Run a scenario file, or a bundled scenario by name, into `out` (default `results/<name>`).

    Only what that folder lacks is computed. Raises InputError, with every mistake, before any work.
    """
    chosen = settings(config, jobs, replicates)
    planned = plan(Path(scenario), replicates and int(replicates))
    return execute(
        planned, Path("results", planned.scenario.name) if out is None else Path(out), chosen, Progress(progress)
    )
