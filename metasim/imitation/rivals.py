"""The estimators that an analyst might use in place of their own."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from metasim.formula.plan import RandomTerm, Term, column_variable
from metasim.imitation.effects import Coefficient
from metasim.imitation.formulas import formula_text, random_text, term_text
from metasim.imitation.names import expression_text
from metasim.imitation.sample import Sample

_MOST_STRATA = 100  # fixed effects are dense, so more would slow the whole run
_POOLINGS = {
    "fixed": ("A common effect, weighted by inverse variances", "fixed", "z"),
    "dl": ("Random effects by DerSimonian and Laird", "dl", "z"),
    "reml": ("Random effects by REML", "reml", "z"),
    "reml-hk": ("The same with the Hartung-Knapp interval", "reml", "hksj"),
}
_MORE_POOLINGS = {
    "reml-hk-modified": ("The same, with its scale kept from falling below 1", "reml", "hksj_modified"),
    "pm-hk": ("Random effects by Paule and Mandel, with the Hartung-Knapp interval", "pm", "hksj"),
}


class Rival(NamedTuple):
    name: str
    about: str
    entry: dict[str, Any]
    effects: Sequence[Coefficient]  # those of interest that mean the same in its model


def _formula(sample: Sample, fixed: Iterable[Term], random: Iterable[RandomTerm], *first: str) -> str:
    """`first` are fixed terms to put before the others."""
    offsets = [f"offset({expression_text(variable.node)})" for variable in sample.formula.offsets]
    groups = [random_text(list(map(term_text, own.terms)), own.label, own.correlated) for own in random if own.terms]
    return formula_text(sample.response, [*first, *map(term_text, fixed)], offsets + groups)


def _other_fits(own: dict[str, Any], effects: Sequence[Coefficient]) -> Iterator[Rival]:
    """The user's mixed model with other intervals."""
    if own.get("family", "gaussian") == "gaussian":
        yield Rival("own-normal", "Your model with normal intervals", own | {"df": "normal"}, effects)
        yield Rival("own-satterthwaite", "Your model with Satterthwaite's df", own | {"df": "satterthwaite"}, effects)
        changes = {"df": "kenward_roger"} | ({"fit": "reml"} if "fit" in own else {})
        yield Rival("own-kenward-roger", "Your model with Kenward and Roger's correction", own | changes, effects)
        return
    yield Rival("own-t", "Your model with t intervals on the containment df", own | {"df": "containment"}, effects)
    plain = {key: value for key, value in own.items() if key not in ("points", "test")}
    yield Rival(
        "own-pql", "Your model by PQL, with Satterthwaite's df", plain | {"fit": "pql", "df": "satterthwaite"}, effects
    )


def _within_studies(sample: Sample, effect: Coefficient) -> bool:
    """Whether each study estimates it. An interaction with a property of the studies makes theirs another quantity."""
    between = [term for term in sample.formula.fixed if any(map(sample.is_of_studies, term))]
    inner = [{variable for variable in term if not sample.is_of_studies(variable)} for term in between]
    return effect.term not in between and set(effect.term) not in inner


def _by_study(sample: Sample, family: dict[str, Any], effects: Sequence[Coefficient]) -> Iterator[Rival]:
    formula, study = sample.formula, sample.study
    assert study is not None
    below = {level.name for level in sample.levels if level.size > study.size}
    inner = [own for own in formula.random if own.label in below]
    if slopes := [own for own in effects if own.term and not all(map(sample.is_of_studies, own.term))]:
        varying = list(dict.fromkeys(own.term for own in slopes if _within_studies(sample, own)))
        slope = RandomTerm(tuple(varying[:1]), (column_variable(study.name),), True)
        mixed = {"method": "mixed", **family, "df": "containment" if family else "satterthwaite"}
        present = [term for own in formula.random if own.label == study.name for term in own.terms]
        if study.size <= _MOST_STRATA:
            fixed = [term for term in formula.fixed if not all(map(sample.is_of_studies, term))]
            strata = ("", f"factor({study.name})")
            about = f"An intercept for each {study.name}, and"
            text = _formula(sample, fixed, (), *strata)
            entry = {"method": "one_stage", "formula": text, **family}
            yield Rival("stratified-fixed", f"{about} no random effect", entry, slopes)
            if varying:
                text = _formula(sample, fixed, [slope, *inner], *strata)
                yield Rival("stratified-random", f"{about} an effect that varies", mixed | {"formula": text}, slopes)
        if varying and varying[0] not in present:
            random = [*formula.random, slope]
            entry = mixed | {"formula": _formula(sample, formula.fixed, random)}
            yield Rival("with-slope", f"Your model, with an effect that varies by {study.name}", entry, slopes)
        elif varying:
            random = [
                RandomTerm(tuple(t for t in own.terms if t not in varying), own.group, own.correlated)
                if own.label == study.name
                else own
                for own in formula.random
            ]
            if any(own.terms for own in random):
                entry = mixed | {"formula": _formula(sample, formula.fixed, random)}
                yield Rival("without-slope", f"Your model, with the same effect in each {study.name}", entry, slopes)
    if pooled := [own for own in effects if _within_studies(sample, own)]:
        terms = [tuple(variable for variable in term if not sample.is_of_studies(variable)) for term in formula.fixed]
        text = _formula(sample, terms, inner)
        first_stage = {"method": "two_stage", "formula": text, **family}
        first_stage |= {} if study.name == "study" else {"study": study.name}
        for name, (about, pooling, interval) in _POOLINGS.items():
            entry = first_stage | {"pooling": pooling, "interval": interval}
            yield Rival(f"two-stage-{name}", f"A fit in each {study.name}. {about}", entry, pooled)


def rivals_of(sample: Sample, own: Mapping[str, Any], effects: Sequence[Coefficient]) -> Iterator[Rival]:
    """`own` is the user's estimator, as a scenario's entry."""
    formula = sample.formula
    if own["method"] == "aggregate":
        plain = {key: value for key, value in own.items() if key != "truncate"}
        for name, (about, pooling, interval) in (_POOLINGS | _MORE_POOLINGS).items():
            yield Rival(name, about, plain | {"pooling": pooling, "interval": interval}, effects)
        return
    family = {"family": own["family"]} if own.get("family", "gaussian") != "gaussian" else {}
    if formula.random:
        yield from _other_fits(dict(own), effects)
    fixed = [term for term in formula.fixed if not any(map(sample.level, term))]
    dropped = [{v for v in term if not sample.level(v)} for term in formula.fixed if term not in fixed]
    if kept := [effect for effect in effects if effect.term in fixed and set(effect.term) not in dropped]:
        entry = {"method": "one_stage", "formula": _formula(sample, fixed, (), *[""] * (set() in dropped)), **family}
        yield Rival("one-stage-naive", "One regression that ignores the groups", entry, kept)
    if sample.study:
        yield from _by_study(sample, family, effects)
