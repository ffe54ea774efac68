"""Handing chunks to joblib's workers: local processes, or a Dask cluster."""

import os
import warnings
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from joblib import Parallel, cpu_count, delayed, parallel_config

from metasim.errors import InputError, unknown
from metasim.report.progress import Progress
from metasim.runner.config import Config
from metasim.runner.schedule import Answer, Schedule, work

_WORTH_WORKERS = 4.0  # seconds of work; starting them takes about one
_GRANTS = ("SLURM_CPUS_PER_TASK", "NSLOTS", "PBS_NUM_PPN", "NCPUS")


def granted_processors() -> int:
    """Those that this process may use, and no more than a scheduler has granted."""
    grants = [int(os.environ[name]) for name in _GRANTS if os.environ.get(name, "").isdigit()]
    return max(min([cpu_count(), *grants]), 1)


def _job_queue(options: dict[str, Any], workers: int) -> Any:
    import dask_jobqueue

    kinds = {name.removesuffix("Cluster").lower(): name for name in dir(dask_jobqueue) if name.endswith("Cluster")}
    if (kind := str(options.get("kind", "slurm")).lower()) not in kinds:
        raise InputError(f"jobqueue.kind: {unknown('scheduler', kind, kinds)}")
    try:
        cluster = getattr(dask_jobqueue, kinds[kind])(**{key: value for key, value in options.items() if key != "kind"})
    except (TypeError, ValueError) as error:
        raise InputError(f"jobqueue: {error}") from None
    cluster.scale(workers)
    return cluster


@contextmanager
def _dask(config: Config, workers: int) -> Iterator[int]:
    with ExitStack() as stack:
        try:
            from distributed import Client, LocalCluster

            if config.address:
                cluster = config.address
            elif config.jobqueue is not None:
                cluster = stack.enter_context(_job_queue(config.jobqueue, workers))
            else:
                cluster = stack.enter_context(
                    LocalCluster(n_workers=workers, threads_per_worker=1, dashboard_address=None)
                )
        except ImportError as error:
            raise InputError(
                f"backend: dask needs the package {error.name}; install metasim with its extra [dask]"
            ) from None
        client = stack.enter_context(Client(cluster))
        client.wait_for_workers(1)
        stack.enter_context(parallel_config("dask"))
        yield max(sum(client.nthreads().values()), workers if config.jobs != "auto" else 1)


@contextmanager
def _local(workers: int) -> Iterator[int]:
    with parallel_config("loky", inner_max_num_threads=1):
        yield workers


def answers(schedule: Schedule, config: Config, progress: Progress) -> Generator[Answer, None, None]:
    """With jobs: auto the work starts in this process, and moves to workers once it proves long enough."""
    workers = granted_processors() if config.jobs == "auto" else config.jobs
    if config.backend != "dask" and (config.jobs == "auto" or workers == 1):
        for number, chunk in enumerate(schedule.chunks(workers)):
            yield work(chunk)
            if workers > 1 and number and schedule.seconds_left() > _WORTH_WORKERS:
                break
    if schedule.unfinished:
        with (
            _dask(config, workers) if config.backend == "dask" else _local(workers) as workers,
            warnings.catch_warnings(),
        ):
            warnings.filterwarnings("ignore", ".*tasks.*", UserWarning, "joblib")  # about those dropped on an interrupt
            progress.workers = workers
            pool = Parallel(
                max(workers, 2),
                return_as="generator_unordered",
                batch_size=1,
                max_nbytes=None,
                pre_dispatch=2 * workers,
            )
            yield from pool(delayed(work)(chunk) for chunk in schedule.chunks(workers))
