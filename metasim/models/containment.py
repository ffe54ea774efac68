"""Degrees of freedom by containment, the default of SAS's MIXED and GLIMMIX.

A random term's contribution is the rank that it adds to X and the terms before it, outermost tier first. A fixed term
gets the least contribution among the random terms that contain it, or else the residual df.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from metasim.errors import FitError
from metasim.expressions.syntax import Node
from metasim.formula.plan import ModelTerm
from metasim.models.model import NO_GRAM, Solution
from metasim.models.proportional_hazards import as_linear_model
from metasim.models.working_model import WorkingModel
from metasim.numerics.elimination import eliminate
from metasim.numerics.tree import cross_products


def _variables(*terms: ModelTerm) -> set[Node]:
    return {variable.node for term in terms for variable in term}


class _RandomColumns(NamedTuple):
    effect: ModelTerm
    grouping: ModelTerm
    columns: list[int]

    def contains(self, fixed: ModelTerm) -> bool:
        """Only a random intercept contains the fixed one."""
        return _variables(fixed) <= _variables(self.effect, self.grouping) if fixed else not self.effect


class Containment:
    def __init__(self, solution: Solution) -> None:
        model = solution.model if solution.cox is None else as_linear_model(solution.model.design)
        self._design, self._ranks = model.design, dict[int, int]()
        if model.outcome is None and isinstance(solution.random, WorkingModel):
            self._tree, self._products = solution.random.problem.tree, solution.random.problem.products
        else:  # without the working weights; any column will do for the response
            self._tree = model.tree(model.rank + 1)
            self._products = cross_products(np.vstack([model.predictors, model.columns[0]]), self._tree, NO_GRAM)

    @cached_property
    def _terms(self) -> list[_RandomColumns]:
        nesting = self._design.layout.nesting
        columns: dict[tuple[ModelTerm, ModelTerm], list[int]] = {}
        for block in sorted(nesting.blocks, key=lambda block: -block.position.tier):
            for at, effect in enumerate(block.terms):
                columns.setdefault((effect, block.variables), []).extend(nesting.columns_of(block, at))
        return [_RandomColumns(effect, grouping, places) for (effect, grouping), places in columns.items()]

    def _rank(self, n_terms: int) -> int:
        """Return the rank of X with the first `n_terms` random terms."""
        if n_terms not in self._ranks:
            layout = self._design.layout
            is_included = np.zeros(layout.n_random)
            is_included[layout.n_effects :] = 1  # the stratified columns are part of X
            for term in self._terms[:n_terms]:
                is_included[term.columns] = 1
            self._ranks[n_terms] = eliminate(self._products, self._tree, np.diag(is_included), as_fixed=True).rank
        return self._ranks[n_terms]

    def df(self, fixed: ModelTerm) -> float:
        """Return the df of a fixed term."""
        added = [self._rank(at + 1) - self._rank(at) for at, term in enumerate(self._terms) if term.contains(fixed)]
        contributions = [rank for rank in added if rank > 0]
        df = min(contributions) if contributions else self._design.n_observations - self._rank(len(self._terms))
        if df < 1:
            raise FitError("not_estimable", "containment leaves no degrees of freedom")
        return float(df)
