"""Binding a scenario to one cell: its source of data and its estimators, with the cell's parameters filled in."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from metasim.errors import InputError, unknown
from metasim.estimators.base import Estimator
from metasim.estimators.registry import build_entry, names_a_plugin
from metasim.expressions.evaluate import CONSTANTS, fold
from metasim.expressions.pointwise import is_true, number
from metasim.expressions.syntax import Constant, names_in
from metasim.files.places import KeyPath
from metasim.generate.levels import Level, Rule
from metasim.generate.source import Source
from metasim.generate.streams import cell_key
from metasim.inference.terms import Term, parse_term
from metasim.options import OptionError
from metasim.plugins.finding import find_function, is_reference
from metasim.runner.competitor import Competitor, Target, view_of
from metasim.runner.large_truth import LargeTruth
from metasim.runner.simulation import Simulation
from metasim.scenario.cells import Cell, cells_of, changed_cell
from metasim.scenario.mistakes import Mistakes
from metasim.scenario.model import DataLevel, Definition, Entry, LargeData, Scenario
from metasim.scenario.reading import read_scenario
from metasim.scenario.references import parameter_names, study_level, substitute


class Truth(NamedTuple):
    """An estimand's truth in one cell. It is a rule, or the key of a large truth, or neither."""

    rule: Rule | None = None
    key: str | None = None


class Binder:
    """Builds each distinct estimator once, however many cells share it.

    Unless it `loads_plugins`, it runs no user's code: an estimator that needs some is then a bare `Estimator`, and a
    source that needs some has neither levels nor a plug-in.
    """

    def __init__(self, scenario: Scenario, mistakes: Mistakes, loads_plugins: bool = True) -> None:
        self.scenario, self.mistakes, self._loads_plugins = scenario, mistakes, loads_plugins
        self._estimators: dict[str, Estimator | None] = {}
        self._levels = () if isinstance(scenario.data, str) else scenario.data
        self._labelled = parameter_names(scenario.grid, scenario.knobs, ()) - {d.names[0] for d in scenario.let}
        self._variables = {name for level in self._levels for name in self._names(level)}
        self.left_out: set[str] = set()  # the estimators whose `when` is false in some cell
        self.large_truths: dict[str, LargeTruth] = {}  # by key
        self._plugin = None
        if isinstance(scenario.data, str) and loads_plugins:
            with mistakes.at(("data",)):
                self._plugin = find_function(scenario.data, scenario.document.file.parent, "generators")

    @staticmethod
    def _names(level: DataLevel) -> list[str]:
        return ["index", level.name, *(name for definition in level.variables for name in definition.names)]

    def _rule(self, definition: Definition, cell: Cell, hidden: Collection[str]) -> Rule:
        """`hidden` are the parameters that a variable of the same name has replaced."""
        node = Constant(float("nan"))
        with self.mistakes.at(definition.path, cell.label):
            if definition.node is not None:
                constants = {
                    name: cell.constants[name]
                    for name in names_in(definition.node)
                    if name in cell.constants and name not in hidden
                }
                folded = fold(definition.node, constants)
                for name in names_in(folded):
                    if name in self._labelled and name not in hidden and name not in self._variables:
                        raise InputError(f"'{name}' is set by other labels, but not by this cell's")
                return Rule(folded, definition.path)
        return Rule(node, definition.path)

    def source(self, cell: Cell) -> Source:
        scenario, levels, ipd = self.scenario, [], None
        hidden: set[str] = set()
        absent: set[str] = set()
        for level in self._levels:
            count, variables = self._rule(level.count, cell, hidden), []
            hidden |= {"index"} | ({level.name} - cell.constants.keys())
            for definition in level.variables:
                if definition.when and not self._holds(definition.when, cell):
                    absent.update(definition.names)
                    continue
                variables.append((definition.names, self._rule(definition, cell, hidden)))
                hidden.update(definition.names)
            weight = self._rule(level.weight, cell, hidden) if level.weight else None
            condition = self._rule(level.condition, cell, self._late_hidden(cell)) if level.condition else None
            levels.append(Level(level.name, count, tuple(variables), weight, condition, level.redraws))
            ipd = self._rule(level.ipd, cell, self._late_hidden(cell)) if level.ipd else ipd
        study = study_level(self._levels).name if self._levels else "study"
        key, arguments = cell_key(scenario.seed, cell.values), self._arguments(cell)
        observed, reported = (
            names and tuple(name for name in names if name not in absent)
            for names in (scenario.observed, scenario.reported)
        )
        return Source(key, tuple(levels), self._plugin, arguments, study, ipd, observed, reported, scenario.arm)

    def _late_hidden(self, cell: Cell) -> set[str]:
        """For `ipd`, `sees` and a level's condition, which may summarise the lower levels."""
        return self._variables - ({level.name for level in self._levels} & cell.constants.keys())

    def _arguments(self, cell: Cell) -> Mapping[str, Any]:
        if self._plugin is not None:
            with self.mistakes.at(("data",), cell.label):
                named, takes_any = self._plugin.generator_keywords()
                for name in (name for name, required in named.items() if required and name not in cell.parameters):
                    raise InputError(
                        f"the function's argument must be a parameter: {unknown('name', name, cell.parameters)}"
                    )
                return {name: value for name, value in cell.parameters.items() if takes_any or name in named}
        return {}

    def _filled(self, path: KeyPath, entry: Entry, cell: Cell) -> dict[str, Any] | None:
        """The entry's method and options with the cell's parameters in place of $names; None after a mistake."""
        given: dict[str, Any] = {"method": entry.method, **entry.options}
        filled = {}
        for option, value in given.items():
            is_plugin_path = (option == "method" and ":" in value) or (option == "pooling" and is_reference(value))
            with self.mistakes.at((*path, option), cell.label):
                filled[option] = value if is_plugin_path else substitute(value, cell.parameters)
        return filled if len(filled) == len(given) else None

    def _estimator(self, path: KeyPath, filled: dict[str, Any], place: str) -> Estimator | None:
        """`place` names the cell in a mistake, if the options depend on it."""
        if not self._loads_plugins and names_a_plugin(filled):
            return Estimator.build({})
        key = repr((path, filled))
        if key not in self._estimators:
            self._estimators[key] = None
            try:
                self._estimators[key] = build_entry(filled, self.scenario.document.file.parent)
            except OptionError as error:
                for option, cause in error.mistakes:
                    self.mistakes.add((*path, option), cause, place)
        return self._estimators[key]

    def _term(self, text: str, path: KeyPath, cell: Cell) -> Term | None:
        with self.mistakes.at(path, cell.label if "$" in text else ""):
            return parse_term(str(substitute(text, cell.parameters)))
        return None

    def _value(self, definition: Definition, cell: Cell) -> Rule:
        """The rule of one number for each data set."""
        rule = self._rule(definition, cell, CONSTANTS.keys() & self._variables)
        if isinstance(rule.node, Constant):
            with self.mistakes.at(rule.path, cell.label):
                number(rule.node.value)
        return rule

    def _large_truth(self, large: LargeData, cell: Cell) -> str | None:
        """Return its key, or None after a mistake. Its data hide no variable, and have random streams of their own,
        which are the same in every cell."""
        cell = changed_cell(self.scenario, cell, large.let, self.mistakes)
        source = self.source(cell)
        key = b"truth " + cell_key(self.scenario.seed, {})
        source = replace(source, key=key, observed=None, reported=source.reported or source.observed)
        quantity: Rule | Competitor | None = None
        if isinstance(large.quantity, Definition):
            quantity = self._value(large.quantity, cell)
        elif term := self._term(large.term, (*large.path, "term"), cell):
            targets = [Target("truth", term, None)]
            quantity = self._competitor("truth", (*large.path, "estimator"), large.quantity, targets, source, cell)
        if quantity is None:
            return None
        truth = LargeTruth(source, large.n_parts, quantity, self.scenario.level, large.path)
        self.large_truths.setdefault(truth.key, truth)
        return truth.key

    def _truth(self, truth: Definition | LargeData | None, cell: Cell) -> Truth:
        if isinstance(truth, LargeData):
            return Truth(key=self._large_truth(truth, cell) if self._loads_plugins else None)
        return Truth(rule=self._value(truth, cell) if truth else None)

    def truths(self, cell: Cell) -> dict[str, Truth]:
        """Each estimand's true value."""
        return {name: self._truth(estimand.truth, cell) for name, estimand in self.scenario.estimands.items()}

    def _holds(self, condition: Definition, cell: Cell) -> bool:
        node = self._rule(condition, cell, ()).node
        with self.mistakes.at(condition.path, cell.label):
            return isinstance(node, Constant) and bool(is_true(node.value))
        return False

    def _targets(self, path: KeyPath, entry: Entry, truths: Mapping[str, Truth], cell: Cell) -> list[Target]:
        """Every estimand that the estimator does not turn down."""
        targets = []
        for name, estimand in self.scenario.estimands.items():
            text = entry.terms.get(name, estimand.term)
            place = (*path, "terms", name) if name in entry.terms else ("estimands", name, "term")
            if text and (term := self._term(text, place, cell)):
                rule, key = truths[name]
                targets.append(Target(name, term, rule, is_promised=name in entry.terms, large_truth=key))
        return targets

    def _competitor(
        self, name: str, path: KeyPath, entry: Entry, targets: list[Target], source: Source, cell: Cell
    ) -> Competitor | None:
        keep = self._term(entry.keep, (*path, "keep"), cell) if entry.keep else None
        sees = self._rule(entry.sees, cell, self._late_hidden(cell)) if entry.sees else None
        if (filled := self._filled(path, entry, cell)) is None:
            return None
        place = "" if filled == {"method": entry.method, **entry.options} else cell.label
        if (estimator := self._estimator(path, filled, place)) is None:
            return None
        with self.mistakes.at(path, place):
            view = view_of(source, estimator.needs, sees)
            return Competitor(name, estimator, filled, sees, view, keep, tuple(targets), entry.timeout)
        return None

    def simulation(self, cell: Cell) -> Simulation:
        """With the estimators that apply in the cell and have no mistake."""
        source, competitors = self.source(cell), []
        truths = self.truths(cell)
        for name, entry in self.scenario.estimators.items():
            if entry.when and not self._holds(entry.when, cell):
                self.left_out.add(name)
                continue
            path = ("estimators", name)
            targets = self._targets(path, entry, truths, cell)
            if competitor := self._competitor(name, path, entry, targets, source, cell):
                competitors.append(competitor)
        return Simulation(cell.values, source, tuple(competitors), self.scenario.level)

    def static_columns(self) -> list[str] | None:
        """Every column of the data, observed or not; None for a plug-in."""
        names = []
        for level in self._levels:
            names += [name for name in self._names(level) if name != "index"]
            names += ["ipd"] if level.ipd else []
        return names or None


def bound_without_plugins(file: Path) -> list[Simulation]:
    """Return the cells of a scenario, without running any user's code. Raises InputError if it has a mistake."""
    scenario, mistakes = read_scenario(file)
    binder = Binder(scenario, mistakes, loads_plugins=False)
    simulations = [binder.simulation(cell) for cell in cells_of(scenario, mistakes)]
    mistakes.check()
    return simulations
