"""Users' estimators run in a process of their own, so that one which hangs or crashes costs only its own rows.

Each thread has one such process. A request is pickled through its standard input, and asks for many calls. Each is
answered on its standard output as soon as it returns, and has its own time limit. Whatever the process
starts, such as R or a pool of its own, ends with it.
"""

import atexit
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from metasim.errors import FitError, MachineFault
from metasim.plugins.endings import crash_of, timed_out
from metasim.runner.orphans import end_with
from metasim.systems import OUR_THREADS, escape_what_cannot_be_printed

T = TypeVar("T")
Arguments = tuple[object, ...]

_STDIN, _STDOUT, _STDERR = 0, 1, 2  # file descriptors
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_LENGTH_BYTES = 8  # that precede each answer
_BYTES_AT_ONCE = 65_536
_READY = b"ready"  # the first answer

_SECONDS_TO_START = 600.0
_SECONDS_TO_GATHER = 0.002  # answers, as waking for each costs more than a small fit
_SECONDS_BETWEEN_LOOKS = 0.1  # at whether the helper lives; on Windows, a signal too is noticed only then
_LONGEST_LOOK = 2.0  # seconds. If one takes longer, the job was suspended, and that time does not count
_SECONDS_TO_END = 1.0  # for a helper that is no longer needed, in which it runs its exit handlers
# It leads the helper's process group, and ends that group when its input closes, even if the caller was killed.
_GUARD = ["/bin/sh", "-c", "read line; sleep 1; kill -s KILL 0"]


def _collect(pipe: int, answers: queue.SimpleQueue[bytes], many_are_due: threading.Event) -> None:
    """Queue each answer that comes through the pipe, and an empty one when it closes."""
    content = bytearray()
    with suppress(OSError):
        while more := os.read(pipe, _BYTES_AT_ONCE):
            content += more
            while len(content) >= (end := _LENGTH_BYTES + int.from_bytes(content[:_LENGTH_BYTES])):
                answers.put(bytes(content[_LENGTH_BYTES:end]))
                del content[:end]
            if many_are_due.is_set():
                time.sleep(_SECONDS_TO_GATHER)
    os.close(pipe)
    answers.put(b"")


class _Helper:
    """The process, in a group of its own that holds its descendants too.

    A thread reads its answers, so that the wait for one never depends on who else holds the pipe open.
    """

    def __init__(self) -> None:
        self.folder = Path.cwd()
        self.parent = os.getpid()
        self._guard, group = None, None
        if sys.platform != "win32":
            silent = subprocess.DEVNULL
            self._guard = subprocess.Popen(_GUARD, stdin=subprocess.PIPE, stdout=silent, stderr=silent, process_group=0)
            group = self._guard.pid
        code = (
            f"import sys; sys.path[:] = {sys.path!r}; from metasim.runner.isolation import serve; serve({self.parent})"
        )
        ours, theirs = os.pipe()
        self._answers: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self.many_are_due = threading.Event()
        arguments = ours, self._answers, self.many_are_due
        threading.Thread(target=_collect, name=OUR_THREADS, args=arguments, daemon=True).start()
        try:
            self.process = subprocess.Popen(
                [sys.executable, "-c", code],
                stdin=subprocess.PIPE,
                stdout=theirs,
                env=os.environ | _ONE_THREAD,
                process_group=group,
            )
        finally:
            os.close(theirs)
        self._is_ready = False
        atexit.register(self.end, _SECONDS_TO_END)

    def next_answer(self, seconds: float) -> bytes:
        """Return it, or an empty one if the process has ended. Raise TimeoutError if it takes longer."""
        if not self._answers.empty():
            return self._answers.get()
        left = seconds
        while left > 0:
            began, has_ended = time.monotonic(), self.process.poll() is not None
            with suppress(queue.Empty):
                return self._answers.get(timeout=min(left, _SECONDS_BETWEEN_LOOKS))
            if has_ended:
                return b""
            left -= min(time.monotonic() - began, _LONGEST_LOOK)
        raise TimeoutError

    def _await_start(self) -> None:
        """Wait until it has imported what it needs. That time is the machine's, and no part of a call's."""
        with suppress(TimeoutError):
            self._is_ready = self.next_answer(_SECONDS_TO_START) == _READY
        if not self._is_ready:
            crash = crash_of("the process for plug-ins", self.end(_SECONDS_TO_END))
            raise MachineFault(f"{crash.message} before it had started")

    def ask(self, request: bytes) -> None:
        assert self.process.stdin
        with suppress(OSError, ValueError):  # it has ended
            self.process.stdin.write(request)
            self.process.stdin.flush()
        if not self._is_ready:
            self._await_start()

    def _kill(self) -> None:
        if self._guard is None:
            if self.process.poll() is None:
                with suppress(OSError):
                    subprocess.run(["taskkill", "/F", "/T", "/PID", str(self.process.pid)], capture_output=True)
        elif sys.platform != "win32" and self._guard.returncode is None:  # so no other group can have its number
            with suppress(ProcessLookupError, PermissionError):  # macOS raises the second if all have ended
                os.killpg(self._guard.pid, signal.SIGKILL)
        self.process.kill()

    def end(self, patience: float = 0.0) -> int | None:
        """Close its input, give it so many seconds to end by itself, and kill what is left. Return its exit code, or
        None if it had to be killed."""
        if self.parent != os.getpid():  # this is a forked copy
            return None
        atexit.unregister(self.end)
        if patience and self.process.stdin:
            with suppress(OSError, subprocess.TimeoutExpired):
                self.process.stdin.close()
                self.process.wait(patience)
        code = self.process.poll()
        self._kill()
        for process in filter(None, (self.process, self._guard)):
            process.wait()
            if process.stdin:
                with suppress(OSError):
                    process.stdin.close()
        return code


class _ThreadState(threading.local):
    helper: _Helper | None = None


_this_thread = _ThreadState()


def _outcome(function: Callable[..., object], arguments: Arguments) -> bytes:
    """Return the pickle of what the call returns, or of the failure, interruption or fault that ends it."""
    try:
        return pickle.dumps(function(*arguments))
    except FitError as error:
        return pickle.dumps(error)
    except KeyboardInterrupt:  # a scheduler has ended its R process
        return pickle.dumps(KeyboardInterrupt())
    except MemoryError:
        return pickle.dumps(MemoryError())
    except OSError as error:  # made anew, since a library's own class may not survive the journey
        return pickle.dumps(OSError(error.errno, error.strerror or str(error), error.filename))


def serve(parent: int) -> None:
    """Answer calls until the caller goes. What the functions print goes to standard error, and they read nothing."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the caller ends this process
    requests = os.fdopen(os.dup(_STDIN), "rb")
    answers = os.fdopen(os.dup(_STDOUT), "wb")
    os.dup2(_STDERR, _STDOUT)
    escape_what_cannot_be_printed()
    os.dup2(os.open(os.devnull, os.O_RDONLY), _STDIN)
    if sys.platform == "win32":
        signal.signal(signal.SIGBREAK, signal.SIG_IGN)
        end_with(parent)  # as it has no guard
    else:
        signal.signal(signal.SIGTTOU, signal.SIG_IGN)  # so that it may print, though its group is in the background
        # A forked child that returned from the function would otherwise answer too.
        os.register_at_fork(after_in_child=lambda: os.dup2(_STDIN, answers.fileno(), inheritable=False))

    def send(answer: bytes) -> None:
        answers.write(len(answer).to_bytes(_LENGTH_BYTES) + answer)
        answers.flush()

    with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
        function, calls = pickle.load(requests)
        send(_READY)
        while True:
            for arguments in calls:
                send(_outcome(function, arguments))
            function, calls = pickle.load(requests)


def _helper() -> _Helper:
    """Return this thread's helper. It is replaced if it has died, is another process's, or is in another folder."""
    helper = _this_thread.helper
    if helper is not None:
        if helper.parent == os.getpid() and helper.process.poll() is None and helper.folder == Path.cwd():
            return helper
        helper.end(_SECONDS_TO_END)
    helper = _this_thread.helper = _Helper()
    return helper


def start_helper(needed: Callable[..., object]) -> None:
    """Return once this thread's process has started, and has imported the module of that class or function."""
    _helper().ask(pickle.dumps((needed, [])))


def _until_failure(function: Callable[..., T], calls: Sequence[Arguments], seconds: float) -> Iterator[T | FitError]:
    """Yield what each call returns, up to the first that crashes or takes too long, and then that one's failure."""
    request, helper = pickle.dumps((function, calls)), _helper()
    try:
        helper.ask(request)
        helper.many_are_due.set()
        for n_due in range(len(calls), 0, -1):
            if n_due == 1:
                helper.many_are_due.clear()
            if not (answer := helper.next_answer(seconds)):
                yield crash_of("the estimator's process", helper.end(_SECONDS_TO_END))
                return
            outcome = pickle.loads(answer)
            if isinstance(outcome, BaseException) and not isinstance(outcome, FitError):
                raise outcome
            yield outcome
    except TimeoutError:
        helper.end()
        yield timed_out(seconds)
    except BaseException:  # its answers would otherwise be taken for those of the next request
        helper.end()
        raise


def each_isolated(function: Callable[..., T], calls: Sequence[Arguments], seconds: float) -> list[T | FitError]:
    """Return what the function does with each set of arguments in this thread's process. A call that crashes it, or
    takes longer than `seconds`, gives a FitError, and a new process does the rest.

    An interruption there, or a fault of the machine, is raised here.
    """
    outcomes: list[T | FitError] = []
    while len(outcomes) < len(calls):
        outcomes += _until_failure(function, calls[len(outcomes) :], seconds)
    return outcomes


def isolated(function: Callable[..., T], arguments: Arguments, seconds: float) -> T:
    """The same for one call, whose FitError is raised."""
    (outcome,) = each_isolated(function, [arguments], seconds)
    if isinstance(outcome, FitError):
        raise outcome
    return outcome
