"""The two kinds of trouble: a user's mistake, which stops the work, and a failed fit, which is a result."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A mistake in a scenario, a data file or an option. Its text is the whole message for the user."""


class FitError(Exception):
    """A fit that gave no answer. In a simulation it becomes a row with this status."""

    def __init__(self, status: str, message: str) -> None:
        super().__init__(status, message)
        self.status = status
        self.message = message

    def __str__(self) -> str:
        return f"{self.message} ({self.status})"


def nearest(name: object, valid: Iterable[object]) -> str | None:
    """The valid name that `name` most likely misspells."""
    by_lower = {str(candidate).lower(): str(candidate) for candidate in valid}
    close = get_close_matches(str(name).lower(), sorted(by_lower), n=1, cutoff=0.6)
    return by_lower[close[0]] if close else None


def unknown(kind: str, name: object, valid: Iterable[object]) -> str:
    """A message for a name that is not among the valid ones."""
    choices = list(dict.fromkeys(map(str, valid)))
    if close := nearest(name, choices):
        return f"unknown {kind} '{name}'; did you mean '{close}'?"
    if not choices:
        return f"unknown {kind} '{name}'"
    return f"unknown {kind} '{name}'; choose from {', '.join(choices[:20])}{', ...' if len(choices) > 20 else ''}"
