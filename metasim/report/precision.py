"""What to say of cells that ended without the precision asked for."""

import math
from collections import Counter
from collections.abc import Sequence

from metasim.results.precision import FEWEST_FITS, Precision
from metasim.results.standing import Standing
from metasim.scenario.cells import cell_label

_SHOWN = 10


def _shortfall(standing: Standing, precision: Precision) -> str:
    series, measure, error = max(standing.shortfalls, key=lambda own: own.error / precision.targets[own.measure])
    target = precision.targets[measure]
    place = f"{cell_label(standing.cell) or 'The only cell'}: {measure} of {series.estimator} for {series.estimand}"
    if math.isinf(error):
        return f"{place} has no Monte Carlo SE to go by, as with under {FEWEST_FITS} usable fits."
    needed = standing.count * (error / target) * (error / target)
    return (
        f"{place} is at {error:.3g}, not {target:g}; that would take about {float(f'{needed:.2g}'):,.12g} replicates."
    )


def precision_warnings(standings: Sequence[Standing], precision: Precision | None) -> list[str]:
    if precision is None:
        return []
    lines = [
        f"WARNING: no estimator has a {measure} in {count} of {len(standings)} cells, so its target had no say there."
        for measure, count in Counter(measure for own in standings for measure in own.unmeasured).items()
    ]
    if capped := [own for own in standings if own.shortfalls]:
        lines.append(
            f"WARNING: PRECISION NOT REACHED in {len(capped)} of {len(standings)} cells, which stopped at the cap of "
            f"{precision.cap:,} replicates. Raise precision.max_replicates and run again to go on."
        )
        lines += [_shortfall(own, precision) for own in capped[:_SHOWN]]
        lines += [f"... and {len(capped) - _SHOWN:,} more cells."] * (len(capped) > _SHOWN)
    return lines
