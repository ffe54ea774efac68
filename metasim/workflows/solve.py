"""`metasim solve`: a search in which each value tried is an ordinary run, in a folder of its own."""

import os
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow.parquet as pq

from metasim import limits
from metasim.errors import InputError, unknown
from metasim.expressions.syntax import label_of
from metasim.plugins.callables import naming_functions
from metasim.report.progress import Progress
from metasim.report.solutions import Solution, reading_text, solution_table, subject
from metasim.results.block import Series
from metasim.results.publishing import publish
from metasim.results.search import FIRST_LOOK, Goal, Reading, search
from metasim.runner.backends import shared_workers
from metasim.runner.config import Config, read_config
from metasim.runner.planning import Plan, plan
from metasim.runner.revisions import ALL_CORRECTED
from metasim.runner.run import execute
from metasim.scenario.cells import cell_label
from metasim.scenario.document import Document, Levels
from metasim.scenario.from_python import document_of
from metasim.scenario.varying import Varied, varied
from metasim.systems import folder_name

_LONGEST_FOLDER_NAME = 200


def _chosen(planned: Plan, estimator: str | None, estimand: str | None) -> list[Series]:
    """Return the plan's series of this estimator and estimand. None stands for all."""
    chosen, file = planned.series, planned.scenario.document.file
    for key, wanted in (("estimator", estimator), ("estimand", estimand)):
        names = [getattr(series, key) for series in chosen]
        chosen = [series for series in chosen if wanted in (None, getattr(series, key))]
        if not chosen:
            raise InputError(f"{file}, --{key}: {unknown(key, wanted, names)}")
    return chosen


def _questions(planned: Plan, vary: str, goal: Goal, estimator: str | None, estimand: str | None) -> list[Series]:
    """Return a series for each estimator in each cell of the factors other than `vary`."""
    chosen = _chosen(planned, estimator, estimand)
    estimands = list(dict.fromkeys(series.estimand for series in chosen))
    if len(estimands) > 1:
        planned.mistakes.add(("estimands",), f"there are several; choose with --estimand from {', '.join(estimands)}")
    elif goal.name == "coverage" and not planned.scenario.estimands[estimands[0]].truth:
        planned.mistakes.add(("estimands", estimands[0]), "a target for coverage needs a 'truth' here")
    planned.mistakes.check()
    by_cell: dict[str, dict[str, Series]] = {}
    for series in chosen:
        other_factors = {name: level for name, level in series.cell.items() if name != vary}
        by_cell.setdefault(repr(other_factors), {})[series.estimator] = replace(series, cell=other_factors)
    return [series for by_estimator in by_cell.values() for series in by_estimator.values()]


def _folder_name(cell: Mapping[str, object]) -> str:
    label = cell_label(cell).replace(" = ", "-")
    return re.sub(r"[^\w.+-]+", "_", label, flags=re.ASCII)[-_LONGEST_FOLDER_NAME:]


@dataclass(frozen=True)
class _Solver:
    file: Path | Document
    settings: Mapping[str, object]
    varied: Varied
    goal: Goal
    replicates: int
    folder: Path
    config: Config
    progress: Progress

    def _look(self, planned: Plan, series: Series, count: int) -> Reading:
        """Return the measure of one series in the plan's single cell, after `count` replicates."""
        (simulation,) = planned.simulations
        folder = self.folder / _folder_name(simulation.cell)
        shortened = replace(planned, scenario=replace(planned.scenario, replicates=count))
        only = [simulation.only({series.fingerprint})]
        results = execute(shortened, folder, self.config, self.progress, only, redo=ALL_CORRECTED)
        assert results is not None
        row = results.summary.to_dict("records")[planned.series.index(series)]
        return self.goal.reading(row, series.failure_is_miss)

    def read(self, question: Series, position: int) -> Reading:
        """Return the measure at one value of the varied parameter, from as many replicates as it takes."""
        name, value = self.varied.name, self.varied.at(position)
        cell = {factor: Levels([level]) for factor, level in {**question.cell, name: value}.items()}
        try:
            planned = plan(self.file, self.replicates, {**self.settings, **cell})
        except InputError as error:
            advice = f"The search tried {name} = {label_of(value)}; --between and --step set the values that it may."
            raise InputError(f"{error}\n{advice}") from None
        reading = Reading(why_unknown="The estimator's 'when' leaves it out.")
        for series in planned.series:
            if (series.estimator, series.estimand) == (question.estimator, question.estimand):
                reading = self.goal.settled(partial(self._look, planned, series), self.replicates)
        self.progress.say(
            f"{subject(question)}: at {name} = {label_of(value)}, {self.goal.name} {reading_text(reading)}"
        )
        return reading


def solve_file(
    file: Path | Document,
    vary: str,
    goal: Goal,
    config: Config,
    progress: Progress,
    *,
    replicates: int,
    between: tuple[float, float] | None = None,
    step: float | None = None,
    estimator: str | None = None,
    estimand: str | None = None,
    settings: Mapping[str, object] | None = None,
    out: Path | None = None,
) -> tuple[list[Solution], Path]:
    """Return the solutions, and the file that holds them. `replicates` is the most that one value gets."""
    if not FIRST_LOOK <= replicates <= limits.REPLICATES:
        raise InputError(f"--replicates: this must be from {FIRST_LOOK} to {limits.REPLICATES:,}, not {replicates}")
    if config.is_for_scheduler:
        raise InputError(
            f"backend: {config.backend} is for metasim submit, and a search cannot be cut into shards beforehand; "
            "to use that scheduler's nodes, give backend: dask with a 'jobqueue'"
        )
    planned = plan(file, replicates, settings)
    values = varied(planned.scenario, planned.mistakes, vary, between, step)
    folder = out or Path("results", folder_name(f"{planned.scenario.name}-solve"))
    solver = _Solver(file, settings or {}, values, goal, replicates, folder, config, progress)
    solutions = []
    with shared_workers():
        for question in _questions(planned, vary, goal, estimator, estimand):
            outcome = search(goal, partial(solver.read, question), values.last, throughout=between is not None)
            solutions.append(Solution(question, values, goal, outcome))
    publish(folder, folder / "solution.parquet", partial(pq.write_table, solution_table(solutions)))
    return solutions, folder / "solution.parquet"


def solve(
    scenario: str | os.PathLike[str] | Mapping[str, Any],
    *,
    vary: str,
    target: str,
    between: tuple[float, float] | None = None,
    step: float | None = None,
    estimator: str | None = None,
    estimand: str | None = None,
    replicates: int = 5000,
    settings: Mapping[str, Any] | None = None,
    jobs: int | None = None,
    config: str | os.PathLike[str] | None = None,
    out: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Return the smallest value of `vary` that reaches a `target` such as "power=0.8", for each estimator and cell.

    The scenario is what `run` takes, and the other arguments are the options of `metasim solve`. The table is that of
    `solution.parquet`. An answer that is absent or doubtful also gives a warning.
    """
    if not isinstance(target, str):
        raise InputError(f"target: write a measure and a number, as in 'power=0.8', not {target!r}")
    if between is not None and len(between) != 2:
        raise InputError(f"between: give the lowest and the highest value, as in (2, 100), not {between!r}")
    with naming_functions() as name_of:
        solutions, _ = solve_file(
            document_of(scenario, name_of) if isinstance(scenario, Mapping) else Path(scenario),
            vary,
            Goal.parse(target),
            read_config(config, jobs),
            Progress(False),
            replicates=replicates,
            between=None if between is None else (float(between[0]), float(between[1])),
            step=step,
            estimator=estimator,
            estimand=estimand,
            settings=settings,
            out=None if out is None else Path(out),
        )
    for solution in solutions:
        if solution.status != "ok" or solution.search.high is None:
            warnings.warn(f"{subject(solution.series)}: {' '.join(solution.sentences())}", stacklevel=2)
    table: pd.DataFrame = solution_table(solutions).to_pandas()
    return table
