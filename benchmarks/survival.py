"""Cox regression against coxph, frailty models against coxme, and both against the number of rows."""

import math
import tempfile
from functools import partial
from pathlib import Path

from measuring import cpu_seconds, drawn, in_r, in_turns, judge, labelled, ratio, replicate_seconds, same

import metasim

STRATIFIED = "Surv(time, status) ~ trt + x + strata(study)"
FRAILTIES = ["Surv(time, status) ~ trt + x + (1 | study)", f"{STRATIFIED} + (0 + trt | study)"]
TRIALS = {"studies": 20, "size": 200, "prognostic": 0.3}


def cox() -> None:
    in_coxph = partial(in_r, "stratified_cox(d)", drawn("survival", **TRIALS), 30)
    with tempfile.TemporaryDirectory() as folder:
        scenario = Path(folder, "stratified.yaml")
        scenario.write_text("extends: survival\nestimators: {stratified: null}")
        ours = partial(replicate_seconds, scenario, 300, **TRIALS)
        seconds, theirs = in_turns(lambda: ours()[0], lambda: in_coxph()[0])
        first = ours()[1].iloc[0]
    ratio("a replicate of 20 trials of 200 with a stratified Cox fit, against coxph", seconds, theirs, 10)
    same("the estimate and its SE", [first.estimate, first.se], in_coxph()[1], 1e-6)


def frailty() -> None:
    data = labelled(drawn("survival", **TRIALS)[["time", "status", "trt", "x", "study"]], "study")

    def compare(formula: str) -> None:
        fit = partial(metasim.fit, data, "mixed", formula=formula)
        in_coxme = partial(in_r, f"frailty(d, {formula})", data, 2)
        ratio(f"{formula}, against coxme", *in_turns(partial(cpu_seconds, fit, 20), lambda: in_coxme()[0]), 50)
        same("the estimate and its SE", [fit().term("trt")[key] for key in ("estimate", "se")], in_coxme()[1], 1e-3)

    for formula in FRAILTIES:
        compare(formula)


def survival_rows() -> None:
    """The bound is n log n, and half as much again for rows that outgrow the processor's caches."""
    small, large = 100_000, 1_000_000
    bound = 1.5 * large * math.log(large) / (small * math.log(small))
    tables = [drawn("survival", **TRIALS | {"size": n // 20}) for n in (small // 10, small, large)]
    for method, formula in (("one_stage", STRATIFIED), ("mixed", FRAILTIES[0])):
        seconds = [cpu_seconds(partial(metasim.fit, table, method, formula=formula)) for table in tables]
        growth, times = seconds[2] / seconds[1], ", ".join(f"{1000 * each:.3g}" for each in seconds)
        judge(
            f"{formula}, 10,000 to a million rows: {times} ms; {growth:.3g} times (bound {bound:.0f})", growth < bound
        )


BENCHMARKS = [cox, frailty, survival_rows]
