"""What `metasim solve` found, in words and as a table."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa

from metasim.expressions.syntax import label_of
from metasim.report.tables import wrapped
from metasim.results.block import Series
from metasim.results.parts import factor_columns, factor_types
from metasim.results.search import Goal, Reading, Search
from metasim.scenario.cells import cell_label
from metasim.scenario.varying import Varied


def subject(series: Series) -> str:
    return series.estimator + (f", where {cell_label(series.cell)}" if series.cell else "")


def figure(reading: Reading) -> str:
    if math.isnan(reading.estimate):
        return "unknown"
    return f"{reading.estimate:.4g} (MCSE {reading.error:.2g}, {reading.replicates:,} replicates)"


@dataclass(frozen=True)
class Solution:
    series: Series  # its cell lacks the varied parameter
    varied: Varied
    goal: Goal
    found: Search

    def _value(self, at: int) -> str:
        return label_of(self.varied.at(at))

    def _figure(self, at: int) -> str:
        return f"{figure(self.found.tried[at])} at {self._value(at)}"

    def _not_reached(self) -> list[str]:
        tried, name, low = self.found.tried, self.varied.name, self.found.low
        headline = f"NOT REACHED with {name} from {self._value(0)} to {self._value(max(tried))}."
        if not (measured := [at for at in sorted(tried) if not math.isnan(tried[at].estimate)]):
            return [headline, f"No value has a {self.goal.name}. {tried[max(tried)].why_unknown}"]
        ends = dict.fromkeys([measured[0], measured[-1]])
        lines = [headline, f"The {self.goal.name} is {', and '.join(map(self._figure, ends))}."]
        if low is not None:
            return [*lines, f"At {self._value(low)} it is within Monte Carlo error of the target; raise --replicates."]
        return lines + ["If larger values would help, widen --between."] * (self.found.fall is None)

    def _reached(self, answer: int) -> list[str]:
        found, name, own = self.found, self.varied.name, self.found.tried[answer]
        high = "upwards" if found.high is None else f"to {self._value(found.high)}"
        lines = [
            f"{name} = {self._value(answer)} (95% interval {self._value(found.low or 0)} {high}).",
            f"The {self.goal.name} is {self._figure(answer)}{f', and {self._figure(answer - 1)}' if answer else ''}.",
        ]
        if found.low == 0:
            lines.append(f"The range starts at {self._value(0)}; a smaller value may do too (see --between).")
        if found.high is None:
            lines.append(
                f"WARNING: no value up to {self._value(max(found.tried))} is clearly beyond the target, so chance may "
                f"have made this answer. If the {self.goal.name} levels off there, ask for a little less."
            )
        if own.failed and own.fits < own.replicates:
            advice = "; 'failed: miss' counts them against it" * self.goal.is_share
            lines.append(f"{own.failed:,} fits failed there, and the {self.goal.name} leaves them out{advice}.")
        return lines

    def sentences(self) -> list[str]:
        found = self.found
        lines = self._not_reached() if found.answer is None else self._reached(found.answer)
        if found.fall:
            lines.append(
                f"WARNING: NOT MONOTONE. The {self.goal.name} gets worse as {self.varied.name} grows, from "
                f"{self._figure(found.fall[0])} to {self._figure(found.fall[1])}. Values that were not tried may "
                "fall on either side of the target; run a grid of them to see the curve."
            )
        return lines

    @property
    def status(self) -> str:
        return "not_reached" if self.found.answer is None else "not_monotone" if self.found.fall else "ok"


def solution_lines(solutions: Sequence[Solution]) -> list[str]:
    first = solutions[0]
    lines = wrapped(f"The smallest value of {first.varied.name} with {first.goal}, for {first.series.estimand}:")
    for own in solutions:
        headline, *rest = own.sentences()
        lines += ["", *wrapped(f"{subject(own.series)}: {headline}")]
        lines += [line for sentence in rest for line in wrapped(sentence, "  ")]
    return lines


def solution_table(solutions: Sequence[Solution]) -> pa.Table:
    series, varied, measure = [own.series for own in solutions], solutions[0].varied, solutions[0].goal.measure
    readings = [Reading() if own.found.answer is None else own.found.tried[own.found.answer] for own in solutions]

    def values(end: str) -> list[float | None]:
        return [None if (at := getattr(own.found, end)) is None else varied.at(at) for own in solutions]

    figures = {
        varied.name: values("answer"),
        "low": values("low"),
        "high": values("high"),
        measure: [own.estimate for own in readings],
        f"{measure}_mcse": [own.error for own in readings],
    }
    return pa.table(
        factor_columns(series, factor_types([own.cell for own in series]))
        | {name: pa.array(column, pa.float64(), from_pandas=True) for name, column in figures.items()}
        | {"status": [own.status for own in solutions], "message": [" ".join(own.sentences()) for own in solutions]}
    )
