"""Where the workers run: in local processes, or on a Dask cluster."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, NamedTuple, Protocol

from joblib import Parallel, delayed, parallel_config

from metasim.errors import InputError, unknown
from metasim.runner.config import Config
from metasim.runner.processes import JOBS_AHEAD, Job, Processes, Result
from metasim.runner.schedule import prepare_worker
from metasim.runner.stopping import keeping_signal_handlers

if TYPE_CHECKING:
    from dask_jobqueue import JobQueueCluster
    from distributed import Client


class Pool(Protocol):
    @property
    def n_workers(self) -> int:
        """How many to keep busy."""

    def is_ready(self, seconds: float) -> bool:
        """Return whether some worker can begin within that time."""

    def results(self, function: Callable[[Job], Result], jobs: Iterator[Job]) -> Iterator[Result]:
        """Yield the function's results as they come."""


class _DaskPool(NamedTuple):
    n_workers: int

    def is_ready(self, seconds: float) -> bool:
        return True

    def results(self, function: Callable[[Job], Result], jobs: Iterator[Job]) -> Iterator[Result]:
        with parallel_config("dask"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*tasks.*", UserWarning, "joblib")  # about those dropped on an interrupt
            parallel = Parallel(
                n_jobs=max(self.n_workers, 2),  # with 1, joblib would do the work in this process
                return_as="generator_unordered",
                batch_size=1,
                max_nbytes=None,
                pre_dispatch=JOBS_AHEAD * self.n_workers,
            )
            yield from parallel(map(delayed(function), jobs))


def _job_queue(options: Mapping[str, object], n_workers: int) -> "JobQueueCluster":
    """Return a cluster whose workers are a scheduler's jobs. `kind` names the scheduler; Dask gets the rest."""
    with keeping_signal_handlers():
        import dask_jobqueue

    class_names = [name for name in dir(dask_jobqueue) if name.endswith("Cluster")]
    by_kind = {name.removesuffix("Cluster").lower(): name for name in class_names}
    for_dask = dict(options)
    kind = str(for_dask.pop("kind", "slurm")).lower()
    if kind not in by_kind:
        raise InputError(f"jobqueue.kind: {unknown('scheduler', kind, by_kind)}")
    try:
        cluster = getattr(dask_jobqueue, by_kind[kind])(**for_dask)
    except (TypeError, ValueError) as error:
        raise InputError(f"jobqueue: {error}") from None
    cluster.scale(n_workers)
    return cluster


class _Kept(ExitStack):
    """Workers that are slow to start. They start when they are first needed, and end with this context."""

    _client: "Client | None" = None
    processes: Processes | None = None

    def client(self, config: Config, n_workers: int) -> "Client":
        if self._client is not None:
            return self._client
        try:
            from distributed import Client, LocalCluster

            if config.address:
                cluster = config.address
            elif config.jobqueue is not None:
                cluster = self.enter_context(_job_queue(config.jobqueue, n_workers))
            else:
                on_this_machine = LocalCluster(n_workers=n_workers, threads_per_worker=1, dashboard_address=None)
                cluster = self.enter_context(on_this_machine)
        except ImportError as error:
            raise InputError(
                f"backend: dask needs the package {error.name}; install metasim with its extra [dask]"
            ) from None
        client: Client = self.enter_context(Client(cluster))
        self._client = client
        return client


_SHARED: ContextVar[_Kept | None] = ContextVar("shared_workers", default=None)


@contextmanager
def shared_workers() -> Iterator[_Kept]:
    """Let the runs within this context, which have one config, share their workers. A cluster's jobs then queue only
    once."""
    if outer := _SHARED.get():
        yield outer
        return
    with _Kept() as kept:
        token = _SHARED.set(kept)
        try:
            yield kept
        finally:
            _SHARED.reset(token)


@contextmanager
def on_dask(config: Config) -> Iterator[Pool]:
    with shared_workers() as kept:
        client = kept.client(config, config.n_workers)
        client.wait_for_workers(1)
        n_present = sum(client.nthreads().values())
        n_expected = 1 if config.jobs == "auto" else config.n_workers  # some may still wait in a queue
        yield _DaskPool(max(n_present, n_expected))


def has_processes() -> bool:
    """Return whether an earlier run has left its workers for this one."""
    kept = _SHARED.get()
    return bool(kept and kept.processes)


@contextmanager
def in_processes(n_workers: int, forked: bool, for_plugins: bool) -> Iterator[Pool]:
    """Give local workers. Those that are forked for built-in methods are not kept, as new ones have newer kernels."""
    with shared_workers() as kept:
        processes, kept.processes = kept.processes, None
        if processes and processes.is_forked and not forked:
            processes.close()
            processes = None
        if processes is None:
            processes = Processes(n_workers, forked)
            kept.callback(processes.close)
        try:
            processes.prepare(prepare_worker, for_plugins)
            yield processes
            if for_plugins or not processes.is_forked:
                kept.processes = processes
        finally:
            if kept.processes is None:
                processes.close()
