"""The two-stage results of the sodium-reduction example, pooled anew from the trials' printed intervals.

sodium.csv holds the figures of Zhang (2019), sections 3.4.1 and 4.4.2. They have two decimals, so each result comes
with the spread that this rounding leaves, in place of a Monte Carlo error. Every pooled odds ratio there is the
exponential of a number with two decimals, so for odds ratios the rounding is taken to be on the log scale.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import metasim

MEASURES = {"estimate": "estimate", "ci_lower": "low", "ci_upper": "high"}


def pooled(printed: np.ndarray, pooling: str) -> np.ndarray:
    estimate, lower, upper = printed
    trials = {"y": estimate, "v": ((upper - lower) / 3.92) ** 2}
    term = metasim.fit(trials, "aggregate", formula="y ~ 1", variance="v", pooling=pooling).term("Intercept")
    return np.array([term[name] for name in MEASURES.values()])


def figures(replicates: int | None) -> dict[tuple[str, ...], tuple[float, float]]:
    rng, found = np.random.default_rng(2019), {}
    for (outcome, scale), trials in pd.read_csv(Path(__file__).with_name("sodium.csv")).groupby(["outcome", "scale"]):
        printed, is_ratio = trials[list(MEASURES)].to_numpy().T, scale == "odds_ratio"
        printed = np.log(printed) if is_ratio else printed
        for method, pooling in [("two_stage_fixed", "fixed"), ("two_stage_random", "dl")]:
            values = pooled(printed, pooling)
            spreads = np.std(
                [pooled(printed + rng.uniform(-0.005, 0.005, printed.shape), pooling) for _ in range(100)], axis=0
            )
            if is_ratio:
                values, spreads = np.exp(values), np.exp(values) * np.sqrt(spreads**2 + 0.01**2 / 12)
            for measure, value, spread in zip(MEASURES, values, spreads, strict=True):
                found[f"dataset=sodium;outcome={outcome}", method, scale, measure] = value, spread
    return found
