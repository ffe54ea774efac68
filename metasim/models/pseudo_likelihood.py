"""Penalised and marginal quasi-likelihood, from the fit without random effects."""

from typing import NamedTuple

from metasim.errors import FitError
from metasim.models.gaussian import series_of
from metasim.models.model import NO_GROUPS, NOTHING, Solution
from metasim.models.working_model import WorkingModel
from metasim.numerics.conditioning import standardise
from metasim.numerics.deviance import KNOWN_SCALE, Problem
from metasim.numerics.elimination import fixed_effects
from metasim.numerics.families import row_terms
from metasim.numerics.pseudo_likelihood import all_or_none, linearise
from metasim.numerics.status import RUNAWAY_VARIANCE, failure, require
from metasim.numerics.tree import ROWS

_MOST_ROUNDS = 300


class Rounds(NamedTuple):
    status: int
    solution: Solution  # of the last round, whatever the status


def _working_df(start: Solution, restricted: bool) -> float:
    """Return the `df` of a working model whose scale is estimated."""
    n = start.model.design.n_observations
    n_parameters = len(start.parameters) + start.model.design.layout.strata.n_coefficients
    if n <= n_parameters:
        raise FitError("not_estimable", "no degrees of freedom are left for the scale")
    return float(n - n_parameters if restricted else n)


def after_rounds(
    start: Solution, most_rounds: int, marginal: bool = False, restricted: bool = False, estimate_scale: bool = False
) -> Rounds:
    """Return the fit after so many rounds at most. The model's random effects are left standardised."""
    model, thresholds, root_width = start.model, start.thresholds, len(start.parameters) + 1
    outcome, family, nesting = model.outcome, model.design.layout.family, model.design.layout.nesting
    assert outcome is not None and start.predictor is not None
    row_tree = model.tree(root_width)
    tree = model.tree(root_width, rows_each=len(thresholds) + 2) if family.has_cuts else row_tree
    if family.has_trials and () in nesting.blocks[0].terms and all_or_none(outcome, row_tree.row_bounds(0)):
        raise failure(RUNAWAY_VARIANCE)
    df = _working_df(start, restricted) if estimate_scale else KNOWN_SCALE
    mean_weight = row_terms(outcome, start.predictor, thresholds).weight.sum() / model.n_rows
    bases = standardise(model.columns, tree.tiers, nesting.table, mean_weight)
    series = series_of(model.design)
    last = linearise(
        outcome=outcome,
        model=Problem(model.predictors, NOTHING, tree, nesting.table, NO_GROUPS, restricted, df),
        series=series,
        row_bounds=row_tree.bounds[ROWS],
        start=start.predictor,
        thresholds=thresholds,
        marginal=marginal,
        most_rounds=most_rounds,
    )
    working = WorkingModel(last.problem, last.minimum, bases, row_tree)
    solution = Solution(
        model,
        fixed_effects(working.cholesky),
        working.cholesky,
        working.scale,
        loglik=None,
        predictor=last.predictor,
        random=working,
        rho=last.rho if series else None,
    )
    return Rounds(last.minimum.status, solution)


def pseudo_likelihood(start: Solution, marginal: bool, restricted: bool, estimate_scale: bool) -> Solution:
    """Return the fit by PQL, or by MQL if it is `marginal`."""
    rounds = after_rounds(start, _MOST_ROUNDS, marginal, restricted, estimate_scale)
    require(rounds.status)
    return rounds.solution
