"""The grid's cells, each with all its parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

from metasim.expressions.evaluate import CONSTANTS, fold, plain
from metasim.expressions.pointwise import is_true
from metasim.expressions.syntax import Constant, label_of, names_in, show
from metasim.scenario.mistakes import Mistakes
from metasim.scenario.model import Choice, Definition, Scenario
from metasim.scenario.parameters import label_value
from metasim.scenario.references import parameter_names


def cell_label(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {label_of(value)}" for name, value in values.items())


@dataclass(frozen=True)
class Cell:
    values: Mapping[str, Any]  # of the grid's factors
    parameters: Mapping[str, Any]  # as options and plug-ins get them
    constants: Mapping[str, Any]  # as expressions get them

    @property
    def label(self) -> str:
        return cell_label(self.values)


def _natural(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_natural(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 else value


def _cell(scenario: Scenario, choices: Mapping[str, Choice], mistakes: Mistakes) -> Cell | None:
    """A label's parameters give way to `let`, and both to the grid."""
    values = {factor: choice.value for factor, choice in choices.items()}
    fixed = values | {name: value for choice in choices.values() for name, value in choice.parameters.items()}
    parameters: dict[str, Any] = {}
    for name, knob in scenario.knobs.items():
        if knob.label is not None:
            chosen = label_of(fixed.get(name, knob.label))
            parameters |= {name: label_value(knob.label), **knob.labels.get(chosen, knob.labels.get(knob.label, {}))}
    parameters |= fixed
    constants = CONSTANTS | {name: plain(value) for name, value in parameters.items()}
    derived = {definition.names[0] for definition in scenario.let}
    elsewhere = parameter_names(scenario.grid, scenario.knobs, ()) - derived
    label, own = cell_label(values), Mistakes(mistakes.places)

    def value_of(definition: Definition) -> Any:
        with own.at(definition.path):
            node = definition.node and fold(definition.node, constants)
            if isinstance(node, Constant):
                return node.value
            for name in names_in(node) if node else ():
                if name in elsewhere:
                    own.add(definition.path, f"'{name}' is set by other labels, but not by this cell's")
        return None

    def holds(definition: Definition) -> bool | None:
        with own.at(definition.path):
            return None if (value := value_of(definition)) is None else bool(is_true(value))
        return None

    for definition in scenario.let:
        if (name := definition.names[0]) not in fixed and (value := value_of(definition)) is not None:
            constants[name], parameters[name] = value, _natural(value)
    if any(holds(rule) for rule in scenario.exclude):
        return None
    for name, knob in scenario.knobs.items():
        path = (
            ("grid", name) if name in values else ("let", name) if ("let", name) in mistakes.places else ("knobs", name)
        )
        if knob.valid and knob.valid.node and name in constants:
            if knob.label is None and isinstance(constants[name], str) and '"' not in show(knob.valid.node):
                own.add(path, f"'{constants[name]}' is not a number")
            elif holds(knob.valid) is False:
                own.add(path, f"{label_of(parameters[name])} is not allowed; it must satisfy {show(knob.valid.node)}")
    mistakes.absorb(own, label)
    return Cell(values, parameters, constants)


def cells_of(scenario: Scenario, mistakes: Mistakes) -> list[Cell]:
    combinations = (dict(zip(scenario.grid, choices, strict=True)) for choices in product(*scenario.grid.values()))
    cells = [cell for choices in combinations if (cell := _cell(scenario, choices, mistakes))]
    if not cells:
        mistakes.add(("exclude",), "this excludes every cell")
    return cells
