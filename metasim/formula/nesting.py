"""Finding the tree in a model's groupings, and laying the random-effect columns out along it.

The finest grouping and the chain of coarser ones that contain it are the tiers. Any other grouping is crossed with the
chain: it becomes indicator columns, which share its variances, in the finest tier that contains it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from metasim import limits
from metasim.errors import InputError
from metasim.expressions.scope import crossed_codes
from metasim.formula.frame import Column, Frame, Grouping
from metasim.formula.plan import ModelTerm, RandomTerm
from metasim.formula.serial import lies_within
from metasim.numerics.codes import mark_runs, parents
from metasim.numerics.variances import BLOCK, Block


class NamedBlock(NamedTuple):
    """Random effects that share a covariance matrix."""

    position: Block  # among the parameters and the columns
    group: str  # the grouping's label
    variables: ModelTerm  # of the grouping
    names: tuple[str, ...]  # of the effects
    terms: tuple[ModelTerm, ...]  # that each belongs to
    copy_codes: np.ndarray | None  # for a crossed grouping, each row's indicator


class RandomColumns(NamedTuple):
    """The columns of one random effect of one grouping."""

    effect: ModelTerm
    grouping: ModelTerm
    columns: list[int]


@dataclass(frozen=True)
class Nesting:
    columns: list[np.ndarray | float]
    widths: np.ndarray  # of each tier, innermost first
    table: np.ndarray  # the kernels' `Block` records: those of any residual variances, then those of `blocks`
    blocks: tuple[NamedBlock, ...]
    n_groups: tuple[int, ...]  # of each block
    order: np.ndarray | None  # that sorts the rows, if they need it
    heads: np.ndarray  # for each sorted row, how many tiers start a node there; one more where a study does

    @property
    def n_residual_blocks(self) -> int:
        return len(self.table) - len(self.blocks)

    @property
    def has_named_groups(self) -> bool:
        """Whether the formula has random effects. A model with serial correlation alone has one nameless group."""
        return bool(self.blocks and self.blocks[0].group)

    def columns_of(self, block: NamedBlock, effect: int) -> range:
        """Return the column of one of a block's effects in each copy, among all the random columns."""
        position = block.position
        first = int(self.widths[: position.tier].sum()) + position.column
        return range(first + effect, first + position.size * position.copies, position.size)

    @cached_property
    def by_term(self) -> list[RandomColumns]:
        """Those of the outermost tier come first."""
        columns: dict[tuple[ModelTerm, ModelTerm], list[int]] = {}
        for block in sorted(self.blocks, key=lambda block: -block.position.tier):
            for at, effect in enumerate(block.terms):
                columns.setdefault((effect, block.variables), []).extend(self.columns_of(block, at))
        return [RandomColumns(effect, grouping, places) for (effect, grouping), places in columns.items()]


class _Placement(NamedTuple):
    """Where a grouping is in the tree."""

    tier: int
    copy_codes: np.ndarray | None  # for a crossed grouping: each row's group, numbered within its node of that tier


def _outer_groups(inner: Grouping, outer: Grouping) -> np.ndarray | None:
    """Return each inner group's outer group, or None if one has several."""
    parent = parents(inner.codes, outer.codes, inner.n_groups)
    return parent if len(parent) else None


def _grouping(frame: Frame, group: ModelTerm, studies: Grouping | None) -> Grouping:
    """Return a grouping's codes. A group that spans several `studies` becomes one group in each."""
    grouping = frame.grouping(group)
    if studies is None or _outer_groups(grouping, studies) is not None:
        return grouping
    codes = crossed_codes(studies.codes, grouping.codes)
    return Grouping(codes, int(codes.max()) + 1)


def _numbered_within(parent: np.ndarray) -> np.ndarray:
    """Return each group's number among those with the same parent."""
    order = np.argsort(parent, kind="stable")
    numbers = np.empty_like(order)
    numbers[order] = np.arange(len(order)) - np.searchsorted(parent[order], parent[order])
    return numbers


def _find_tiers(
    groupings: dict[ModelTerm, Grouping], studies: Grouping | None, subjects: np.ndarray | None
) -> tuple[list[Grouping], dict[ModelTerm, _Placement]]:
    """Return the tiers, innermost first, and the place of each grouping."""
    tiers: list[Grouping] = []
    placements, crossed = {}, []
    for group in sorted(groupings, key=lambda group: -groupings[group].n_groups):
        grouping = groupings[group]
        parts_subjects = subjects is not None and not lies_within(subjects, grouping.codes)
        if parts_subjects or (tiers and _outer_groups(tiers[-1], grouping) is None):
            crossed.append(group)
            continue
        if not tiers or grouping.n_groups < tiers[-1].n_groups:  # or else it has the same groups as the last tier
            tiers.append(grouping)
        placements[group] = _Placement(len(tiers) - 1, None)
    for group in crossed:
        grouping = groupings[group]
        top = studies or Grouping(np.zeros(len(grouping.codes), np.int64), 1)  # it contains every grouping
        candidates = (_outer_groups(grouping, outer) for outer in [*tiers, top])
        tier, parent = next((tier, parent) for tier, parent in enumerate(candidates) if parent is not None)
        if tier == len(tiers):
            tiers.append(top)
        placements[group] = _Placement(tier, _numbered_within(parent)[grouping.codes])
    return tiers, placements


def _sorting(tiers: Sequence[Grouping], n_rows: int) -> tuple[np.ndarray | None, np.ndarray]:
    """Return `Nesting.order` and `Nesting.heads`."""
    heads = np.zeros(n_rows, np.int64)
    if all(mark_runs(heads, tier.codes) == tier.n_groups for tier in tiers):  # each group is one run already
        return None, heads
    order, heads = np.lexsort([tier.codes for tier in tiers]), np.zeros(n_rows, np.int64)
    for tier in tiers:
        mark_runs(heads, tier.codes[order])
    return order, heads


def _check_size(term: RandomTerm, n_effects: int, copies: int, column_length: int, has_subjects: bool) -> None:
    """Raise InputError for a random term that would take too much memory or time."""
    if copies * n_effects * column_length > limits.DESIGN_ENTRIES:
        other = "ar1_within or another grouping," if has_subjects else "another grouping"
        raise InputError(f"{term.label} is crossed with {other} and has too many groups ({copies:,})")
    if term.correlated and n_effects > limits.CORRELATED_EFFECTS:
        raise InputError(
            f"{term.label} has {n_effects:,} correlated random effects, and the limit is "
            f"{limits.CORRELATED_EFFECTS}; is a number read as a factor, or is (1 | {term.label}:factor) meant?"
        )


def _block_columns(effects: Sequence[Column], copy_codes: np.ndarray | None, copies: int) -> list[np.ndarray | float]:
    if copy_codes is None:
        return [effect.values for effect in effects]
    return [effect.values * (copy_codes == copy) for copy in range(copies) for effect in effects]


def nest(
    frame: Frame,
    random: Sequence[RandomTerm],
    studies: Grouping | None,
    residual: np.ndarray | None,
    subjects: np.ndarray | None,
) -> Nesting:
    """Return the random terms' columns and blocks, and the order of the rows.

    `studies` will be fitted apart, and `residual` codes the groups with separate residual variances.
    `subjects` have correlated residuals, so a grouping that would part a subject's rows cannot be a tier.
    """
    groupings = {group: _grouping(frame, group, studies) for group in dict.fromkeys(term.group for term in random)}
    tiers, placements = _find_tiers(groupings, studies, subjects)

    columns: list[np.ndarray | float] = []
    table: list[Block] = []
    widths, first_tier = [0] * len(tiers), 0
    if residual is not None:  # the rows are then a tier too, with a column of ones
        columns, widths, first_tier = [1.0], [1, *widths], 1
        table = [Block(at, size=1, tier=0, column=0, residual_group=at + 1) for at in range(int(residual.max()))]

    def in_column_order(term: RandomTerm) -> tuple[int, bool]:
        return placements[term.group].tier, placements[term.group].copy_codes is not None

    blocks, n_parameters = [], len(table)
    for term in sorted(random, key=in_column_order):
        tier, copy_codes = first_tier + placements[term.group].tier, placements[term.group].copy_codes
        copies = 1 if copy_codes is None else int(copy_codes.max()) + 1
        effects = frame.columns(term.terms)
        _check_size(term, len(effects), copies, max(frame.size, copies * tiers[0].n_groups), subjects is not None)
        sharing_a_matrix: list[list[Column]] = [effects] if term.correlated else [[effect] for effect in effects]
        for together in filter(None, sharing_a_matrix):
            position = Block(n_parameters, len(together), tier, widths[tier], copies)
            names, terms = tuple(effect.name for effect in together), tuple(effect.term for effect in together)
            table.append(position)
            blocks.append(NamedBlock(position, term.label, term.group, names, terms, copy_codes))
            columns += _block_columns(together, copy_codes, copies)
            n_parameters += position.size * (position.size + 1) // 2
            widths[tier] += position.size * copies

    order, heads = _sorting(tiers if studies is None else [*tiers, studies], frame.size)
    if residual is not None:
        heads += 1
    n_groups = tuple(groupings[block.variables].n_groups for block in blocks)
    return Nesting(columns, np.array(widths, np.int64), np.array(table, BLOCK), tuple(blocks), n_groups, order, heads)
