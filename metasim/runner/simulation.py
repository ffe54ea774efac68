"""One cell's work: draw replicates, fit them, and score the fits. This is what a worker runs."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from metasim.data.rows import Batch, Rows
from metasim.errors import FitError, InputError
from metasim.expressions.syntax import Constant
from metasim.generate.source import Population, Source, View
from metasim.inference.estimate import wald
from metasim.plugins.base import calling_through
from metasim.results.block import Block, Span
from metasim.results.columns import DF, ESTIMATE, FIGURES, HIGH, LOW, P_VALUE, SE, TRUTH
from metasim.runner.competitor import Competitor, Failure, Scored, Target
from metasim.runner.isolation import each_isolated, isolated

_NO_FINITE_ESTIMATE = Failure("not_estimable", "the term has no finite estimate")
_NO_P_VALUE = Failure("not_estimable", "the test has no p-value, as when its terms' covariance is singular or unknown")
_WALD_FIGURES = (LOW, HIGH, P_VALUE)


class _Sheet:
    """A block being filled in. Wald's limits and p-values are left to the end, when they cost one call."""

    def __init__(self, target: Target, span: Span) -> None:
        first, stop = span
        self.target = target
        self._block = Block.blank(target.fingerprint, first, stop - first)
        self._is_given = np.zeros((len(FIGURES), stop - first), bool)  # by the fit itself, in place of Wald's
        self._is_test = np.zeros(stop - first, bool)  # so that a p-value is all that it needs

    def enter_truth(self, places: slice, population: Population) -> None:
        if truth := self.target.truth:
            values = truth.node.value if isinstance(truth.node, Constant) else population.truth(truth)
            self._block.figures[TRUTH, places] = values

    def enter(self, places: int | slice, answer: Scored) -> None:
        block, estimate = self._block, answer.estimate
        block.figures[ESTIMATE, places] = estimate.estimate
        block.figures[SE, places] = estimate.se
        block.figures[DF, places] = estimate.df
        block.singular[places] = estimate.singular
        block.left_out[places] = estimate.left_out
        block.kept[places] = answer.is_kept
        self._is_test[places] = estimate.is_test
        for row, value in zip(_WALD_FIGURES, (estimate.low, estimate.high, estimate.p_value), strict=True):
            self._is_given[row, places] = value is not None
            if value is not None:
                block.figures[row, places] = value

    def record(self, place: int, answer: Scored | Failure) -> None:
        if isinstance(answer, Failure):
            self._block.failures[place] = answer
        else:
            self.enter(place, answer)

    def finish(self, level: float) -> Block:
        block, figures = self._block, self._block.figures
        for row, values in zip(_WALD_FIGURES, wald(figures[ESTIMATE], figures[SE], figures[DF], level), strict=True):
            figures[row] = np.where(self._is_given[row], figures[row], values)
        lacks_estimate = ~np.isfinite(figures[ESTIMATE]) | np.isinf(figures[SE])
        for place in np.flatnonzero(np.where(self._is_test, np.isnan(figures[P_VALUE]), lacks_estimate)).tolist():
            block.failures.setdefault(place, _NO_P_VALUE if self._is_test[place] else _NO_FINITE_ESTIMATE)
        if failed := list(block.failures):
            figures[ESTIMATE:, failed] = block.left_out[failed] = np.nan
            block.singular[failed] = block.kept[failed] = False
        return block


@dataclass(frozen=True)
class Simulation:
    cell: Mapping[str, Any]
    source: Source
    competitors: tuple[Competitor, ...]
    level: float
    batch: int = 1  # replicates drawn at once

    @property
    def calls_user_code(self) -> bool:
        return any(competitor.estimator.needs.calls_user_code for competitor in self.competitors)

    def only(self, fingerprints: Collection[str]) -> "Simulation":
        """The simulation of these series alone."""
        competitors = []
        for competitor in self.competitors:
            if targets := tuple(target for target in competitor.targets if target.fingerprint in fingerprints):
                competitors.append(replace(competitor, targets=targets))
        return replace(self, competitors=tuple(competitors))

    def _wanted_columns(self) -> set[str] | None:
        """Those that some estimator reads; None for all."""
        hierarchy, wanted = self.source.hierarchy, set[str]()
        for needs in (competitor.estimator.needs for competitor in self.competitors):
            if needs.columns is None or hierarchy is None:
                return None
            wanted.update(needs.column_names(hierarchy.depths))
            if needs.batches and not needs.summaries:  # one of the levels may turn out to be its studies
                wanted.update(hierarchy.levels[:-1])
        return wanted

    def run(self, span: Span) -> list[Block]:
        """A block of these replicates for each target of each estimator."""
        start, stop = span
        sheets = [[_Sheet(target, span) for target in competitor.targets] for competitor in self.competitors]
        wanted = self._wanted_columns()
        for first in range(start, stop, self.batch):
            replicates = range(first, min(first + self.batch, stop))
            with np.errstate(all="ignore"):
                self._run_batch(replicates, first - start, wanted, sheets)
        return [sheet.finish(self.level) for of_competitor in sheets for sheet in of_competitor]

    def _run_batch(self, replicates: range, offset: int, wanted: set[str] | None, sheets: list[list[_Sheet]]) -> None:
        """`offset` is the first replicate's place in the sheets."""
        population = self.source.draw(replicates)
        places = slice(offset, offset + len(replicates))
        batches: dict[View, Batch] = {}  # estimators with the same view share what they compute from it
        for competitor, its_sheets in zip(self.competitors, sheets, strict=True):
            for sheet in its_sheets:
                sheet.enter_truth(places, population)
            if competitor.view not in batches:
                batches[competitor.view] = population.view(competitor.view, wanted)
            batch = batches[competitor.view]
            with calling_through(partial(isolated, seconds=competitor.timeout)):
                left: Sequence[int] = range(len(replicates))
                if competitor.estimator.needs.batches:
                    left = self._fit_together(competitor, batch, places, its_sheets)
                data_sets = {replicates[at]: batch.data_sets[at] for at in left}
                for at, answers in zip(left, self._answers(competitor, data_sets), strict=True):
                    for sheet, answer in zip(its_sheets, answers, strict=True):
                        sheet.record(offset + at, answer)

    def _fit_together(self, competitor: Competitor, batch: Batch, places: slice, sheets: Sequence[_Sheet]) -> list[int]:
        """Fit the batch in one call, and return the data sets that must still be fitted alone. After an error that is
        all of them, so that the error stays with its own replicate."""
        everything = list(range(places.stop - places.start))
        try:
            fit = competitor.estimator.estimate_batch(batch)
            if fit is None:
                return everything
            fit.level = self.level
            answers = [competitor.score_unless_lacking(fit, sheet.target) for sheet in sheets]
        except (FitError, InputError, np.linalg.LinAlgError):
            return everything
        for sheet, answer in zip(sheets, answers, strict=True):
            if isinstance(answer, Failure):
                for place in range(places.start, places.stop):
                    sheet.record(place, answer)
            else:
                sheet.enter(places, answer)
            for at, error in fit.failures.items():
                sheet.record(places.start + at, Failure.of(error))
        if batch.stack is not None and any(level.condition for level in self.source.levels):
            is_empty = np.diff(batch.stack.starts) == 0  # so that these have the same status in any company
            return sorted(fit.irregular.union(np.flatnonzero(is_empty).tolist()))
        return sorted(fit.irregular)

    def _answers(self, competitor: Competitor, data_sets: Mapping[int, Rows]) -> list[list[Scored | Failure]]:
        """Fit the data set of each of these replicates alone, and return its answer for each target."""
        key, level = self.source.key, self.level
        if not competitor.estimator.needs.user_code:
            return [competitor.answers(data, key, replicate, level) for replicate, data in data_sets.items()]
        calls = [(replace(data, cache={}), key, replicate, level) for replicate, data in data_sets.items()]
        return [
            [Failure.of(outcome)] * len(competitor.targets) if isinstance(outcome, FitError) else outcome
            for outcome in each_isolated(competitor.answers, calls, competitor.timeout)
        ]
