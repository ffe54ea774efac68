"""Start-up, workers, growth with size, and memory. These need an idle machine."""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from measuring import HERE, command, cpu_seconds, judge, replicate_seconds

import metasim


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
        one += command(*run, 20_000, "--jobs", 1)[0]
        two += command(*run, 20_000, "--jobs", 2)[0]
        with ThreadPoolExecutor() as pool:
            apart += max(seconds for seconds, _, _ in pool.map(lambda _: command(*run, 10_000, "--jobs", 1), range(2)))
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


def strata() -> None:
    rng, formula = np.random.default_rng(1), "y ~ factor(study) + trt + x + (0 + trt | study)"

    def seconds(family: str, studies: int, rows: int) -> float:
        study, trt, x = np.arange(rows) * studies // rows, rng.integers(0, 2, rows), rng.normal(size=rows)
        eta = rng.normal(size=studies)[study] + trt * rng.normal(0.5, 0.5, studies)[study] + x
        y = rng.normal(eta) if family == "gaussian" else rng.logistic(eta) > 0
        fit = partial(
            metasim.fit, {"study": study, "trt": trt, "x": x, "y": y}, "mixed", formula=formula, family=family
        )
        return cpu_seconds(lambda: fit().term("trt"), 1 + 200_000 // rows)

    for family in ("gaussian", "binomial"):
        for name, sizes in [
            ("studies of 100 rows", [(20, 2000), (200, 20_000), (2000, 200_000)]),
            ("rows in 200 studies", [(200, 10_000), (200, 100_000), (200, 1_000_000)]),
        ]:
            times = [seconds(family, *size) for size in sizes]
            steps = ", ".join(f"{1000 * own:.3g} ms" for own in times)
            text = f"{family} with stratified intercepts, tenfold steps in {name}: {steps} (goal: linear)"
            judge(text, times[2] < 120 * times[0])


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


BENCHMARKS = [start_up, workers, growth, strata, many_results, large_file]
