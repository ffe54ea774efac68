"""A scenario that is given as a dict, and not as a file."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from metasim import limits
from metasim.errors import InputError
from metasim.expressions.syntax import label_of
from metasim.files.places import NO_LINE, KeyPath, Places, located
from metasim.scenario.document import Document, extended

_FILE = Path("scenario")  # in messages and as the default name; other files are found from the working folder
_PLACE = (_FILE, NO_LINE)

NameOf = Callable[[Callable[..., Any]], str]


def _refusal(path: KeyPath, cause: str) -> InputError:
    return InputError(located(_PLACE, path, cause))


def _as_read(value: object, path: KeyPath, places: Places, name_of: NameOf) -> object:
    """Return a copy of the value as a YAML file would give it, with a name in place of each function."""
    places[path] = _PLACE
    if len(path) > limits.YAML_DEPTH:
        raise _refusal(path[:2], f"keys and lists are nested more than {limits.YAML_DEPTH} deep")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    for kind in (bool, int, float, str):
        if isinstance(value, kind):
            return kind(value)
    if value is None:
        return None
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        keys = [", ".join(map(label_of, key)) if isinstance(key, tuple) else label_of(key) for key in value]
        return {
            key: _as_read(item, (*path, key), places, name_of) for key, item in zip(keys, value.values(), strict=True)
        }
    if isinstance(value, list | tuple | range):
        return [_as_read(item, (*path, str(number)), places, name_of) for number, item in enumerate(value, 1)]
    is_method = path[:1] == ("estimators",) and path[-1] in ("method", "pooling")
    if callable(value) and (is_method or path == ("data",)):
        try:
            return name_of(value)
        except InputError as error:
            raise _refusal(path, str(error)) from None
    if callable(value):
        raise _refusal(
            path, "a function can be the 'data', or an estimator's 'pooling' or 'method' as in {'method': function}"
        )
    raise _refusal(
        path,
        f"a scenario holds numbers, texts, lists and dicts, not a {type(value).__name__}; "
        "a function can take any other value from a closure or from functools.partial",
    )


def document_of(scenario: Mapping[str, Any], name_of: NameOf) -> Document:
    """Return the dict's keys, laid over those of the file that it extends. `name_of` names each function in it."""
    places: Places = {}
    content = _as_read(scenario, (), places, name_of)
    assert isinstance(content, dict)
    return extended(Document(content, places, _FILE))
