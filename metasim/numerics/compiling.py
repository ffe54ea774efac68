"""The first run's compiling: counting it for a display of progress, and sharing it among the processors.

numba compiles one function at a time, as it meets their calls. Meanwhile assistants, each a process of its own, work
through the same functions from the other end, and leave them in the cache. An assistant that fails costs only time.
"""

import importlib
import os
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from metasim.numerics import jit
from metasim.numerics.signatures import Compiled, needed_for, signature_of

ShowProgress = Callable[[int, int], None]  # takes the functions that are ready, and all those known to be needed

_MOST_ASSISTANTS = 3  # more would only wait for each other's callees
# Nearly every scenario pools studies, so an assistant with nothing else to do compiles these.
_USUAL = ("metasim.numerics.pooling._tabulate_all", "metasim.numerics.pooling._weighted_fits")


def _start_assistant() -> "subprocess.Popen[bytes]":
    code = f"import sys; sys.path[:] = {sys.path!r}; from metasim.numerics.compiling import assist; assist()"
    silent = subprocess.DEVNULL
    return subprocess.Popen(
        [sys.executable, "-c", code], bufsize=0, stdin=subprocess.PIPE, stdout=silent, stderr=silent
    )


def _ahead_of(name: str) -> Iterator[Compiled]:
    module, _, function = name.rpartition(".")
    yield from needed_for(getattr(importlib.import_module(module), function), backwards=True)


def assist() -> None:
    """Compile what the kernels that are named on standard input need, the latest first, until that closes."""
    names: queue.SimpleQueue[str] = queue.SimpleQueue()

    def listen() -> None:
        for line in sys.stdin:
            names.put(line.strip())
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    tasks = [_ahead_of(name) for name in reversed(_USUAL)]
    while True:
        while not (tasks and names.empty()):
            tasks.append(_ahead_of(names.get()))
        function = next(tasks[-1], None)
        if function is None:
            tasks.pop()
        elif (signature := signature_of(function)) and not function._cache.is_taken_care_of(signature):
            function.compile(signature)


class _Compilation:
    """A `jit.Watcher`."""

    def __init__(self, show: ShowProgress, n_assistants: int) -> None:
        self._show = show
        self._n_to_start = n_assistants
        self._assistants: list[subprocess.Popen[bytes]] = []
        self._needed: set[Compiled] = set()
        self._waiting: set[Compiled] = set()

    def _tell_assistants(self, function: Compiled) -> None:
        with suppress(OSError):
            while self._n_to_start:
                self._n_to_start -= 1
                self._assistants.append(_start_assistant())
        for assistant in self._assistants:
            assert assistant.stdin
            with suppress(OSError):
                assistant.stdin.write(f"{function.__module__}.{function.__name__}\n".encode())

    def begins(self, function: Compiled, signature: tuple[object, ...]) -> None:
        if function in self._waiting:  # as part of another
            return
        needed = {each for each in needed_for(function) if each is function or not each.overloads}
        self._needed |= needed
        self._waiting |= needed
        self._show(len(self._needed - self._waiting), len(self._needed))
        if not jit.has_absent_argument(signature):  # which would spare it some of its callees
            self._tell_assistants(function)

    def has(self, function: Compiled) -> None:
        if function in self._waiting:
            self._waiting.difference_update(needed_for(function))
            self._show(len(self._needed - self._waiting), len(self._needed))

    def close(self) -> None:
        if self._waiting:  # it was interrupted
            self._show(len(self._needed), len(self._needed))
        for assistant in self._assistants:
            assistant.kill()
            assistant.communicate()


@contextmanager
def compiling(show: ShowProgress, n_processors: int) -> Iterator[None]:
    """Within this, whatever has to be compiled is shown, and may take so many processors."""
    if jit.is_watched():
        yield
        return
    compilation = _Compilation(show, min(n_processors - 1, _MOST_ASSISTANTS))
    try:
        with jit.watched_by(compilation):
            yield
    finally:
        compilation.close()
