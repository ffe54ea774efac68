"""Whether the data can tell a mixed model's variances apart.

They can if the matrices that the variances multiply are linearly independent once the fixed effects are projected out.
That holds at any variances or at none, and it shows as the rank of the expected REML information. It fails for a
random effect with one row to a group, for one that a fixed effect repeats, and for two terms with the same groups.

The search screens that information in its first step, with a wide margin (`numerics.deviance.is_nearly_singular`). So
the check here is needed only where `Minimum.is_identified` is false.
"""

import numpy as np

from metasim.numerics.deviance import LEAST_INFORMATION, Derivatives, Problem, differentiate, evaluate
from metasim.numerics.variances import identity

_NO_INFORMATION = 1e-9  # as a share of the least that a variance has when no fixed effect repeats it
_FLAT = 1e-9  # an eigenvalue of the information's correlation matrix


def information_without_rounding(derivatives: Derivatives, n_rows: int, at_least: np.ndarray | float) -> np.ndarray:
    """Return `derivatives.information`, with zeros for each parameter whose information is only rounding."""
    information = derivatives.information.copy()
    least = np.maximum(np.append(derivatives.first.traces, 0) ** 2 / n_rows, at_least)
    is_uninformed = np.diag(information) <= _NO_INFORMATION * least
    information[is_uninformed] = information[:, is_uninformed] = 0
    return information


def flat_directions(problem: Problem) -> np.ndarray:
    """Return the moves of the variances and the log residual variance that leave the likelihood as it is, as
    [direction, parameter]. There are none if all are identified."""
    at_identity = evaluate(problem, identity(problem.blocks))
    derivatives = differentiate(problem, at_identity.elimination, restricted=True)
    information = information_without_rounding(derivatives, problem.columns.shape[1], LEAST_INFORMATION)
    diagonal = np.diag(information)
    units = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    eigenvalues, eigenvectors = np.linalg.eigh(information * np.outer(units, units))
    return eigenvectors.T[eigenvalues < _FLAT] * units
