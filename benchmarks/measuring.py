"""Timing and printing, for all the benchmarks."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from psutil import Error, Process

import metasim
from metasim.generate.source import View
from metasim.runner.planning import plan

HERE = Path(__file__).parent
verdicts: list[bool] = []


def cpu_seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """The median of three, after a first call."""
    work()
    times = []
    for _ in range(3):
        start = time.process_time()
        for _ in range(repeats):
            work()
        times.append((time.process_time() - start) / repeats)
    return float(np.median(times))


def in_turns(*sides: Callable[[], float], turns: int = 5) -> list[float]:
    """Each side's median time over some turns, since a shared machine's speed drifts."""
    return np.median([[side() for side in sides] for _ in range(turns)], axis=0).tolist()


def replicate_seconds(scenario: Any, replicates: int, **settings: Any) -> tuple[float, pd.DataFrame]:
    """A whole run's CPU time for each replicate (planning, drawing, fitting, storing, summarising), and the first's
    rows."""
    with tempfile.TemporaryDirectory() as scratch:
        folders = (Path(scratch, str(number)) for number in range(9))

        def run(count: int = replicates) -> metasim.Results:
            return metasim.run(scenario, out=next(folders), replicates=count, jobs=1, settings=settings, report=False)

        return cpu_seconds(run) / replicates, run(1).replicates


def drawn(scenario: Any, replicates: Sequence[int] = (1,), **settings: Any) -> pd.DataFrame:
    stack = plan(scenario, settings=settings).simulations[0].source.draw(replicates).view(View()).stack
    assert stack is not None
    return stack.to_frame()


def labelled(data: pd.DataFrame, *groups: str) -> pd.DataFrame:
    """The frame that both sides get, with text in these columns as a user's file would have it."""
    return data.assign(**{name: name[0] + data[name].astype(str) for name in groups})


def in_r(work: str, data: pd.DataFrame, repeats: int = 1) -> tuple[float, list[float]]:
    """The CPU seconds and the answers of `work`, an R expression in `d` and the functions of peers.R."""
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        data.to_csv(file.name, index=False)
        printed = json.loads(
            subprocess.run(
                ["Rscript", HERE / "peers.R", work, file.name, str(repeats)], capture_output=True, check=True
            ).stdout
        )
    return printed["seconds"][0], printed["answers"]


def judge(text: str, met: bool) -> None:
    verdicts.append(bool(met))
    print(f"{'ok  ' if met else 'MISS'} {text}", flush=True)


def ratio(what: str, ours: float, theirs: float, goal: float = 1) -> None:
    judge(
        f"{what}: {1000 * ours:.4g} ms against {1000 * theirs:.4g} ms, {theirs / ours:.3g} times (goal {goal:g})",
        theirs / ours >= goal,
    )


def linear(what: str, seconds: Sequence[float], bound: float = 120) -> None:
    """Judge the times of three sizes, each ten times the one before."""
    steps, growth = ", ".join(f"{1000 * each:.3g}" for each in seconds), seconds[2] / seconds[0]
    judge(f"{what}: {steps} ms, {growth:.3g} times (bound {bound:g})", growth < bound)


def same(what: str, ours: Any, theirs: Any, tolerance: float) -> None:
    gap = np.max(np.abs(np.subtract(ours, theirs)))
    judge(f"  {what} differ by {gap:.2g}", gap <= tolerance)


def command(*arguments: Any, **environment: str) -> tuple[float, float, str]:
    """Seconds on the clock, the most GB that it and its workers held together, and its output."""
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryFile("w+") as output:
        start, peak = time.perf_counter(), 0
        arguments = (sys.executable, "-m", "metasim", *map(str, arguments))
        running = subprocess.Popen(arguments, cwd=scratch, env=os.environ | environment, stdout=output, stderr=output)
        while running.poll() is None:
            with suppress(Error):
                parent = Process(running.pid)
                peak = max(peak, sum(each.memory_info().rss for each in (parent, *parent.children(recursive=True))))
            time.sleep(0.02 if time.perf_counter() < start + 1 else 0.2)
        output.seek(0)
        assert running.returncode == 0, output.read()
        return time.perf_counter() - start, peak / 1e9, output.read()
