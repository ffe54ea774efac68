"""Locks that the operating system holds on a file, and so releases when their process ends, however it ends.

Nothing stands in for them where a file system has none. A marker file would outlive a killed process, and no other
machine could tell that it had.
"""

import errno
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import Enum
from pathlib import Path

_SECONDS_BETWEEN_TRIES = 0.05
_HELD_BY_ANOTHER = (errno.EAGAIN, errno.EWOULDBLOCK, errno.EACCES)
_descriptors: set[int] = set()  # of the files that are open for their locks

if sys.platform == "win32":
    import msvcrt

    def _take(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

    def _release(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_UNLCK, 1)

else:
    import fcntl

    def _take(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _release(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_UN)


class Lock(Enum):
    HELD = "this process has it"
    BUSY = "another still had it when the time was up"
    UNAVAILABLE = "the file system has no locks, or the file cannot be opened"


def _wait_for(descriptor: int, seconds: float) -> Lock:
    deadline = time.monotonic() + seconds
    while True:
        try:
            _take(descriptor)
            return Lock.HELD
        except OSError as error:
            if error.errno not in _HELD_BY_ANOTHER:
                return Lock.UNAVAILABLE
        if time.monotonic() >= deadline:
            return Lock.BUSY
        time.sleep(_SECONDS_BETWEEN_TRIES)


def _opened(path: Path) -> int | None:
    for flags in (os.O_RDWR | os.O_CREAT, os.O_RDONLY):  # the second for a file that a colleague has made
        with suppress(OSError):
            return os.open(path, flags, 0o666)
    return None


@contextmanager
def locked(path: Path, seconds: float) -> Iterator[Lock]:
    """Try for so many seconds to lock the file, which is made if need be. The context is entered whatever came of
    that, and gives the outcome."""
    descriptor, process = _opened(path), os.getpid()
    if descriptor is None:
        yield Lock.UNAVAILABLE
        return
    _descriptors.add(descriptor)
    try:
        yield _wait_for(descriptor, seconds)
    finally:
        _descriptors.discard(descriptor)
        if os.getpid() == process:  # a forked child shares the lock, and would release it for its parent
            with suppress(OSError):
                _release(descriptor)
        os.close(descriptor)


def close_inherited() -> None:
    """For a forked worker: let go of its parent's locks, which would otherwise outlast a parent that is killed."""
    while _descriptors:
        os.close(_descriptors.pop())
