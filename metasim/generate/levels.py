"""Nested levels: their rules, and their units across a batch of replicates.

The batch is itself the outermost level, with a unit for each replicate.
"""

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from metasim import limits
from metasim.errors import InputError, unknown
from metasim.expressions.draws import count
from metasim.expressions.evaluate import evaluate
from metasim.expressions.scope import Scope, crossed_codes, owners
from metasim.expressions.streams import Streams
from metasim.expressions.syntax import Node


@dataclass(frozen=True)
class Rule:
    """An expression with the cell's constants folded in, and its key in the scenario."""

    node: Node
    path: tuple[str, ...] = field(compare=False)  # so that estimators which see the same share their data


@dataclass(frozen=True)
class Level:
    name: str
    count: Rule
    variables: tuple[tuple[tuple[str, ...], Rule], ...]
    weight: Rule | None = None
    condition: Rule | None = None  # which a unit must meet to be kept
    redraws: bool = False  # the count is of the units that are kept, and not of those that are drawn


class RuleError(InputError):
    """A rule that cannot be evaluated."""

    def __init__(self, path: tuple[str, ...], cause: str) -> None:
        super().__init__(path, cause)
        self.path, self.cause = path, cause


class Units(Scope):
    """The units of one level, across a batch."""

    def __init__(self, name: str, parent: "Units | None", counts: np.ndarray) -> None:
        self.variables: dict[str, Any]  # those that this level defines
        super().__init__({}, int(counts.sum()))
        self.name, self.counts = name, counts
        self._parent = parent and weakref.ref(parent)  # a cycle would keep every batch until the collector comes
        self.child: Units | None = None
        self.copies: np.ndarray | None = None
        self.n_candidates: np.ndarray | None = None  # in each parent, if the level has a condition
        self._inherited: dict[str, Any] = {}
        self._parents = np.concatenate(([0], np.cumsum(counts)))
        self._data_sets = self._parents[parent.data_sets] if parent else np.arange(self.size + 1)
        self._only_children = bool((counts == 1).all())
        if parent:
            parent.child, self.streams = self, parent.streams
            self.inherit_weights()

    @classmethod
    def batch(cls, streams: Streams) -> "Units":
        batch = cls("", None, np.ones(len(streams), np.int64))
        batch.streams = streams
        return batch

    @property
    def parent(self) -> "Units | None":
        return self._parent() if self._parent else None

    @property
    def parents(self) -> np.ndarray:
        return self._parents

    @property
    def data_sets(self) -> np.ndarray:
        return self._data_sets

    def inherit(self, value: Any) -> Any:
        """A parent's value for each of its units."""
        if isinstance(value, tuple):
            return tuple(map(self.inherit, value))
        varies = isinstance(value, np.ndarray) and value.ndim
        return value.repeat(self.counts) if varies and not self._only_children else value

    def inherit_weights(self) -> None:
        self.weights = self.inherit(self.parent.weights) if self.parent else None

    def count_copies(self) -> None:
        """Multiply the inherited weights by the level's own."""
        if self.copies is not None:
            self.weights = self.copies * (1.0 if self.weights is None else self.weights)

    def _position(self, bounds: np.ndarray) -> np.ndarray:
        return np.arange(1.0, self.size + 1) - bounds[:-1].repeat(bounds[1:] - bounds[:-1])

    @cached_property
    def _index(self) -> np.ndarray:
        return self._position(self.parents)

    def defines(self, name: str) -> bool:
        return name in self.variables or name == self.name

    def lookup(self, name: str) -> Any:
        if name in self.variables:
            return self.variables[name]
        if name == "index":
            return self._index
        if name not in self._inherited:
            if name == self.name:
                self._inherited[name] = self._position(self.data_sets)
            elif self.parent:
                self._inherited[name] = self.inherit(self.parent.lookup(name))
            else:
                raise InputError(
                    unknown("name", name, [known for units in self.downwards() for known in units.variables])
                )
        return self._inherited[name]

    def downwards(self) -> list["Units"]:
        return [self, *self.child.downwards()] if self.child else [self]

    def groups(self, by: Sequence[str]) -> np.ndarray:
        if len(by) == 1 and by[0] not in self.variables:
            if by[0] == self.name:
                return np.arange(self.size)
            if self.parent and by[0] != "index":
                return self.inherit(self.parent.groups(by))
        groups = super().groups(by) if by else owners(self.data_sets)
        candidates = self._kept_apart()
        return groups if candidates is None else crossed_codes(candidates, groups)

    def above(self, names: Sequence[str]) -> tuple[Scope, Callable[[Any], Any]] | None:
        has_own = any(self.defines(name) or name == "index" for name in names)
        return None if has_own or self.parent is None else (self.parent, self.inherit)

    def _kept_apart(self) -> np.ndarray | None:
        """The candidate that each unit is in, while there are such. Those of one place share its number."""
        return self.inherit(self.parent._kept_apart()) if self.parent else None

    def candidates(self, level: str) -> np.ndarray:
        chain = self.downwards()[1:]
        depth = next((at for at, units in enumerate(chain) if units.name == level), None)
        if depth is None:
            return self.inherit(self.parent.candidates(level)) if self.parent else super().candidates(level)
        *between, drawn = chain[: depth + 1]
        totals = drawn.counts if drawn.n_candidates is None else drawn.n_candidates
        for units in reversed(between):
            totals = np.bincount(owners(units.parents), totals, len(units.counts))
        return totals.astype(float)

    def home(self, names: Sequence[str]) -> tuple[Scope, Callable[[np.ndarray], np.ndarray]]:
        chain = self.downwards()
        depth = max((at for at, units in enumerate(chain) if any(map(units.defines, names))), default=0)

        def descend(values: np.ndarray) -> np.ndarray:
            for units in chain[1 : depth + 1]:
                values = units.inherit(values)
            return values

        return chain[depth], descend

    def apply(self, rule: Rule, convert: Callable[[Any], Any] = lambda value: value) -> Any:
        try:
            return convert(evaluate(rule.node, self))
        except InputError as error:
            raise RuleError(rule.path, str(error)) from None

    def counted(self, rule: Rule, what: str) -> np.ndarray:
        """A whole number for each unit, whose total stays within the limit on rows."""
        counts = self.apply(rule, lambda value: count(what, self.column(value)))
        total = counts * (1.0 if self.weights is None else self.weights)
        if total.sum() > limits.ROWS and (largest := np.bincount(owners(self.data_sets), total).max()) > limits.ROWS:
            raise RuleError(rule.path, f"this makes {largest:,.0f} units in one data set; the limit is {limits.ROWS:,}")
        return counts


class Candidates(Units):
    """The units that compete for the places of a level. Each has its place's number, index and variables."""

    def __init__(self, places: Units, tries: np.ndarray) -> None:
        super().__init__(places.name, places, tries)
        self._places, self.weights = places, None

    def lookup(self, name: str) -> Any:
        return self.inherit(self._places.lookup(name)) if name in ("index", self.name) else super().lookup(name)

    def _kept_apart(self) -> np.ndarray | None:
        return np.arange(self.size)
