"""`metasim check`: what a run will cost, and what fails at once."""

import tracemalloc
from collections import Counter
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from metasim.generate.source import View
from metasim.plugins.base import NOT_RETURNED
from metasim.report.progress import duration
from metasim.report.tables import wrapped
from metasim.results.block import Span
from metasim.results.columns import SHARES
from metasim.results.precision import Precision, least_error
from metasim.runner.planning import Plan
from metasim.runner.schedule import Answer, Chunk, work
from metasim.runner.simulation import Simulation
from metasim.systems import granted_processors

_PROCESS_MB = 250  # Python with its libraries loaded
_COPIES_OF_DATA = 2  # that a fit makes of its data set
_MOST_TIMED = 50  # replicates of a cell
_LONGEST_TIMING = 2.0  # seconds for a cell
_BYTES_IN_MB = 1e6


class _Failure(NamedTuple):
    estimator: str
    message: str


def _cost_lines(planned: Plan, replicates: int, seconds_per_replicate: float) -> list[str]:
    """Return the rows and the time that so many replicates of every cell come to."""
    n_cells, n_rows = len(planned.simulations), len(planned.series) * replicates
    seconds = seconds_per_replicate * replicates
    n_workers = granted_processors()
    return [
        f"{n_cells:,} cells x {replicates:,} replicates give {n_rows:,} rows.",
        f"Time: about {duration(seconds)} on one processor, {duration(seconds / n_workers)} on the {n_workers} here.",
    ]


def _out_of_reach(precision: Precision, count: int, level: float) -> list[str]:
    """Return the targeted shares, such as the coverage, whose targets no run of `count` replicates can meet."""
    targeted = [measure for measure in SHARES if measure in precision.targets]
    return [measure for measure in targeted if not precision.is_met(measure, least_error(count, level))]


def _precision_lines(planned: Plan, precision: Precision, seconds_per_replicate: float) -> list[str]:
    """Return the cost at the first checkpoint where a cell could stop, and at the cap."""
    level = planned.scenario.level
    earliest_stop = precision.minimum
    while earliest_stop < precision.cap and _out_of_reach(precision, earliest_stop, level):
        earliest_stop = precision.after(earliest_stop)
    lines = wrapped(f"Each cell runs until its Monte Carlo SEs are at most {precision}.")
    for heading, replicates in (("At the least:", earliest_stop), ("At the cap:", precision.cap)):
        lines.append(heading)
        lines += [f"  {line}" for line in _cost_lines(planned, replicates, seconds_per_replicate)]
    for measure in _out_of_reach(precision, earliest_stop, level):
        lines.append(f"WARNING: the cap is too low for the target of {measure}.")
    return lines


def _first_replicates(simulation: Simulation, count: int) -> Answer:
    return work(Chunk(task=0, simulation=simulation, span=Span.up_to(count)))


def _seconds_per_replicate(simulation: Simulation) -> float:
    """A batch shares its fixed costs, so several replicates are timed unless one is slow already."""
    seconds_alone = _first_replicates(simulation, 1).seconds
    count = min(simulation.batch, _MOST_TIMED)
    if seconds_alone * count > _LONGEST_TIMING:
        count = int(_LONGEST_TIMING / seconds_alone)
    return _first_replicates(simulation, count).seconds / count if count > 1 else seconds_alone


def _bytes_of_data(simulation: Simulation) -> float:
    """Return the most memory that a batch takes, with the fit of one of its data sets."""
    count = min(simulation.batch, _MOST_TIMED)
    tracemalloc.start()
    try:
        simulation.source.draw(range(1, count + 1)).view(View())
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    return peak / count * (simulation.batch + _COPIES_OF_DATA)


def _first_failures(simulation: Simulation) -> list[_Failure]:
    """Return the distinct failures in the first replicate."""
    estimators = {
        target.fingerprint: competitor.name for competitor in simulation.competitors for target in competitor.targets
    }
    failures = []
    for block in _first_replicates(simulation, 1).blocks:
        failures += [_Failure(estimators[block.fingerprint], message) for _, message in block.failures.values()]
    return list(dict.fromkeys(failures))


def check_lines(planned: Plan) -> list[str]:
    """Return what the run will cost, and what fails at once. Each cell is fitted once to warm up, and then timed."""
    scenario = planned.scenario
    cells_failing: Counter[_Failure] = Counter()
    seconds_per_replicate = 0.0  # for one replicate of every cell
    peak_bytes = 0.0
    for simulation in planned.simulations:
        with planned.drawing(), threadpool_limits(1):
            cells_failing.update(_first_failures(simulation))
            seconds_per_replicate += _seconds_per_replicate(simulation)
            peak_bytes = max(peak_bytes, _bytes_of_data(simulation))

    lines = [f"{scenario.document.file} is valid."]
    if scenario.precision:
        lines += _precision_lines(planned, scenario.precision, seconds_per_replicate)
    else:
        lines += _cost_lines(planned, scenario.replicates, seconds_per_replicate)
    megabytes = _PROCESS_MB + peak_bytes / _BYTES_IN_MB
    lines.append(f"Memory: about {megabytes:,.0f} MB for each worker.")
    for failure, n_cells in cells_failing.items():
        verb = "lacks an estimand" if failure.message.startswith(NOT_RETURNED) else "failed"
        lines += wrapped(
            f"{failure.estimator} {verb} in {n_cells} of {len(planned.simulations)} cells: {failure.message}"
        )
    for remark in planned.remarks:
        lines += wrapped(f"Note: {remark}")
    return lines
