"""What can be told of a compiled function before it is called: what it calls, and the types of its arguments."""

import inspect
from collections.abc import Iterator
from functools import cache
from typing import Annotated, Any, get_args, get_origin

import numba
from numba.core import types
from numba.core.types.containers import BaseTuple
from numba.extending import is_jitted

from metasim.numerics.arrays import RECORD_TYPES

Compiled = Any  # a function under one of the decorators of `jit.py`

_SCALARS = {bool: types.boolean, int: types.int64, float: types.float64}


class _Vague(Exception):
    """An annotation, such as `np.ndarray`, that several of numba's types would fit."""


def _type_of(annotation: Any) -> types.Type:
    if annotation in _SCALARS:
        return _SCALARS[annotation]
    if annotation in RECORD_TYPES:
        return numba.from_dtype(RECORD_TYPES[annotation])
    if get_origin(annotation) is Annotated:
        _, entry, n_axes = get_args(annotation)
        return types.Array(numba.from_dtype(entry), n_axes, "C")
    if hasattr(annotation, "_fields"):  # a named tuple
        return BaseTuple.from_types([_type_of(field) for field in annotation.__annotations__.values()], annotation)
    raise _Vague


def signature_of(function: Compiled) -> tuple[types.Type, ...] | None:
    """Return the types of its arguments, or None if its annotations leave one open."""
    parameters = inspect.signature(function.py_func).parameters.values()
    try:
        return tuple(_type_of(parameter.annotation) for parameter in parameters)
    except _Vague:
        return None


def _is_stage(function: Compiled) -> bool:
    return bool(function.targetoptions.get("inline") == "always")


def _callees(function: Compiled) -> Iterator[Compiled]:
    """Yield the functions that it calls, itself or in its stages, in the order in which they are written."""
    for name in function.py_func.__code__.co_names:
        callee = function.py_func.__globals__.get(name)
        if is_jitted(callee) and callee is not function:
            yield from _callees(callee) if _is_stage(callee) else [callee]


@cache
def needed_for(function: Compiled, backwards: bool = False) -> tuple[Compiled, ...]:
    """Return all that must be compiled for a function, each after those that it calls, and so itself last.

    That is about the order in which numba takes them. `backwards` starts from the other end.
    """
    callees = list(_callees(function))[:: -1 if backwards else 1]
    needed = [inner for callee in callees for inner in needed_for(callee, backwards)]
    return (*dict.fromkeys(needed), function)
