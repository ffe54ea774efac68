"""Random streams that depend on the seed, the cell's values, the replicate's number and a purpose, and on nothing
else."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from metasim.expressions.streams import Streams
from metasim.expressions.syntax import label_of

_BULK_FROM = 1000  # replicates; a run with smaller batches would not earn back the compiling


def cell_key(seed: int, values: Mapping[str, Any]) -> bytes:
    """The same for 1 and 1.0, and for any order of the factors."""
    return json.dumps([seed, sorted((name, label_of(value)) for name, value in values.items())]).encode()


def _states(key: bytes, purpose: str, replicates: Sequence[int]) -> np.ndarray:
    """A stream's whole 256-bit state is a hash."""
    prefix = hashlib.blake2b(key, digest_size=32).digest() + hashlib.blake2b(purpose.encode(), digest_size=32).digest()
    if isinstance(replicates, range) and len(replicates) >= _BULK_FROM:
        from metasim.numerics import bulk_hashes

        numbers = np.arange(replicates.start, replicates.stop, replicates.step, dtype=np.uint64)
        return bulk_hashes.digests(np.frombuffer(prefix, "<u8").astype(np.uint64), numbers)
    start, digests = hashlib.blake2b(prefix, digest_size=32).copy, []
    for number in replicates:
        state = start()
        state.update(number.to_bytes(8, "little"))
        digests.append(state.digest())
    return np.frombuffer(b"".join(digests), "<u8").reshape(-1, 4)


def stream(key: bytes, purpose: str, replicate: int) -> np.random.Generator:
    (words,) = _states(key, purpose, [replicate])
    bits = np.random.SFC64(words.tolist())  # this seeds the streams that it may spawn
    bits.state = {"bit_generator": "SFC64", "state": {"state": words}, "has_uint32": 0, "uinteger": 0}
    return np.random.Generator(bits)


def streams(key: bytes, purpose: str, replicates: Sequence[int]) -> Streams:
    return Streams(_states(key, purpose, replicates))


def seed_of(key: bytes, purpose: str, replicate: int) -> int:
    """The first draw of 32 bits from that stream, without the cost of a generator of its own."""
    generator, _, _ = next(streams(key, purpose, [replicate]).each(np.arange(2)))
    return int(generator.integers(2**32))
