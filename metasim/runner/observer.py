"""How a run tells its caller what it is doing. The runner itself prints nothing."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Protocol

Advance = Callable[[int, int, float | None], None]  # the replicates done, their total, and the seconds left if known


class Observer(Protocol):
    workers: int  # the runner sets this once they have started

    def say(self, text: str) -> None:
        """Something happened that needs no action."""

    def warn(self, text: str) -> None:
        """Something happened that the user should weigh."""

    def compiling(self, n_ready: int, n_needed: int) -> None:
        """So many functions are compiled, of those that the run has needed so far."""

    def bar(self, name: str, in_rounds: bool) -> AbstractContextManager[Advance]:
        """Lasts as long as the work, and gives the function to call after each chunk."""
