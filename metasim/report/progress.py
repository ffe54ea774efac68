"""Messages and the progress bar, on standard error. A log file gets plain lines."""

import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

from rich import progress as bars
from rich.console import Console

from metasim.runner.observer import Advance

_LOG_INTERVAL, _LOG_INTERVAL_IN_COMPILING = 30.0, 5.0  # seconds between the lines of a log
_SECONDS_BETWEEN_FRAMES = 0.1
_MINUTE, _HOUR = 60, 3600


def duration(seconds: float) -> str:
    """Return a length of time in the unit that suits it."""
    if seconds < 10:
        return f"{seconds:.1f} s"
    if seconds < 1.5 * _MINUTE:
        return f"{seconds:.0f} s"
    if seconds < 1.5 * _HOUR:
        return f"{seconds / _MINUTE:.0f} min"
    return f"{seconds / _HOUR:.1f} h"


class _Meter:
    """One piece of work, as a bar in a terminal, or else as a line from time to time."""

    def __init__(self, display: bars.Progress, name: str, unit: str, seconds_between_lines: float) -> None:
        self._display, self._name, self._unit = display, name, unit
        self._task: bars.TaskID | None = None
        self._interval = seconds_between_lines if display.disable else _SECONDS_BETWEEN_FRAMES
        self._due = time.monotonic() + (seconds_between_lines if display.disable else 0.0)

    def show(self, n_done: int, total: int, remark: str = "") -> None:
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + self._interval
        if self._display.disable:
            counts = f"{self._name}: {n_done:,} of {total:,} {self._unit}"
            print(f"{counts}, {remark}" if remark else counts, file=sys.stderr, flush=True)
            return
        if self._task is None:
            self._display.start()
            self._task = self._display.add_task(self._name, total=total, unit=self._unit, remark="")
        self._display.update(self._task, completed=n_done, total=total, remark=remark, refresh=True)

    def hide(self) -> None:
        if self._task is not None:
            self._display.remove_task(self._task)
            self._task = None
            if not self._display.tasks:
                self._display.stop()


def _bar_display() -> bars.Progress:
    return bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TextColumn("{task.fields[unit]}  {task.fields[remark]}"),
        console=Console(stderr=True),
        auto_refresh=False,  # which takes a thread, beside which workers could not be forked
        transient=True,
        disable=not sys.stderr.isatty(),
    )


class Progress:
    """A run's `Observer`. Unless it is `shown` it prints nothing, and its warnings and notes are Python's warnings.

    `sums_up` is whether a line follows each run.
    """

    def __init__(self, shown: bool, sums_up: bool = True) -> None:
        self.shown = shown
        self.workers = 1
        self._sums_up = sums_up
        self._of_compiling: _Meter | None = None

    def say(self, text: str) -> None:
        if self.shown:
            print(text, file=sys.stderr, flush=True)

    def warn(self, text: str) -> None:
        if self.shown:
            self.say(f"Warning: {text}")
        else:
            warnings.warn(text, stacklevel=2)

    def note(self, text: str) -> None:
        """Tell of a choice that was made for the user."""
        if self.shown:
            self.say(f"Note: {text}")
        else:
            warnings.warn(text, stacklevel=2)

    @cached_property
    def _display(self) -> bars.Progress:
        return _bar_display()

    def compiling(self, n_ready: int, n_needed: int) -> None:
        if not self.shown:
            return
        if self._of_compiling is None:
            self.say("Compiling the estimators for this machine. This happens once.")
            self._of_compiling = _Meter(self._display, "compiling", "functions", _LOG_INTERVAL_IN_COMPILING)
        if n_ready < n_needed:
            self._of_compiling.show(n_ready, n_needed)
        else:
            self._of_compiling.hide()

    @contextmanager
    def bar(self, name: str, in_rounds: bool) -> Iterator[Advance]:
        """Give the function that advances a bar, which appears with the first results.

        Work `in_rounds` has a total that grows.
        """
        began = time.monotonic()
        meter = _Meter(self._display, name, "replicates", _LOG_INTERVAL) if self.shown else None
        n_run = 0

        def advance(n_finished: int, total: int, seconds_left: float | None) -> None:
            nonlocal n_run
            n_run, left = n_finished, ""
            if seconds_left is not None:
                left = f"about {duration(seconds_left / self.workers)} left" + (" in this round" if in_rounds else "")
            if meter:
                meter.show(n_finished, total, left)

        try:
            yield advance
        finally:
            if meter:
                meter.hide()
        if self._sums_up:
            self.say(f"{name}: {self._what_was_run(n_run, time.monotonic() - began)}.")

    def _what_was_run(self, n_replicates: int, seconds: float) -> str:
        if not n_replicates:
            return "everything is already computed"
        workers = "workers" if self.workers > 1 else "worker"
        return f"ran {n_replicates:,} replicates in {duration(seconds)} on {self.workers} {workers}"
