"""The commands and their options."""

import json
import math
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import metasim
from metasim.errors import InputError

if TYPE_CHECKING:
    from metasim.results.folder import Results

app = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

Out = Annotated[Path | None, typer.Option(metavar="DIR", help="The run's own folder. [default: results/NAME]")]
Replicates = Annotated[int | None, typer.Option(metavar="N", help="Replicates per cell, in place of the scenario's.")]
Jobs = Annotated[int | None, typer.Option(metavar="N", help="Worker processes. [default: one per processor]")]
ConfigFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Where to run: a config file, or a bundled one's name.")
]


def _version(asked: bool) -> None:
    if asked:
        print(f"metasim {metasim.__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Simulation studies of meta-analysis methods, from one YAML file. Try: metasim run quickstart"""


def _show(lines: Iterable[str], error: bool = False) -> None:
    for line in lines:
        typer.echo(line, err=error)


def _show_results(results: "Results") -> None:
    from metasim.report.tables import failure_lines, summary_lines

    _show(summary_lines(results.summary, results.level))
    _show([*failure_lines(results.summary), f"Results are in {results.folder}"], error=True)


@contextmanager
def _resumable() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        sys.exit("Stopped. What was finished is stored; the same command does the rest.")


@app.command()
def run(
    scenario: Annotated[Path, typer.Argument(help="A YAML file, or the name of a bundled scenario.")],
    out: Out = None,
    replicates: Replicates = None,
    jobs: Jobs = None,
    config: ConfigFile = None,
) -> None:
    """Run what is missing of a scenario, and print its table."""
    with _resumable():
        _show_results(metasim.run(scenario, out=out, replicates=replicates, jobs=jobs, config=config, progress=True))


@app.command()
def summarize(folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run's folder.")]) -> None:
    """Rebuild summary.parquet from a run's replicates, and print its table."""
    _show_results(metasim.summarize(folder))


def _options(settings: list[str]) -> dict[str, Any]:
    from metasim.scenario.yaml_files import scalar

    options = {}
    for setting in settings:
        name, equals, text = (part.strip() for part in setting.partition("="))
        if not (name and equals) or name in ("data", "method"):
            raise InputError(f"--set {setting}: write an option and its value, as in --set df=satterthwaite")
        is_list = text.startswith("[") and text.endswith("]")
        options[name] = [scalar(item.strip()) for item in text[1:-1].split(",")] if is_list else scalar(text)
    return options


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


@app.command()
def fit(
    data: Annotated[Path, typer.Argument(help="A CSV, TSV or Parquet file.")],
    method: Annotated[
        str, typer.Option(help="one_stage, two_stage, aggregate, mixed, multivariate, or file.py:function.")
    ],
    formula: Annotated[str | None, typer.Option(help="As in lme4: 'y ~ trt + (1 | study)'.")] = None,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="An option of the method; repeatable.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Fit one estimator to a data file."""
    from metasim.numerics.jit import announcing
    from metasim.report.progress import Progress
    from metasim.report.tables import fit_lines

    options: dict[str, Any] = _options(settings or []) | ({} if formula is None else {"formula": formula})
    with announcing(Progress(True).compiling):
        result = metasim.fit(data, method, **options)
        figures = result.to_dict()
    _show([json.dumps(_finite(figures), indent=2)] if as_json else fit_lines(figures, result.level))


@app.command()
def reproduce(
    paper: Annotated[
        str, typer.Argument(help="A bundled paper (see 'metasim list'), a folder laid out like one, or 'all'.")
    ],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Where the runs go. [default: results/PAPER]")] = None,
    replicates: Replicates = None,
    table: Annotated[str | None, typer.Option(metavar="NAME", help="Only this table of the paper.")] = None,
    jobs: Jobs = None,
    config: ConfigFile = None,
) -> None:
    """Run a paper's simulations, and set our figures beside the published ones."""
    from metasim.report.comparison import comparison_lines
    from metasim.report.progress import Progress
    from metasim.report.tables import summary_lines
    from metasim.runner.reproduce import Reproduction
    from metasim.runner.run import settings
    from metasim.scenario.paper import bundled_papers, read_paper

    chosen, progress = settings(config, jobs, replicates), Progress(True)
    for own in map(read_paper, bundled_papers() if paper == "all" else [paper]):
        folder = out if out and paper != "all" else (out or Path("results")) / own.name
        with _resumable():
            reproduction = Reproduction(own, folder, replicates, chosen, progress)
            comparison = reproduction.run(table)
        if shown := reproduction.results.get(own.show.get("scenario", "")):
            rows = shown.summary
            _show(
                summary_lines(
                    rows[(rows["estimand"] == own.show.get("estimand")) & (rows["n_replicates"] > 0)], shown.level
                )
            )
        _show(comparison_lines(comparison, own.citation, own.remark))
        _show([f"The comparison is in {folder / 'comparison.parquet'}"], error=True)
