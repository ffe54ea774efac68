"""Simulation studies of meta-analysis methods, from one YAML file."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from metasim.errors import FitError, InputError

if TYPE_CHECKING:
    from metasim.conformance import check_estimator
    from metasim.estimators.fit import Fit
    from metasim.fitting import fit
    from metasim.generate.dataset import Dataset
    from metasim.results.folder import Results, summarize
    from metasim.runner.run import run
    from metasim.selecting import select

__version__ = "0.1.0"
__all__ = [
    "Dataset",
    "Fit",
    "FitError",
    "InputError",
    "Results",
    "check_estimator",
    "fit",
    "run",
    "select",
    "summarize",
]

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "Dataset": "generate.dataset",
    "Fit": "estimators.fit",
    "Results": "results.folder",
    "check_estimator": "conformance",
    "fit": "fitting",
    "run": "runner.run",
    "select": "selecting",
    "summarize": "results.folder",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'metasim' has no attribute '{name}'")
    return getattr(import_module(f"metasim.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
