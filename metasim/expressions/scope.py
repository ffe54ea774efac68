"""What an expression is evaluated over: a run of units, their variables, and how they are grouped."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from metasim.errors import InputError, unknown
from metasim.expressions.pointwise import Value, number
from metasim.expressions.streams import Streams
from metasim.numerics.codes import whole_codes


def codes_of(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted distinct values, and each value's position among them."""
    if values.dtype.kind != "U":
        levels, codes = whole_codes(np.ascontiguousarray(values))  # a short cut, which may give no levels
        if len(levels):
            return levels, codes
    elif len(values):  # text is slow to sort, and mostly comes in runs
        starts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
        levels = np.unique(values[starts])
        return levels, np.searchsorted(levels, values[starts]).repeat(np.diff(starts, append=len(values)))
    return np.unique(values, return_inverse=True)


def crossed_codes(codes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return codes for the combinations of two codings, sorted by the first."""
    return codes_of(codes * (others.max(initial=0) + 1) + others)[1]


def owners(bounds: np.ndarray) -> np.ndarray:
    """Return the part that each unit is in, where the units are split at `bounds`."""
    return np.arange(len(bounds) - 1).repeat(bounds[1:] - bounds[:-1])


def values_at(value: Value, units: np.ndarray) -> Value:
    """Return the value for the units at these positions. One that is the same for all stays as it is."""
    if isinstance(value, tuple):
        return tuple(values_at(item, units) for item in value)
    return value[units] if np.ndim(value) else value


def sums_by(codes: np.ndarray, values: np.ndarray, n_groups: int) -> np.ndarray:
    """Return the sums [group, ...] of the values [unit, ...]."""
    shape = values.shape[1:]
    width = int(np.prod(shape))
    places = codes[:, None] * width + np.arange(width)
    return np.bincount(places.ravel(), values.ravel(), n_groups * width).reshape(n_groups, *shape)


class Scope:
    """The rows of one table. The generator extends this to nested levels of many data sets."""

    weights: np.ndarray | None = None
    streams: Streams  # one for each data set; only a scope that draws has them

    def __init__(self, variables: Mapping[str, Value], size: int) -> None:
        self.variables = variables
        self.size = size

    def lookup(self, name: str) -> Value:
        if name not in self.variables:
            raise InputError(unknown("name", name, self.variables))
        return self.variables[name]

    def column(self, value: Value) -> np.ndarray:
        """Return an array with a number or a text for every unit."""
        if isinstance(value, tuple):
            number(value)  # raises the error about a list
        return value if np.ndim(value) else np.full(self.size, value)

    @property
    def data_sets(self) -> np.ndarray:
        """Where each data set's units start, and the last one's end."""
        return np.array([0, self.size])

    @property
    def parents(self) -> np.ndarray:
        """Where each parent's units start, and the last one's end."""
        return self.data_sets

    def groups(self, by: Sequence[str]) -> np.ndarray:
        """Return a code for each unit's group. No group spans two data sets."""
        codes = owners(self.data_sets)
        for name in by:
            codes = crossed_codes(codes, codes_of(self.column(self.lookup(name)))[1])
        return codes

    def above(self, names: Sequence[str]) -> tuple["Scope", Callable[[Value], Value]] | None:
        """Return the scope of the parents and a map from their values to ours, if these variables are all theirs."""
        return None

    def candidates(self, level: str) -> np.ndarray:
        """Return how many of the level's units were drawn, kept or not: within each of our units if the level is a
        lower one, and otherwise within its parent."""
        raise InputError(f"candidates: '{level}' is not a level of the scenario's data")

    def home(self, names: Sequence[str]) -> tuple["Scope", Callable[[np.ndarray], np.ndarray]]:
        """Return the scope in which these variables are summarised, and a map from our units' values to its units."""
        return self, lambda values: values
