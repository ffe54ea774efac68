"""An estimator's entry as a sentence for an article's methods."""

from collections.abc import Mapping, Sequence
from pathlib import PurePath

from metasim.estimators.base import Estimator
from metasim.estimators.pool.tau2 import TAU2_RULES
from metasim.expressions.syntax import label_of
from metasim.plugins.callables import GIVEN_PREFIX
from metasim.plugins.finding import is_given, is_reference

_METHODS = {
    "aggregate": "an inverse-variance meta-analysis",
    "two_stage": "a two-stage meta-analysis",
    "one_stage": "a one-stage regression",
    "mixed": "a mixed model",
    "counts": "a meta-analysis of the counts of events",
    "multivariate": "a multivariate meta-analysis",
    "network": "a network meta-analysis",
    "interaction": "a meta-analysis of the treatment's interaction with a covariate",
    "sipd": "an analysis of simulated participant data",
    "combined": "a joint model for participant and aggregate data",
    "split_recombine": "an analysis of the data in parts, which are then recombined",
    "indirect": "an indirect comparison",
}
_TAU2_ESTIMATORS = {
    "reml": "REML",
    "ml": "maximum likelihood",
    "dl": "DerSimonian-Laird",
    "dl2": "two-step DerSimonian-Laird",
    "pm": "Paule-Mandel",
    "sj": "Sidik-Jonkman",
    "he": "Hedges",
    "hs": "Hunter-Schmidt",
    "hm": "Hartung-Makambi",
    "bayes_modal": "Bayes modal",
}
# What follows "with", by "option: value" or else by the option. Any other is named as the scenario names it.
_PHRASES = {
    "formula": "the formula {}",
    "variance": "the sampling variances {}",
    "se": "the standard errors {}",
    "family": "the {} family",
    "cluster": "clusters by {}",
    "moderators": "the moderators {}",
    "tau_prior": "the prior {} for the between-study SD",
    "correction": "a continuity correction of {}",
    "correction: treatment_arm": "the treatment-arm continuity correction",
    "double_zero: drop": "double-zero studies left out",
    "double_zero: keep": "double-zero studies kept",
    **{f"pooling: {rule}": f"the {name} estimate of heterogeneity" for rule, name in _TAU2_ESTIMATORS.items()},
    "pooling: fixed": "a common effect",
    "pooling: bayes": "Bayesian random effects",
    "pooling: correlated_effects": "the correlated-effects working model",
    "interval: z": "a normal interval",
    "interval: t": "a t interval",
    "interval: hksj": "the Hartung-Knapp interval",
    "interval: hksj_modified": "the modified Hartung-Knapp interval",
    "interval: kenward_roger": "the Kenward-Roger interval",
    "interval: profile": "a profile likelihood interval",
    "interval: robust": "a cluster-robust (CR2) interval",
    "model: mantel_haenszel": "the Mantel-Haenszel method",
    "model: peto": "Peto's method",
    "model: conditional": "the exact conditional likelihood",
    "model: hypergeometric_normal": "a hypergeometric-normal likelihood",
    "model: binomial_normal": "a binomial-normal likelihood",
    "model: beta_binomial": "a beta-binomial likelihood",
    "fit: reml": "estimation by REML",
    "fit: ml": "estimation by maximum likelihood",
    "fit: laplace": "estimation by Laplace's approximation",
    "fit: pql": "estimation by penalised quasi-likelihood",
    "fit: mql": "estimation by marginal quasi-likelihood",
    "fit: quadrature": "estimation by adaptive quadrature",
    "df: containment": "containment degrees of freedom",
    "df: satterthwaite": "Satterthwaite's degrees of freedom",
    "df: kenward_roger": "Kenward and Roger's degrees of freedom",
    "adjust: trim_and_fill": "adjustment by trim-and-fill",
    "adjust: pet_peese": "adjustment by PET-PEESE",
    "adjust: selection": "a selection model",
}


def in_words(items: Sequence[str]) -> str:
    """Return "a, b and c"."""
    return f"{', '.join(items[:-1])} and {items[-1]}" if len(items) > 1 else "".join(items)


def plugin_name(reference: str) -> str:
    """Return the words for `folder/file.py:function`, without the folder."""
    if reference.startswith(GIVEN_PREFIX):
        return f"the Python function {reference.removeprefix(GIVEN_PREFIX).partition('@')[0]}"
    file, colon, function = reference.rpartition(":")
    return f"the function {function} of {PurePath(file).name}" if colon else f"the plug-in {reference}"


def _telling_defaults(estimator: Estimator) -> dict[str, object]:
    """Return those of its settings that a reader must know even if they are defaults."""
    if type(estimator) is Estimator:  # it stands for a plug-in
        return {}
    settings = estimator.settings()
    options = ["fit"] if estimator.method in ("mixed", "multivariate", "interaction") else ["model"]
    if settings.get("adjust", "none") == "none" and estimator.method != "split_recombine":
        has_a_plain_interval = settings.get("pooling") in (*TAU2_RULES, "fixed")
        options += ["pooling", "interval"] if has_a_plain_interval else ["pooling"]
    return {option: settings[option] for option in options if option in settings}


def _phrase(option: str, value: object) -> str:
    if option == "pooling" and (is_reference(value) or is_given(value)):
        return f"pooling by {plugin_name(str(value))}"
    if isinstance(value, Mapping):
        inner = described(value) if "method" in value else in_words([_phrase(*pair) for pair in value.items()])
        return f"as its {option.replace('_', ' ')} ({inner})"
    text = " ".join(label_of(value).split())
    return (_PHRASES.get(f"{option}: {text}") or _PHRASES.get(option) or f"{option} set to {{}}").replace("{}", text)


def described(entry: Mapping[str, object], estimator: Estimator | None = None) -> str:
    """Return words such as "a mixed model, with the formula y ~ trt + (1 | study) and estimation by REML"."""
    options = {option: value for option, value in entry.items() if value is not None}
    method = str(options.pop("method"))
    for option, value in _telling_defaults(estimator).items() if estimator else ():
        options.setdefault(option, value)
    is_built_in = estimator is not None and type(estimator) is not Estimator
    subject = _METHODS.get(method) or (f"the method {method}" if is_built_in else plugin_name(method))
    phrases = [_phrase(option, value) for option, value in options.items()]
    return f"{subject}, with {in_words(phrases)}" if phrases else subject
