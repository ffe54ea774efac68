"""Random streams that depend on the seed, the cell's values, the replicate's number and a purpose, and on nothing
else."""

import hashlib
import json
import threading
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from metasim.expressions.syntax import label_of

_pool = threading.local()


def cell_key(seed: int, values: Mapping[str, Any]) -> bytes:
    """The same for 1 and 1.0, and for any order of the factors."""
    return json.dumps([seed, sorted((name, label_of(value)) for name, value in values.items())]).encode()


def _states(key: bytes, purpose: str, replicates: Sequence[int]) -> list[list[int]]:
    prefix = hashlib.blake2b(key, digest_size=32).digest() + hashlib.blake2b(purpose.encode(), digest_size=32).digest()
    digests = (hashlib.blake2b(prefix + number.to_bytes(8, "little"), digest_size=32).digest() for number in replicates)
    return np.frombuffer(b"".join(digests), "<u8").reshape(-1, 4).tolist()


def _generator() -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(0))


def _seeded(generators: list[np.random.Generator], states: list[list[int]]) -> list[np.random.Generator]:
    words: dict[str, Any] = {}
    state: Any = {"bit_generator": "SFC64", "state": words, "has_uint32": 0, "uinteger": 0}
    for generator, words["state"] in zip(generators, states, strict=True):
        generator.bit_generator.state = state
    return generators


def stream(key: bytes, purpose: str, replicate: int) -> np.random.Generator:
    """A generator to keep. Its whole 256-bit state is a hash, as is that of the streams which it spawns."""
    states = _states(key, purpose, [replicate])
    return _seeded([np.random.Generator(np.random.SFC64(states[0]))], states)[0]


def borrowed_streams(key: bytes, purpose: str, replicates: Sequence[int]) -> list[np.random.Generator]:
    """The same streams at a tenth of the cost, on generators that this thread's next call takes back."""
    generators = _pool.__dict__.setdefault("generators", [])
    generators.extend(_generator() for _ in range(len(replicates) - len(generators)))
    return _seeded(generators[: len(replicates)], _states(key, purpose, replicates))
