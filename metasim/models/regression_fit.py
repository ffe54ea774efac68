"""The fit of a regression model: degrees of freedom, tests and variance components for its solution."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from scipy import special

from metasim.errors import FitError
from metasim.formula.aliasing import Weights
from metasim.formula.design import Design, Layout
from metasim.inference.estimate import Estimate
from metasim.inference.fit import Fit
from metasim.inference.joint import f_test
from metasim.inference.terms import Linear
from metasim.models import significance
from metasim.models.components import Blup, Components, blups, component_names, is_singular
from metasim.models.containment import Containment
from metasim.models.model import Solution
from metasim.models.partial_likelihood import infinite_estimate
from metasim.models.robust import n_clusters, robust_covariance
from metasim.models.significance import Hypothesis
from metasim.models.specification import Regression
from metasim.models.working_model import WorkingModel
from metasim.numerics.status import SEPARATED, failure

if TYPE_CHECKING:
    import pandas as pd


def quantities(options: Regression, layout: Layout) -> list[str]:
    """Return the names of the coefficients and statistics that a fit will have."""
    names = [*layout.coefficients, *component_names(layout, options.has_scale)]
    if options.has_likelihood:
        names.append("loglik")
    names.append("n")
    if options.formula.is_survival:
        names.append("n_events")
    if options.blueprint.subject:
        names.append("rho")
    return names


def conflicts_of_test(options: Regression, test: str) -> list[tuple[str, str]]:
    """Return the option and the cause, if this model cannot have that test."""
    if test == "score" and options.blueprint.subject:
        return [("test", "the score test is not available with AR(1) residuals")]
    if test != "wald" and options.is_robust:
        return [("test", "only Wald's test can use a sandwich variance")]
    if test == "score" and options.formula.is_survival and options.formula.random:
        return [("test", "the score test is not available with a frailty; use lr or wald")]
    if test == "lr" and not options.has_likelihood:
        return [("test", "a quasi-likelihood fit has no likelihood to compare; use score or wald")]
    return []


def _n_categorical_outcomes(design: Design) -> float | None:
    """Return the number of single binary or ordinal outcomes, whose latent residual has no free variance; None for
    another family."""
    if design.layout.family.latent_variance is None:
        return None
    if design.trials is None:
        return float(len(design.rows) if design.weights is None else design.weights.sum())
    return float(design.trials.sum() if design.weights is None else design.trials @ design.weights)


def _require_usable_groups(design: Design) -> None:
    """Raise FitError for a grouping that has too few groups for a variance, or too many."""
    if not design.layout.nesting.has_named_groups:
        return
    n_outcomes = _n_categorical_outcomes(design)
    for block, n_groups in zip(design.layout.nesting.blocks, design.n_groups, strict=True):
        if n_groups < 2:
            raise FitError("not_estimable", f"{block.group} has only one level, so its variance cannot be estimated")
        if () in block.terms and n_groups == n_outcomes:
            raise FitError(
                "not_estimable",
                f"(1 | {block.group}) has one outcome in each group, so its variance only rescales the model",
            )


def _statistics(design: Design, solution: Solution) -> dict[str, float]:
    statistics = {} if solution.loglik is None else {"loglik": solution.loglik}
    statistics["n"] = design.n_observations
    if design.durations is not None:
        copies = design.weights if design.layout.weights_are_copies else None
        statistics["n_events"] = design.columns[-1].sum() if copies is None else design.columns[-1] @ copies
    if solution.rho is not None:
        statistics["rho"] = solution.rho
    return statistics


class RegressionFit(Fit):
    """`df` is a number or the name of a rule, and `test` the name of a test."""

    def __init__(self, options: Regression, design: Design, df: str | float, test: str) -> None:
        self._options, self._design, self._df_rule, self._test = options, design, df, test
        _require_usable_groups(design)
        self._solution = solution = options.solve(design)
        model, all_names = solution.model, design.layout.coefficients
        estimates, covariance, self._whitening = solution.reported()
        if df == "kenward_roger":
            covariance = solution.scale * self._whitening @ self._working.kenward_roger_covariance() @ self._whitening.T
        if options.is_robust:
            covariance = robust_covariance(solution)

        self._places = places = model.present.nonzero()[0]  # of the coefficients that have an estimate, among all
        names = all_names
        if len(places) < len(all_names):
            names = tuple(all_names[at] for at in places)
            estimates, covariance = estimates[places], covariance[places][:, places]
        statistics = _statistics(design, solution)
        super().__init__(names, estimates, covariance, singular=is_singular(solution), statistics=statistics)
        self._infinite = [] if model.infinite is None else [all_names[at] for at in np.flatnonzero(model.infinite)]
        if not self.names and (all_names or solution.random is None):
            raise self._separation if self._infinite else FitError("not_estimable", "no coefficient has an estimate")

        if len(names) < len(all_names):
            self.aliasing = design.aliasing(model.aliased, model.entangled)
        self.notes += design.layout.frame.notes(self.aliasing.dropped if self.aliasing else ())
        self._unidentified = self._unidentified_components()
        if self._unidentified:
            self.singular = True
            self.notes.append(self._identification_failure.message)
        if self._infinite:
            predicted = "the order of the events" if options.formula.is_survival else "the outcome"
            self.notes.append(
                f"infinite, as they predict {predicted} perfectly (separation): {', '.join(self._infinite)}"
            )

    @property
    def n_separated(self) -> int:
        """The observations that were left out, as they are predicted perfectly."""
        return self._design.n_observations - self._solution.model.design.n_observations

    @property
    def _separation(self) -> FitError:
        return infinite_estimate() if self._options.formula.is_survival else failure(SEPARATED)

    def _unidentified_components(self) -> list[str]:
        random = self._solution.random
        if random is None or not self._design.layout.nesting.has_named_groups:
            return []
        directions = random.flat_directions()
        return self._components.unidentified(directions) if len(directions) else []

    @property
    def _identification_failure(self) -> FitError:
        return FitError(
            "not_estimable",
            f"the data cannot determine {', '.join(self._unidentified)}, as when a random term has too few rows in "
            "each group, or repeats another term",
        )

    def coefficients(self) -> Fit:
        fit = Fit(self.names, self.estimates, self.covariance)
        fit.aliasing = self.aliasing and self.aliasing.detached()
        return fit

    @property
    def _working(self) -> WorkingModel:
        assert isinstance(self._solution.random, WorkingModel)
        return self._solution.random

    @cached_property
    def _containment(self) -> Containment:
        return Containment(self._solution)

    @cached_property
    def _components(self) -> Components:
        return Components(self._solution, self._options.has_scale)

    @cached_property
    def _unrestricted(self) -> Solution:
        """The solution whose likelihood can be compared with that of other fixed effects."""
        is_restricted = isinstance(self._solution.random, WorkingModel) and self._working.problem.restricted
        return self._options.solve(self._design, unrestricted=True) if is_restricted else self._solution

    def _vector(self, weights: Weights) -> np.ndarray:
        """Return a contrast's weights on all the design's coefficients."""
        weights = self.aliasing.on_kept(weights) if self.aliasing else weights
        vector = np.zeros(len(self._design.layout.coefficients))
        vector[self._places[[self._index[name] for name in weights]]] = list(weights.values())
        return vector

    # Degrees of freedom of a contrast.

    def _normal_df(self, weights: Weights) -> float:
        return np.inf

    def _residual_df(self, weights: Weights) -> float:
        """Rows that separation left out count, and so do the infinite coefficients that they determine."""
        if self._design.clusters is not None:
            return n_clusters(self._solution) - 1.0
        n_coefficients = self._design.layout.n_estimated(self._solution.model.aliased)
        return float(self._design.n_observations - n_coefficients)

    def _containment_df(self, weights: Weights) -> float:
        terms = dict(zip(self._design.layout.names, self._design.layout.terms, strict=True))
        return min(self._containment.df(terms.get(name, ())) for name in weights)  # a cut counts as the intercept

    def _satterthwaite_df(self, weights: Weights) -> float:
        return self._working.satterthwaite_df(self._vector(weights) @ self._whitening)

    def _kenward_roger_df(self, weights: Weights) -> float:
        return self._working.kenward_roger_df(self._vector(weights) @ self._whitening)

    _DF_RULES: ClassVar[dict[str, Callable[["RegressionFit", Weights], float]]] = {
        "normal": _normal_df,
        "residual": _residual_df,
        "containment": _containment_df,
        "satterthwaite": _satterthwaite_df,
        "kenward_roger": _kenward_roger_df,
    }

    def contrast(self, weights: Weights, constant: float = 0.0) -> Estimate:
        estimate, rule = super().contrast(weights, constant), self._df_rule
        return estimate._replace(df=self._DF_RULES[rule](self, weights) if isinstance(rule, str) else rule)

    # Tests of a contrast, other than Wald's.

    def _likelihood_ratio(self, null: Hypothesis) -> float:
        return significance.likelihood_ratio(self._options, null, self._unrestricted)

    def _score_statistic(self, null: Hypothesis) -> float:
        return significance.score(self._options, null)

    _CHI_SQUARES: ClassVar[dict[str, Callable[["RegressionFit", Hypothesis], float]]] = {
        "lr": _likelihood_ratio,
        "score": _score_statistic,
    }

    def tested(self, weights: Weights, constant: float) -> Estimate:
        wald = self.contrast(weights, constant)
        if self._test == "wald":
            return wald
        null = significance.hypothesis(self._design, self._solution.model.aliased, self._vector(weights), constant)
        return wald._replace(p_value=special.chdtrc(1, self._CHI_SQUARES[self._test](self, null)))

    def joint_test(self, hypotheses: Sequence[Linear]) -> Estimate:
        """Satterthwaite's df are those of the terms' principal components, combined as in lmerTest (Fai and Cornelius
        1996, J Stat Comput Simul 54:363)."""
        if self._df_rule == "kenward_roger":
            raise FitError("not_estimable", "a joint test has no Kenward-Roger form here; use df: satterthwaite")
        if self._df_rule != "satterthwaite":
            return super().joint_test(hypotheses)
        statistic, n_terms = self.joint_statistic(hypotheses), len(hypotheses)
        whitened = np.array([self._vector(linear.weights) for linear in hypotheses]) @ self._whitening
        components = np.linalg.eigh(whitened @ whitened.T).eigenvectors.T @ whitened
        each = np.array([self._working.satterthwaite_df(component) for component in components])
        if n_terms == 1:
            return f_test(statistic, 1, each[0])
        excess = np.sum(2 / (each - 2)) if each.min() > 2 else np.inf  # of the statistic's mean over `n_terms`
        return f_test(statistic, n_terms, 2 + 2 * n_terms / excess)

    # Variance components and random effects.

    def statistic_names(self) -> list[str]:
        return [*self._components.values, *super().statistic_names()]

    def statistic(self, name: str) -> Estimate:
        if name in self._infinite:
            raise self._separation
        if name in self._design.layout.cuts:
            raise FitError("not_estimable", f"a category beside {name} is absent")
        if name in self._unidentified:
            raise self._identification_failure
        if name in self._components.values:
            return Estimate(self._components.values[name], np.sqrt(self._components.variance({name: 1.0})))
        return super().statistic(name)

    def statistics_variance(self, weights: Weights) -> float:
        return self._components.variance(weights) if weights.keys() <= self._components.values.keys() else np.nan

    def blups(self) -> "pd.DataFrame":
        import pandas as pd

        if self._solution.random is None:
            return super().blups()
        return pd.DataFrame(blups(self._solution), columns=list(Blup._fields))
