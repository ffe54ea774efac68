"""What every user's function offers, whatever its language."""

import hashlib
import inspect
import traceback
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

from metasim.errors import FitError, InputError, MachineFault, raise_unless_result, unknown

LONGEST_MESSAGE = 300  # characters of an exception's text
NOT_RETURNED = "the function did not return"  # how the message starts where a plug-in's fit lacks a term

Caller = Callable[[Callable[..., Any], tuple[object, ...]], Any]  # takes a function and its arguments
_CALLER: ContextVar[Caller | None] = ContextVar("caller", default=None)


class Keywords(NamedTuple):
    """The arguments of a function that can be given by name."""

    is_required: dict[str, bool]
    takes_others: bool

    def conflicts(self, options: Collection[str]) -> list[tuple[str, str]]:
        """Return (option, cause) for each that the function does not take, and each that it needs and lacks."""
        named = self.is_required
        extra = [] if self.takes_others else [key for key in options if key not in named]
        absent = [key for key, required in named.items() if required and key not in options]
        return [
            *((key, unknown("option", key, named)) for key in extra),
            *((key, f"the function needs the option '{key}'") for key in absent),
        ]


class PluginFunction:
    """A function as it was when the run began, which is what every worker runs. It can be pickled, and its `repr`
    tells it from any other function and from an edited self, wherever its file is."""

    path: str  # of its file, to find its lines in a traceback

    def load(self) -> Callable[..., Any]:
        """Return the function itself, in this process."""
        raise NotImplementedError

    def __call__(self, *arguments: object, **options: object) -> Any:
        return self.load()(*arguments, **options)

    def estimator_keywords(self) -> Keywords:
        """Return its arguments after the data."""
        return keywords_of(self.load())

    def generator_keywords(self) -> Keywords:
        """Return its arguments after the random generator."""
        return keywords_of(self.load())


@contextmanager
def calling_through(caller: Caller) -> Iterator[None]:
    """Within this, `guarded` leaves its calls to the caller. That is how a run keeps a user's pooling at a distance."""
    token = _CALLER.set(caller)
    try:
        yield
    finally:
        _CALLER.reset(token)


def guarded(function: Callable[..., Any], *arguments: object) -> Any:
    """Return the result of a function that runs a user's code."""
    caller = _CALLER.get()
    return caller(function, arguments) if caller else function(*arguments)


def keywords_of(function: Callable[..., object], skipped: int = 1) -> Keywords:
    """Return the parameters of a Python function after the first few."""
    try:
        parameters = list(inspect.signature(inspect.unwrap(function)).parameters.values())
    except ValueError:  # a compiled function that does not say
        return Keywords({}, takes_others=True)
    if len(parameters) < skipped:
        raise InputError(
            f"the function must take at least {'one argument' if skipped == 1 else f'{skipped} arguments'}"
        )
    is_required = {
        parameter.name: parameter.default is parameter.empty
        for parameter in parameters[skipped:]
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    }
    return Keywords(is_required, any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters))


def stamp_of(*texts: bytes) -> str:
    """Return a short hash of the texts of some files, whatever their line ends."""
    return hashlib.sha256(b"\0".join(texts).replace(b"\r\n", b"\n")).hexdigest()[:16]


def read_file(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


class RError(Exception):
    """An error in a user's R code. Its text is the whole message."""


def describe(error: BaseException, file: str | None = None) -> str:
    """Return an exception in one line, with the last place in `file` that it passed."""
    if isinstance(error, RError):
        return str(error)
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
    place = f" ({Path(file).name}, line {lines[-1]})" if file and lines else ""
    message = " ".join(str(error).split())
    return f"{type(error).__name__}: {message[:LONGEST_MESSAGE]}{place}"


@contextmanager
def failing_the_fit(function: Callable[..., object]) -> Iterator[None]:
    """Load a user's function, and turn whatever it raises within this into a FitError, but for the machine's faults."""
    try:
        if isinstance(function, PluginFunction):
            try:
                function.load()
            except InputError as error:  # it was loaded when its options were checked, so this machine lacks something
                raise MachineFault(f"in a worker, {error}") from None
        yield
    except (Exception, SystemExit) as error:
        raise_unless_result(error)
        if isinstance(error, FitError):
            raise
        raise FitError("error", describe(error, getattr(function, "path", None))) from error
