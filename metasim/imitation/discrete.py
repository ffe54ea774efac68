"""Rules for covariates with few values: arms, occasions and categories."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import special

from metasim.expressions.pointwise import is_text
from metasim.expressions.scope import codes_of, crossed_codes
from metasim.expressions.syntax import names_in
from metasim.imitation.draft import Draft, listed, literal, rounded
from metasim.imitation.sample import Sample
from metasim.imitation.tier import FEW, Tier, shares_text

_CATEGORIES = 10  # a number with more values is continuous, unless they are a design's
_OCCASIONS = 100
_PATTERNS = 36  # of covariates that are drawn together
_ARMS = 8
_LISTED_COUNTS = 10_000
_ASSOCIATED = 0.001  # a p-value


def _table(groups: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Counts [group, code]."""
    width = codes.max() + 1
    return np.bincount(groups * width + codes, minlength=(groups.max() + 1) * width).reshape(-1, width)


def _is_balanced(tier: Tier, codes: np.ndarray) -> bool:
    """Whether several parents all have the same values."""
    if not tier.parents.any() or codes.max() >= _OCCASIONS:
        return False
    return not np.ptp(_table(tier.parents, codes), axis=0).any()


def _are_occasions(tier: Tier, codes: np.ndarray) -> bool:
    """Whether no value occurs twice in a parent, and most parents have a run of neighbouring values."""
    if not tier.parents.any() or not 2 <= codes.max() < _OCCASIONS or len(codes) < FEW * (codes.max() + 1):
        return False
    table = _table(tier.parents, codes)
    spans = table.shape[1] - table.argmax(axis=1) - table[:, ::-1].argmax(axis=1)
    several = table.sum(axis=1) > 1
    return table.max() == 1 and several.mean() >= 0.5 and (spans == table.sum(axis=1))[several].mean() >= 0.5


def is_discrete(sample: Sample, tier: Tier, name: str) -> bool:
    labels, codes = codes_of(sample.data[name][tier.level.firsts])
    factors = names_in(*(variable.node for variable in sample.formula.predictors if variable.is_factor))
    if is_text(labels) or name in factors or len(labels) <= min(_CATEGORIES, max(2, len(codes) / 3)):
        return True
    return _is_balanced(tier, codes) or _are_occasions(tier, codes)


def _belong_together(tier: Tier, one: np.ndarray, other: np.ndarray) -> bool:
    """Whether they make one design, or are clearly associated within the studies."""
    both = crossed_codes(one, other)
    if _is_balanced(tier, both):
        return True
    if both.max() >= max(_PATTERNS, one.max() + 1) or not (one.any() and other.any()):
        return False
    rows, columns = _table(tier.anchors, one), _table(tier.anchors, other)
    expected = (rows / rows.sum(axis=1, keepdims=True)).T @ columns
    statistic = np.sum(np.square(_table(one, other) - expected)[expected > 0] / expected[expected > 0])
    return bool(special.chdtrc(one.max() * other.max(), statistic) < _ASSOCIATED)


def _picked(values: Sequence[str], position: str) -> str:
    return f"at({listed(values)}, {position})"


def _allocated(draft: Draft, tier: Tier, name: str, values: list[str], table: np.ndarray) -> str:
    """Each parent's own number of each value, in order."""
    if table.max() == table.min() == 1:
        return _picked(values, "index")
    if len(values) == 2:
        halves = (table[:, 1] == (table.sum(axis=1) + 1) // 2).all()
        share = "0.5" if halves else f"{draft.per(tier.parent, f'n_{name}_{values[1]}', table[:, 1])} / {tier.size}"
        return f"allocate({share})" if values == ["0", "1"] else _picked(values, f"1 + allocate({share})")
    if len(values) > _ARMS:
        return _picked(np.repeat(values, table[0]).tolist(), "index")
    counts = [
        draft.per(tier.parent, f"n_{name}_{value}", own) for value, own in zip(values[:-1], table.T, strict=False)
    ]
    passed = [f"(index > {' + '.join(counts[: at + 1])})" for at in range(len(counts))]
    return _picked(values, " + ".join(["1", *passed]))


def _run(draft: Draft, tier: Tier, name: str, values: list[str], table: np.ndarray) -> str:
    """Neighbouring values, which start where those of a parent of that size do."""
    assert tier.parent is not None
    sizes, starts = table.sum(axis=1), table.argmax(axis=1)
    width = starts.max() + 1
    counts = [np.bincount(starts[sizes == size], minlength=width) for size in range(1, sizes.max() + 1)]
    shares = [shares_text(own if own.any() else np.arange(width) == 0) for own in counts]
    rule = f"choice({listed(map(str, range(width)))}, {_picked(shares, tier.size)})"
    if width == 1:
        return _picked(values, "index")
    skipped = draft.variable(tier.parent, f"{name}_skipped", rule, "how late they start, by their number of rows")
    return _picked(values, f"{skipped} + index")


def _drawn(draft: Draft, tier: Tier, name: str, values: list[str], codes: np.ndarray) -> str:
    """At random, with each study's own shares."""
    table = _table(tier.anchors, codes)
    table = np.where(table.sum(axis=1, keepdims=True) < FEW, table.sum(axis=0), table)
    if table.size > _LISTED_COUNTS:
        table = table.sum(axis=0, keepdims=True)
    if values == ["0", "1"]:
        shares = table[:, 1] / table.sum(axis=1)
        return f"bernoulli({draft.per(tier.anchor, f'{name}_share', shares, lambda share: rounded(share, 3))})"
    return f"choice({listed(values)}, {draft.per(tier.anchor, f'{name}_shares', table, shares_text)})"


def _rule(draft: Draft, tier: Tier, name: str, values: list[str], codes: np.ndarray, is_arm: bool) -> tuple[str, str]:
    """With its comment."""
    if len(values) == 1:
        return values[0], ""
    parent = tier.parent.name if tier.parent else "data set"
    listable = len(values) <= _ARMS and (tier.parents.max() + 1) * len(values) <= _LISTED_COUNTS
    balanced = _is_balanced(tier, codes)
    if not balanced and _are_occasions(tier, codes) and not (is_arm and listable and tier.anchor is tier.parent):
        return _run(draft, tier, name, values, _table(tier.parents, codes)), "a run of occasions, without gaps"
    if balanced or (is_arm and listable):
        rule = _allocated(draft, tier, name, values, _table(tier.parents, codes))
        return f"shuffle({rule})", f"the real numbers in each {parent}"
    return _drawn(draft, tier, name, values, codes), ""


def draw_discrete(draft: Draft, tier: Tier, names: Sequence[str], arms: Sequence[str]) -> None:
    """Covariates that go together are drawn as one pattern."""
    data = {name: draft.sample.data[name][tier.level.firsts] for name in names}
    codes = {name: codes_of(values)[1] for name, values in data.items()}

    def patterns(members: list[str]) -> np.ndarray:
        return reduce(crossed_codes, [codes[name] for name in members])

    sets: list[list[str]] = []
    for name in names:
        if found := next((own for own in sets if _belong_together(tier, patterns(own), codes[name])), None):
            found.append(name)
        else:
            sets.append([name])
    for members in sets:
        joint, is_arm = patterns(members), members[0] in arms
        examples = np.unique(joint, return_index=True)[1]
        values = {name: [literal(value) for value in data[name][examples].tolist()] for name in members}
        if len(members) == 1:
            draft.define(tier.level, members[0], *_rule(draft, tier, members[0], values[members[0]], joint, is_arm))
            continue
        pattern = draft.sample.names.fresh("pattern")
        rule, _ = _rule(draft, tier, pattern, [str(at + 1) for at in range(len(examples))], joint, is_arm)
        draft.define(tier.level, pattern, rule, f"{' and '.join(members)} go together, so they are drawn as one")
        for name in members:
            draft.define(tier.level, name, _picked(values[name], pattern))
