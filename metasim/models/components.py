"""A mixed model's variance components and predicted random effects, on the data's scale and by name."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from metasim.data.effects import INTERCEPT
from metasim.expressions.syntax import label_of
from metasim.formula.design import Layout
from metasim.formula.nesting import NamedBlock, Nesting
from metasim.inference.estimate import Numbers
from metasim.models.model import NOTHING, Solution
from metasim.models.triangles import matrix_of
from metasim.numerics.variances import has_singular_block, identity

# The delta method's central differences step by a share of each standardised variance, or of a small one.
_RELATIVE_STEP = 1e-5
_SMALL_VARIANCE = 1e-3

# Finding the components that move along a flat direction.
_GENERIC = 0.01  # the size of the entries that make a point's covariances differ from 0 and from each other
_FLAT_STEP = 1e-4
_UNMOVED = 1e-8  # a relative change over that step which is only rounding


class Blup(NamedTuple):
    group: str
    level: str
    term: str
    estimate: float


def is_singular(solution: Solution) -> bool:
    """Return whether some block's covariance matrix has lost its full rank."""
    nesting = solution.model.design.layout.nesting
    if solution.random is None or not nesting.has_named_groups:
        return False
    return has_singular_block(solution.random.variances, nesting.table)


def _with_bases(nesting: Nesting, bases: np.ndarray) -> Iterator[tuple[NamedBlock, np.ndarray]]:
    """Yield each block of random effects with its basis: [standardised effect, effect]."""
    for block, basis in zip(nesting.blocks, bases[nesting.n_residual_blocks :], strict=True):
        yield block, basis[: block.position.size, : block.position.size]


def _variance_name(group: str, effect: str) -> str:
    return f"var({group})" if effect == INTERCEPT else f"var({group}, {effect})"


def _residual_name(level: str) -> str:
    return f"var(residual, {level})"


def named_components(group: str, effects: Sequence[str], matrix: np.ndarray) -> dict[str, Numbers]:
    """Return the variances, covariances and correlations of one block, by name."""
    named = {}
    for i, effect in enumerate(effects):
        named[_variance_name(group, effect)] = matrix[i, i]
        for j, earlier in enumerate(effects[:i]):
            named[f"cov({group}, {earlier}, {effect})"] = matrix[i, j]
            with np.errstate(invalid="ignore", divide="ignore"):
                named[f"cor({group}, {earlier}, {effect})"] = matrix[i, j] / np.sqrt(matrix[i, i] * matrix[j, j])
    return named


def _components(
    layout: Layout, variances: np.ndarray, bases: np.ndarray, scale: float, has_scale: bool
) -> dict[str, float]:
    """Return every component by name, from the standardised relative variances."""
    named: dict[str, float] = {}
    of_intercepts = {}
    if layout.nesting.has_named_groups:
        for block, basis in _with_bases(layout.nesting, bases):
            named |= named_components(
                block.group, block.names, scale * basis.T @ matrix_of(block.position, variances) @ basis
            )
            if INTERCEPT in block.names:
                of_intercepts[block.group] = named[_variance_name(block.group, INTERCEPT)]
    if layout.residual_levels:
        ratios = np.append(1.0, variances[: layout.nesting.n_residual_blocks])
        for level, ratio in zip(layout.residual_levels, ratios, strict=True):
            named[_residual_name(level)] = scale * ratio
        return named
    if has_scale:
        named["var(residual)"] = scale
    residual = scale if layout.family.is_linear else layout.family.latent_variance
    if residual:
        total = sum(of_intercepts.values()) + residual
        named |= {f"icc({group})": variance / total for group, variance in of_intercepts.items()}
    return named


def component_names(layout: Layout, has_scale: bool) -> list[str]:
    """Return the names that a fit's components will have."""
    sizes = layout.nesting.table["size"]
    largest = sizes.max(initial=0)
    return list(_components(layout, np.ones(sizes @ sizes), np.ones((len(sizes), largest, largest)), 1.0, has_scale))


def _names_involving(block: NamedBlock, effects: tuple[str, ...]) -> list[str]:
    """Return the components in which any of these effects takes part."""
    names = [_variance_name(block.group, effect) for effect in effects]
    if INTERCEPT in effects:
        names.append(f"icc({block.group})")
    for first, second in combinations(block.names, 2):
        if first in effects or second in effects:
            names += [f"{kind}({block.group}, {first}, {second})" for kind in ("cov", "cor")]
    return names


class Components:
    """The components of a solution. Their parameters are the variances and then the log of the residual variance."""

    def __init__(self, solution: Solution, has_scale: bool) -> None:
        self._solution, self._has_scale = solution, has_scale
        self._variances = solution.random.variances if solution.random else NOTHING
        self._bases = solution.random.bases if solution.random else NOTHING
        self.values = self._at(self._variances, solution.scale)

    def _at(self, variances: np.ndarray, scale: float) -> dict[str, float]:
        return _components(self._solution.model.design.layout, variances, self._bases, scale, self._has_scale)

    @cached_property
    def _gradients(self) -> dict[str, np.ndarray]:
        """Each component's derivatives by central differences, in the parameters after the residual groups' ratios."""

        def after(at: int, length: float) -> dict[str, float]:
            moved = np.append(self._variances, 0.0)
            moved[at] += length
            return self._at(moved[:-1], self._solution.scale * np.exp(moved[-1]))

        first = self._solution.model.design.layout.nesting.n_residual_blocks
        lengths = _RELATIVE_STEP * np.append(np.abs(self._variances[first:]) + _SMALL_VARIANCE, 1.0)
        sides = [(after(at, length), after(at, -length)) for at, length in enumerate(lengths, first)]
        return {
            name: np.array([above[name] - below[name] for above, below in sides]) / (2 * lengths)
            for name in self.values
        }

    @cached_property
    def _ratio_places(self) -> dict[str, int]:
        levels = self._solution.model.design.layout.residual_levels
        return {_residual_name(level): at for at, level in enumerate(levels[1:])}

    def _gradient(self, name: str) -> np.ndarray:
        gradient = np.append(np.zeros(len(self._ratio_places)), self._gradients[name])
        if name in self._ratio_places:
            gradient[self._ratio_places[name]] = self._solution.scale
        return gradient

    def variance(self, weights: Mapping[str, float]) -> float:
        """Return the variance of a weighted sum of components, by the delta method."""
        model, random = self._solution.model, self._solution.random
        if self._solution.rho is not None:  # the information at hand takes rho to be known
            return np.nan
        with np.errstate(invalid="ignore"):
            gradient = np.sum([weight * self._gradient(name) for name, weight in weights.items()], axis=0)
            variance = random.variance_of(gradient) if random else 2 * gradient[-1] ** 2 / model.residual_df
            return float(np.maximum(variance, 0.0))

    def _without_a_column(self) -> list[str]:
        """Return the components of random effects whose column is zero, and all those of a block with an aliased
        column."""
        design, names = self._solution.model.design, []
        nesting = design.layout.nesting
        for block, basis in _with_bases(nesting, self._bases):
            for at in np.flatnonzero(~basis.any(axis=1)).tolist():
                is_zero = not any(design.columns[column].any() for column in nesting.columns_of(block, at))
                names += _names_involving(block, (block.names[at],) if is_zero else block.names)
        return names

    def _moving_along(self, direction: np.ndarray) -> list[str]:
        """Return the components that change along a flat direction, which is as it was found at the identity.

        On the scale of the absolute variances the direction is a straight line, so it can be moved to any point. It is
        moved to one near the identity, since at the estimates a variance of 0 would hide what moves.
        """
        unit = identity(self._solution.model.design.layout.nesting.table)
        generic = unit + _GENERIC * (2 + np.sin(np.arange(len(unit))))

        def after(step: np.ndarray) -> dict[str, float]:
            residual = 1 + step[-1]
            absolute = generic + step[:-1] + unit * step[-1]
            return self._at(absolute / residual, residual)

        step = _FLAT_STEP * direction / np.abs(direction).max()
        above, below = after(step), after(-step)
        return [name for name in above if abs(above[name] - below[name]) > _UNMOVED * abs(above[name])]

    def unidentified(self, flat_directions: np.ndarray) -> list[str]:
        """Return the components that change along a direction in which the likelihood is flat, or whose random effect
        has no column to itself."""
        names = self._without_a_column()
        for direction in flat_directions:
            names += self._moving_along(direction)
        return [name for name in self.values if name in names]


def blups(solution: Solution) -> list[Blup]:
    """Return the prediction of every random effect in every group."""
    assert solution.random is not None
    design, (effects, tree) = solution.model.design, solution.random.predicted_effects()
    frame, nesting, predictions = design.layout.frame, design.layout.nesting, []
    for block, basis in _with_bases(nesting, solution.random.bases):
        _, first_rows = np.unique(frame.groups(block.variables)[design.rows], return_index=True)
        nodes = np.searchsorted(tree.row_bounds(block.position.tier), first_rows, side="right") - 1
        first_columns = nesting.columns_of(block, 0)
        for row, node in zip(design.rows[first_rows], nodes, strict=True):
            first = first_columns[0 if block.copy_codes is None else block.copy_codes[row]]
            level = ":".join(label_of(frame.values[variable][row].item()) for variable in block.variables)
            estimates = basis.T @ effects[first : first + block.position.size, node]
            for name, estimate in zip(block.names, estimates.tolist(), strict=True):
                predictions.append(Blup(block.group, level, name, estimate))
    return predictions
