"""The paper's figures on choosing the IPD studies: its closed forms, and Tables 3 and 4.

table3_inputs.csv holds the residual variances and the shares treated that the authors' seeds give for Table 3.
"""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import metasim

BETWEEN = 0.025
SHARES = {
    "uniform": np.array([0.1, 0.2, 0.3, 0.3, 0.3, 0.5, 0.6, 0.6, 0.8, 0.8]),
    "bathtub": np.array([0.1, 0.1, 0.1, 0.1, 0.2, 0.8, 0.9, 0.9, 0.9, 0.9]),
}
Figures = dict[tuple[str, ...], Any]


def studies(n: int, shares: np.ndarray, sigma2: Any) -> dict[str, Any]:
    return {"n_treated": n * shares, "n_control": n * (1 - shares), "sigma2": sigma2}


def closed_forms(replicates: int | None) -> Figures:
    found: Figures = {}
    for name, shares in SHARES.items():
        efficiency = metasim.select(studies(10, shares, 2.5), 4, between=BETWEEN)["efficiency"]
        found[f"allocation={name};k1=0", "ad_ma", "beta", "relative_efficiency"] = efficiency[0]
        found[f"allocation={name};k1=4", "best_subset", "beta", "relative_efficiency"] = efficiency[4]
        for number, share in enumerate(shares, 1):
            found[f"allocation={name};study={number}", "design", "pi", "proportion_treated"] = share
    return found


def table3(replicates: int | None) -> Figures:
    sigma2, *draws = pd.read_csv(Path(__file__).with_name("table3_inputs.csv")).filter(like="study").to_numpy()
    rows = pd.concat(metasim.select(studies(10, shares, sigma2), 10, between=BETWEEN) for shares in draws)
    found: Figures = {}
    for size, own in rows.groupby("ipd"):
        cell, matches = (
            f"k=30;n=10;k1={size}",
            Counter(len({*a} & {*b}) for a, b in zip(own.studies, own.sequential_studies, strict=True)),
        )
        found[cell, "ssa", "selection", "mean_variance_ratio"] = (own.efficiency / own.sequential_efficiency).mean()
        found |= {(f"{cell};matches={count}", "ssa", "selection", "count"): matches[count] for count in range(11)}
    return found


def shared_studies(rng: np.random.Generator, equal: bool) -> int:
    """Between the optimum under the true variances, and the sequential rule under estimated ones."""
    shares, n = SHARES["bathtub"], 50
    sigma2 = np.broadcast_to(5 / rng.gamma(2, size=1 if equal else 10), 10)
    trt = np.arange(n) < np.rint(n * shares)[:, None]
    y = rng.normal(rng.normal(0.5, np.sqrt(BETWEEN), (10, 1)) + 1.5 * trt, np.sqrt(sigma2)[:, None])
    estimated = sum(np.var(y, axis=1, where=arm) * arm.sum(axis=1) for arm in (trt, ~trt)) / (n - 2)
    pilots = rng.choice(10, 5, replace=False)
    pilot_data = {"y": y[pilots].ravel(), "trt": trt[pilots].ravel(), "study": np.repeat(pilots, n)}
    between = metasim.fit(pilot_data, "mixed", formula="y ~ trt + (1 | study)").term("var(study)")["estimate"]
    best = metasim.select(studies(n, shares, sigma2), 5, between=BETWEEN, every_size=False)
    found = metasim.select(
        studies(n, shares, estimated.mean() if equal else estimated), 5, between=between, every_size=False
    )
    return len({*best.studies[0]} & {*found.sequential_studies[0]})


def table4(replicates: int | None) -> Figures:
    """Counts are scaled to the paper's 10,000 replicates."""
    replicates, found = replicates or 10_000, {}
    for name in ("equal", "unequal"):
        rng = np.random.default_rng(2021)
        matches = Counter(shared_studies(rng, name == "equal") for _ in range(replicates))
        for count in range(6):
            share = matches[count] / replicates
            key = f"k=10;n=50;k1=5;sigma2={name};matches={count}", "ssa_estimated", "selection", "count"
            found[key] = 10_000 * share, 10_000 * np.sqrt(share * (1 - share) / replicates), replicates
    return found
