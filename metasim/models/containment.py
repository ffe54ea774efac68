"""Degrees of freedom by containment, the default of SAS's MIXED and GLIMMIX.

A random term's contribution is the rank that it adds to X and the terms before it, outermost tier first. A fixed term
gets the least contribution among the random terms that contain it, or else the residual df.
"""

import numpy as np

from metasim.errors import FitError
from metasim.expressions.syntax import Node
from metasim.formula.nesting import RandomColumns
from metasim.formula.plan import ModelTerm
from metasim.models.model import NO_GRAM, Solution
from metasim.models.proportional_hazards import as_linear_model
from metasim.models.working_model import WorkingModel
from metasim.numerics.elimination import rank_with
from metasim.numerics.tree import cross_products


def _variables(*terms: ModelTerm) -> set[Node]:
    return {variable.node for term in terms for variable in term}


def _contains(random: RandomColumns, fixed: ModelTerm) -> bool:
    """Only a random intercept contains the fixed one."""
    return _variables(fixed) <= _variables(random.effect, random.grouping) if fixed else not random.effect


class Containment:
    def __init__(self, solution: Solution) -> None:
        model = solution.model if solution.cox is None else as_linear_model(solution.model.design)
        self._design, self._ranks = model.design, dict[int, int]()
        self._terms = model.design.layout.nesting.by_term
        if model.outcome is None and isinstance(solution.random, WorkingModel):
            self._tree, self._products = solution.random.problem.tree, solution.random.problem.products
        else:  # without the working weights; any column will do for the response
            self._tree = model.tree(model.rank + 1)
            self._products = cross_products(np.vstack([model.predictors, model.columns[0]]), self._tree, NO_GRAM)

    def _rank(self, n_terms: int) -> int:
        """Return the rank of X with the first `n_terms` random terms."""
        if n_terms not in self._ranks:
            layout = self._design.layout
            is_included = np.zeros(layout.n_random)
            is_included[layout.n_effects :] = 1  # the stratified columns are part of X
            for term in self._terms[:n_terms]:
                is_included[term.columns] = 1
            self._ranks[n_terms] = rank_with(self._products, self._tree, is_included)
        return self._ranks[n_terms]

    def df(self, fixed: ModelTerm) -> float:
        """Return the df of a fixed term."""
        added = [self._rank(at + 1) - self._rank(at) for at, term in enumerate(self._terms) if _contains(term, fixed)]
        contributions = [rank for rank in added if rank > 0]
        df = min(contributions) if contributions else self._design.n_observations - self._rank(len(self._terms))
        if df < 1:
            raise FitError("not_estimable", "containment leaves no degrees of freedom")
        return float(df)
