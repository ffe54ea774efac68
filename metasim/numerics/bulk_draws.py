"""Standard draws for many streams in one call. They are numpy's, bit for bit.

The generator is SFC64, whose state is three words and a counter. A uniform draw is the top 53 bits of its output. For a
normal one, numpy's ziggurat takes the lowest 8 bits for a layer, the next for the sign, and the next 52 for a position.
"""

import numpy as np
from numba.np.random._constants import ki_double as _INSIDE_RECTANGLE
from numba.np.random._constants import wi_double as _WIDTHS
from numpy.random import Generator

from metasim.numerics.arrays import Integers, Vector
from metasim.numerics.jit import exact, span

_SIGNED_WIDTHS = np.concatenate([_WIDTHS, -_WIDTHS])
# These have no sign, as numba makes a float of a signed and an unsigned word.
_RIGHT_SHIFT, _LEFT_SHIFT, _ROTATION, _ROTATION_BACK = np.array([11, 3, 24, 64 - 24], np.uint64)  # SFC64's
_BELOW_UNIFORM = np.uint64(64 - 53)
_ABOVE_POSITION, _BESIDE_POSITION = np.array([64 - 52 - 9, 64 - 52], np.uint64)
_LAYER, _LAYER_AND_SIGN = np.array([2**8 - 1, 2**9 - 1], np.uint64)


@exact
def fill(
    generator: Generator, live: np.ndarray, states: np.ndarray, bounds: Integers, normal: bool, values: Vector
) -> None:
    """Fill `values` from each stream of `states` [stream, word] in turn, as `bounds` splits them, and advance it.

    A normal draw that falls outside the ziggurat's rectangles, about one in a hundred, is left to `generator`, whose
    state is `live`.
    """
    for s in range(len(states)):
        a, b, c, counter = states[s, 0], states[s, 1], states[s, 2], states[s, 3]
        for i in span(bounds[s], bounds[s + 1]):
            word = a + b + counter
            position = (word << _ABOVE_POSITION) >> _BESIDE_POSITION
            if not normal:
                values[i] = np.int64(word >> _BELOW_UNIFORM) * 2.0**-53
            elif position < _INSIDE_RECTANGLE[word & _LAYER]:
                values[i] = np.int64(position) * _SIGNED_WIDTHS[word & _LAYER_AND_SIGN]
            else:
                live[0], live[1], live[2], live[3] = a, b, c, counter
                values[i] = generator.standard_normal()
                a, b, c, counter = live[0], live[1], live[2], live[3]
                continue
            a = b ^ (b >> _RIGHT_SHIFT)
            b = c + (c << _LEFT_SHIFT)
            c = (c << _ROTATION | c >> _ROTATION_BACK) + word
            counter += np.uint64(1)
        states[s, 0], states[s, 1], states[s, 2], states[s, 3] = a, b, c, counter
