"""The interface of an estimator, and the checking of its options."""

from collections.abc import Collection, Mapping, Sequence
from typing import Annotated, Any, Literal, Self, get_args, get_origin

from pydantic import BaseModel, ConfigDict, PlainValidator, ValidationError

from metasim.errors import InputError, unknown
from metasim.estimators.fit import Fit
from metasim.expressions.syntax import names_in
from metasim.formula.plan import Formula, parse_formula
from metasim.generate.dataset import Dataset


class OptionError(InputError):
    """Mistakes in an estimator's options, each as (option, cause)."""

    def __init__(self, *mistakes: tuple[str, str]) -> None:
        super().__init__(*mistakes)
        self.mistakes = mistakes

    def __str__(self) -> str:
        return "\n".join(f"{option}: {cause}" if option else cause for option, cause in self.mistakes)


def formula_option(*wrappers: str) -> PlainValidator:
    def parse(text: Any) -> Formula:
        if not isinstance(text, str):
            raise InputError("a formula is a text such as y ~ trt")
        return parse_formula(text, wrappers)

    return PlainValidator(parse)


ModelFormula = Annotated[Formula, formula_option("cbind")]


class Estimator(BaseModel):
    """A method with its options, which are the fields. It is built once for a cell, and fits every replicate."""

    model_config = ConfigDict(extra="forbid", frozen=True, arbitrary_types_allowed=True, defer_build=True)

    def estimate(self, data: Dataset) -> Fit:
        """Raises FitError where there is no answer."""
        raise NotImplementedError

    def columns(self) -> Mapping[str, Collection[str]] | None:
        """The columns that each option reads; None if there is no telling."""
        return None

    def numeric_columns(self) -> Collection[str]:
        """The columns that it would take for numbers, if they were."""
        formula = getattr(self, "formula", None)
        if formula is None:
            return ()
        effects = [*formula.fixed, *(term for random in formula.random for term in random.terms)]
        return names_in(
            *(
                v.node
                for v in (*formula.response, *formula.offsets, *(v for term in effects for v in term))
                if not v.is_factor
            )
        )

    def quantities(self, data: Dataset) -> Collection[str] | None:
        """The coefficients and statistics that a fit of such data has, found without fitting; None if there is no
        telling."""
        return None

    def stacks(self, data: Dataset) -> bool:
        """Whether `estimate` can take this stack of data sets in one call."""
        return False

    def reads_summaries(self) -> bool:
        """Whether it makes use of the studies that give aggregate data only."""
        return False

    def takes_weights(self, within: Sequence[str]) -> bool:
        """Whether it can use `data.weights`, where copies differ in the columns `within`. If not, they are written
        out."""
        return False

    def stream_name(self) -> str | None:
        """A name for its random stream, to share that with other estimators. By default the stream is its own."""
        return None

    def is_random(self) -> bool:
        """Whether it needs `data.rng`."""
        return False

    def nested(self) -> list["Estimator"]:
        """The estimators that it calls."""
        return []

    def conflicts(self) -> list[tuple[str, str]]:
        """(option, cause) for each option that does not go with the others."""
        return []

    @classmethod
    def build(cls, options: Mapping[str, Any]) -> Self:
        try:
            estimator = cls.model_validate(options)
        except ValidationError as error:
            mistakes = {str(item["loc"][0]): cls._cause(item) for item in error.errors()}
            raise OptionError(*mistakes.items()) from None
        if conflicts := estimator.conflicts():
            raise OptionError(*conflicts)
        return estimator

    @classmethod
    def _cause(cls, item: Mapping[str, Any]) -> str:
        option = str(item["loc"][0])
        if item["type"] == "extra_forbidden":
            return unknown("option", option, cls.model_fields)
        if item["type"] == "missing":
            return f"this method needs the option '{option}'"
        if item["type"] == "value_error":
            return str(item["ctx"]["error"])
        annotation = cls.model_fields[option].annotation
        kinds = [kind for kind in (annotation, *get_args(annotation)) if get_origin(kind) is Literal]
        if kinds and isinstance(item["input"], str):
            return unknown("value", item["input"], get_args(kinds[0]))
        return f"{item['msg'].replace('Input should', 'must')}, not {item['input']!r}"
