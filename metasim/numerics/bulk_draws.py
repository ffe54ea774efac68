"""Standard draws for many streams in one call. They are numpy's, bit for bit."""

import numpy as np
from numba.np.random._constants import ki_double, wi_double
from numpy.random import Generator

from metasim.numerics.jit import exact

_SIGNED_WIDTHS = np.concatenate([wi_double, -wi_double])
_3, _11, _12, _24, _40 = np.array([3, 11, 12, 24, 40], np.uint64)


@exact
def fill(
    generator: Generator, live: np.ndarray, states: np.ndarray, bounds: np.ndarray, normal: bool, values: np.ndarray
) -> None:
    """SFC64 runs here with its state in registers. A normal draw that falls outside the ziggurat's rectangles, about
    one in a hundred, is left to `generator`, whose own state is `live`."""
    for r in range(len(states)):
        a, b, c, counter = states[r, 0], states[r, 1], states[r, 2], states[r, 3]
        for i in range(np.uint64(bounds[r]), np.uint64(bounds[r + 1])):
            word = a + b + counter
            height = (word << _3) >> _12
            if not normal:
                values[i] = np.int64(word >> _11) * 2.0**-53
            elif height < ki_double[word & np.uint64(255)]:
                values[i] = np.int64(height) * _SIGNED_WIDTHS[word & np.uint64(511)]
            else:
                live[0], live[1], live[2], live[3] = a, b, c, counter
                values[i] = generator.standard_normal()
                a, b, c, counter = live[0], live[1], live[2], live[3]
                continue
            a, b, c, counter = b ^ (b >> _11), c + (c << _3), (c << _24 | c >> _40) + word, counter + np.uint64(1)
        states[r, 0], states[r, 1], states[r, 2], states[r, 3] = a, b, c, counter
