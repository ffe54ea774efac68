"""When workers start, how, and what the run does meanwhile."""

import sys

import pytest
from conftest import TRIALS, assert_same_rows, stored

import metasim
from metasim.runner import backends, processes, workers

ONE_IS_SLOW = """
import time


def fit(data):
    if data["y"][0] > 1.2:
        time.sleep(60)
    time.sleep(0.2)
    return {"trt": (data["y"][0], 1.0)}
"""


@pytest.fixture
def started(monkeypatch):
    """Each set of workers that is started."""
    each, start = [], processes.Processes

    def record(*arguments):
        each.append(start(*arguments))
        return each[-1]

    monkeypatch.setattr(backends, "Processes", record)
    return each


def test_a_short_run_starts_none_by_default(write, monkeypatch, started):
    monkeypatch.setattr(workers, "_BASIS_FOR_WORKERS", 0)
    monkeypatch.setattr("metasim.runner.config.Config.n_workers", 2)
    monkeypatch.setattr(workers, "_WORTH_FORKING", 600)
    monkeypatch.setattr(workers, "_WORTH_A_SLOW_START", 600)
    metasim.run(write(), out="short")
    assert not started
    monkeypatch.setattr(workers, "_WORTH_FORKING", 0)
    monkeypatch.setattr(workers, "_WORTH_A_SLOW_START", 0)
    metasim.run("study.yaml", out="long")
    assert [each.is_forked for each in started] == [sys.platform == "linux"]
    assert_same_rows("short", "long")


def test_those_that_cannot_be_forked_are_kept_for_the_next_scenario(write, monkeypatch, started):
    monkeypatch.setattr(workers, "can_fork", lambda: False)
    with backends.shared_workers():
        for folder in ("first", "second"):
            metasim.run(write(), out=folder, jobs=2)
    assert [each.is_forked for each in started] == [False]
    assert not any(process.is_alive() for process in started[0]._processes)
    metasim.run("study.yaml", out="alone", jobs=1)
    assert_same_rows("second", "alone")


def test_a_run_does_not_wait_for_them(write, monkeypatch, started):
    monkeypatch.setattr(processes.Processes, "is_ready", lambda self, seconds: False)
    metasim.run(write(), out="run", jobs=2)
    assert started and len(stored("run")) == 80


def test_each_call_of_a_batch_has_its_own_timeout(write):
    write(ONE_IS_SLOW, name="slow.py")
    slow = 'ols: {method: "slow.py:fit", timeout: 1.5}'
    changes = ("ols: {method: one_stage, formula: y ~ trt}", slow), ("[3, 5]", "[3]")
    metasim.run(write(TRIALS, *changes), out="run", jobs=1)
    rows = stored("run").query("estimator == 'ols'")
    assert set(rows.status) == {"ok", "timeout"} and (rows.status == "ok").sum() > 1.5 / 0.2
    assert rows.estimate.max() <= 1.2


@pytest.mark.parametrize("name", ["exp", "expit", "tanh"])
def test_a_transformed_term_reaches_workers_and_plugins(write, name):
    write('def fit(data):\n    return {"trt": (data["y"][0], 1.0)}', name="mine.py")
    changes = ("term: trt", f"term: {name}(trt)"), ("{method: one_stage, formula: y ~ trt}", '{method: "mine.py:fit"}')
    metasim.run(write(TRIALS, *changes), out="run", jobs=2)
    assert stored("run").estimate.notna().all()
