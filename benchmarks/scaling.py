"""Start-up, workers, growth with size, and memory. These need an idle machine."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from measuring import HERE, command, cpu_seconds, in_turns, judge, linear, replicate_seconds

import metasim
from metasim.systems import granted_processors

STRATIFIED = "factor(study) * x + trt + (0 + trt | study)"
_MOST_COST_OF_WORKERS = 1.05


def start_up() -> None:
    seconds = min(command("--help")[0] for _ in range(3))
    judge(f"--help: {seconds:.2f} s (goal 0.5)", seconds < 0.5)
    with tempfile.TemporaryDirectory() as empty:
        seconds = command("run", "quickstart", METASIM_CACHE=empty)[0]
    judge(f"the first run, with compiling: {seconds:.0f} s (goal 40)", seconds < 40)


@contextmanager
def _busy_machine() -> Iterator[None]:
    """Keep every processor occupied with other work."""
    loops = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(granted_processors())]
    try:
        yield
    finally:
        for loop in loops:
            loop.kill()
            loop.wait()


def default_workers() -> None:
    def compare(what: str, *run: object) -> None:
        one, default = in_turns(lambda: command(*run, "--jobs", 1)[0], lambda: command(*run)[0])
        text = f"{what}: {default:.1f} s by default and {one:.1f} s with --jobs 1, {default / one:.2f} times as long"
        judge(text, default < _MOST_COST_OF_WORKERS * one)

    command("run", "quickstart")
    compare("the quickstart", "run", "quickstart")
    compare("a quarter of it", "run", "quickstart", "--replicates", 100, "--no-report")
    with _busy_machine():
        compare("the quickstart on a busy machine", "run", "quickstart")


def workers() -> None:
    """Beside two separate runs, which show what the machine allows."""
    run = "run", HERE / "three-level.yaml", "--no-report", "--replicates"
    command(*run, 1)

    def apart() -> float:
        with ThreadPoolExecutor() as pool:
            return max(seconds for seconds, _, _ in pool.map(lambda _: command(*run, 20_000, "--jobs", 1), range(2)))

    one, two, halves = in_turns(
        lambda: command(*run, 40_000, "--jobs", 1)[0], lambda: command(*run, 40_000, "--jobs", 2)[0], apart, turns=3
    )
    text = f"two workers: {one / two:.2f} times one (goal 1.8); two separate runs of half the work: {one / halves:.2f}"
    judge(text, one / two >= 1.8)


def growth() -> None:
    """Each size is large enough for a run's fixed costs to be a few percent."""
    scenario, usual = HERE / "three-level.yaml", {"studies": 12, "people": 47, "icc": 0.3}

    def seconds(count: int, change: dict[str, object]) -> float:
        return replicate_seconds(scenario, count, **usual | change)[0] * count

    for name, count, change in [
        ("replicates", 2000, {}),
        ("cells", 200, {"icc": np.linspace(0.1, 0.5, 10).tolist()}),
        ("studies", 200, {"studies": 120}),
        ("rows", 200, {"people": 470}),
    ]:
        base, larger = seconds(200, {}), seconds(count, change)
        judge(f"ten times the {name}: {larger / base:.1f} times the CPU (goal about 10)", larger < 12 * base)


def many_studies(family: str, studies: int, rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    study, trt, x = np.arange(rows) * studies // rows, rng.integers(0, 2, rows), rng.normal(size=rows)
    eta = rng.normal(0, 0.5, studies)[study] + trt * rng.normal(0.5, 0.5, studies)[study] + 0.5 * x
    if family == "gaussian":
        y = rng.normal(eta, rng.uniform(0.5, 2, studies)[study])
    else:
        y = np.digitize(rng.logistic(eta), [0] if family == "binomial" else [-1, 0, 1])
    return pd.DataFrame({"study": study, "trt": trt, "x": x, "y": y})


def _fit_seconds(studies: int, rows: int, formula: str, family: str, **options: object) -> float:
    data = many_studies(family, studies, rows)
    fit = partial(metasim.fit, data, "mixed", formula=f"y ~ {formula}", family=family, **options)
    return cpu_seconds(lambda: fit().term("trt"), 1 + 100_000 // rows)


def strata() -> None:
    for family, options in [
        ("gaussian", {}),
        ("gaussian", {"residual_by": "study", "df": "kenward_roger"}),
        ("binomial", {}),
        ("binomial", {"test": "lr"}),
        ("ordinal", {}),
    ]:
        times = [_fit_seconds(studies, 100 * studies, STRATIFIED, family, **options) for studies in (20, 200, 2000)]
        linear(f"stratified slopes in 20, 200 and 2000 studies of 100 rows, {family} {options}", times)


def many_rows() -> None:
    for family, options in [("gaussian", {}), ("binomial", {}), ("binomial", {"fit": "pql"})]:
        formula = "factor(study) + trt + x + (0 + trt | study)"
        times = [_fit_seconds(200, rows, formula, family, **options) for rows in (10**4, 10**5, 10**6)]
        linear(f"stratified intercepts with 10,000 to a million rows in 200 studies, {family} {options}", times)


def many_results() -> None:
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


BENCHMARKS = [start_up, default_workers, workers, growth, strata, many_rows, many_results, large_file]
