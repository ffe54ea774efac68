"""The application, and what its commands share."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import metasim
from metasim.errors import InputError
from metasim.systems import granted_processors, shell_words

if TYPE_CHECKING:
    from metasim.results.folder import Results

app = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

ScenarioFile = Annotated[Path, typer.Argument(help="A YAML file, or the name of a bundled scenario.")]
RunFolder = Annotated[Path, typer.Argument(metavar="DIR", help="A run's folder.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="The run's own folder. [default: results/NAME]")]
Replicates = Annotated[
    int | None, typer.Option(metavar="N", help="Replicates per cell, in place of the scenario's number or precision.")
]
Jobs = Annotated[int | None, typer.Option(metavar="N", help="Worker processes. [default: one per processor]")]
ConfigFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Where to run: a config file, or a bundled one's name.")
]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="A knob, constant or grid factor; repeatable.")
]
Sheet = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Which table of the file: a sheet, an R data frame, or RevMan's analysis."),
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


def show(lines: Iterable[str], error: bool = False) -> None:
    """Print the lines on standard output, or with `error` on standard error."""
    for line in lines:
        typer.echo(line, err=error)


def show_warnings(results: "Results") -> None:
    from metasim.report.tables import paragraph
    from metasim.report.warnings import warnings_about

    for warning in warnings_about(results):
        show(paragraph(warning), error=True)


def _how_to_see_more(folder: Path | None) -> str:
    if folder is None:
        return "To see every cell, add --all."
    name = shell_words(folder)
    return (
        f"Every cell:  metasim summarize {name} --all\nA choice:    metasim table {name}, or metasim plot (see --help)"
    )


def show_results(results: "Results", every_cell: bool = False) -> None:
    from metasim.report.overview import Screenful, screenful
    from metasim.report.summary_table import failure_lines, summary_lines

    summary = results.summary
    if every_cell:
        screen = Screenful(summary_lines(summary, results.level), is_whole=True)
    else:
        screen = screenful(summary, results.level, _how_to_see_more(results.folder))
    show(screen.lines)
    show(failure_lines(summary, only_total=not screen.is_whole), error=True)
    show_warnings(results)
    if results.folder:
        show([f"Results are in {results.folder}"], error=True)


def _name_and_value(text: str, flag: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name.strip() and equals):
        raise InputError(f"{flag} {text}: write NAME=VALUE")
    return name.strip(), value.strip()


def text_pairs(texts: list[str] | None, flag: str) -> dict[str, str]:
    """Return the values of a flag's NAME=VALUE texts by name, as they are written."""
    return dict(_name_and_value(text, flag) for text in texts or ())


def pairs(texts: list[str] | None, flag: str) -> dict[str, Any]:
    """Return the values of a flag's NAME=VALUE texts by name, each read as it would be in a scenario."""
    from metasim.files.yaml_files import yaml_value

    values = {}
    for text in texts or ():
        name, value = _name_and_value(text, flag)
        values[name] = yaml_value(value, f"{flag} {name}")
    return values


@contextmanager
def resumable(change: str = "") -> Iterator[None]:
    """Exit on an interruption with a message that says how to go on. `change` is what the command then needs."""
    try:
        yield
    except KeyboardInterrupt:
        sys.exit(f"Stopped. What was finished is stored; the same command {change}does the rest.")


@contextmanager
def telling_of_compilation() -> Iterator[None]:
    from metasim.numerics.compiling import compiling
    from metasim.report.progress import Progress

    with compiling(Progress(shown=True).compiling, granted_processors()):
        yield
