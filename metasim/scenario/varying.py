"""The values that `metasim solve` may give a parameter."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

from metasim.errors import InputError, unknown
from metasim.scenario.cells import cells_of
from metasim.scenario.mistakes import Mistakes
from metasim.scenario.model import Scenario

_COUNTS = (2, 1000)
_MOST_STEPS = 10**9


@dataclass(frozen=True)
class Varied:
    name: str
    low: Decimal
    step: Decimal
    last: int  # the position of the largest value

    def at(self, position: int) -> int | float:
        value = self.low + position * self.step
        return int(value) if value == int(value) else float(value)


def _own_values(scenario: Scenario, mistakes: Mistakes, name: str) -> Sequence[float]:
    """Those that the scenario gives it."""
    cells, file = cells_of(scenario, mistakes), scenario.document.file
    labelled = {factor for factor, choices in scenario.grid.items() if any(own.parameters for own in choices)}
    labelled |= {knob for knob, own in scenario.knobs.items() if own.labels}
    if not (values := [cell.parameters[name] for cell in cells if name in cell.parameters]):
        names = [own for cell in cells for own in cell.parameters if own not in labelled]
        advice = "" if names else "; give it a value in 'let', and use that name in 'data'"
        raise InputError(f"{file}, --vary: {unknown('parameter', name, names)}{advice}")
    for factor, choices in scenario.grid.items():
        if any(name in own.parameters for own in choices):
            mistakes.add(("grid", factor), f"these labels set '{name}', so --vary cannot; move it to 'let'")
    if name in labelled or not all(isinstance(value, int | float) for value in values):
        path = next((own for own in (("grid", name), ("let", name)) if own in mistakes.places), ("knobs", name))
        mistakes.add(path, f"--vary needs a parameter that can be any number, which '{name}' cannot")
    mistakes.check()
    return values


def varied(
    scenario: Scenario, mistakes: Mistakes, name: str, between: tuple[float, float] | None, step: float | None
) -> Varied:
    """What looks like a count goes in steps of 1; anything else in 100 to 1000 round steps."""
    values = _own_values(scenario, mistakes, name)
    if step is not None and not 0 < step < math.inf:
        raise InputError(f"--step: this must be a number above 0, not {step:g}")
    if between is None and not all(value >= 2 and float(value).is_integer() for value in values):
        raise InputError(
            f"{scenario.document.file}, --vary: '{name}' does not look like a count; give its range with "
            "--between LOW HIGH"
        )
    low, high = between or (max(_COUNTS[0], step or 0), max(_COUNTS[1], 10 * max(*values, step or 0)))
    if not -1e15 < low < high < 1e15:
        raise InputError(f"--between: give a number and then a larger one, not {low:g} and {high:g}")
    if step is None:
        is_count = high - low > 1 and all(float(value).is_integer() for value in (low, high, *values))
        step = 1 if is_count else float(f"1e{math.floor(math.log10(high - low)) - 2}")
    start, stop, size = (Decimal(str(value)) for value in (low, high, step))
    if not 1 <= (steps := (stop - start) / size) <= _MOST_STEPS:
        raise InputError(f"--step: {step:g} must go from 1 to {_MOST_STEPS:,} times into {low:g} to {high:g}")
    return Varied(name, start, size, int(steps))
