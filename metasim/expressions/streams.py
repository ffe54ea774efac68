"""Many random streams on one generator, since making a generator costs more than a small replicate does."""

import ctypes
import threading
from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
from numpy.random import SFC64, Generator

_WORDS = 5  # SFC64's four, and the one that holds half of a draw for later
_BULK_FROM = 15_000  # draws, with a stream's turn counting as 500
_local = threading.local()


def _shared() -> tuple[Generator, np.ndarray]:
    """This thread's generator, and its state as an array."""
    if not hasattr(_local, "pair"):
        bits = SFC64(0)
        live = np.ctypeslib.as_array((ctypes.c_uint64 * _WORDS).from_address(bits.ctypes.state_address))
        if live.tolist() != [*bits.state["state"]["state"].tolist(), 0]:
            raise RuntimeError("this numpy lays SFC64's state out in a way that metasim does not know")
        _local.pair = Generator(bits), live
    return _local.pair


class Streams:
    def __init__(self, states: np.ndarray) -> None:
        """`states` has the four words of an SFC64 for each stream."""
        self._states = np.zeros((len(states), _WORDS), np.uint64)
        self._states[:, :4] = states

    def __len__(self) -> int:
        return len(self._states)

    def each(self, bounds: np.ndarray) -> Iterator[tuple[Generator, int, int]]:
        """Every stream in turn, with the start and the end of its units."""
        generator, live = _shared()
        for state, (low, high) in zip(self._states, pairwise(bounds.tolist()), strict=True):
            live[:] = state
            yield generator, low, high
            state[:] = live

    def standard(self, method: Callable[..., object], bounds: np.ndarray) -> np.ndarray:
        values = np.empty(bounds[-1])
        if 500 * len(self) + len(values) >= _BULK_FROM and method in (Generator.standard_normal, Generator.random):
            from metasim.numerics.bulk_draws import fill

            generator, live = _shared()
            fill(generator, live, self._states, bounds, method is Generator.standard_normal, values)
        else:
            for generator, low, high in self.each(bounds):
                method(generator, out=values[low:high])
        return values
