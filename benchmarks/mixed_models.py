"""Mixed models against every package that we know to fit them, on the same frame and with the answers compared."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial

import glmm
import lme_python
import numpy as np
import pandas as pd
import polars
from measuring import HERE, cpu_seconds, drawn, in_r, in_turns, judge, labelled, ratio, replicate_seconds, same
from scaling import many_studies

import metasim

FIXED = "y ~ trt + baseline + age + female + race + diabetes + cvd + size_mean + size_sd + order"
FORMULA = f"{FIXED} + (1 + trt | study) + (1 + baseline | centre)"  # glmm has no independent effects
COMPARED = ["trt", "baseline", "age", "female", "diabetes", "cvd", "size_mean", "size_sd", "order"]
_MOST_LOWER, _MOST_HIGHER = 1e-4, 0.01  # that our log-likelihood may be
_SAME_COEFFICIENTS = 0.02  # in their standard errors

Answer = tuple[float, Sequence[float]]  # CPU seconds; then the log-likelihood and the compared coefficients


def three_level() -> None:
    scenario, rng, n = HERE / "three-level.yaml", np.random.default_rng(1), round(12 * 12 * 47.5)  # the mean rows
    in_lme4, ours = partial(in_r, "three_level(d)", drawn(scenario), 3), partial(replicate_seconds, scenario, 500)
    seconds, theirs, floor = in_turns(
        lambda: ours()[0],
        lambda: in_lme4()[0],
        lambda: cpu_seconds(lambda: (rng.standard_normal(3 * n), rng.random(4 * n)), 1000),
    )
    ratio("a three-level replicate, against lme4's fits", seconds, theirs, 250)
    estimates = ours()[1].set_index("estimator").estimate[["two-stage-fixed", "one-stage", "multilevel"]]
    same("estimates", estimates, in_lme4()[1], 1e-3)
    text = f"the same, against numpy drawing its random numbers in {1000 * floor:.3g} ms"
    judge(f"{text}: {seconds / floor:.3g} times as long (aim 10)", seconds < 10 * floor)


def _frame(data: pd.DataFrame) -> pd.DataFrame:
    return labelled(data[["y", "study", "centre", "race", *COMPARED]], "study", "centre", "race")


def _in_r(call: str, data: pd.DataFrame, repeats: int) -> Answer:
    names = ", ".join(f"'{name}'" for name in COMPARED)
    return in_r(f"likelihood_and_coefficients({call}, c({names}))", data, repeats)


def _in_glmm(data: pd.DataFrame, family: str) -> Answer:
    fits = []
    with warnings.catch_warnings(action="ignore"):
        seconds = cpu_seconds(lambda: fits.append(glmm.fit(data, FORMULA, family=family)))
    return seconds, [fits[0].loglik, *(fits[0].beta[list(fits[0].names).index(name)] for name in COMPARED)]


def _in_lme_python(data: polars.DataFrame) -> Answer:
    fits = []
    seconds = cpu_seconds(lambda: fits.append(lme_python.lmer(FORMULA, data)))
    fit = fits[0]
    return seconds, [fit.log_likelihood, *(fit.coefficients[fit.fixed_names.index(name)] for name in COMPARED)]


def _against(what: str, fit: Callable[[], metasim.Fit], peer: Callable[[], Answer], turns: int) -> tuple[float, float]:
    """Compare the times and the answers. Return our estimate of trt, and the peer's."""
    answers = []

    def theirs() -> float:
        seconds, answer = peer()
        answers.append(answer)
        return seconds

    ratio(what, *in_turns(partial(cpu_seconds, lambda: fit().term("trt"), 10), theirs, turns=turns))
    (loglik, *coefficients), ours = answers[0], fit().to_dict()
    higher_by = ours["loglik"] - loglik
    judge(f"  our log-likelihood less theirs is {higher_by:.2g}", -_MOST_LOWER < higher_by < _MOST_HIGHER)
    estimates, ses = (np.array([ours["terms"][name][figure] for name in COMPARED]) for figure in ("estimate", "se"))
    same("coefficients, in standard errors,", estimates / ses, coefficients / ses, _SAME_COEFFICIENTS)
    return estimates[0], coefficients[0]


def gaussian() -> None:
    data = _frame(drawn(HERE / "three-level.yaml"))
    fit = partial(metasim.fit, data, "mixed", formula=FORMULA)
    for name, peer, turns in [
        ("glmm", partial(_in_glmm, data, "gaussian"), 5),
        ("lme-python", partial(_in_lme_python, polars.from_pandas(data)), 3),
        ("lme4", partial(_in_r, f"lme4::lmer({FORMULA}, d)", data, 2), 3),
        ("glmmTMB", partial(_in_r, f"glmmTMB::glmmTMB({FORMULA}, d, REML = TRUE)", data, 1), 1),
    ]:
        same("estimates of trt", *_against(f"a gaussian fit, against {name}", fit, peer, turns), 1e-3)


def laplace() -> None:
    data = _frame(drawn("multicentre", outcome="binary"))
    fit = partial(metasim.fit, data, "mixed", formula=FORMULA, family="binomial")
    for name, peer, turns in [
        ("glmm", partial(_in_glmm, data, "binomial"), 3),
        ("glmmTMB", partial(_in_r, f"glmmTMB::glmmTMB({FORMULA}, d, binomial)", data, 1), 1),
        ("glmer", partial(_in_r, f"lme4::glmer({FORMULA}, d, binomial)", data, 1), 1),
    ]:
        _against(f"a binary Laplace fit, against {name}", fit, peer, turns)


def residual_variances() -> None:
    """The usual one-stage model, with an intercept, a slope and a residual variance for each of 20 studies."""
    data, fixed = labelled(many_studies("gaussian", 20, 2000), "study"), "y ~ study * x + trt"
    control = "nlme::lmeControl(msMaxIter = 500, msMaxEval = 2000, apVar = FALSE)"  # by default it gives up
    variances = "nlme::varIdent(form = ~ 1 | study)"
    call = f"nlme::lme({fixed}, d, ~ 0 + trt | study, weights = {variances}, control = {control})"
    in_nlme = partial(in_r, f"likelihood_and_coefficients({call}, 'trt')", data)
    fit = partial(metasim.fit, data, "mixed", formula=f"{fixed} + (0 + trt | study)", residual_by="study")
    seconds = in_turns(partial(cpu_seconds, lambda: fit().term("trt"), 10), lambda: in_nlme()[0], turns=1)
    ratio("stratified slopes and residual variances, against nlme", *seconds)
    ours = [fit().term(name)["estimate"] for name in ("loglik", "trt")]
    same("the log-likelihood and the estimate", ours, in_nlme()[1], 1e-3)


BENCHMARKS = [three_level, gaussian, laplace, residual_variances]
