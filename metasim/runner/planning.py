"""From a scenario file to the work of every cell. Each cell is tried on drawn data first, without fitting, so that
mistakes come before any work and all at once."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from metasim.errors import InputError, unknown
from metasim.generate.levels import RuleError
from metasim.generate.source import Source
from metasim.inference.names import unknown_term
from metasim.results.block import Series
from metasim.results.fingerprint import fingerprint_of
from metasim.runner.binding import Binder
from metasim.runner.competitor import KEEP_NAMES, Competitor, Target
from metasim.runner.corrections import Case, corrections_touching
from metasim.runner.fingerprints import data_digest, estimator_digest, series_digest
from metasim.runner.large_truth import LargeTruth
from metasim.runner.schedule import CellError
from metasim.runner.simulation import Simulation
from metasim.runner.trial import Trial, lacking
from metasim.scenario.cells import cell_label, cells_of
from metasim.scenario.document import Document
from metasim.scenario.mistakes import Mistakes
from metasim.scenario.model import Scenario
from metasim.scenario.reading import read_scenario

_BATCH_ROWS = 60_000  # so that a batch's columns stay in the processor's cache
_LARGEST_BATCH = 4000
_SMALL_BATCH = 64  # in a smaller one, the fixed costs outweigh what the cache saves...
_BATCH_VALUES = 8_000_000  # ...but for their sake it takes no more rows times variables than these
_MOST_REMARKS = 10


def _batch_size(source: Source, n_rows: int) -> int:
    """Return the number of data sets of this size that are drawn at once."""
    if source.hierarchy is None:  # a plug-in gives one at a time
        return 1
    fewest = min(_SMALL_BATCH, _BATCH_VALUES // (n_rows * len(source.hierarchy.depths)))
    return min(max(_BATCH_ROWS // n_rows, fewest, 1), _LARGEST_BATCH)


@dataclass(frozen=True)
class Plan:
    scenario: Scenario
    mistakes: Mistakes  # none so far; it knows where the keys are
    simulations: list[Simulation]
    series: list[Series]
    corrections: Mapping[str, tuple[int, ...]]  # by fingerprint, those that can touch a series
    remarks: Sequence[str]  # what the estimators take the data to mean
    large_truths: Mapping[str, LargeTruth]  # by the keys that targets have

    @contextmanager
    def drawing(self) -> Iterator[None]:
        """Data that cannot be drawn, in whichever replicate, are a mistake in the scenario."""
        try:
            yield
        except CellError as error:
            self.mistakes.add(*error.args)
            self.mistakes.check()


def _check_columns(
    scenario: Scenario,
    competitors: Sequence[Competitor],
    columns: Sequence[str],
    mistakes: Mistakes,
    absent: Collection[str] = (),
) -> set[str]:
    """Returns the estimators that ask for a column which they will not get. The cell lacks the `absent` ones."""
    levels = ["study"] if isinstance(scenario.data, str) else [level.name for level in scenario.data]
    observed = [name for name in columns if scenario.observed is None or name in scenario.observed or name in levels]

    def cause(name: str) -> str:
        if name in absent:
            return f"'{name}' does not exist in the cells where its 'when' is false"
        return f"'{name}' is not among the 'observed' columns" if name in columns else unknown("column", name, observed)

    for name in scenario.observed or ():
        if name not in columns:
            mistakes.add(("observed",), unknown("column", name, columns))
    for name in scenario.reported or ():
        if name not in observed:
            mistakes.add(("reported",), cause(name))
    broken = set()
    for competitor in competitors:
        for option, names in competitor.estimator.needs.columns_among(observed).items():
            for name in names:
                if name not in observed or name in absent:
                    mistakes.add(("estimators", competitor.name, option), cause(name))
                    broken.add(competitor.name)
    return broken


class _Planner:
    def __init__(self, scenario: Scenario, mistakes: Mistakes) -> None:
        self.scenario, self.mistakes, self.binder = scenario, mistakes, Binder(scenario, mistakes)
        self.series: list[Series] = []
        self.corrections: dict[str, tuple[int, ...]] = {}
        self.remarks: dict[str, None] = {}
        self._checked_truths: set[str] = set()
        # By estimand, for the estimators that do not yield it: a name that they lack, and the names that they have.
        self._unyielded: dict[str, tuple[str, dict[str, None]]] = {}

    def _quantities(self, trial: Trial, competitor: Competitor, place: str) -> Collection[str] | None:
        trial.try_rules(competitor)
        try:
            quantities = trial.quantities(competitor)
        except RuleError:
            raise
        except InputError as error:
            self.mistakes.add(("estimators", competitor.name, "formula"), str(error), place)
            return None
        if competitor.keep and quantities:
            valid = [*KEEP_NAMES, *quantities]
            for name in competitor.keep.among(valid).names:
                if name not in valid:
                    self.mistakes.add(("estimators", competitor.name, "keep"), unknown("name", name, valid))
        return quantities

    def _check_large_truth(self, key: str | None) -> None:
        if key and key not in self._checked_truths and not self.mistakes.any_within("estimands"):
            self._checked_truths.add(key)
            self.binder.large_truths[key].check()

    def _yielded(self, competitor: Competitor, quantities: Collection[str] | None) -> Iterator[Target]:
        """Its targets whose terms it has. To lack one that its entry names is a mistake."""
        for target in competitor.targets:
            absent = lacking(target, quantities)
            if not absent:
                yield target
            elif target.estimand in self.scenario.estimators[competitor.name].terms:
                path = ("estimators", competitor.name, "terms", target.estimand)
                self.mistakes.add(path, unknown_term(absent[0], quantities or ()))
            else:
                _, present = self._unyielded.setdefault(target.estimand, (absent[0], {}))
                present.update(dict.fromkeys(quantities or ()))

    def tried(self, simulation: Simulation) -> Simulation:
        """The simulation with only the pairs of estimator and estimand that have an answer, and their fingerprints."""
        source, trial = simulation.source, Trial(simulation.source)
        columns = self.binder.static_columns() or replace(source, observed=None).draw([1]).columns
        absent = set(columns) - source.hierarchy.depths.keys() if source.hierarchy else set()
        broken = _check_columns(self.scenario, simulation.competitors, columns, self.mistakes, absent)
        data, competitors = data_digest(source), []
        for competitor in simulation.competitors:
            name = competitor.name
            quantities = None if name in broken else self._quantities(trial, competitor, cell_label(simulation.cell))
            estimator, targets = estimator_digest(data, competitor, simulation.level), []
            for target in self._yielded(competitor, quantities):
                corrections = corrections_touching(Case(competitor, target, trial.data_set(competitor), source))
                fingerprint = fingerprint_of(series_digest(estimator, target), revision=max(corrections, default=0))
                targets.append(replace(target, fingerprint=fingerprint))
                self.corrections[fingerprint] = corrections
                failure_is_miss = self.scenario.estimators[name].failure_is_miss
                timeout = competitor.timeout if competitor.estimator.needs.calls_user_code else None
                series = Series(fingerprint, simulation.cell, name, target.estimand, failure_is_miss, timeout=timeout)
                self.series.append(replace(series, null_value=target.term.null_value, large_truth=target.large_truth))
                self._check_large_truth(target.large_truth)
            if targets:
                competitors.append(replace(competitor, targets=tuple(targets)))
        self.remarks |= dict.fromkeys(trial.remarks)
        batch = _batch_size(source, max(trial.first.n_rows, 1))
        return replace(simulation, competitors=tuple(competitors), batch=batch)

    def check_pairs(self, simulations: Sequence[Simulation]) -> None:
        """Every estimand needs an estimator that yields it, and every estimator an estimand."""
        built = {competitor.name for simulation in simulations for competitor in simulation.competitors}
        some_have_mistakes = built | self.binder.left_out != self.scenario.estimators.keys()
        if some_have_mistakes or (not built and self.mistakes.any_within("estimators")):
            return
        estimands = self.scenario.estimands.keys() - {series.estimand for series in self.series}
        if self.series and self.binder.left_out - built:  # an estimator that no cell runs may be the one that yields it
            estimands = set()
        for estimand in estimands:
            cause = f": {unknown_term(*self._unyielded[estimand])}" if estimand in self._unyielded else ""
            self.mistakes.add(("estimands", estimand, "term"), f"no estimator yields this{cause}")
        if not estimands:
            for estimator in built - {series.estimator for series in self.series}:
                advice = "say which of its terms stands for one, as in terms: {effect: Intercept}"
                self.mistakes.add(("estimators", estimator), f"this yields none of the estimands; {advice}")


def plan(file: str | Path | Document, replicates: int | None = None, settings: Mapping[str, Any] | None = None) -> Plan:
    """Raises one InputError with all the mistakes."""
    scenario, mistakes = read_scenario(file, replicates, settings)
    cells, planner = cells_of(scenario, mistakes), _Planner(scenario, mistakes)
    simulations = [planner.binder.simulation(cell) for cell in cells]
    if mistakes.any_within("knobs", "grid", "let", "data") or not scenario.data:
        competitors = [competitor for simulation in simulations for competitor in simulation.competitors]
        if columns := planner.binder.static_columns():
            _check_columns(scenario, competitors, columns, mistakes)
        mistakes.check()
    tried = []
    for cell, simulation in zip(cells, simulations, strict=True):
        try:
            with np.errstate(all="ignore"):
                tried.append(planner.tried(simulation))
        except RuleError as error:
            mistakes.add(error.path, error.cause, cell.label)
    if len(tried) == len(cells):
        planner.check_pairs(simulations)
    mistakes.check()
    remarks = list(planner.remarks)[:_MOST_REMARKS]
    return Plan(scenario, mistakes, tried, planner.series, planner.corrections, remarks, planner.binder.large_truths)
