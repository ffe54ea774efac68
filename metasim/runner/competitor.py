"""An estimator in one cell: what it sees, what it is asked, and its answers for one data set."""

import random
import traceback
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from metasim.data.rows import Rows
from metasim.errors import FitError, InputError, MachineFault, listing, nearest, raise_unless_result
from metasim.estimators.base import Estimator
from metasim.estimators.needs import Needs
from metasim.expressions.pointwise import is_true
from metasim.expressions.syntax import Name
from metasim.generate.hazard_ratios import outcome_alone
from metasim.generate.levels import Rule
from metasim.generate.source import EVERY_STUDY, Source, View
from metasim.generate.streams import seed_of, stream
from metasim.inference.estimate import Estimate, Numbers
from metasim.inference.fit import Fit
from metasim.inference.terms import Term
from metasim.plugins.base import NOT_RETURNED, describe
from metasim.results.columns import INTERNAL_ERROR, OK, SINGULAR

KEEP_NAMES = ("estimate", "se", "singular")  # what `keep` may ask of the term itself
_PACKAGE = Path(__file__).parent.parent


@dataclass(frozen=True)
class Target:
    """An estimand, as one estimator gives it."""

    estimand: str
    term: Term
    truth: Rule | None
    fingerprint: str = ""
    is_promised: bool = False  # its estimator's entry names the term, so to lack it is a failure
    large_truth: str | None = None  # the key of a truth from a large data set. `truth` is None until that is known


class Scored(NamedTuple):
    estimate: Estimate
    is_kept: Numbers


def _place_in_package(error: Exception) -> str | None:
    """Return the last of metasim's files that the error passed."""
    files = [frame.filename for frame in traceback.extract_tb(error.__traceback__)]
    return next((file for file in reversed(files) if Path(file).is_relative_to(_PACKAGE)), None)


class Failure(NamedTuple):
    status: str
    message: str

    @classmethod
    def of(cls, error: Exception, is_users: bool = False) -> "Failure":
        """Return the error as a replicate's result. One that comes of the machine is raised instead.

        A method fails by the errors that it foresees. Any other is a bug of ours, unless it may be the user's.
        """
        raise_unless_result(error)
        if isinstance(error, FitError):
            return cls("error" if error.status in (OK, SINGULAR) else str(error.status), str(error.message))
        if isinstance(error, InputError):
            return cls("error", str(error))
        if is_users or isinstance(error, np.linalg.LinAlgError):
            return cls("error", describe(error))
        if isinstance(error, OSError | ImportError):  # a built-in method reads no file but those of its installation
            raise MachineFault(describe(error)) from error
        return cls(INTERNAL_ERROR, describe(error, _place_in_package(error)))


def _not_returned(fit: Fit, target: Target) -> Failure | None:
    """The failure of a plug-in's fit that lacks a name in the term, unless it seems to have misspelt it."""
    returned = [*fit.coefficient_names, *fit.statistic_names()]
    absent = [name for name in target.term.among(returned).names if name not in returned]
    if not absent or target.is_promised or nearest(absent[0], returned):
        return None
    return Failure("not_estimable", f"{NOT_RETURNED} {absent[0]}; its terms are {listing(returned) or 'none'}")


def _outer_view(source: Source, needs: Needs, sees: Rule | None) -> View | None:
    """A row for each unit of a higher level, if all that the estimator reads belongs there. The innermost level's rows
    would count each such unit many times over."""
    hierarchy = source.hierarchy
    if hierarchy is None or needs.columns is None:
        return None
    columns = needs.column_names(hierarchy.depths)
    if needs.summaries and source.arm in hierarchy.depths:
        columns.append(source.arm)
    depth, depth_of_studies = hierarchy.depth_of_all(map(Name, columns)), hierarchy.depths[source.study]
    if depth == hierarchy.depth_of_rows or (needs.summaries and depth <= depth_of_studies):
        return None
    is_reported = source.reported is None or set(columns) <= {*source.reported, *hierarchy.levels}
    if sees is None and depth <= depth_of_studies and is_reported:
        sees = EVERY_STUDY  # what a study reports about itself is known whether or not it gives its rows
    return View(sees, depth, has_summaries=needs.summaries)


def view_of(source: Source, needs: Needs, sees: Rule | None) -> View:
    levels = source.weighted_levels
    is_weighted = bool(levels) and sees is None and needs.takes_frequencies(levels)
    view = _outer_view(source, needs, sees) or View(sees, is_weighted=is_weighted)
    survival = next((formula for formula in needs.all_formulas if formula.is_survival), None)
    return view._replace(survival=outcome_alone(survival)) if survival and needs.summaries else view


@dataclass(frozen=True)
class Competitor:
    name: str
    estimator: Estimator
    entry: Mapping[str, Any]  # its method and options, as the scenario gives them in this cell
    sees: Rule | None
    view: View
    keep: Term | None
    targets: tuple[Target, ...]
    timeout: float

    def fit(self, data: Rows, key: bytes, replicate: int, level: float) -> Fit:
        """`key` is the cell's, from which the replicate's random streams follow."""
        needs = self.estimator.needs
        if needs.random_numbers:
            data = replace(data, rng=stream(key, f"estimator {needs.stream or self.name}", replicate))
        if needs.user_code:  # which may well use the global generators
            seed = seed_of(key, f"globals {self.name}", replicate)
            np.random.seed(seed)
            random.seed(seed)
        fit = self.estimator.estimate(data)
        fit.level = level
        return fit

    def score(self, fit: Fit, target: Target) -> Scored:
        estimate = fit.score(target.term)
        if self.keep is None:
            return Scored(estimate, True)
        values = {}
        for name in self.keep.names:
            value = getattr(estimate, name) if name in KEEP_NAMES else fit.score(Term.named(name)).estimate
            values[name] = np.asarray(value, float)
        return Scored(estimate, is_true(self.keep.value(values)))

    def score_unless_lacking(self, fit: Fit, target: Target) -> Scored | Failure:
        """What a user's pooling does not return for a batch, it would not return for its data sets one by one."""
        try:
            return self.score(fit, target)
        except FitError as error:
            if not error.message.startswith(NOT_RETURNED):
                raise
            return Failure.of(error)

    def answers(self, data: Rows, key: bytes, replicate: int, level: float) -> list[Scored | Failure]:
        """One for each target. No error gets out but a fault of the machine."""
        try:
            fit = self.fit(data, key, replicate, level)
        except Exception as error:
            return [Failure.of(error)] * len(self.targets)
        answers: list[Scored | Failure] = []
        for target in self.targets:
            try:
                answers.append(self.score(fit, target))
            except Exception as error:
                failure = Failure.of(error, is_users=self.estimator.needs.user_code)  # who may have made the fit
                may_lack_term = self.estimator.needs.user_code and failure.message.startswith("unknown term")
                answers.append((may_lack_term and _not_returned(fit, target)) or failure)
        return answers
