"""Commands for real data."""

import json
import math
from pathlib import Path
from typing import Annotated, Any

import typer

import metasim
from metasim.cli.app import app, pairs, show, telling_of_compilation
from metasim.errors import InputError

AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


@app.command()
def fit(
    method: Annotated[str, typer.Option(help="One that 'metasim list' shows, or file.py:function.")],
    data: Annotated[Path | None, typer.Argument(help="CSV, TSV, Parquet, xlsx, Stata or SAS.")] = None,
    formula: Annotated[str | None, typer.Option(help="As in lme4: 'y ~ trt + (1 | study)'.")] = None,
    summaries: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The arms' summaries, of studies without participant data.")
    ] = None,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="An option of the method; repeatable.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Fit one estimator to a data file."""
    from metasim.report.tables import fit_lines

    options: dict[str, Any] = pairs(settings, "--set") | ({} if formula is None else {"formula": formula})
    if taken := options.keys() & {"data", "method", "summaries"}:
        raise InputError(f"--set {min(taken)}: this has its own place on the command line")
    if data is None and summaries is None:
        raise InputError("give a data file, or --summaries, or both")
    with telling_of_compilation():
        result = metasim.fit(data, method, summaries=summaries, **options)
        figures = result.to_dict()
    show([json.dumps(_finite(figures), indent=2)] if as_json else fit_lines(figures, result.level))


@app.command()
def select(
    studies: Annotated[
        Path, typer.Argument(help="A row for each study: n_treated, n_control, and se, sigma2 or the events.")
    ],
    ipd: Annotated[int, typer.Option(metavar="K", help="How many studies can be asked.")],
    between: Annotated[
        float | None, typer.Option(help="The variance of the studies' control levels. [default: 0, with a warning]")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Say whose participant data are most worth requesting."""
    from metasim.report.tables import selection_lines

    table = metasim.select(studies, ipd, between=between or 0.0)
    if between is None:
        show(
            ["Without --between the studies' levels are taken to be equal, so these gains are the most possible."],
            error=True,
        )
    show([table.to_json(orient="records", indent=2)] if as_json else selection_lines(table))
