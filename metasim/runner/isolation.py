"""Users' estimators run in a process of their own, so that one which hangs or crashes costs only its own rows."""

import atexit
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from metasim.errors import FitError

_local = threading.local()
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def serve() -> None:
    """Answer calls until the caller goes. Whatever they print goes to standard error."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
        while True:
            function, arguments = pickle.load(requests)
            pickle.dump(function(*arguments), answers)
            answers.flush()


def _end(process: "subprocess.Popen[bytes]") -> None:
    process.kill()
    process.wait()
    for pipe in filter(None, (process.stdin, process.stdout)):
        with suppress(OSError):
            pipe.close()


def _helper() -> "subprocess.Popen[bytes]":
    process = getattr(_local, "process", None)
    if process is not None and (process.poll() is not None or _local.folder != Path.cwd()):
        _end(process)
        process = None
    if process is None:
        code = f"import sys; sys.path[:] = {sys.path!r}; from metasim.runner.isolation import serve; serve()"
        pipe = subprocess.PIPE
        process = subprocess.Popen([sys.executable, "-c", code], stdin=pipe, stdout=pipe, env=os.environ | _ONE_THREAD)
        _local.process, _local.folder = process, Path.cwd()
        atexit.register(_end, process)
    return process


def isolated(function: Callable[..., Any], arguments: tuple[Any, ...], seconds: float) -> Any:
    """What the function returns in this thread's helper process. Raises FitError if that dies or takes too long."""
    process, late = _helper(), threading.Event()
    assert process.stdin and process.stdout

    def give_up() -> None:
        late.set()
        process.kill()

    timer = threading.Timer(seconds, give_up)
    timer.start()
    try:
        process.stdin.write(pickle.dumps((function, arguments)))
        process.stdin.flush()
        return pickle.load(process.stdout)
    except (EOFError, OSError, pickle.UnpicklingError):
        _end(process)
        if late.is_set():
            raise FitError("timeout", f"no answer within {seconds:g} s; the estimator's 'timeout' sets this") from None
        if process.returncode == -signal.SIGTERM:  # a scheduler is ending the job, which is no fault of the estimator
            raise KeyboardInterrupt from None
        raise FitError("crashed", f"the estimator's process ended with code {process.returncode}") from None
    except BaseException:
        _end(process)
        raise
    finally:
        timer.cancel()
