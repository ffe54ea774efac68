"""What Windows and macOS do otherwise than Linux, with consoles, shells and files; and the processors at hand."""

import io
import os
import re
import shlex
import subprocess
import sys
import time
from collections.abc import Callable

IS_WINDOWS = sys.platform == "win32"
LEFT_BY_FILE_MANAGERS = frozenset({".DS_Store", "Thumbs.db", "desktop.ini"})  # in any folder that they have shown
OUR_THREADS = "metasim"  # the name of those that hold no lock which a forked worker needs
ESCAPING = "backslashreplace"

_GRANTS = ("SLURM_CPUS_PER_TASK", "NSLOTS", "PBS_NUM_PPN", "NCPUS")  # where schedulers say how many processors
_PAUSES = (0.01, 0.03, 0.1, 0.3, 1.0, 2.0)  # seconds
_NOT_IN_WINDOWS_NAMES = re.compile(r'(?i)[<>:"|?*]|[. ]$|^(?=(con|prn|aux|nul|com\d|lpt\d)(\.|$)).')


def granted_processors() -> int:
    """Return how many processors this process may use, and no more than a scheduler has granted."""
    from joblib import cpu_count  # which `--help` need not wait for

    grants = [int(os.environ[name]) for name in _GRANTS if os.environ.get(name, "").isdigit()]
    return max(min([cpu_count(), *grants]), 1)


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
