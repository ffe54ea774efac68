"""Users' own functions, named as `file.py:function`."""

import hashlib
import inspect
import linecache
import sys
import traceback
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from importlib.metadata import EntryPoint, entry_points
from importlib.util import decode_source
from pathlib import Path
from types import ModuleType
from typing import Any

from metasim.errors import InputError, unknown


def is_reference(text: object) -> bool:
    return isinstance(text, str) and (".py:" in text or text.endswith(".py"))


def registered(kind: str) -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group=f"metasim.{kind}")}


def describe(error: BaseException, file: str | None = None) -> str:
    """An exception in one line, with the last place in `file` that it passed."""
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
    place = f" ({Path(file).name}, line {lines[-1]})" if file and lines else ""
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}{place}"


@lru_cache(maxsize=64)
def _module(path: str, source: bytes) -> ModuleType:
    module = ModuleType(f"metasim_plugin_{hashlib.sha256(path.encode() + source).hexdigest()[:12]}")
    module.__file__ = path
    sys.modules[module.__name__] = module
    if Path(path).is_absolute() and str(Path(path).parent) not in sys.path:  # for the modules beside it
        sys.path.append(str(Path(path).parent))
    try:
        linecache.cache[path] = (len(source), None, decode_source(source).splitlines(True), path)
        exec(compile(source, path, "exec"), module.__dict__)
    except (Exception, SystemExit) as error:
        raise InputError(f"{Path(path).name} cannot be loaded: {describe(error, path)}") from None
    return module


@dataclass(frozen=True)
class PluginFunction:
    """A function with its file's text as it was when the run began. That text is what every worker runs."""

    path: str
    name: str
    source: bytes

    @classmethod
    def find(cls, reference: str, folder: Path, kind: str, others: Iterable[str] = ()) -> "PluginFunction":
        """From `file.py:function`, or from the name under which a package registers one of its `estimators` or
        `generators`."""
        if is_reference(reference):
            return cls.read(reference, folder)
        if (point := registered(kind).get(reference)) is None:
            raise InputError(
                unknown(
                    "method" if kind == "estimators" else "generator",
                    reference,
                    [*others, *registered(kind), "file.py:function"],
                )
            )
        try:
            text = Path(inspect.getfile(point.load())).read_bytes()
        except Exception as error:
            raise InputError(f"{point.value} cannot be loaded: {describe(error)}") from None
        stamp = f"{point.dist.version if point.dist else ''} {hashlib.sha256(text).hexdigest()}"
        return cls(point.value, "function", f"from {point.module} import {point.attr} as function  # {stamp}".encode())

    @classmethod
    def read(cls, reference: str, folder: Path) -> "PluginFunction":
        if reference.endswith(".py"):
            raise InputError(f"name the function too, as in {reference}:fit")
        file, _, name = reference.rpartition(":")
        path = (folder / Path(file).expanduser()).absolute()
        try:
            function = cls(str(path), name, path.read_bytes())
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        members = {
            key: value for key, value in vars(_module(function.path, function.source)).items() if callable(value)
        }
        if name not in members:
            raise InputError(f"{file}: {unknown('function', name, members)}")
        return function

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        return getattr(_module(self.path, self.source), self.name)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.__wrapped__(*arguments, **options)

    def __repr__(self) -> str:
        """Tells this function from any other, and from an edited self, wherever its file is."""
        return f"{self.name}@{hashlib.sha256(self.source.replace(bytes([13, 10]), bytes([10]))).hexdigest()[:16]}"


def keywords_of(function: Callable[..., Any]) -> tuple[dict[str, bool], bool]:
    """The parameters after the first, each with whether it is required, and whether any others are taken too."""
    parameters = list(inspect.signature(inspect.unwrap(function)).parameters.values())
    if not parameters:
        raise InputError("the function must take at least one argument")
    named = [p for p in parameters[1:] if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    return {p.name: p.default is p.empty for p in named}, any(p.kind is p.VAR_KEYWORD for p in parameters)
