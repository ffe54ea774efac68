"""A symmetric matrix over parameters that each belong to one of many parts, and a few that all the parts share.

It is the sum of a small matrix for each part, over its own parameters and the shared ones, and of a term of low rank.
The own parameters are eliminated by Woodbury's identity, so that the work is linear in the parts.
"""

from typing import NamedTuple

import numpy as np


class Split(NamedTuple):
    """A value for each parameter. Both arrays may have further axes."""

    own: np.ndarray  # [part, its parameter]
    shared: np.ndarray

    @classmethod
    def of_parts(cls, by_part: np.ndarray, n_own: int) -> "Split":
        """From [part, parameter], where the own parameters come first and the shared ones' values add up."""
        return cls(by_part[:, :n_own], by_part[:, n_own:].sum(axis=0))


def _is_positive_definite(matrices: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return False
    return True


class Arrow:
    """The matrix `by_part` [part, parameter, parameter] + `sign` UU', where U is `low_rank` [part, parameter, column].

    Raises LinAlgError if it is singular in the own parameters. `is_convex` says that it is surely positive definite
    in them.
    """

    def __init__(self, by_part: np.ndarray, low_rank: np.ndarray, sign: int, n_own: int) -> None:
        own, shared, u = slice(n_own), slice(n_own, None), Split.of_parts(low_rank, n_own)
        self._block_inverses = np.linalg.inv(by_part[:, own, own])
        self._solved_u = self._block_inverses @ u.own
        capacitance = np.eye(low_rank.shape[-1]) + sign * np.tensordot(u.own, self._solved_u, ((0, 1), (0, 1)))
        self.is_convex = _is_positive_definite(by_part[:, own, own]) and _is_positive_definite(capacitance)
        self._core = -sign * np.linalg.inv(capacitance)
        border = by_part[:, own, shared] + sign * u.own @ u.shared.T
        self.following = -self.solve_own(border)  # how the own parameters' best values move with each shared one
        self.corner = by_part[:, shared, shared].sum(axis=0) + sign * u.shared @ u.shared.T
        self.complement = self.corner + np.tensordot(border, self.following, ((0, 1), (0, 1)))  # Schur's

    def solve_own(self, right: np.ndarray) -> np.ndarray:
        """Return the inverse of the own parameters' block times `right` [part, its parameter, column]."""
        through_u = self._core @ np.tensordot(self._solved_u, right, ((0, 1), (0, 1)))
        return self._block_inverses @ right + self._solved_u @ through_u

    def reduced(self, right: Split) -> np.ndarray:
        """Return the shared parameters' side of an equation, once the own ones are eliminated."""
        return right.shared + np.tensordot(self.following, right.own, ((0, 1), (0, 1)))

    def inverse_form(self, vectors: Split, complement_inverse: np.ndarray) -> np.ndarray:
        """Return V' M^-1 V for the columns of V, which are the last axis of `vectors`."""
        reduced = self.reduced(vectors)
        of_own = np.tensordot(vectors.own, self.solve_own(vectors.own), ((0, 1), (0, 1)))
        return of_own + reduced.T @ complement_inverse @ reduced

    def inverse_by_part(self, complement_inverse: np.ndarray) -> np.ndarray:
        """Return the inverse's entries among each part's own parameters and the shared ones."""
        n_parts, n_own, n_shared = self.following.shape
        moves = np.concatenate([self.following, np.tile(np.eye(n_shared), (n_parts, 1, 1))], axis=1)
        inverse = moves @ complement_inverse @ moves.mT
        inverse[:, :n_own, :n_own] += self._block_inverses + self._solved_u @ self._core @ self._solved_u.mT
        return inverse
