"""`metasim reproduce`: run a paper's scenarios and scripts, and set our figures beside its own."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import pandas as pd

from metasim.errors import InputError, unknown
from metasim.numerics.compiling import compiling
from metasim.report import page
from metasim.report.exports import csv_text
from metasim.report.progress import Progress
from metasim.results.folder import Results
from metasim.results.publishing import publish
from metasim.runner.backends import shared_workers
from metasim.runner.config import Config
from metasim.runner.planning import plan
from metasim.runner.revisions import ALL_CORRECTED
from metasim.runner.run import execute
from metasim.scenario.paper import Paper
from metasim.scenario.targets import Target
from metasim.workflows.reproduce.comparison import compared
from metasim.workflows.reproduce.sources import Answer, OurValue, covers, from_script, from_summary

_DIGITS_IN_CSV = {"value": 6, "mcse": 3}


def _rounded(comparison: pd.DataFrame) -> pd.DataFrame:
    """A copy with few digits, so that a rerun on another machine gives the same text."""
    rounded = comparison.copy()
    for column, digits in _DIGITS_IN_CSV.items():
        rounded[column] = [float(f"{value:.{digits}g}") for value in comparison[column]]
    return rounded


@dataclass
class Reproduction:
    paper: Paper
    folder: Path
    replicates: int | None
    config: Config
    progress: Progress
    report: bool
    results: dict[str, Results] = field(default_factory=dict)  # by scenario, once it has run

    def run(self, table: str | None = None) -> pd.DataFrame:
        """The comparison with one table of the paper, or with all. It is also written into the folder."""
        targets = [target for target in self.paper.targets if table in (None, target.name.table)]
        if not targets:
            tables = [target.name.table for target in self.paper.targets]
            raise InputError(f"--table: {unknown('table', table, tables)}")
        with compiling(self.progress.compiling, self.config.processors_here), shared_workers():
            answers = self._answers(targets, every_cell=table is None)
        comparison = compared(answers, self.paper.notes)
        self._warn_of_withheld_notes(answers, comparison)
        self._write(comparison)
        return comparison

    def _answers(self, targets: Sequence[Target], every_cell: bool) -> list[Answer]:
        """Our values, in the order of the targets. Each script and each scenario is run once."""
        positions_by_source = defaultdict(list)
        for position, target in enumerate(targets):
            positions_by_source[target.source.script, target.source.scenario].append(position)
        answers_by_position: dict[int, list[Answer]] = {}
        for (script, scenario), positions in positions_by_source.items():
            served = [targets[position] for position in positions]
            if script:
                answers = from_script(script, self.paper.folder, self.replicates, served)
            elif scenario:
                answers = from_summary(self._simulate(scenario, served, every_cell).summary, served)
            else:
                answers = [[Answer(target, target.name, OurValue())] for target in served]
            answers_by_position.update(zip(positions, answers, strict=True))
        return [answer for position in range(len(targets)) for answer in answers_by_position[position]]

    def _simulate(self, scenario: str, targets: Sequence[Target], every_cell: bool) -> Results:
        planned = plan(self.paper.folder / scenario, self.replicates)
        needed = [
            simulation
            for simulation in planned.simulations
            if every_cell or any(covers(target, simulation.cell) for target in targets)
        ]
        run_folder = self.folder / Path(scenario).stem
        on_results = page.write_report if self.report else None
        results = execute(
            planned, run_folder, self.config, self.progress, needed, on_results=on_results, redo=ALL_CORRECTED
        )
        assert results is not None  # only a shard ends without them
        self.results[scenario] = results
        return results

    def _warn_of_withheld_notes(self, answers: Sequence[Answer], comparison: pd.DataFrame) -> None:
        withheld = [
            answer.name
            for answer, note in zip(answers, comparison["note"], strict=True)
            if answer.target.rule_note and not note
        ]
        if withheld:
            self.progress.warn(
                f"{self.paper.folder / 'paper.yaml'}: a note on a rule with a wildcard, or on one that fits several "
                f"figures, explains no difference. It is left off {len(withheld)} of the rows, first {withheld[0]}. "
                "Name the figures that it explains under 'notes'."
            )

    def _write(self, comparison: pd.DataFrame) -> None:
        folder = self.folder
        publish(folder, folder / "comparison.parquet", partial(comparison.to_parquet, index=False))
        text = csv_text(_rounded(comparison))
        publish(folder, folder / "comparison.csv", partial(Path.write_text, data=text, encoding="utf-8"))
        if self.report:
            from metasim.report.comparison_page import write_comparison_report  # matplotlib is slow to import

            write_comparison_report(comparison, self.paper, folder)
