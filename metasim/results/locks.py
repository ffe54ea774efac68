"""Keeping two runs from writing the same rows.

Shards of one plan write different rows and need no lock. The locks here only catch accidents, and where the file system
has none the run goes on without.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from metasim.errors import InputError
from metasim.results.store import MANIFEST, SCRATCH


@contextmanager
def _held(path: Path, seconds: float) -> Iterator[None]:
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(path, timeout=seconds))
        except Timeout:
            raise InputError(
                f"{path.parents[1]}: another run is using this folder; wait for it, or choose another --out"
            ) from None
        except (NotImplementedError, OSError):
            pass
        yield


def preparing(folder: Path) -> AbstractContextManager[None]:
    return _held(folder / SCRATCH / "preparing", 3600)


@contextmanager
def claimed(folder: Path, plan: str, shard: int, alone: bool) -> Iterator[None]:
    """Hold the folder for one shard of one plan. It must be new, empty, or a run's."""
    scratch = folder / SCRATCH
    try:
        if (
            folder.is_dir()
            and (present := {path.name for path in folder.iterdir()})
            and not present & {MANIFEST, SCRATCH}
        ):
            raise InputError(f"{folder}: the folder holds other files; give --out a folder of the run's own")
        scratch.mkdir(parents=True, exist_ok=True)
    except (PermissionError, NotADirectoryError, FileExistsError) as error:
        raise InputError(f"{folder}: cannot make this folder: {error.strerror}") from None
    with _held(scratch / f"run-{plan}-{shard}", 1):
        for other in scratch.glob("run-*"):
            if not other.name.startswith(f"run-{plan}-"):
                with _held(other, 0.5):
                    pass
        for leftover in scratch.glob("draft-*") if alone else ():
            with suppress(OSError):
                leftover.unlink()
        yield
