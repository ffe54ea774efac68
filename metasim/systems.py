"""What Windows and macOS do otherwise than Linux, with consoles, shells and files; and the processors at hand."""

import ctypes
import io
import os
import re
import shlex
import subprocess
import sys
import time
from collections.abc import Callable
from functools import cache

IS_WINDOWS = sys.platform == "win32"
LEFT_BY_FILE_MANAGERS = frozenset({".DS_Store", "Thumbs.db", "desktop.ini"})  # in any folder that they have shown
OUR_THREADS = "metasim"  # the name of those that hold no lock which a forked worker needs
ESCAPING = "backslashreplace"

_GRANTS = ("SLURM_CPUS_PER_TASK", "NSLOTS", "PBS_NUM_PPN", "NCPUS")  # where schedulers say how many processors
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
# In bytes. An older glibc refuses the last, and so keeps the one before.
_MALLOC_OPTIONS = ((_M_TRIM_THRESHOLD, 2**29), (_M_MMAP_THRESHOLD, 2**25), (_M_MMAP_THRESHOLD, 2**27))
_PAUSES = (0.01, 0.03, 0.1, 0.3, 1.0, 2.0)  # seconds
_NOT_IN_WINDOWS_NAMES = re.compile(r'(?i)[<>:"|?*]|[. ]$|^(?=(con|prn|aux|nul|com\d|lpt\d)(\.|$)).')


def granted_processors() -> int:
    """Return how many processors this process may use, and no more than a scheduler has granted."""
    from joblib import cpu_count  # which `--help` need not wait for

    grants = [int(os.environ[name]) for name in _GRANTS if os.environ.get(name, "").isdigit()]
    return max(min([cpu_count(), *grants]), 1)


@cache
def keep_freed_memory() -> None:
    """Have glibc reuse large arrays' memory. It would return each to the system, which clears every page anew."""
    is_chosen = any(name.startswith("MALLOC_") or name == "GLIBC_TUNABLES" for name in os.environ)
    if sys.platform == "linux" and not is_chosen and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        for option, n_bytes in _MALLOC_OPTIONS:
            mallopt(option, n_bytes)


def escape_what_cannot_be_printed() -> None:
    """Have a character that the output's encoding lacks printed as its code, as cp1252 lacks the Greek letters."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=ESCAPING)


def shell_words(*words: object) -> str:
    """Return the words as the user would type them. Windows's cmd does not know single quotes."""
    texts = list(map(str, words))
    return subprocess.list2cmdline(texts) if IS_WINDOWS else shlex.join(texts)


def folder_name(name: str) -> str:
    """Return a name that a folder can have. What Windows forbids is written there as in a URL."""
    return _NOT_IN_WINDOWS_NAMES.sub(lambda mark: f"%{ord(mark[0]):02X}", name) if IS_WINDOWS else name


def once_closed(change: Callable[[], object]) -> None:
    """Replace, move or remove a file. Windows refuses while any process has it open, as another shard or a virus
    scanner may for a moment, so there it is tried for a few seconds."""
    for pause in _PAUSES if IS_WINDOWS else ():
        try:
            change()
            return
        except PermissionError:
            time.sleep(pause)
    change()
