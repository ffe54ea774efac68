"""An estimator written in R. One Rscript process serves all of a worker's replicates.

The R file defines fit(data), which returns a matrix with a named row for each term and the columns estimate, SE and,
optionally, df.
"""

import subprocess
from functools import cache
from pathlib import Path

from metasim import Dataset, FitError

HERE = Path(__file__).parent


@cache
def session(script: str) -> "subprocess.Popen[str]":
    pipe = subprocess.PIPE
    return subprocess.Popen(["Rscript", HERE / "serve.R", HERE / script], stdin=pipe, stdout=pipe, text=True)


def fit(data: Dataset, script: str) -> dict[str, list[float]]:
    r, table = session(script), data.to_frame().to_csv(index=False, lineterminator="\n")
    assert r.stdin and r.stdout and data.rng
    print(table.count("\n"), data.rng.integers(2**31), file=r.stdin)
    print(table, end="", file=r.stdin, flush=True)
    lines = list(iter(lambda: r.stdout.readline().rstrip("\n"), ""))
    if not lines or lines[0].startswith("!"):
        raise FitError("error", f"R: {lines[0][2:] if lines else 'the process has ended'}")
    return {name: [float(value) for value in values] for name, *values in (line.split("\t") for line in lines)}
