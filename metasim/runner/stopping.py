"""Stopping on Ctrl-C, SIGTERM, a closed terminal or a time limit, but never in the middle of storing results."""

import re
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from metasim.errors import InputError
from metasim.systems import OUR_THREADS

_SECONDS_IN = {"s": 1.0, "m": 60.0, "h": 3600.0, "d": 86400.0}
_AMOUNT_AND_UNIT = re.compile(r"(?P<amount>\d{1,9}(?:\.\d+)?) ?(?P<unit>[smhd]?)")
_CLOCK = re.compile(r"(?P<h>\d{1,5}):(?P<m>\d\d):(?P<s>\d\d)")
_LONGEST_TIMER = min(1e9, threading.TIMEOUT_MAX)  # seconds; a much longer wait overflows the system's clock
_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]


def seconds_of(text: str | float) -> float:
    """Return the seconds in a time such as 90, 90s, 30m, 2h, 1d or 01:30:00."""
    if match := _AMOUNT_AND_UNIT.fullmatch(str(text)):
        return float(match["amount"]) * _SECONDS_IN[match["unit"] or "s"]
    if match := _CLOCK.fullmatch(str(text)):
        return sum(int(amount) * _SECONDS_IN[unit] for unit, amount in match.groupdict().items())
    raise InputError(f"'{text}' is not a time such as 90s, 30m, 2h or 01:30:00")


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextmanager
def keeping_signal_handlers() -> Iterator[None]:
    """Undo what a library does to the handlers of the signals that stop a run, as dask-jobqueue does when imported."""
    handlers = {number: signal.getsignal(number) for number in _SIGNALS} if _is_main_thread() else {}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            if handler is not None:  # which is one that was not set from Python
                signal.signal(number, handler)


def leave_stopping_to_parent() -> None:
    """For a worker: ignore Ctrl-C, which its parent gets too, and drop the handlers that a fork has inherited."""
    for number in _SIGNALS:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, signal.SIG_IGN if number == signal.SIGINT else signal.SIG_DFL)


class Stopper:
    """Turns them all into KeyboardInterrupt. Outside the main thread, which alone gets signals, it does nothing."""

    def __init__(self, time_limit: float | None = None) -> None:
        self._time_limit = time_limit
        self._is_asked_to_stop = False
        self._is_stopping = False
        self._is_shielded = False

    def _handle(self, number: int, _frame: object) -> None:
        is_echo = self._is_stopping and number != signal.SIGINT  # a closing terminal signals twice
        self._is_asked_to_stop = True
        if not self._is_shielded and not is_echo:
            self.check()

    def check(self) -> None:
        """Raise KeyboardInterrupt if a stop was asked for. The first one is lost if it lands in code that drops it."""
        if self._is_asked_to_stop:
            self._is_stopping = True
            raise KeyboardInterrupt

    def _interrupt(self, thread: int) -> None:
        """Signal the thread itself, since only that ends a wait that it is in."""
        self._is_asked_to_stop = True
        if sys.platform == "win32":
            signal.raise_signal(signal.SIGINT)
        else:
            signal.pthread_kill(thread, signal.SIGINT)

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Handle the signals, and count the time limit, within this context."""
        if not _is_main_thread():
            yield
            return
        with keeping_signal_handlers():
            for number in _SIGNALS:
                is_under_nohup = number.name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN
                if not is_under_nohup:
                    signal.signal(number, self._handle)
            timer = None
            if self._time_limit is not None:
                timer = threading.Timer(min(self._time_limit, _LONGEST_TIMER), self._interrupt, [threading.get_ident()])
                timer.name = OUR_THREADS
                timer.start()
            try:
                yield
            except OSError:  # what was finished may not be stored, and the user must hear of that
                raise
            except (Exception, SystemExit):
                self.check()  # numba, for one, turns an interruption into an error of its own
                raise
            finally:
                if timer is not None:
                    timer.cancel()

    @contextmanager
    def shield(self) -> Iterator[None]:
        """Put off any stop until the end of this context."""
        self._is_shielded = True
        try:
            yield
        finally:
            self._is_shielded = False
        self.check()
