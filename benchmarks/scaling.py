"""Start-up, workers, growth with size, and memory: scaling.py [NAME ...]. It needs an idle machine."""

import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from measuring import HERE, judge, main, replicate_seconds
from psutil import Error, Process


def command(*arguments: Any, **environment: str) -> tuple[float, float, str]:
    """Seconds on the clock, the most GB that it and its workers held together, and its output."""
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryFile("w+") as output:
        start, peak = time.perf_counter(), 0
        arguments = (sys.executable, "-m", "metasim", *map(str, arguments))
        running = subprocess.Popen(arguments, cwd=scratch, env=os.environ | environment, stdout=output, stderr=output)
        while running.poll() is None:
            with suppress(Error):
                parent = Process(running.pid)
                peak = max(peak, sum(own.memory_info().rss for own in (parent, *parent.children(recursive=True))))
            time.sleep(0.02 if time.perf_counter() < start + 1 else 0.2)
        output.seek(0)
        assert running.returncode == 0, output.read()
        return time.perf_counter() - start, peak / 1e9, output.read()


def start_up() -> None:
    seconds = min(command("--help")[0] for _ in range(3))
    judge(f"--help: {seconds:.2f} s (goal 0.5)", seconds < 0.5)
    with tempfile.TemporaryDirectory() as empty:
        seconds = command("run", "quickstart", METASIM_CACHE=empty)[0]
    judge(f"the first run, with compiling: {seconds:.0f} s (goal 60)", seconds < 60)


def workers() -> None:
    """In turns, since a shared machine's speed drifts; and beside two separate runs, which show what the machine
    allows."""
    run = "run", HERE / "three-level.yaml", "--no-report", "--replicates"
    command(*run, 1)
    one = two = apart = 0.0
    for _ in range(2):
        one += command(*run, 6000, "--jobs", 1)[0]
        two += command(*run, 6000, "--jobs", 2)[0]
        with ThreadPoolExecutor() as pool:
            apart += max(seconds for seconds, _, _ in pool.map(lambda _: command(*run, 3000, "--jobs", 1), range(2)))
    text = f"two workers: {one / two:.2f} times one (goal 1.8); two separate runs of half the work: {one / apart:.2f}"
    judge(text, one / two >= 1.8)


def growth() -> None:
    scenario, usual = HERE / "three-level.yaml", {"studies": 12, "people": 47, "icc": 0.3}
    base = replicate_seconds(scenario, 10, **usual)[0] * 10
    for name, count, change in [
        ("replicates", 100, {}),
        ("cells", 10, {"icc": np.linspace(0.1, 0.5, 10).tolist()}),
        ("studies", 10, {"studies": 120}),
        ("rows", 10, {"people": 470}),
    ]:
        times = replicate_seconds(scenario, count, **usual | change)[0] * count / base
        judge(f"ten times the {name}: {times:.1f} times the CPU (goal about 10)", times < 12)


def many_rows() -> None:
    run = "run", HERE / "univariate.yaml", "--jobs", 1, "--replicates"
    (_, small, _), (seconds, large, _) = command(*run, 500_000), command(*run, 5_000_000)
    judge(
        f"10 million result rows: {seconds:.0f} s and {large:.2f} GB; 1 million take {small:.2f} GB (goal 1)", large < 1
    )


def large_file() -> None:
    rng = np.random.default_rng(1)
    with tempfile.TemporaryDirectory() as scratch:
        file, levels, writer = Path(scratch, "large.parquet"), rng.normal(-1, 0.5, 20), None
        for first in range(0, 25_000_000, 500_000):
            subject, occasion = np.repeat(np.arange(first, first + 500_000), 2), np.tile([0, 1], 500_000)
            y = rng.logistic(levels[subject % 20] + 0.9 * occasion) > 0
            table = pa.table({"subject": subject, "cluster": subject % 20, "time": occasion, "y": y.astype(np.int8)})
            writer = writer or pq.ParquetWriter(file, table.schema)
            writer.write(table)
        assert writer
        writer.close()
        analysis = (
            "{method: mixed, formula: y ~ time + (1 | cluster), family: binomial, "
            "fit: pql, ar1_within: subject, ar1_time: time}"
        )
        seconds, peak, output = command(
            "fit", file, "--method", "split_recombine", "--set", "parts=100", "--set", f"analysis={analysis}"
        )
    estimate = float(next(line for line in output.splitlines() if line.startswith("time")).split()[1])
    judge(
        f"a file of 50 million rows: {seconds:.0f} s and {peak:.2f} GB (goal 2); 0.9 is estimated as {estimate}",
        peak < 2 and abs(estimate - 0.9) < 0.003,
    )


if __name__ == "__main__":
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # which adds seconds to the start of every process
    main([start_up, workers, growth, many_rows, large_file])
