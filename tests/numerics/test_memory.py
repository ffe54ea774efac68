import numpy as np
import pytest

from metasim.numerics.arrays import copy_of, empty, full, zeros
from metasim.numerics.jit import kernel

SIZES = [0, 1, 7, 8, 9, 511, 512, 513, 4095, 4096, 4097]  # about the edges of the lists of spares


@kernel
def keep_some(sizes, rounds):
    """Of the arrays that it makes, each round keeps one for each size, and drops two."""
    kept, dirt = [], 0.0
    for turn in range(rounds):
        for size in sizes:
            dirt += zeros(size).sum()
            kept.append(copy_of(full(size, float(turn))))
    return kept, dirt


def test_arrays_in_use_never_share_memory():
    calls = [keep_some(np.array(SIZES), 4) for _ in range(3)]
    for kept, dirt in calls:
        assert dirt == 0
        assert [array.tolist() for array in kept] == [[turn] * size for turn in range(4) for size in SIZES]
    assert len({array.ctypes.data for kept, _ in calls for array in kept}) == 3 * 4 * len(SIZES)


@kernel
def blank(length):
    return empty(length)


@pytest.mark.parametrize("length", [-1, 2**56])
def test_an_impossible_array_is_a_memory_error(length):
    with pytest.raises(MemoryError):
        blank(length)
