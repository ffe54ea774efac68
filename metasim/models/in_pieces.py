"""The deviance of a large generalised mixed model, as a sum over pieces that each fit in the processor's cache."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from metasim.models.laplace import Deviance, Laplace
from metasim.models.model import Model
from metasim.numerics.families import Outcome

_ROWS_IN_A_PIECE = 10_000


def _rows_between(model: Model, low: int, high: int) -> Model:
    assert model.outcome is not None
    outcome = Outcome(model.outcome.family, *(values[low:high] for values in model.outcome[1:]))
    design = model.design.rows_between(low, high)
    return replace(model, design=design, columns=model.columns[:, low:high].copy(), outcome=outcome)


def piece_bounds(model: Model) -> list[int]:
    """Return where the pieces start, and the last one's end. No piece parts a node of the outermost tier."""
    n_pieces = model.n_rows // _ROWS_IN_A_PIECE
    if n_pieces < 2:
        return [0, model.n_rows]
    bounds = model.design.outermost_bounds()
    return np.unique(bounds[np.searchsorted(bounds, np.linspace(0, model.n_rows, n_pieces + 1))]).tolist()


class InPieces(Laplace):
    def __init__(self, model: Model, n_thresholds: int, bounds: list[int], make: Callable[[Model], Laplace]) -> None:
        super().__init__(model, n_thresholds)
        self._pieces = [make(_rows_between(model, low, high)) for low, high in pairwise(bounds)]

    def __call__(self, point: np.ndarray) -> Deviance:
        value, gradient, first = 0.0, np.zeros(len(point)), 0
        for piece in self._pieces:
            strata = slice(first, first + len(piece.of_strata))
            piece.of_strata = self.of_strata[strata]
            deviance = piece(point)
            if not np.isfinite(deviance.value):
                return deviance
            self.of_strata[strata], first = piece.of_strata, strata.stop
            value += deviance.value
            gradient += deviance.gradient
        return Deviance(value, gradient)
