"""Standard draws for many streams in one call. numba's are numpy's, bit for bit."""

import numpy as np
from numpy.random import Generator

from metasim.numerics.jit import exact


@exact
def fill(
    generator: Generator, live: np.ndarray, states: np.ndarray, bounds: np.ndarray, normal: bool, values: np.ndarray
) -> None:
    """`live` is the generator's own state, into which each stream's is put in turn."""
    for r in range(len(states)):
        for word in range(len(live)):
            live[word] = states[r, word]
        for i in range(bounds[r], bounds[r + 1]):
            values[i] = generator.standard_normal() if normal else generator.random()
        for word in range(len(live)):
            states[r, word] = live[word]
