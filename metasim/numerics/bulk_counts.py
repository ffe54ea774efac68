"""Binomial and Poisson draws for many streams in one call, by numpy's own C functions, and so bit for bit the same.

A call of `Generator.binomial` spends longer on checking its arguments than a small replicate takes. The functions are
those of numpy's C API for random numbers, which its extension module exports.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.random import Generator, _generator

from metasim.numerics.arrays import Integers, Vector
from metasim.numerics.jit import exact, span

_SETUP_WORDS = 32  # room for numpy's binomial_t, which has 17 fields


@cache
def _functions() -> dict[Callable[..., object], Callable[..., int]]:
    """Return the C function behind each method of `Generator`; nothing if this build of numpy hides them."""
    address, count, real = ctypes.c_size_t, ctypes.c_int64, ctypes.c_double
    try:
        library = ctypes.CDLL(str(_generator.__file__))
        return {
            Generator.binomial: ctypes.CFUNCTYPE(count, address, real, count, address)(("random_binomial", library)),
            Generator.poisson: ctypes.CFUNCTYPE(count, address, real)(("random_poisson", library)),
        }
    except (OSError, AttributeError):
        return {}


@exact
def _binomials(
    draw: Callable[..., int],
    source: int,
    live: np.ndarray,
    states: np.ndarray,
    bounds: Integers,
    values: Vector,
    n: Integers,
    p: Vector,
    setup: Vector,
) -> None:
    for s in range(len(states)):
        for word in range(len(live)):
            live[word] = states[s, word]
        for i in span(bounds[s], bounds[s + 1]):
            values[i] = draw(source, p[i], n[i], setup.ctypes.data)
        for word in range(len(live)):
            states[s, word] = live[word]


@exact
def _poissons(
    draw: Callable[..., int],
    source: int,
    live: np.ndarray,
    states: np.ndarray,
    bounds: Integers,
    values: Vector,
    mean: Vector,
) -> None:
    for s in range(len(states)):
        for word in range(len(live)):
            live[word] = states[s, word]
        for i in span(bounds[s], bounds[s + 1]):
            values[i] = draw(source, mean[i])
        for word in range(len(live)):
            states[s, word] = live[word]


def draw_counts(
    method: Callable[..., object],
    generator: Generator,
    live: np.ndarray,
    states: np.ndarray,
    bounds: np.ndarray,
    parameters: list[np.ndarray],
) -> np.ndarray | None:
    """Return a draw for each unit from each stream of `states` [stream, word] in turn, as `bounds` splits them, and
    advance the streams; or None if numpy must do it. `live` is the generator's state. The parameters must be valid."""
    if method not in _functions():
        return None
    values = np.empty(bounds[-1])
    arguments = _functions()[method], generator.bit_generator.ctypes.bit_generator.value, live, states, bounds, values
    if method is Generator.binomial:
        _binomials(*arguments, parameters[0], parameters[1], np.zeros(_SETUP_WORDS))
    else:
        _poissons(*arguments, parameters[0])
    return values
