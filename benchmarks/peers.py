"""CPU time as a ratio to a peer's, on the same model and data, with the answers compared."""

import time
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
import yaml
from measuring import HERE, cpu_seconds, drawn, in_r, in_turns, judge, ratio, replicate_seconds, same
from pymare import estimators
from scipy import special

import metasim
from metasim.files import bundled

PAPERS = bundled.folder("scenarios")


def multivariate() -> None:
    scenario, cell = (
        PAPERS / "chen2015/simulation.yaml",
        {"m": 10, "tau2": 0.25, "data": "complete", "rho_w": -0.5, "rho_b": -0.5},
    )
    ours, theirs = (
        partial(replicate_seconds, scenario, 5000, **cell),
        partial(in_r, "multivariate(d)", drawn(scenario, **cell), 20),
    )
    seconds = in_turns(lambda: ours()[0], lambda: theirs()[0], turns=3)
    ratio("a replicate with three multivariate fits, against one rma.mv", *seconds, 200)
    same("estimates", ours()[1].estimate[0], theirs()[1], 1e-4)


def univariate() -> None:
    count, rng = 100_000, np.random.default_rng(1)

    def study(y: np.ndarray, v: np.ndarray) -> list[float]:
        """Each estimator's mean estimate and coverage."""
        figures = []
        for estimator in (estimators.DerSimonianLaird(), estimators.VarianceBasedLikelihoodEstimator(method="REML")):
            fitted = estimator.fit(y=y, v=v, X=np.ones((10, 1))).params_
            covers = np.abs(fitted["fe_params"]) < special.ndtri(0.975) * np.sqrt(fitted["inv_cov"][0])
            figures += [fitted["fe_params"].mean(), covers.mean()]
        return figures

    def theirs() -> list[float]:
        v = rng.uniform(0.05, 0.5, (10, count // 20))  # in batches of the size that suits it best
        return study(rng.normal(0, np.sqrt(v + 0.1)), v)

    ours = partial(replicate_seconds, HERE / "univariate.yaml", count)
    seconds = in_turns(lambda: ours()[0], lambda: cpu_seconds(theirs, 10) / (count // 20), turns=9)
    ratio("a replicate with DL and REML, against PyMARE's batched fits", *seconds, 4)
    rows = ours()[1]
    data = drawn(HERE / "univariate.yaml")
    same("estimates", rows.estimate, study(data[["y"]].to_numpy(), data[["v"]].to_numpy())[::2], 1e-5)


def pooling() -> None:
    studies = yaml.safe_load((HERE / "univariate.yaml").read_text())
    for name, peer, work, replicates, goal, tolerance in [
        ("reml", "rma", "unlist(metafor::rma(y, v, data = d)[c('beta', 'ci.lb', 'ci.ub')])", 50_000, 100, 1e-4),
        ("bayes", "a grid in base R", "posterior_median(d)", 5000, 1, 1e-4),
    ]:
        scenario = studies | {"estimators": {name: studies["estimators"]["reml"] | {"pooling": name}}}
        ours, theirs = (
            partial(replicate_seconds, scenario, replicates),
            partial(in_r, work, drawn(HERE / "univariate.yaml"), 200),
        )
        seconds = in_turns(lambda ours=ours: ours()[0], lambda theirs=theirs: theirs()[0], turns=3)
        ratio(f"a replicate with {name}, against {peer}", *seconds, goal)
        first = replicate_seconds(scenario, 1)[1].loc[0, ["estimate", "low", "high"]]
        same("the estimate and its limits", first.astype(float), theirs()[1], tolerance)


def sipd() -> None:
    data = drawn(PAPERS / "yamaguchi2013/simulation2.yaml", ipd_trials=20, trials=20)
    moments = {f"{name}_{ours}": (name, theirs) for name in "yz" for ours, theirs in [("mean", "mean"), ("sd", "std")]}
    printed = data[data.study > 4].groupby(["study", "trt"], as_index=False).agg(n=("y", "size"), **moments)
    fit = partial(metasim.fit, data[data.study <= 4], "sipd", summaries=printed, covariate="z")
    seconds, refits = 0.0, []
    for rows in fit().simulated():  # the peer is charged for its fits alone
        mean = rows.groupby("study").z.transform("mean")
        x = np.column_stack([pd.get_dummies(rows.study), rows.trt, rows.trt * mean, rows.z, rows.trt * (rows.z - mean)])
        y, x, start = rows.y.to_numpy(), x.astype(float), time.process_time()
        refits.append(sm.OLS(y, x).fit().params[-1])
        seconds += time.process_time() - start
    ratio("Bayesian SIPD with 500 sets, against refitting rows in statsmodels", cpu_seconds(fit, 20), seconds, 100)
    same("estimates", fit().term("within")["estimate"], np.mean(refits), 5 * np.std(refits) / np.sqrt(500))


def serial() -> None:
    scenario, cell = PAPERS / "wang2016/splits.yaml", {"groups": 2, "clusters": 20, "sizes": "balanced", "effect": 0.2}
    data = drawn(scenario, **cell)
    data = data[data.subject.isin(np.random.default_rng(1).choice(100_000, 16_000, replace=False) + 1)]
    options = {
        "family": "binomial",
        "fit": "pql",
        "restricted": False,
        "scale": "estimated",
        "ar1_within": "subject",
        "ar1_time": "time",
    }
    fit = partial(metasim.fit, data, "mixed", formula="y ~ time * trt + (1 | cluster)", **options)
    seconds, answers = in_r("serial(d)", data)
    ratio("an AR(1) fit of 16,000 subjects, against glmmPQL", cpu_seconds(fit, 5), seconds, 200)
    same("estimates", fit().term("time:trt")["estimate"], answers, 1e-4)
    ratio(
        "a replicate of 100,000 subjects with every split and rule, against that fit",
        replicate_seconds(scenario, 100, **cell)[0],
        seconds,
        200,
    )


def selection() -> None:
    rng = np.random.default_rng(1)
    share, n = rng.beta(2, 2, 500), rng.integers(20, 500, 500)
    studies = {"n_treated": n * share, "n_control": n * (1 - share), "sigma2": 5 / rng.gamma(2, size=500)}
    seconds = max(cpu_seconds(partial(metasim.select, studies, size, between=0.025)) for size in (5, 50, 250))
    judge(f"selection among 500 studies: {seconds:.2g} s (goal 1)", seconds < 1)


BENCHMARKS = [multivariate, univariate, pooling, sipd, serial, selection]
