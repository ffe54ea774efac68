"""Commands for getting started."""

import json
from pathlib import Path
from typing import Annotated

import typer

from metasim.cli.app import app, show
from metasim.errors import InputError


@app.command()
def new(
    file: Annotated[Path, typer.Argument(help="The scenario to write.")] = Path("scenario.yaml"),
    template: Annotated[
        str | None, typer.Option(metavar="NAME", help="Extend this template. [default: write the long form]")
    ] = None,
) -> None:
    """Write a commented scenario to start from."""
    from metasim.report.catalogue import new_scenario

    file = file if file.suffix else file.with_suffix(".yaml")
    text = new_scenario(template)
    try:
        with file.open("x", encoding="utf-8") as stream:
            stream.write(text)
    except FileExistsError:
        raise InputError(f"{file}: this file exists; give another name") from None
    show([f"Wrote {file}. Edit it, then: metasim run {file}"])


@app.command("list")
def list_(
    name: Annotated[str | None, typer.Argument(help="A template or a method, to see its knobs or options.")] = None,
) -> None:
    """List the templates, examples, papers and methods."""
    from metasim.report.catalogue import detail_lines, overview_lines

    show(overview_lines() if name is None else detail_lines(name))


@app.command()
def schema() -> None:
    """Print a JSON Schema of scenarios, for editors."""
    from metasim.report.catalogue import json_schema

    show([json.dumps(json_schema(), indent=1)])
