"""BLAKE2b (RFC 7693) of many messages that differ only in a final number, as `hashlib` gives it with 32 bytes.

Every step runs along the messages, so that the processor does several at once.
"""

from typing import Annotated

import numpy as np

from metasim.numerics.arrays import empty, zeros
from metasim.numerics.jit import kernel, leaf, spliced

Words = Annotated[np.ndarray, np.uint64, 1]
WordMatrix = Annotated[np.ndarray, np.uint64, 2]

_PREFIX_WORDS, _DIGEST_WORDS, _BLOCK_WORDS, _N_ROUNDS = 8, 4, 16, 12
_AT_ONCE = 128  # messages, whose words then stay in the processor's nearest cache
_IV = np.array(
    [
        *(0x6A09E667F3BCC908, 0xBB67AE8584CAA73B, 0x3C6EF372FE94F82B, 0xA54FF53A5F1D36F1),
        *(0x510E527FADE682D1, 0x9B05688C2B3E6C1F, 0x1F83D9ABFB41BD6B, 0x5BE0CD19137E2179),
    ],
    np.uint64,
)
# The order of the message's words in each round, in hexadecimal digits.
_ORDERS = (
    *("0123456789abcdef", "ea489fd61c02b753", "b8c052fdae367194", "7931dcbe265a40f8", "905724afe1bc683d"),
    *("2c6a0b834d75fe19", "c51fed4a0763928b", "db7ec13950f4862a", "6fe9b308c2d714a5", "a2847615fb9e3cd0"),
)
_SIGMA = np.array([[int(digit, 16) for digit in order] for order in _ORDERS])
# The state is a 4 by 4 matrix. A round mixes its columns, and then its diagonals.
_MIXED = np.array([[4 * row + (first + slant * row) % 4 for row in range(4)] for slant in (0, 1) for first in range(4)])


def _first_state() -> np.ndarray:
    state = np.tile(_IV, 2)
    state[0] ^= np.uint64(0x01010000 + 8 * _DIGEST_WORDS)  # the parameters: no key, and the digest's length
    state[12] ^= np.uint64(8 * (_PREFIX_WORDS + 1))  # the message's length
    state[14] = ~state[14]  # this is its last block
    return state


_FIRST_STATE = _first_state()


@spliced
def _rotated(word: np.uint64, by: int) -> np.uint64:
    return word >> np.uint64(by) | word << np.uint64(64 - by)


@leaf
def _mix(first: Words, second: Words, third: Words, fourth: Words, x: Words, y: Words) -> None:
    """The function G."""
    for i in range(len(x)):
        a, b, c, d = first[i], second[i], third[i], fourth[i]
        a += b + x[i]
        d = _rotated(d ^ a, 32)
        c += d
        b = _rotated(b ^ c, 24)
        a += b + y[i]
        d = _rotated(d ^ a, 16)
        c += d
        first[i], second[i], third[i], fourth[i] = a, _rotated(b ^ c, 63), c, d


@kernel
def digests(prefix: Words, numbers: Words) -> WordMatrix:
    """Return the digest of the eight words of `prefix` followed by each number: [number, word]."""
    hashed = empty((len(numbers), _DIGEST_WORDS), np.uint64)
    state, message = empty((_BLOCK_WORDS, _AT_ONCE), np.uint64), zeros((_BLOCK_WORDS, _AT_ONCE), np.uint64)
    for word in range(_PREFIX_WORDS):
        for i in range(_AT_ONCE):
            message[word, i] = prefix[word]
    for start in range(0, len(numbers), _AT_ONCE):
        count = min(_AT_ONCE, len(numbers) - start)
        for i in range(count):
            message[_PREFIX_WORDS, i] = numbers[start + i]
        for word in range(_BLOCK_WORDS):
            for i in range(_AT_ONCE):
                state[word, i] = _FIRST_STATE[word]
        for turn in range(_N_ROUNDS):
            order = _SIGMA[turn % len(_SIGMA)]
            for at in range(len(_MIXED)):
                a, b, c, d = _MIXED[at, 0], _MIXED[at, 1], _MIXED[at, 2], _MIXED[at, 3]
                _mix(state[a], state[b], state[c], state[d], message[order[2 * at]], message[order[2 * at + 1]])
        for i in range(count):
            for word in range(_DIGEST_WORDS):
                hashed[start + i, word] = _FIRST_STATE[word] ^ state[word, i] ^ state[word + 8, i]
    return hashed
