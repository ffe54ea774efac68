"""Compiled kernels on disk, in a cache that is safe to share and can never fail a fit.

numba's own cache misses edits in other files, trusts damaged files, raises where it cannot write, and races when many
processes fill it. Here each kernel is one file with a checksum, named by a hash of all that went into it. A file that
is absent or damaged is compiled again, and a folder that cannot be written is done without.

Nothing in this module affects the machine code, so it is no part of a kernel's hash.
"""

import atexit
import hashlib
import os
import re
import shutil
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from pickle import loads
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target
from numba.core.serialize import dumps
from platformdirs import user_cache_path

from metasim.file_locks import Lock, locked
from metasim.numerics import linking

_FORMAT = 1  # of the files
_CHECKSUM_BYTES = 32
_LOCK, _KERNEL, _DRAFT = ".lock", ".kernel", ".draft"
_LOCK_SECONDS = 300  # longer than any kernel takes to compile
_SPARE = "METASIM_SPARE_CACHE"  # tells the workers of the temporary folder that stands in for one that is not writable
_IMPORT = re.compile(rb"^from metasim\.numerics\.(\w+) import", re.MULTILINE)
_TEXT_OR_COMMENT = re.compile(rb'''"""[\s\S]*?"""|(?P<text>"(?:\\.|[^"\n])*"|'(?:\\.|[^'\n])*')|#.*''')

_DAY = 86_400  # seconds
_KEPT_UNUSED = 30 * _DAY
_FOLDER_NAME = re.compile(r"[0-9a-f]{16}")
_OUR_SUFFIXES = (_LOCK, _KERNEL, _DRAFT, ".nbi", ".nbc")  # earlier versions wrote the last two
_FORMER_LOCK = "lock"  # and one lock for a whole folder


def _hashed(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _without_comments(source: bytes) -> bytes:
    """Return Python code without its comments, docstrings and blank lines, none of which reach the machine code."""
    lines = _TEXT_OR_COMMENT.sub(lambda match: match["text"] or b"", source).splitlines()
    return b"\n".join(filter(None, map(bytes.rstrip, lines)))


@cache
def _digest_of(module: Path) -> str:
    """Return a hash of a module, and of those of this package that it imports, directly or not."""
    source = _without_comments(module.read_bytes())
    imported = {Path(__file__).with_name(f"{name.decode()}.py") for name in _IMPORT.findall(source)}
    return _hashed(source, [_digest_of(path) for path in sorted(imported - {Path(__file__)})])


def _processor() -> object:
    """Return what numba compiles for: this machine's processor, unless NUMBA_CPU_NAME names another."""
    return cpu_target.target_context.codegen().magic_tuple()


def _folders() -> list[Path]:
    """Return the folders for this processor and these versions of the libraries: the cache's, and any stand-in's."""
    name = _hashed(_FORMAT, numba.__version__, llvmlite.__version__, np.__version__, sys.version, _processor())
    folders = []
    with suppress(OSError, RuntimeError, KeyError):  # there is no home folder
        folders.append(Path(os.environ.get("METASIM_CACHE") or user_cache_path("metasim"), name))
    with suppress(OSError, KeyError):
        spare = Path(os.environ[_SPARE])
        owner = spare.stat().st_uid
        if sys.platform == "win32" or owner == os.getuid():  # on another machine, the name may be anyone's
            folders.append(spare / name)
    return folders


def _add_spare_folder() -> None:
    spare = tempfile.mkdtemp(prefix="metasim-")
    atexit.register(shutil.rmtree, spare, ignore_errors=True)
    os.environ[_SPARE] = spare


def _read(path: Path) -> bytes | None:
    """Return what was written there, or None unless it is all as it was."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    if hashlib.sha256(payload).digest() != checksum:
        return None
    with suppress(OSError):
        if path.stat().st_mtime < time.time() - _DAY:
            os.utime(path)  # which marks it as still in use
    return payload


def _write(path: Path, payload: bytes) -> bool:
    """Make the file appear whole, and return whether that could be done."""
    draft = path.with_name(f"{uuid.uuid4().hex}{_DRAFT}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(hashlib.sha256(payload).digest() + payload)
        draft.replace(path)
        return True
    except OSError:
        with suppress(OSError):
            draft.unlink()
        return False


def _remove_unused_from(folder: Path, before: float) -> None:
    for parent, _, names in os.walk(folder, topdown=False):  # which follows no links
        for path in (Path(parent, name) for name in names if name.endswith(_OUR_SUFFIXES)):
            with suppress(OSError):
                if max(path.stat().st_mtime, path.stat().st_atime) < before:
                    path.unlink()
        with suppress(OSError):
            left = list(Path(parent).iterdir())
            if [path.name for path in left] == [_FORMER_LOCK] and left[0].stat().st_mtime < before:
                left[0].unlink()
            if names or Path(parent) != folder:
                Path(parent).rmdir()  # which fails unless it is empty


@cache
def remove_unused(cache_folder: Path) -> None:
    """Remove the kernels that nothing has used for a month, as those of earlier versions. This is done once in a
    process. Files of any other kind stay, and at worst a kernel that is still wanted is compiled again."""
    with suppress(OSError):
        for folder in cache_folder.iterdir():
            if _FOLDER_NAME.fullmatch(folder.name) and not folder.is_symlink():
                _remove_unused_from(folder, before=time.time() - _KEPT_UNUSED)


class KernelCache(NullCache):
    """One function's compiled forms. numba calls `load_overload` and `save_overload`."""

    def __init__(self, function: Callable[..., object], options: Mapping[str, object]) -> None:
        self._name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self._definition = _digest_of(Path(function.__code__.co_filename)), function.__qualname__, options
        self._is_closure = function.__closure__ is not None  # whose source does not say what it computes
        self._is_inlined = "forceinline" in options

    def _paths(self, signature: object) -> list[Path]:
        if self._is_closure:
            return []
        return [folder / f"{self._name}-{_hashed(self._definition, signature)}{_KERNEL}" for folder in _folders()]

    def has(self, signature: object) -> bool:
        return any(map(_read, self._paths(signature)))

    @contextmanager
    def turn_to_compile(self, patience: float = _LOCK_SECONDS) -> Iterator[Lock]:
        """Wait while another process compiles this function for the same kind of processor.

        A process waits only for a callee of those whose turn it has, so no two can wait for each other.
        """
        folders = _folders()
        if not folders:
            yield Lock.UNAVAILABLE
            return
        remove_unused(folders[0].parent)
        with suppress(OSError):
            folders[-1].mkdir(parents=True, exist_ok=True)
        with locked(folders[-1] / f"{self._name}{_LOCK}", patience) as lock:  # without it, work is only repeated
            yield lock

    def is_taken_care_of(self, signature: object) -> bool:
        """Return whether it is compiled, or another process is at it."""
        with self.turn_to_compile(patience=0) as lock:
            return lock is Lock.BUSY or self.has(signature)

    def load_overload(self, signature: object, context: Any) -> CompileResult | None:
        context.refresh()
        for path in self._paths(signature):
            if payload := _read(path):
                stored_signature, parts, called, machine_code = loads(payload)
                if stored_signature == signature:  # two types can have one name
                    linking.load(called, context.codegen())
                    result = CompileResult._rebuild(context, *parts)
                    linking.offer(result.library, called, machine_code)
                    return result
        return None

    def save_overload(self, signature: object, result: CompileResult) -> None:
        library, parts = result.library, result._reduce()
        called, machine_code = linking.pieces_called_by(library), None
        can_be_kept = not (self._is_closure or library.has_dynamic_globals)  # addresses mean nothing to another process
        if can_be_kept and not self._is_inlined and linking.is_large(library, result.fndesc.llvm_func_name):
            machine_code = library._get_compiled_object()
        linking.offer(library, called, machine_code)
        if not can_be_kept:
            return
        payload = dumps((signature, parts, called, machine_code))
        if not any(_write(path, payload) for path in self._paths(signature)) and _SPARE not in os.environ:
            with suppress(OSError):
                _add_spare_folder()
                _write(self._paths(signature)[-1], payload)
