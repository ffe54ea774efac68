"""The `kernel` decorator: numba compilation with a cache that is safe to share.

numba's own cache misses edits in other files, raises where nothing is writable, and races when many
processes fill it. Ours is keyed by a hash of every kernel's source, falls back to a temporary folder or to no
cache, and is filled by one process at a time.
"""

import atexit
import hashlib
import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from filelock import FileLock
from llvmlite import binding
from numba.core import cgutils, event, types
from numba.core.types.misc import unliteral
from numba.extending import intrinsic
from platformdirs import user_cache_path

Function = TypeVar("Function", bound=Callable[..., Any])

_LOCK_SECONDS = 300


def _cache_folder() -> Path | None:
    digest = hashlib.sha256(f"{numba.__version__} {np.__version__} {sys.version}".encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    with suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("METASIM_CACHE") or user_cache_path("metasim")) / digest.hexdigest()[:16]
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        return folder
    with suppress(OSError):
        scratch = tempfile.mkdtemp(prefix="metasim-")
        atexit.register(shutil.rmtree, scratch, ignore_errors=True)
        os.environ["METASIM_CACHE"] = scratch  # for the workers
        return Path(scratch, digest.hexdigest()[:16])
    return None


CACHE = _cache_folder()

# Our loops are short, so LLVM's unrolling only slows them; without it, compiling also takes half as long.
for _option in ("-force-vector-interleave=1", "-unroll-runtime=false"):
    binding.set_option("", _option)


class _OneAtATime(event.Listener):
    """Holds a file lock while numba holds its compiler lock, which covers loading, compiling and saving."""

    def __init__(self, folder: Path) -> None:
        self.lock = FileLock(folder / "lock", timeout=_LOCK_SECONDS)

    def on_start(self, _: Any) -> None:
        with suppress(OSError, NotImplementedError):  # a file system without locks, or a holder that hangs
            self.lock.acquire()

    def on_end(self, _: Any) -> None:
        self.lock.release()


class _Announcer(event.Listener):
    def __init__(self, callback: Callable[[], None]) -> None:
        self.callback = callback

    def on_start(self, _: Any) -> None:
        self.callback()

    def on_end(self, _: Any) -> None:
        pass


def announcing(callback: Callable[[], None]) -> AbstractContextManager[Any]:
    """Within this, `callback` is called whenever a kernel has to be compiled, so that a command can say why it
    waits."""
    return event.install_listener("numba:compile", _Announcer(callback))


if CACHE:
    event.register("numba:compiler_lock", _OneAtATime(CACHE))


def _compiled(function: Function, **options: Any) -> Function:
    """Compile on first use. Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning."""
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(CACHE or "")
    try:
        common = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}, "no_cfunc_wrapper": True}
        compiled = numba.njit(cache=CACHE is not None, **common | options)(function)
    finally:
        numba.config.CACHE_DIR = previous
    if hasattr(compiled, "get_call_template"):
        # Otherwise numba compiles a kernel anew for every constant that another kernel passes to it.
        template = compiled.get_call_template
        compiled.get_call_template = lambda given, named: template(tuple(map(unliteral, given)), named)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """A compiled function that Python may call."""
    return _compiled(function)


def exact(function: Function) -> Function:
    """A kernel whose arithmetic is done as written."""
    return _compiled(function, fastmath=False)


def helper(function: Function) -> Function:
    """One that only compiled functions may call, which saves compiling its conversions."""
    return _compiled(function, no_cpython_wrapper=True)


def leaf(function: Function) -> Function:
    """A helper that neither makes nor returns an array, and so needs no reference counts."""
    return _compiled(function, no_cpython_wrapper=True, _nrt=False)


def spliced(function: Function) -> Function:
    """A leaf that becomes part of each function that calls it, as its work is shorter than a call."""
    return _compiled(function, no_cpython_wrapper=True, _nrt=False, forceinline=True)


def inlined(function: Function) -> Function:
    """A function of numbers that becomes part of each loop that calls it. Its sums are done in the order written."""
    return _compiled(function, no_cpython_wrapper=True, _nrt=False, forceinline=True, fastmath={"contract"})


@intrinsic
def view(_: Any, buffer: Any, start: Any, shape: Any) -> Any:
    """For compiled code: `buffer` from `start`, in that shape. Unlike `reshape` it checks nothing, and it holds no
    reference: `buffer` must be an argument, or be used again after the view's last use."""
    kind = types.Array(types.float64, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, array = context.make_array(buffer)(context, builder, arguments[0]), context.make_array(kind)
        lengths, strides = cgutils.unpack_tuple(builder, arguments[2]), [source.itemsize]
        for length in lengths[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        result, data = array(context, builder), builder.gep(source.data, [arguments[1]])
        context.populate_array(
            result, data=data, shape=lengths, strides=strides, itemsize=source.itemsize, meminfo=None
        )
        return result._getvalue()

    return kind(buffer, start, shape), generate


@intrinsic
def small_matrix(_: Any, shape: Any) -> Any:
    """For compiled code: a square matrix with a row for each item of a tuple. It lies on the stack, where the compiler
    can keep it in registers, so it must not leave the function that makes it."""
    kind, size = types.Array(types.float64, 2, "C"), len(shape)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(kind)(context, builder)
        constants = [context.get_constant(types.intp, value) for value in (size, size, 8 * size, 8)]
        data = cgutils.alloca_once(builder, context.get_data_type(types.float64), size=size * size)
        context.populate_array(
            array, data=data, shape=constants[:2], strides=constants[2:], itemsize=constants[3], meminfo=None
        )
        return array._getvalue()

    return kind(shape), generate
