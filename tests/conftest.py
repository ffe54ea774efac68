import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from metasim.expressions.evaluate import CONSTANTS, evaluate, fold, resolve
from metasim.expressions.parser import parse
from metasim.expressions.scope import Scope
from metasim.generate.streams import streams

# Without cached bytecode, each of the many processes that the tests start would spend seconds on its imports.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

REFERENCE = Path(__file__).with_name("reference")

TRIALS = """
seed: 7
replicates: 20
grid:
  studies: [3, 5]
data:
  study:
    count: studies
    u: normal(0.5, 0.3)
  person:
    count: 12
    trt: allocate(0.5)
    y: normal(u * trt, 1)
estimands:
  effect: {term: trt, truth: 0.5}
estimators:
  pooled: {method: two_stage, formula: y ~ trt, pooling: dl}
  ols: {method: one_stage, formula: y ~ trt}
"""


@pytest.fixture(autouse=True)
def no_reports(request, monkeypatch):
    """Drawing them would take most of the tests' time; test_report.py draws its own."""
    if request.path.name != "test_report.py":
        monkeypatch.setattr("metasim.report.page.write_report", lambda results: None)


@pytest.fixture(autouse=True)
def real_workers(monkeypatch):
    """Short runs would end before their workers are ready. And the test runner's own thread need not forbid a fork."""
    monkeypatch.setattr("metasim.runner.workers._QUICK_START", 600)
    monkeypatch.setattr("metasim.runner.workers.can_fork", lambda: sys.platform == "linux")


@pytest.fixture
def people():
    return pd.read_csv(REFERENCE / "people.csv")


@pytest.fixture
def studies():
    return pd.read_csv(REFERENCE / "studies.csv")


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes a file in a fresh working folder, with (old, new) replacements made in its text."""
    monkeypatch.chdir(tmp_path)

    def write(text=TRIALS, *changes, name="study.yaml"):
        text = textwrap.dedent(text).lstrip("\n")
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        (tmp_path / name).write_text(text, encoding="utf-8")
        return name

    return write


def value(text, size=1, **columns):
    columns = {
        name: np.array(values, None if isinstance(values[0], str) else float) for name, values in columns.items()
    }
    scope = Scope(columns, len(next(iter(columns.values()))) if columns else size)
    scope.streams = streams(b"key", "test", [1])
    return evaluate(fold(resolve(parse(text)), CONSTANTS), scope)


def command(*arguments):
    return subprocess.run([sys.executable, "-m", "metasim", *map(str, arguments)], capture_output=True, text=True)


def stored(folder):
    rows = pd.read_parquet(Path(folder, "replicates"))
    keys = list(rows.columns[: rows.columns.get_loc("truth")])
    assert not rows.duplicated(keys).any()
    return rows.sort_values(keys, ignore_index=True)


def assert_same_rows(one, other):
    pd.testing.assert_frame_equal(stored(one), stored(other), check_exact=True)
