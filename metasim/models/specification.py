"""The options that say which regression model is fitted, and how."""

from functools import cached_property
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from metasim.data.rows import Rows
from metasim.data.weights import with_weights
from metasim.errors import InputError
from metasim.expressions.syntax import label_of
from metasim.formula.design import Blueprint, Design, design_of
from metasim.formula.families import FAMILIES, SURVIVAL, Family, FamilyName
from metasim.formula.option import ModelFormula
from metasim.formula.stacked import sliced_design
from metasim.formula.variables import Variable, column_variable
from metasim.models.fitters import FITTERS, FitSettings, Fitter, FitterName
from metasim.models.frailty import frailty
from metasim.models.gaussian import gaussian
from metasim.models.generalised import generalised
from metasim.models.model import Solution
from metasim.models.partial_likelihood import Ties
from metasim.models.proportional_hazards import proportional_hazards
from metasim.options import Neutral, Options

_MOST_QUADRATURE_EFFECTS = 3

Label = Annotated[str | None, BeforeValidator(lambda value: None if value is None else label_of(value))]


def _variable(column: str | None) -> Variable | None:
    return column_variable(column) if column else None


class Regression(Options):
    """A model without random effects."""

    formula: ModelFormula
    family: FamilyName = "gaussian"
    scale: Literal["fixed", "estimated"] | None = None
    event: Label = None
    weights: str | None = None
    weights_kind: Annotated[Literal["frequency", "precision", "sampling"], Neutral("frequency")] = "frequency"
    ties: Annotated[Ties, Neutral("efron")] = "efron"

    @property
    def outcome_family(self) -> Family:
        return SURVIVAL if self.formula.is_survival else FAMILIES[self.family]

    @property
    def is_robust(self) -> bool:
        """Whether the coefficients' covariance is a sandwich."""
        return self.weights_kind == "sampling"

    @property
    def has_scale(self) -> bool:
        return (self.scale or self.outcome_family.scales[0]) == "estimated"

    @property
    def has_likelihood(self) -> bool:
        return self.outcome_family.is_linear or not self.has_scale

    @cached_property
    def blueprint(self) -> Blueprint:
        precision = _variable(self.weights) if self.weights_kind != "frequency" else None
        is_sampled = self.weights_kind == "sampling"
        return Blueprint(self.formula, self.outcome_family, self.event, precision=precision, is_sampled=is_sampled)

    @property
    def named_columns(self) -> dict[str, list[str]]:
        """The columns that each option reads."""
        return {"formula": self.formula.columns, "weights": [self.weights] if self.weights else []}

    def resolved(self) -> dict[str, object]:
        return super().resolved() | {"scale": self.scale or self.outcome_family.scales[0]}

    def conflicts(self) -> list[tuple[str, str]]:
        conflicts, formula, family = [], self.formula, self.outcome_family
        if formula.is_survival and self.family != "gaussian":
            conflicts.append(("family", "Surv() gives Cox's model, which has no family; leave this out"))
        if self.ties != "efron" and not formula.is_survival:
            conflicts.append(("ties", "this is for the outcome Surv(time, status)"))
        if self.weights_kind == "sampling" and formula.random:
            conflicts.append(("weights_kind", "sampling weights are for models without random effects"))
        if formula.wrapper == "cbind" and (not family.has_trials or len(formula.response) != 2):
            conflicts.append(("formula", "cbind(events, others) takes two columns, and needs family: binomial"))
        if family.has_cuts and () not in formula.fixed:
            conflicts.append(("formula", "an ordinal model has cuts in place of an intercept; leave out '0 +'"))
        if self.scale not in (None, *family.scales):
            conflicts.append(("scale", f"the {family.name} family's scale cannot be {self.scale}"))
        if self.event is not None and formula.is_survival:
            conflicts.append(("event", "name the event in the formula, as in Surv(time, status == 2)"))
        elif self.event is not None and (not family.has_trials or formula.wrapper):
            conflicts.append(("event", "this names a level of the outcome, for family: binomial without cbind()"))
        if self.weights_kind != "frequency" and not self.weights:
            conflicts.append(("weights_kind", "this needs 'weights', the column that holds them"))
        return conflicts

    def weighted(self, data: Rows) -> Rows:
        """Return the data with the frequencies that the option `weights` names."""
        if not self.weights or self.weights_kind != "frequency":
            return data
        compact = self.formula.is_pointwise and not (
            self.blueprint.residual_by or self.blueprint.subject or self.is_robust
        )
        return with_weights(data, self.weights, None, compact)

    def design(self, data: Rows, within: str | None = None) -> Design:
        """Return the model's arrays. `within` is the column of studies that will be fitted apart."""
        design = sliced_design(self.blueprint, data, _variable(within))
        if design is None:
            return self.own_design(data, within)
        self.check(design)
        return design

    def own_design(self, data: Rows, within: str | None = None) -> Design:
        """The same, with a frame that holds no other data set."""
        study = _variable(within)
        design = design_of(self.blueprint.frame(data, study), self.blueprint, study)
        self.check(design)
        return design

    def check(self, design: Design) -> None:
        """Raise InputError for a design that the options cannot fit."""

    def solve(self, design: Design, unrestricted: bool = False) -> Solution:
        """Return the fit. `unrestricted` asks for a likelihood that can be compared between different fixed effects."""
        if self.formula.is_survival:
            return proportional_hazards(design, self.ties)
        return gaussian(design) if self.outcome_family.is_linear else generalised(design, self.has_scale)


class MixedRegression(Regression):
    """A model that may have random effects."""

    fit: FitterName | None = None
    points: int | None = Field(None, ge=1, le=100)
    restricted: bool | None = None
    residual_by: str | None = None
    ar1_within: str | None = None
    ar1_time: str | None = None

    @property
    def fitter_name(self) -> str:
        return self.fit or self.outcome_family.fits[0]

    @cached_property
    def fitter(self) -> Fitter:
        return FITTERS[self.fitter_name]

    @property
    def is_restricted(self) -> bool:
        return self.fitter.restricted if self.restricted is None else self.restricted

    @property
    def n_points(self) -> int:
        return self.points or self.fitter.default_points or 1

    @cached_property
    def _settings(self) -> FitSettings:
        return FitSettings(self.is_restricted, self.has_scale, self.n_points)

    @property
    def has_likelihood(self) -> bool:
        return not self.fitter.is_quasi if self.formula.random or self.ar1_within else super().has_likelihood

    @cached_property
    def blueprint(self) -> Blueprint:
        return super().blueprint._replace(
            residual_by=_variable(self.residual_by), subject=_variable(self.ar1_within), time=_variable(self.ar1_time)
        )

    @property
    def named_columns(self) -> dict[str, list[str]]:
        named = {"residual_by": self.residual_by, "ar1_within": self.ar1_within, "ar1_time": self.ar1_time}
        return super().named_columns | {option: [column] for option, column in named.items() if column}

    def resolved(self) -> dict[str, object]:
        restricted = self.is_restricted if self.fitter.is_quasi else None
        return super().resolved() | {"fit": self.fitter_name, "points": self.n_points, "restricted": restricted}

    def conflicts(self) -> list[tuple[str, str]]:
        return super().conflicts() + self._fit_conflicts() + self._residual_conflicts()

    def _fit_conflicts(self) -> list[tuple[str, str]]:
        conflicts, name, fitter, random = [], self.fitter_name, self.fitter, self.formula.random
        if name not in (fits := self.outcome_family.fits):
            choices = " or ".join(filter(None, [", ".join(fits[:-1]), fits[-1]]))
            conflicts.append(("fit", f"the {self.outcome_family.name} family is fitted by {choices}, not by {name}"))
        if self.points is not None and not fitter.has_points:
            conflicts.append(("points", "only fit: quadrature has points"))
        if self.restricted is not None and not fitter.is_quasi:
            conflicts.append(("restricted", "only pql and mql take this; a gaussian model has fit: reml or ml"))
        if self.scale == "estimated" and random and fitter.integrates:
            conflicts.append(("scale", f"{name} has a true likelihood and so no free scale; use pql"))
        if fitter.has_points and len({frozenset(term.group) for term in random}) > 1:
            conflicts.append(("fit", "quadrature takes one grouping factor; use laplace for more"))
        if fitter.has_points and sum(len(term.terms) for term in random) > _MOST_QUADRATURE_EFFECTS:
            conflicts.append(("fit", "quadrature takes up to three random effects; use laplace for more"))
        return conflicts

    def _residual_conflicts(self) -> list[tuple[str, str]]:
        conflicts, family = [], self.outcome_family
        if self.residual_by and (not family.is_linear or not self.formula.random):
            conflicts.append(("residual_by", "this needs a gaussian model with a random term"))
        if bool(self.ar1_within) != bool(self.ar1_time):
            cause = "AR(1) residuals need both ar1_within, the subjects, and ar1_time, their occasions"
            conflicts.append(("ar1_within", cause))
        if self.ar1_within and self.formula.is_survival:
            conflicts.append(("ar1_within", "a survival model has no residuals"))
        elif self.ar1_within and (self.fitter.integrates or family.has_cuts or self.residual_by):
            cause = "AR(1) residuals need fit reml, ml, pql or mql, and no ordinal outcome or residual_by"
            conflicts.append(("ar1_within", cause))
        if self.weights_kind != "frequency" and (self.residual_by or self.ar1_within):
            conflicts.append(
                ("weights_kind", f"{self.weights_kind} weights do not go with residual_by or AR(1) residuals")
            )
        return conflicts

    def check(self, design: Design) -> None:
        if self.fitter.has_points and (count := design.layout.n_effects) > _MOST_QUADRATURE_EFFECTS:
            raise InputError(f"quadrature takes up to three random effects, not {count}; use laplace")

    def solve(self, design: Design, unrestricted: bool = False) -> Solution:
        if not design.layout.nesting.blocks:
            return super().solve(design)
        if self.formula.is_survival:
            return frailty(super().solve(design))
        return self.fitter.solve(design, self._settings._replace(restricted=False) if unrestricted else self._settings)
