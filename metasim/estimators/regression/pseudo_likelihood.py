"""Penalised and marginal quasi-likelihood: the linear mixed model, fitted again and again to working responses.

Breslow and Clayton (1993), JASA 88:9; Wolfinger and O'Connell (1993), J Stat Comput Simul 48:233.
"""

import numpy as np

from metasim.errors import FitError
from metasim.estimators.regression.autocorrelation import Autocorrelation
from metasim.estimators.regression.linear_mixed import WorkingModel
from metasim.estimators.regression.model import NO_GRAM, NO_GROUPS, Solution
from metasim.numerics.elimination import add_random_part, fixed_effects, random_effects
from metasim.numerics.families import BINOMIAL, ORDINAL, linear_predictor, row_terms, working_rows
from metasim.numerics.linear_mixed import Problem, descend
from metasim.numerics.status import NOT_CONVERGED, RUNAWAY_VARIANCE, failure, require
from metasim.numerics.tree import NODES, cross_products
from metasim.numerics.variances import identity

_TOLERANCE = 1e-6  # on the linear predictor
_ROUNDS = 300
_LONGEST_MOVE = 4.0
RUNAWAY_SD = 30.0  # of a random effect on the link scale, where every group is as good as certain


class Linearisation:
    """The rounds of a fit, from the fit without random effects."""

    def __init__(self, start: Solution, marginal: bool, restricted: bool, estimate_scale: bool) -> None:
        self.model = model = start.model
        assert model.outcome is not None and start.predictor is not None
        self.outcome, self.marginal, self.restricted = model.outcome, marginal, restricted
        self.predictor, self.thresholds = start.predictor, start.thresholds
        size = len(start.parameters)
        copies = len(self.thresholds) + 2 if self.outcome.family == ORDINAL else 1
        self.tiers, self.cuts = model.tree(size + 1, copies)
        self.row_cuts = self.cuts if copies == 1 else model.tree(size + 1)[1]
        if self.outcome.family == BINOMIAL and self._groups_decide():
            raise failure(RUNAWAY_VARIANCE)
        weight = float(row_terms(self.outcome, self.predictor, self.thresholds)[2].mean())
        self.bases = model.standardise(self.tiers, weight)
        self.freedom = float(model.design.n_observations - size * restricted) if estimate_scale else 0.0
        if estimate_scale and model.design.n_observations <= size:
            raise FitError("not_estimable", "no degrees of freedom are left for the scale")
        self.serial = None if model.design.subjects is None else Autocorrelation(model, self.tiers)
        self.values = identity(model.design.layout.nesting.table)

    def _groups_decide(self) -> bool:
        """Whether the innermost groups have intercepts, and each has only events or none. Their variance is then
        infinite."""
        starts, trials = self.row_cuts[0, 0, : self.tiers[0, NODES]], self.outcome.trials
        events = np.add.reduceat(self.outcome.y, starts)
        pure = ((events == 0) | (events == np.add.reduceat(trials, starts))).all()
        total = trials @ self.outcome.copies if len(self.outcome.copies) else trials.sum()
        return bool(pure and total >= 2 * len(starts) and () in self.model.design.layout.nesting.blocks[0].terms)

    def step(self, share: float = 1.0) -> tuple[Solution, float]:
        """One round, and how far it would move the predictor."""
        model, tiers, cuts = self.model, self.tiers, self.cuts
        rows = working_rows(self.outcome, model.predictors, self.predictor, self.thresholds)
        raw = np.empty(0) if self.serial else cross_products(rows, tiers, cuts, NO_GRAM)
        problem = Problem(
            rows, raw, tiers, cuts, model.design.layout.nesting.table, NO_GROUPS, self.restricted, self.freedom
        )
        distance, rho = 0.0, None
        if self.serial:
            distance = self.serial.step(problem, self.values)
            problem, rho = self.serial.applied(problem)[0], self.serial.rho
        status, _, self.values, done = descend(problem, self.values)
        require(status)
        parameters = fixed_effects(done.root)
        working = WorkingModel(problem, self.values, done, self.bases, self.row_cuts)
        solution = Solution(model, parameters, done.root, working.scale, None, self.predictor, working, rho)
        target = linear_predictor(model.x, parameters)
        if not self.marginal:
            effects = random_effects(done, parameters, tiers, cuts)
            add_random_part(target, 1.0, model.columns, effects, 0, tiers, self.row_cuts[0])
        change = target - self.predictor
        distance = max(distance, float(np.abs(change).max()))
        if len(self.thresholds):
            distance = max(distance, float(np.abs(solution.thresholds - self.thresholds).max()))
        share = min(share, _LONGEST_MOVE / max(distance, _TOLERANCE))
        self.predictor = self.predictor + share * change
        self.thresholds = self.thresholds + share * (solution.thresholds - self.thresholds)
        return solution, distance


def pseudo_likelihood(start: Solution, marginal: bool, restricted: bool, estimate_scale: bool) -> Solution:
    rounds = Linearisation(start, marginal, restricted, estimate_scale)
    share, previous = 1.0, np.inf
    for number in range(_ROUNDS):
        solution, distance = rounds.step(share)
        if distance < _TOLERANCE:
            return solution
        if np.abs(rounds.predictor - start.predictor).max() > 3 * RUNAWAY_SD:
            raise failure(RUNAWAY_VARIANCE)
        if number > 10 and distance > previous:  # it swings about its fixed point
            share = max(share / 2, 0.25)
        previous = distance
    raise failure(NOT_CONVERGED)
