"""Where a scenario runs: a file in the manner of `configs/`."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, PositiveInt

from metasim.errors import InputError
from metasim.files import bundled
from metasim.files.yaml_files import read_yaml
from metasim.options import OptionError, Options
from metasim.runner.resources import megabytes_asked, seconds_asked
from metasim.scenario.mistakes import Mistakes
from metasim.systems import granted_processors

_Word = Annotated[str, Field(pattern=r"^[\w.,:+@/=-]+$", coerce_numbers_to_str=True)]  # safe in a batch script
_Amount = Annotated[str, Field(coerce_numbers_to_str=True)]
_OF_ANY_SCHEDULER = ("shards", "at_once", "time", "memory", "account", "setup")
_OF_QSUB = (*_OF_ANY_SCHEDULER, "queue", "qsub", "summary_qsub")
_KEYS_OF_BACKEND = {
    "local": (),
    "dask": ("address", "jobqueue"),
    "slurm": (*_OF_ANY_SCHEDULER, "partition", "sbatch", "summary_sbatch"),
    "pbs": _OF_QSUB,
    "torque": _OF_QSUB,
    "sge": (*_OF_QSUB, "parallel_environment"),
}
_EXAMPLE_OPTIONS = {"sbatch": "--qos=long", "qsub": "-m ae"}
_ARRAY_OPTION = re.compile(r"-[Jt](?![a-z])")  # of qsub
_ONE_OPTION = re.compile(r"-[^\n\r]+")
_MOST_SHARDS = 100_000
_MOST_JOBS = 100_000


class Config(Options):
    backend: Literal["local", "dask", "slurm", "pbs", "torque", "sge"] = "local"
    jobs: Literal["auto"] | PositiveInt = "auto"
    address: str | None = None
    jobqueue: dict[str, object] | None = None
    shards: int = Field(1, ge=1, le=_MOST_SHARDS)
    at_once: PositiveInt | None = None
    time: _Amount | None = None
    memory: _Amount | None = None
    partition: _Word | None = None
    queue: _Word | None = None
    account: _Word | None = None
    parallel_environment: _Word = "smp"
    sbatch: list[str] = Field(default=[])
    summary_sbatch: list[str] = Field(default=[])
    qsub: list[str] = Field(default=[])
    summary_qsub: list[str] = Field(default=[])
    setup: list[str] = Field(default=[])

    @property
    def is_for_scheduler(self) -> bool:
        return "shards" in _KEYS_OF_BACKEND[self.backend]

    @property
    def n_workers(self) -> int:
        return granted_processors() if self.jobs == "auto" else self.jobs

    @property
    def processors_here(self) -> int:
        """Those that it may use on this machine, wherever its workers are."""
        return min(self.n_workers, granted_processors())

    @property
    def seconds(self) -> int | None:
        return None if self.time is None else seconds_asked(self.time, on_slurm=self.backend == "slurm")

    @property
    def megabytes(self) -> int | None:
        return None if self.memory is None else megabytes_asked(self.memory, on_slurm=self.backend == "slurm")

    def _keys_of_other_backends(self) -> Iterator[tuple[str, str]]:
        for key in type(self).model_fields:
            owners = [backend for backend, keys in _KEYS_OF_BACKEND.items() if key in keys]
            if key in self.model_fields_set and owners and self.backend not in owners:
                yield key, f"this belongs to backend: {', '.join(owners)}"

    def _mistakes_in_requests(self) -> Iterator[tuple[str, str]]:
        for key, amount in (("time", "seconds"), ("memory", "megabytes")):
            try:
                getattr(self, amount)
            except InputError as error:
                yield key, str(error)
        for program, example in _EXAMPLE_OPTIONS.items():
            for key in (program, f"summary_{program}"):
                if not all(map(_ONE_OPTION.fullmatch, getattr(self, key))):
                    yield key, f"each must be one option of {program}, such as {example}"
        if any(map(_ARRAY_OPTION.match, self.qsub)):
            yield "qsub", "submit numbers the array itself; give 'shards', and 'at_once' to limit how many run"

    def conflicts(self) -> list[tuple[str, str]]:
        conflicts = list(self._keys_of_other_backends())
        if self.address and self.jobqueue:
            conflicts.append(("jobqueue", "give 'address' or 'jobqueue', not both"))
        if self.is_for_scheduler:
            conflicts += self._mistakes_in_requests()
        return conflicts


def _config_in(file: Path) -> Config:
    """Return the file's config. Raise InputError with every mistake and its line."""
    content, places = read_yaml(file)
    mistakes = Mistakes(places)
    try:
        config = Config.build(content)
    except OptionError as error:
        for key, cause in error.mistakes:
            mistakes.add((key,), cause)
    mistakes.check()
    return config


def read_config(name: str | os.PathLike[str] | None, jobs: int | None = None) -> Config:
    """Return the config in a file, or a bundled one by its name, or else the default. `jobs` overrides its own."""
    config = Config.build({}) if name is None else _config_in(bundled.find("configs", Path(name)))
    if jobs is None:
        return config
    if jobs != int(jobs) or not 1 <= jobs <= _MOST_JOBS:
        raise InputError(f"jobs: this must be a whole number from 1, not {jobs}")
    return config.model_copy(update={"jobs": int(jobs)})
