"""The thesis's two examples, as far as its printed summaries go.

hypertension.csv is its Table I (from Wang et al. 2005), and home_safety.csv its Table II (from Sutton et al. 2008).
"""

from pathlib import Path

import numpy as np
import pandas as pd

import metasim

# For each: the effect size, its name in one trial and pooled, and the regression on the mean covariate.
EXAMPLES = {
    "hypertension": (
        "md(change_mean1, change_sd1, n1, change_mean0, change_sd0, n0)",
        ("mean_difference", "mean_difference", "meta_regression"),
        {"outcome": "change", "covariate": "age", "family": "gaussian"},
    ),
    "home_safety": (
        "log_or(gate_events1, n1, gate_events0, n0)",
        ("log_odds_ratio", "odds_ratio", "ad_logistic"),
        {"outcome": "gate", "covariate": "boy", "family": "binomial"},
    ),
}
MEASURES = {"estimate": "estimate", "model_se": "se", "p_value": "p_value", "ci_lower": "low", "ci_upper": "high"}


def figures(replicates: int | None) -> dict[tuple[str, ...], float]:
    found: dict[tuple[str, ...], float] = {}

    def add(cell: str, method: str, estimand: str, term: dict[str, float]) -> None:
        found.update({(cell, method, estimand, measure): term[name] for measure, name in MEASURES.items()})

    for name, (effect, (single, pooled, regression), model) in EXAMPLES.items():
        arms, cell = pd.read_csv(Path(__file__).with_name(f"{name}.csv")), f"data={name}"
        trials = arms.pivot(index="study", columns="trt")
        trials.columns = [f"{column}{arm}" for column, arm in trials.columns]
        for label in trials.index:
            alone = metasim.fit(trials.loc[[label]], "aggregate", formula=f"{effect} ~ 1", pooling="fixed")
            add(f"{cell};trial={label}", "single_trial", single, alone.term("Intercept"))
        fit = metasim.fit(
            None,
            "two_stage",
            summaries=arms,
            formula=f"{model['outcome']} ~ trt",
            family=model["family"],
            pooling="fixed",
        )
        add(
            cell,
            "fixed_effect",
            pooled,
            {key: np.exp(value) if pooled == "odds_ratio" else value for key, value in fit.term("trt").items()},
        )
        for measure, term in {"q": "q", "q_p_value": "q_p_value", "i2_percent": "100 * i2"}.items():
            found[cell, "fixed_effect", pooled, measure] = fit.term(term)["estimate"]
        fit = metasim.fit(None, "interaction", summaries=arms, fit="meta_regression", **model)
        for estimand, term in {"theta": "treatment", "gamma_a": "across"}.items():
            add(cell, regression, estimand, fit.term(term))
            add(f"{cell};ipd_trials=0", regression, estimand, fit.term(term))
    return found
