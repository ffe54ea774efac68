"""A design made ready for the kernels, and the answer that a fitter gives."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from metasim.errors import FitError
from metasim.formula.design import Design
from metasim.numerics.conditioning import condition, standardise
from metasim.numerics.dense import invert_upper
from metasim.numerics.families import Outcome, working_rows
from metasim.numerics.tree import FIRST, NODES, plant
from metasim.numerics.variances import GROUP

NO_THRESHOLDS = np.empty(0)
NO_GROUPS = np.empty(0, np.int64)
NO_GRAM = np.empty((0, 0))


@dataclass
class Model:
    """The design's columns in a well-conditioned basis, without the aliased ones.

    The reported coefficients are `mapping @ parameters + shift`, where the parameters are the coefficients in this
    basis, then any thresholds.
    """

    design: Design
    columns: np.ndarray  # random effects, fixed effects, and the response if it is gaussian
    rank: int
    mapping: np.ndarray
    shift: Any
    present: np.ndarray  # which of the reported coefficients have an estimate
    infinite: np.ndarray | None  # which are infinite through separation
    entangled: np.ndarray  # which of the design's columns are in an alias
    gram: np.ndarray
    upper: np.ndarray
    outcome: Outcome | None = None

    @property
    def n_rows(self) -> int:
        return self.columns.shape[1]

    @property
    def predictors(self) -> np.ndarray:
        return self.columns[: self.design.layout.n_random + self.rank]

    @property
    def x(self) -> np.ndarray:
        return self.predictors[self.design.layout.n_random :]

    def tree(self, root_width: int, copies: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """`tiers` and `cuts`, with each row standing for `copies` rows."""
        heads = self.design.heads
        if copies > 1:
            heads = np.zeros(len(heads) * copies, np.int64)
            heads[::copies] = self.design.heads
        return plant(heads, np.array([*self.design.layout.nesting.widths, root_width]))

    def standardise(self, tiers: np.ndarray, weight: float = 1.0) -> list[np.ndarray]:
        """Rescale the random effects in place, and return each block's basis. A lone group's effects become zero."""
        bases = []
        firsts, nodes = tiers[:, FIRST].tolist(), tiers[:, NODES].tolist()
        for _, size, tier, column, copies, _ in (
            row for row in self.design.layout.nesting.table.tolist() if row[GROUP] < 0
        ):
            first, groups = firsts[tier] + column, nodes[tier] * copies
            if groups == 1:
                self.columns[first : first + size] = 0
            bases.append(standardise(self.columns, first, size, copies, groups / weight))
        return bases

    def linearised(self, predictors: np.ndarray, predictor: np.ndarray | None, thresholds: np.ndarray) -> np.ndarray:
        """These columns, then the thresholds' and the response's, as a linear model with unit variance."""
        if self.outcome is None:
            return np.vstack([predictors, self.columns[-1]])
        assert predictor is not None
        return working_rows(self.outcome, predictors, predictor, thresholds)


def prepare(design: Design, dropped: np.ndarray | None = None) -> Model:
    layout = design.layout
    gaussian, size = layout.family == "gaussian", len(layout.names)
    columns = np.array(design.columns if gaussian else design.columns[:-1], float)
    if gaussian and design.weights is not None:
        columns *= np.sqrt(design.weights)
    if dropped is not None:
        columns[layout.n_random + np.flatnonzero(dropped)] = 0
    count, kept, basis, gram, upper, entangled = condition(columns[layout.n_random :])
    rank = count - gaussian
    if gaussian and (count == 0 or kept[rank] != size):
        raise FitError("not_estimable", "the model fits the outcome exactly, so there is no residual variance")
    present = np.zeros(size, bool)
    present[kept[:rank]] = True
    shift = -basis[rank, :size] if gaussian else 0.0
    columns = columns[: layout.n_random + count]
    return Model(
        design, columns, rank, basis[:rank, :size].T, shift, present, None, entangled, gram, upper[:count, :count]
    )


class RandomPart(Protocol):
    """The variance parameters of a mixed model, in the standardised basis and relative to the residual variance."""

    values: np.ndarray
    bases: list[np.ndarray]

    def spread(self) -> np.ndarray:
        """The covariance matrix of the values followed by the log of the residual variance."""

    def effects(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The predicted random effects, with the `tiers` and `cuts` that place them."""


@dataclass
class Solution:
    model: Model
    parameters: np.ndarray
    root: np.ndarray  # its leading block is the Cholesky factor of the parameters' information, at a scale of 1
    scale: float
    loglik: float | None
    predictor: np.ndarray | None = None  # at which a generalised model was last linearised
    random: RandomPart | None = None
    rho: float | None = None  # of AR(1) residuals

    @property
    def thresholds(self) -> np.ndarray:
        return self.parameters[self.model.rank :]

    @property
    def estimates(self) -> np.ndarray:
        return self.model.mapping @ self.parameters + self.model.shift

    @cached_property
    def half(self) -> np.ndarray:
        """H, where scale * HH' is the covariance of the estimates."""
        return self.model.mapping @ invert_upper(np.ascontiguousarray(self.root), len(self.parameters))

    @property
    def covariance(self) -> np.ndarray:
        return self.scale * (self.half @ self.half.T)
