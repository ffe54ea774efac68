"""The decorators that compile a function with numba.

They change nothing for other code in the process that uses numba. `kernel_cache.py` keeps what they compile.
"""

import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding
from numba.core import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.types.misc import unliteral

from metasim.errors import MachineFault
from metasim.numerics.arrays import full, small_matrix, small_vector, view, zeros
from metasim.numerics.kernel_cache import KernelCache
from metasim.numerics.linking import Compiler

Function = TypeVar("Function", bound=Callable[..., Any])

_OBJECTS_PER_COLLECTION = 100_000
# Our loops are short, so LLVM's unrolling only slows them; without it, compiling also takes half as long.
_LLVM_OPTIONS = {"-force-vector-interleave": ("1", "0"), "-unroll-runtime": ("false", "true")}  # ours, and the usual


class _Compiler:
    """The state of this process's compiler. Only the thread that holds numba's lock touches it."""

    is_set_for_kernels = False
    is_checked = False
    n_turns = 0  # in which it has compiled or loaded a function


@contextmanager
def _set_for_kernels() -> Iterator[None]:
    """Apply our options, which LLVM can only take for the whole process, and collect garbage less often, which at its
    usual rate takes 8% of the time. A function's callees are compiled within its context."""
    if _Compiler.is_set_for_kernels:
        yield
        return
    thresholds = gc.get_threshold()
    try:
        _Compiler.is_set_for_kernels = True
        gc.set_threshold(_OBJECTS_PER_COLLECTION)
        for option, (ours, _) in _LLVM_OPTIONS.items():
            binding.set_option("", f"{option}={ours}")
        yield
    finally:
        for option, (_, usual) in _LLVM_OPTIONS.items():
            binding.set_option("", f"{option}={usual}")
        gc.set_threshold(*thresholds)
        _Compiler.is_set_for_kernels = False


class Watcher(Protocol):
    def begins(self, function: Any, signature: tuple[object, ...]) -> None:
        """A function has to be compiled."""

    def has(self, function: Any) -> None:
        """A function is compiled or loaded."""


_WATCHER: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


def compiler_turns() -> int:
    """Return a count that grows whenever this process compiles or loads a function."""
    return _Compiler.n_turns


def is_watched() -> bool:
    return _WATCHER.get() is not None


@contextmanager
def watched_by(watcher: Watcher | None) -> Iterator[None]:
    token = _WATCHER.set(watcher)
    try:
        yield
    finally:
        _WATCHER.reset(token)


def has_absent_argument(signature: tuple[object, ...]) -> bool:
    return types.none in signature


def _check_compiler() -> None:
    """Raise MachineFault unless this numba does what the kernels take for granted. No kernel is compiled, and so none
    is cached, before that is known."""
    if _Compiler.is_checked:
        return
    _Compiler.is_checked = True  # as the probe is a kernel too
    is_sound = False
    try:
        answers = zeros(len(_PROBE_ANSWERS))
        with watched_by(None):
            _probe(np.arange(8.0), np.nan, answers)
        is_sound = answers.tolist() == _PROBE_ANSWERS
    finally:
        _Compiler.is_checked = is_sound
    if not is_sound:
        raise MachineFault(f"numba {numba.__version__} compiles a test of metasim's wrongly; install another version")


def _compiled(function: Function, **options: object) -> Function:
    """Compile on first use. Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning."""
    common = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}, "no_cfunc_wrapper": True}
    compiled = numba.njit(pipeline_class=Compiler, **common | options)(function)
    if compiled is function:  # NUMBA_DISABLE_JIT is set
        return function
    load_or_compile, template = compiled.compile, compiled.get_call_template
    kept = compiled._cache = KernelCache(function, options)

    def in_turn(signature: tuple[object, ...]) -> object:
        watcher = _WATCHER.get()
        with global_compiler_lock, ExitStack() as stack:
            if signature not in compiled.overloads and not kept.has(signature):
                _check_compiler()
                if watcher:
                    watcher.begins(compiled, signature)
                stack.enter_context(kept.turn_to_compile())
                stack.enter_context(_set_for_kernels())
            _Compiler.n_turns += 1
            entry_point = load_or_compile(signature)
        if watcher:
            watcher.has(compiled)
        return entry_point

    def for_any_constant(positional: Sequence[types.Type], named: dict[str, types.Type]) -> object:
        """Otherwise numba compiles a kernel anew for every constant that another kernel passes to it."""
        return template(tuple(map(unliteral, positional)), {name: unliteral(named[name]) for name in named})

    compiled.compile, compiled.get_call_template = in_turn, for_any_constant
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """A compiled function that Python may call."""
    return _compiled(function)


def exact(function: Function) -> Function:
    """A kernel whose arithmetic is done as written."""
    return _compiled(function, fastmath=False)


def helper(function: Function) -> Function:
    """One that only compiled functions may call, which saves compiling its conversions."""
    return _compiled(function, no_cpython_wrapper=True, _nrt=True)


def leaf(function: Function) -> Function:
    """A helper that neither makes nor returns an array. It then needs no reference counts, which cost a small fit a
    fifth of its time."""
    return _compiled(function, no_cpython_wrapper=True, _nrt=False)


def spliced(function: Function) -> Function:
    """A leaf that becomes part of each function that calls it, as its work is shorter than a call."""
    return _compiled(function, no_cpython_wrapper=True, _nrt=False, forceinline=True)


def inlined(function: Function) -> Function:
    """A function of numbers that becomes part of each loop that calls it. Its sums are done in the order written."""
    return _compiled(function, no_cpython_wrapper=True, _nrt=False, forceinline=True, fastmath={"contract"})


def stage(function: Function) -> Function:
    """A named part of one compiled function, which is compiled as if it were written out there.

    A helper would do the same work, but numba optimises all that a function calls once more for that function. So each
    level of helpers above a large kernel costs seconds.
    """
    return _compiled(function, no_cpython_wrapper=True, inline="always")


def kernel_or_stage(function: Function) -> Function:
    """A kernel for Python, and a stage for the compiled function that calls it."""
    return _compiled(function, inline="always")


@spliced
def span(low: int, high: int) -> range:
    """`range(low, high)` without a sign. That spares each index the test for a negative one, so the loop vectorises."""
    return range(np.uint64(low), np.uint64(high))


_PROBE_ANSWERS = [7.0, 5.0, 3.0, 1.0, 1.0, 4.0]


@kernel
def _probe(counting: np.ndarray, missing: float, answers: np.ndarray) -> None:
    """Fill `answers` by the means that rest on numba's internals, given the numbers from 0 and a NaN."""
    table, matrix, vector = view(counting, 2, (2, 3)), small_matrix((0, 0)), small_vector((0, 0))
    for i in span(0, 2):
        vector[i] = table[i, 0]
        for j in span(0, 2):
            matrix[i, j] = table[i, j]
    answers[0] = table[1, 2]
    answers[1] = vector[1]
    answers[2] = matrix[0, 1]
    answers[3] = np.isnan(missing - missing)
    answers[4] = np.isinf(counting[1] / counting[0])
    answers[5] = full((2, 3), 4.0)[1, 2] + zeros(3, np.int64)[2]
