"""A design made ready for the kernels, and the answer that a fitter gives."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from metasim.formula.design import Design
from metasim.models.cox import CoxFit
from metasim.numerics.conditioning import Basis, Reported, reported
from metasim.numerics.families import Outcome, working_rows
from metasim.numerics.tree import Tree, build_tree

# A kernel takes an empty array for an argument that is absent.
NOTHING = np.empty(0)
NO_GROUPS = np.empty(0, np.int64)
NO_GRAM = np.empty((0, 0))


@dataclass
class Model:
    """The design's columns in a well-conditioned basis, without the aliased ones.

    The reported coefficients are `mapping @ parameters + shift`, where the parameters are the coefficients in this
    basis, then any thresholds.
    """

    design: Design
    columns: np.ndarray  # [column, row]: random effects, fixed effects, and the response if it is gaussian
    rank: int  # the number of fixed columns
    mapping: np.ndarray
    shift: np.ndarray
    present: np.ndarray  # which of the reported coefficients have an estimate
    aliased: np.ndarray  # which of the design's fixed columns were dropped, as the earlier ones span them
    entangled: np.ndarray  # which are in an alias
    infinite: np.ndarray | None = None  # which of the reported coefficients are infinite through separation
    outcome: Outcome | None = None  # None if it is gaussian

    @classmethod
    def in_basis(cls, design: Design, columns: np.ndarray, basis: Basis) -> "Model":
        """Return the model of `columns`, whose fixed ones `condition` has put into `basis`."""
        return cls(
            design,
            columns[: design.layout.n_random + len(basis.gram)],
            rank=basis.mapping.shape[1],
            mapping=basis.mapping,
            shift=basis.shift,
            present=basis.present,
            aliased=~basis.present,
            entangled=basis.entangled[: len(basis.present)],
        )

    @property
    def n_rows(self) -> int:
        return self.columns.shape[1]

    @property
    def residual_df(self) -> int:
        return self.design.n_observations - self.rank - self.design.layout.strata.n_coefficients

    @property
    def strata(self) -> np.ndarray:
        """The bounds of the strata whose coefficients are a flat tier, if there are such."""
        return self.design.study_bounds() if self.design.layout.strata.width else NO_GROUPS

    @property
    def predictors(self) -> np.ndarray:
        """The columns of Z and X."""
        return self.columns[: self.design.layout.n_random + self.rank]

    @property
    def x(self) -> np.ndarray:
        return self.predictors[self.design.layout.n_random :]

    @property
    def stratified(self) -> np.ndarray:
        """The columns that have a coefficient in each stratum."""
        return self.columns[self.design.layout.n_effects : self.design.layout.n_random]

    def tree(self, root_width: int, rows_each: int = 1) -> Tree:
        """Return the tree of the groups, in which each row stands for `rows_each` rows."""
        heads = self.design.heads
        if rows_each > 1:
            heads = np.zeros(len(heads) * rows_each, np.int64)
            heads[::rows_each] = self.design.heads
        return build_tree(heads, self.design.layout.nesting.widths, root_width)

    def linearised(self, predictors: np.ndarray, predictor: np.ndarray | None, thresholds: np.ndarray) -> np.ndarray:
        """Return these columns, then the thresholds' and the response's, as a linear model with unit variance."""
        if self.outcome is None:
            return np.vstack([predictors, self.columns[-1]])
        assert predictor is not None
        return working_rows(self.outcome, predictors, predictor, thresholds)


class PredictedEffects(NamedTuple):
    effects: np.ndarray  # [random column, node of that column's tier], in the standardised basis
    tree: Tree  # of the design's rows


class RandomPart(Protocol):
    """The random effects of a fitted mixed model."""

    variances: np.ndarray  # in the standardised basis, and relative to the residual variance
    bases: np.ndarray  # as `standardise` returns them

    def variance_of(self, gradient: np.ndarray) -> float:
        """Return the variance of a quantity with this gradient in the variances and the log residual variance."""

    def flat_directions(self) -> np.ndarray:
        """Return the moves of those parameters about which the data say nothing, as [direction, parameter]."""

    def predicted_effects(self) -> PredictedEffects:
        """Return the BLUPs, or the conditional modes."""


@dataclass
class Solution:
    model: Model
    parameters: np.ndarray
    cholesky: np.ndarray  # its leading block is the Cholesky factor of the parameters' information, at a scale of 1
    scale: float  # the residual variance, or the dispersion
    loglik: float | None
    predictor: np.ndarray | None = None  # at which a generalised model was last linearised
    random: RandomPart | None = None
    rho: float | None = None  # of AR(1) residuals
    cox: CoxFit | None = None  # of a survival outcome, without the random effects

    @property
    def thresholds(self) -> np.ndarray:
        return self.parameters[self.model.rank :]

    def reported(self) -> Reported:
        """Return the coefficients of the design's columns."""
        return reported(self.model.mapping, self.model.shift, self.parameters, self.cholesky, self.scale)
