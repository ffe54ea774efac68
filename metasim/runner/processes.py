"""Workers on this machine, each a process with a pipe of its own.

Where that is safe they are forked, and so have the libraries and the kernels from their first moment. Otherwise they
start afresh, which takes seconds. The pools of the standard library and of joblib share one pipe among their workers,
and can wait for ever if one is killed in the middle of an answer.
"""

import gc
import multiprocessing
import os
import pickle
import queue
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, TypeVar

import cloudpickle
from joblib.externals.loky.backend import get_context

from metasim.file_locks import close_inherited
from metasim.runner.orphans import end_with
from metasim.runner.stopping import leave_stopping_to_parent
from metasim.systems import OUR_THREADS

Job = TypeVar("Job")
Result = TypeVar("Result")

JOBS_AHEAD = 2  # for each worker, so that none waits for its next
_SECONDS_BETWEEN_LOOKS = 0.5  # at whether they all live
_KILL = getattr(signal, "SIGKILL", signal.SIGTERM)  # on Windows, the latter cannot be ignored either


def can_have_children() -> bool:
    """Return False in a worker of a `multiprocessing.Pool`."""
    return not multiprocessing.current_process().daemon


def can_fork() -> bool:
    """Return whether a copy of this process is sound. A lock that another thread holds would stay locked in it, and
    on macOS the system's own libraries have such threads."""
    ours = {thread.ident for thread in threading.enumerate() if thread.name == OUR_THREADS}
    return sys.platform == "linux" and sys._current_frames().keys() - ours == {threading.main_thread().ident}


def _serve(pipe: Connection, parent: int, inherited: Sequence[Connection]) -> None:
    """Answer each call that comes through the pipe with its result or its error, until the parent goes."""
    leave_stopping_to_parent()
    end_with(parent)
    close_inherited()
    for other in inherited:
        other.close()
    gc.freeze()  # the collector would write to every object, and so copy the memory that a fork shares
    calls: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:  # at all times, or a long call and a long answer could block each other
        with suppress(EOFError, OSError):
            while True:
                calls.put(pipe.recv_bytes())
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        call = calls.get()
        try:
            function, argument = pickle.loads(call)
            outcome = function(argument)
        except BaseException as error:
            error.add_note(f"In a worker:\n{traceback.format_exc()}")
            outcome = error
        with suppress(OSError):
            pipe.send(outcome)


class Processes:
    """Raises BrokenExecutor when a worker has died. After any error it must be closed."""

    def __init__(self, n_workers: int, forked: bool) -> None:
        self.n_workers, self.is_forked = n_workers, forked
        self._processes: list[BaseProcess] = []
        self._n_unanswered: dict[Connection, int] = {}
        self._preparing: set[Connection] = set()
        context: Any = multiprocessing.get_context("fork") if forked else get_context("loky")
        try:
            for _ in range(n_workers):
                ours, theirs = multiprocessing.Pipe()
                self._n_unanswered[ours] = 0
                inherited = list(self._n_unanswered) if forked else []
                process = context.Process(target=_serve, args=(theirs, os.getpid(), inherited))
                with theirs, warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of any threads
                    process.start()
                self._processes.append(process)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        for process in self._processes:
            if process.pid is not None and process.is_alive():  # loky's processes have no `kill`
                os.kill(process.pid, _KILL)
        for process in self._processes:
            process.join()
        for pipe in self._n_unanswered:
            pipe.close()

    def _send(self, pipe: Connection, function: Callable[..., object], argument: object) -> None:
        call = cloudpickle.dumps((function, argument))
        try:
            pipe.send_bytes(call)
        except OSError:
            raise BrokenExecutor from None
        self._n_unanswered[pipe] += 1

    def _receive(self, pipe: Connection) -> Any:
        try:
            outcome = pipe.recv()
        except (EOFError, OSError):
            raise BrokenExecutor from None
        self._n_unanswered[pipe] -= 1
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome

    def _answering(self, seconds: float) -> list[Connection]:
        """Return the pipes that answer within that time. A dead worker's own children may keep its pipe open."""
        pipes = [pipe for pipe, count in self._n_unanswered.items() if count]
        answering = wait(pipes, seconds)
        if not answering and not all(process.is_alive() for process in self._processes):
            raise BrokenExecutor
        return [pipe for pipe in pipes if pipe in answering]

    def prepare(self, function: Callable[[bool], None], argument: bool) -> None:
        """Have each worker make a call before any job. It is short, so that sending it waits for none to start."""
        for pipe in self._n_unanswered.keys() - self._preparing:
            self._send(pipe, function, argument)
            self._preparing.add(pipe)

    def is_ready(self, seconds: float) -> bool:
        """Return whether some worker is prepared within that time."""
        return len(self._preparing) < self.n_workers or bool(self._answering(seconds))

    def results(self, function: Callable[[Job], Result], jobs: Iterator[Job]) -> Iterator[Result]:
        """Yield the function's results as they come. A job is asked for only when a prepared worker has room."""
        is_job_left = True
        while True:
            for n_ahead in range(JOBS_AHEAD):
                for pipe, count in self._n_unanswered.items():
                    if is_job_left and count <= n_ahead and pipe not in self._preparing:
                        job = next(jobs, None)
                        is_job_left = job is not None
                        if is_job_left:
                            self._send(pipe, function, job)
            n_busy = sum(count > 0 for count in self._n_unanswered.values()) - len(self._preparing)
            if not (is_job_left or n_busy):
                return
            for pipe in self._answering(_SECONDS_BETWEEN_LOOKS):
                outcome = self._receive(pipe)
                if pipe in self._preparing:
                    self._preparing.remove(pipe)
                else:
                    yield outcome
