"""Our figures beside a paper's, for the terminal."""

import math
from typing import TYPE_CHECKING, Any

from metasim.report.tables import Row, aligned, number, wrapped

if TYPE_CHECKING:
    import pandas as pd


def _published(row: Any) -> str:
    return number(row.low) if row.low == row.high else f"{number(row.low)} to {number(row.high)}"


def _count(rows: "pd.DataFrame") -> str:
    computed, agreeing = int(rows["value"].notna().sum()), int((rows["verdict"] == "agrees").sum())
    rest = f"; {len(rows) - computed} more cannot be computed" if computed < len(rows) else ""
    return f"{agreeing} of {computed} figures agree{rest}"


def comparison_lines(comparison: "pd.DataFrame", citation: str, remark: str) -> list[str]:
    """Every figure that we computed, table by table, then the counts. Notes are numbered, and printed under their
    table."""
    lines, counts = [*wrapped(citation), ""], []
    for table, rows in comparison.groupby("table", sort=False):
        notes = {note: f"[{at}]" for at, note in enumerate(dict.fromkeys(filter(None, rows["note"])), 1)}
        body: list[Row | str] = [["", "published", "ours", "MCSE", "", ""]]
        for cell, own in rows[rows["value"].notna()].groupby("cell", sort=False):
            body.append(str(cell).replace(";", ", "))
            for row in own.itertuples():
                error = "" if math.isnan(row.mcse) else f"{row.mcse:.2g}"
                name = f"  {row.method}  {row.estimand}  {row.measure}"
                body.append([name, _published(row), f"{row.value:.4g}", error, row.verdict, notes.get(row.note, "")])
        counts.append(f"Table {table}: {_count(rows)}")
        explained = [line for note, mark in notes.items() for line in wrapped(f"{mark} {note}")]
        lines += [counts[-1], *(aligned(body) if len(body) > 1 else []), *explained, ""]
    return [*lines, *counts, f"In all: {_count(comparison)}", *wrapped(remark)]
