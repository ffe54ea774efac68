"""Giving a run's targets the truths that come from large data sets, each computed once for its folder."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from metasim.expressions.syntax import Constant
from metasim.generate.levels import Rule, RuleError
from metasim.results.truths import store_truth, stored_truth
from metasim.runner.competitor import Target
from metasim.runner.observer import Observer
from metasim.runner.planning import Plan
from metasim.runner.schedule import CellError
from metasim.runner.simulation import Simulation
from metasim.scenario.cells import cell_label


def _cells_by_truth(simulations: Sequence[Simulation]) -> dict[str, str]:
    """Return the key of each large truth that the simulations have, with the name of a cell that has it."""
    return {
        target.large_truth: cell_label(simulation.cell)
        for simulation in simulations
        for competitor in simulation.competitors
        for target in competitor.targets
        if target.large_truth
    }


def _with_values(simulation: Simulation, values: Mapping[str, float]) -> Simulation:
    def settled(target: Target) -> Target:
        return replace(target, truth=Rule(Constant(values[target.large_truth]), ())) if target.large_truth else target

    competitors = [replace(each, targets=tuple(map(settled, each.targets))) for each in simulation.competitors]
    return replace(simulation, competitors=tuple(competitors))


def with_large_truths(
    planned: Plan, simulations: Sequence[Simulation], folder: Path, observer: Observer
) -> Sequence[Simulation]:
    """Return the simulations with those truths as constants. Any that the folder lacks is computed and stored."""
    cells = _cells_by_truth(simulations)
    if not cells:
        return simulations
    if n_lacking := sum(stored_truth(folder, key) is None for key in cells):
        observer.say(f"Computing {n_lacking:,} true value{'s' * (n_lacking > 1)} from large data sets.")
    values = {}
    for key, cell in cells.items():
        if (truth := stored_truth(folder, key)) is None:
            try:
                truth = planned.large_truths[key].compute()
            except RuleError as error:
                raise CellError(error.path, error.cause, cell) from None
            store_truth(folder, key, truth)
        values[key] = truth.value
    return [_with_values(simulation, values) for simulation in simulations]
