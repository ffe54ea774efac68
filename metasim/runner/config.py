"""Where a scenario runs: a file in the manner of `configs/`."""

from dataclasses import dataclass
from pathlib import Path

from metasim import bundled
from metasim.errors import unknown
from metasim.scenario.mistakes import Mistakes, describe
from metasim.scenario.yaml_files import read_yaml

_BACKENDS = ("local",)


@dataclass(frozen=True)
class Config:
    backend: str = "local"
    jobs: int | None = None  # None for as many as there are processors, where the work is worth them


def read_config(name: str | Path) -> Config:
    content, places = read_yaml(bundled.find("configs", name))
    mistakes = Mistakes(places)
    content = mistakes.mapping(content, (), ("backend", "jobs"))
    backend, jobs = content.get("backend", "local"), content.get("jobs", "auto")
    if backend not in _BACKENDS:
        mistakes.add(("backend",), unknown("backend", backend, _BACKENDS))
    if jobs != "auto" and not (type(jobs) is int and jobs > 0):
        mistakes.add(("jobs",), f"this must be auto or a whole number from 1, not {describe(jobs)}")
    mistakes.check()
    return Config(backend, None if jobs == "auto" else jobs)
