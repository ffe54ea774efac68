"""`metasim.run`: plan a scenario, do what its folder lacks, and write the report."""

import os
import warnings
from collections.abc import Collection, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from metasim.errors import InputError
from metasim.numerics.compiling import compiling
from metasim.plugins.callables import naming_functions
from metasim.report.export_folder import remove_outdated
from metasim.report.notebook import Results
from metasim.report.progress import Progress
from metasim.report.warnings import warnings_about
from metasim.results.folder import Results as Measured
from metasim.runner.config import read_config
from metasim.runner.planning import Plan, plan
from metasim.runner.revisions import Redo
from metasim.runner.run import execute
from metasim.runner.shards import WHOLE, Shard
from metasim.scenario.document import Document
from metasim.scenario.from_python import document_of
from metasim.systems import folder_name


def folder_of(planned: Plan, out: str | os.PathLike[str] | None) -> Path:
    return Path("results", folder_name(planned.scenario.name)) if out is None else Path(out)


def _write_reports(folder: Path, with_page: bool, results: Measured) -> None:
    remove_outdated(folder / "report", results)
    if with_page:
        from metasim.report import page  # which a shard need not wait for

        page.write_report(results)


def run_file(
    scenario: Path | Document,
    out: str | os.PathLike[str] | None,
    replicates: int | None,
    jobs: int | None,
    config: str | os.PathLike[str] | None,
    settings: Mapping[str, Any] | None,
    report: bool,
    progress: Progress,
    shard: Shard = WHOLE,
    time_limit: float | None = None,
    redo: Collection[str] = (),
) -> Results | None:
    if redo and shard.total > 1:
        raise InputError(
            "--redo: each shard would discard the others' rows; give it to submit, or to a run of the whole"
        )
    chosen = read_config(config, jobs)
    with compiling(progress.compiling, chosen.processors_here):  # planning needs kernels too
        planned = plan(scenario, replicates, settings)
        for remark in planned.remarks:
            progress.note(remark)
        folder = folder_of(planned, out)
        on_results = partial(_write_reports, folder, report)
        results = execute(planned, folder, chosen, progress, None, shard, time_limit, on_results, Redo(redo))
    return None if results is None else Results._of(results)


def run(
    scenario: str | os.PathLike[str] | Mapping[str, Any],
    *,
    out: str | os.PathLike[str] | None = None,
    replicates: int | None = None,
    jobs: int | None = None,
    config: str | os.PathLike[str] | None = None,
    settings: Mapping[str, Any] | None = None,
    report: bool = True,
    redo: str | Collection[str] = (),
) -> Results:
    """Run a scenario file, or a bundled scenario by name, into `out` (default `results/<name>`).

    A dict with the keys of a file will do too. In it, an estimator's `method` and the `data` may be any callable.
    Only what that folder lacks is computed. `settings` replaces the values of knobs, constants and grid factors.
    `redo` names estimators whose stored rows are to be computed again, as after a correction, or statuses
    whose fits are.
    Raises InputError, with every mistake, before any work.
    """
    estimators = [redo] if isinstance(redo, str) else redo
    with naming_functions() as name_of:
        source = document_of(scenario, name_of) if isinstance(scenario, Mapping) else Path(scenario)
        results = run_file(source, out, replicates, jobs, config, settings, report, Progress(False), redo=estimators)
    assert results is not None
    if lines := warnings_about(results):
        warnings.warn("\n".join(lines), stacklevel=2)
    return results
