"""What an estimator needs from whoever runs it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from metasim.expressions.evaluate import CONSTANTS
from metasim.expressions.syntax import names_in
from metasim.formula.option import ColumnOrExpression
from metasim.formula.plan import Formula
from metasim.models.specification import Regression

ColumnsByOption = Mapping[str, Collection[str | ColumnOrExpression]]


@dataclass(frozen=True)
class Frequencies:
    """The terms on which a method takes a weighted unit once, in place of its copies."""

    tells_apart: frozenset[str] = frozenset()  # columns that it reads, so that the copies must not differ in them
    keeps_whole: frozenset[str] = frozenset()  # columns whose groups must be the weighted units themselves

    def allow(self, differing: Sequence[str]) -> bool:
        """`differing` are the columns in which the copies differ, the weighted units' own first."""
        return self.tells_apart.isdisjoint(differing) and self.keeps_whole <= set(differing[:1])

    def also(self, tells_apart: Collection[str | None] = (), keeps_whole: str | None = None) -> "Frequencies":
        return Frequencies(
            self.tells_apart.union(filter(None, tells_apart)), self.keeps_whole.union(filter(None, [keeps_whole]))
        )


@dataclass(frozen=True)
class Needs:
    columns: ColumnsByOption | None = None  # that each option reads; None if there is no telling
    formulas: tuple[Formula, ...] = ()
    summaries: bool = False  # it makes use of the studies that give aggregate data only
    random_numbers: bool = False  # from `data.rng`
    stream: str | None = None  # a name for its random stream, to share that with others. By default it is its own
    user_code: bool = False  # so that it runs in a process of its own
    user_pooling: bool = False  # a user's function, which alone is called in that process
    batches: bool = False  # it has `estimate_batch`
    large_files: bool = False  # it has `estimate_file`
    frequencies: Frequencies | None = None  # None if the copies must be written out
    wrapped: tuple["Needs", ...] = ()  # of the analyses that it calls

    @classmethod
    def of_regression(cls, model: Regression) -> "Needs":
        formula, subject = model.formula, model.blueprint.subject
        frequencies = None
        if formula.is_pointwise and not (model.weights or model.blueprint.residual_by or model.is_robust):
            frequencies = Frequencies().also(formula.columns, keeps_whole=subject.label if subject else None)
        return cls(model.named_columns, (formula,), frequencies=frequencies)

    def wrapping(self, child: "Needs", option: str | None = None) -> "Needs":
        """These needs, and those that a wrapper takes on from an analysis which it calls. The child's columns count
        as those of `option`; without one the wrapper makes the child's data itself."""
        columns = self.columns
        if option and columns is not None:
            columns = None if child.columns is None else {**columns, option: child._all_columns}
        return replace(
            self,
            columns=columns,
            wrapped=(*self.wrapped, child),
            random_numbers=self.random_numbers or child.random_numbers,
            user_code=self.user_code or child.user_code,
            user_pooling=self.user_pooling or child.user_pooling,
        )

    @property
    def calls_user_code(self) -> bool:
        return self.user_code or self.user_pooling

    @property
    def _all_columns(self) -> list[str | ColumnOrExpression]:
        return [column for columns in (self.columns or {}).values() for column in columns]

    def columns_among(self, available: Collection[str]) -> dict[str, list[str]]:
        """The columns that each option reads in data that have these, whether or not they are among them."""
        by_option: dict[str, list[str]] = {}
        for option, columns in (self.columns or {}).items():
            names: list[str] = []
            for column in columns:
                names += [column] if isinstance(column, str) else names_in(column.node_among(available))
            by_option[option] = [name for name in names if name not in CONSTANTS or name in available]
        return by_option

    def column_names(self, available: Collection[str]) -> list[str]:
        return list(dict.fromkeys(name for names in self.columns_among(available).values() for name in names))

    @property
    def all_formulas(self) -> list[Formula]:
        """Its own, and those of the analyses that it calls."""
        return [*self.formulas, *(formula for child in self.wrapped for formula in child.all_formulas)]

    def takes_frequencies(self, differing: Sequence[str]) -> bool:
        return self.frequencies is not None and self.frequencies.allow(differing)
