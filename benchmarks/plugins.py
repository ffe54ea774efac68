"""What a run adds to the cost of a user's function. It runs in another process, so these are times on the clock."""

import tempfile
import time
from pathlib import Path

from measuring import HERE, in_turns, judge, same

import metasim

_FUNCTIONS = {
    "mine.py": """
def fit(data):
    weights = 1 / data["v"]
    return {"Intercept": (weights @ data["y"] / weights.sum(), weights.sum() ** -0.5)}

def pool(y, v):
    precision = (1 / v).sum(axis=1)
    return {"estimate": (y / v).sum(axis=1) / precision, "se": precision**-0.5}
""",
    "mine.R": "fit <- function(d) list(Intercept = c(estimate = weighted.mean(d$y, 1 / d$v), se = sum(1 / d$v)^-0.5))",
}
_AGGREGATE = {"method": "aggregate", "formula": "y ~ 1", "variance": "v"}


def plugins() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        for name, code in _FUNCTIONS.items():
            Path(scratch, name).write_text(code)

        def run(estimator: dict[str, str], replicates: int) -> tuple[float, float]:
            """Return a replicate's seconds, and the mean estimate."""
            scenario = {
                "extends": str(HERE / "univariate.yaml"),
                "estimators": {"mine": estimator},
            }
            start, out = time.perf_counter(), tempfile.mkdtemp(dir=scratch)
            results = metasim.run(scenario, out=out, replicates=replicates, jobs=1, report=False)
            return (time.perf_counter() - start) / replicates, results.summary["mean"].item()

        for what, estimator, replicates, goal in [
            ("a pooling function", _AGGREGATE | {"pooling": f"{scratch}/mine.py:pool"}, 100_000, 0.01),
            ("an estimator in Python", {"method": f"{scratch}/mine.py:fit"}, 10_000, 0.24),
            ("an estimator in R", {"method": f"{scratch}/mine.R:fit"}, 3000, 1.2),
        ]:
            built_in = min(run(_AGGREGATE | {"pooling": "fixed"}, replicates) for _ in range(3))
            (seconds,) = in_turns(lambda estimator=estimator, count=replicates: run(estimator, count)[0])
            text = f"a replicate with {what}: {1000 * seconds:.2g} ms (goal {goal:g})"
            judge(f"{text}; with the built-in method {1000 * built_in[0]:.2g} ms", 1000 * seconds < goal)
            same("mean estimates", run(estimator, replicates)[1], built_in[1], 1e-12)


BENCHMARKS = [plugins]
