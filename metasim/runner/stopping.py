"""Stopping on Ctrl-C, SIGTERM or a time limit, but never in the middle of storing results."""

import re
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from metasim.errors import InputError


def seconds_of(text: str | float) -> float:
    """90, 90s, 30m, 2h, 1d or HH:MM:SS."""
    if found := re.fullmatch(r"(\d{1,9}(?:\.\d+)?) ?([smhd]?)", str(text)):
        return float(found[1]) * {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}[found[2]]
    if found := re.fullmatch(r"(\d{1,5}):(\d\d):(\d\d)", str(text)):
        return 3600.0 * int(found[1]) + 60 * int(found[2]) + int(found[3])
    raise InputError(f"'{text}' is not a time such as 90s, 30m, 2h or 01:30:00")


class Stopper:
    """Turns all three into KeyboardInterrupt. Outside the main thread it does nothing."""

    def __init__(self, time_limit: float | None = None) -> None:
        self._limit, self._asked, self._shielded = time_limit, False, False

    def _handle(self, *_: Any) -> None:
        self._asked = True
        if not self._shielded:
            raise KeyboardInterrupt

    @contextmanager
    def watching(self) -> Iterator[None]:
        signals = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
        previous = {number: signal.signal(number, self._handle) for number in signals}
        timer = threading.Timer(min(self._limit or 0, 1e9), signal.raise_signal, [signal.SIGINT])
        if signals and self._limit is not None:
            timer.start()
        try:
            yield
        finally:
            timer.cancel()
            for number, handler in previous.items():
                signal.signal(number, handler)

    @contextmanager
    def shield(self) -> Iterator[None]:
        self._shielded = True
        try:
            yield
        finally:
            self._shielded = False
        if self._asked:
            raise KeyboardInterrupt
