"""From what a user's estimator returns to a fit, or to a message that says what is wrong with it."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from metasim.errors import FitError, listing, unknown
from metasim.formula.aliasing import Weights
from metasim.inference.estimate import FIGURES, Estimate, Numbers
from metasim.inference.fit import Fit
from metasim.plugins.r_values import Factor, Unusable

PYTHON_FORM = 'a dict such as {"trt": {"estimate": b, "se": s}}, a metasim.Fit or a statsmodels result'
R_FORM = "a named list such as list(trt = list(estimate = b, se = s))"


def _malformed(cause: str) -> FitError:
    return FitError("error", cause)


class _TermByTerm(Fit):
    """Terms given one by one. Their covariances are unknown."""

    def __init__(self, terms: Mapping[str, Estimate], singular: bool, form: str) -> None:
        covariance = np.full((len(terms), len(terms)), np.nan)
        np.fill_diagonal(covariance, [np.square(term.se) for term in terms.values()])
        super().__init__(list(terms), [term.estimate for term in terms.values()], covariance, singular=singular)
        self._terms, self._form = terms, form

    def contrast(self, weights: Weights, constant: float = 0.0) -> Estimate:
        if len(weights) > 1:
            return super().contrast(weights, constant)
        ((name, weight),) = weights.items()
        given = self._terms[name]
        return given if weight == 1 and not constant else super().contrast(weights, constant)._replace(df=given.df)

    def statistic(self, name: str) -> Estimate:
        if "estimate" in self._terms and self._terms.keys() <= set(FIGURES):
            cause = f"the function returned {listing(self._terms)} without a term's name; return {self._form}"
            raise _malformed(cause)
        return super().statistic(name)


def _number(term: str, figure: str, value: Any) -> float:
    if isinstance(value, Unusable | Factor):
        kind = value.r_class if isinstance(value, Unusable) else "factor"
        raise _malformed(f"the {figure} of {term} must be a number, not a {kind}")
    if isinstance(value, Mapping):  # a number of R with a name, as coef(model)["trt"] has
        value = list(value.values())
    try:
        numbers = np.asarray(value, float)
    except (TypeError, ValueError):
        raise _malformed(f"the {figure} of {term} must be a number, not {value!r:.60}") from None
    if numbers.size != 1:
        raise _malformed(f"the {figure} of {term} must be one number, not {numbers.size}")
    return numbers.item()


def impossibilities(given: Estimate) -> dict[str, Numbers]:
    """Return each kind of impossible figure, with whether the estimate has it."""
    return {
        "a negative SE": given.se < 0,
        "degrees of freedom that are not positive": given.df <= 0,
        "a p-value outside 0 to 1": given.p_value is not None and (given.p_value < 0) | (given.p_value > 1),
        "a lower limit above its upper one": given.low is not None
        and given.high is not None
        and given.low > given.high,
    }


def _estimate_of(term: str, figures: Any) -> Estimate:
    if isinstance(figures, Unusable | Factor | str) or not isinstance(figures, Iterable) or np.isscalar(figures):
        figures = (figures,)
    elif isinstance(figures, np.ndarray):
        figures = figures.ravel()
    if not isinstance(figures, Mapping):
        figures = dict(zip(FIGURES, figures, strict=False))
    for key in figures:
        if key not in FIGURES:
            raise _malformed(f"{term}: {unknown('figure', key, FIGURES)}")
    numbers: dict[str, Any] = {key: _number(term, key, value) for key, value in figures.items() if value is not None}
    if "p_value" in numbers and numbers.keys() <= {"p_value", "df"}:
        given = Estimate.of_test(**numbers)
    elif "estimate" in figures:
        given = Estimate(numbers.pop("estimate", np.nan), **numbers)
    else:
        raise _malformed(f"{term} needs an 'estimate', or else a 'p_value' alone")
    for fault, is_present in impossibilities(given).items():
        if is_present:
            raise _malformed(f"{term} has impossible figures, with {fault}: {dict(figures)}")
    return given


def _fit_of_terms(result: Mapping[str, Any], form: str) -> Fit:
    """The terms may stand alone, or under `terms` beside `converged` and `singular`."""
    is_whole = isinstance(result.get("terms"), Mapping)
    if is_whole and not result.get("converged", True):
        raise FitError("not_converged", "the function reports no convergence")
    given = result["terms"] if is_whole else result
    terms = {str(name): _estimate_of(name, figures) for name, figures in given.items()}
    return _TermByTerm(terms, bool(is_whole and result.get("singular")), form)


def _fit_of_statsmodels(result: Any) -> Fit:
    if not getattr(result, "converged", True) or not getattr(result, "mle_retvals", {}).get("converged", True):
        raise FitError("not_converged", "statsmodels reports no convergence")
    names = getattr(result.params, "index", None)
    names = [str(name) for name in (result.model.exog_names if names is None else names)]
    df = result.df_resid if getattr(result, "use_t", False) else np.inf
    return Fit(names, result.params, result.cov_params(), df=df)


def fit_from_python(result: object) -> Fit:
    if isinstance(result, Fit):
        size = len(result.names)
        if type(result) is Fit and (result.estimates.shape != (size,) or result.covariance.shape != (size, size)):
            raise _malformed(f"a Fit of {size} names needs as many estimates and a square covariance matrix")
        return result
    if hasattr(result, "params") and hasattr(result, "cov_params"):
        return _fit_of_statsmodels(result)
    if not isinstance(result, Mapping):
        kind = "nothing" if result is None else f"a {type(result).__name__}"
        raise _malformed(f"the function returned {kind}; return {PYTHON_FORM}")
    return _fit_of_terms(result, PYTHON_FORM)


def _r_figures(figures: object) -> object:
    """R leaves its own names on numbers: `coef(model)["trt"]` is named trt, and c(estimate = that) estimate.trt."""
    if not isinstance(figures, dict):
        return figures
    named = {name.partition(".")[0]: value for name, value in figures.items()}
    if len(named) == len(figures) and named.keys() <= set(FIGURES):
        return named
    values = list(figures.values())
    return values if len(values) == 1 and isinstance(values[0], float) else figures


def _r_terms(terms: Mapping[str, object]) -> dict[str, object]:
    return {"Intercept" if name == "(Intercept)" else name: _r_figures(figures) for name, figures in terms.items()}


def fit_from_r(result: object) -> Fit:
    if not isinstance(result, dict):
        if isinstance(result, list) and len(result) == 1 and isinstance(result[0], float) and np.isnan(result[0]):
            raise FitError("not_estimable", "the function returned NA")
        kind = f"a {result.r_class}" if isinstance(result, Unusable) else "values without names"
        raise _malformed(f"the function returned {'NULL' if result is None else kind}; return {R_FORM}")
    if not isinstance(result.get("terms"), dict):
        return _fit_of_terms(_r_terms(result), R_FORM)
    flags = {name: _number("the fit", name, result[name]) == 1 for name in ("converged", "singular") if name in result}
    return _fit_of_terms({"terms": _r_terms(result["terms"]), **flags}, R_FORM)
