"""From a scenario's words to a user's function."""

import re
from collections.abc import Callable, Iterable, Mapping
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path

from metasim.errors import InputError, unknown
from metasim.plugins.base import PluginFunction
from metasim.plugins.callables import GIVEN_PREFIX, given_function
from metasim.plugins.python_files import PythonFunction
from metasim.plugins.r_files import RFunction

_READERS: Mapping[str, Callable[[Path, str], PluginFunction]] = {
    ".py": PythonFunction.read,
    ".R": RFunction.read,
    ".r": RFunction.read,
}
_FILE_AND_FUNCTION = re.compile(rf"(?P<file>.*(?P<suffix>{'|'.join(map(re.escape, _READERS))}))(:(?P<name>[^:]*))?")


def is_reference(text: object) -> bool:
    """Whether the text names a Python or an R file, and not a method or a generator."""
    return isinstance(text, str) and _FILE_AND_FUNCTION.fullmatch(text) is not None


def is_given(text: object) -> bool:
    """Whether the text stands for a function that was given to `metasim.run`."""
    return isinstance(text, str) and text.startswith(GIVEN_PREFIX)


def registered(kind: str) -> dict[str, EntryPoint]:
    """Return the `estimators` or the `generators` that installed packages offer, by name."""
    return {point.name: point for point in entry_points(group=f"metasim.{kind}")}


def read_function(reference: str, folder: Path) -> PluginFunction:
    """Return the function `file.py:function` or `file.R:function`, whose file is found from `folder`."""
    if (parts := _FILE_AND_FUNCTION.fullmatch(reference)) is None:
        raise InputError(f"write file.py:function, not '{reference}'")
    if not parts["name"]:
        raise InputError(f"name the function too, as in {parts['file']}:fit")
    return _READERS[parts["suffix"]]((folder / Path(parts["file"]).expanduser()).absolute(), parts["name"])


def find_function(reference: str, folder: Path, kind: str, others: Iterable[str] = ()) -> PluginFunction:
    """Return the function in a file, the one that was given to `metasim.run`, or the one that a package registers among
    its `estimators` or `generators`. `others` are the built-in names, for the message about an unknown one."""
    if is_reference(reference):
        return read_function(reference, folder)
    if is_given(reference):
        return given_function(reference)
    if (point := registered(kind).get(reference)) is None:
        noun = "method" if kind == "estimators" else "generator"
        raise InputError(unknown(noun, reference, [*others, *registered(kind), "file.py:function", "file.R:function"]))
    return PythonFunction.of_package(point)
