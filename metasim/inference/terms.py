"""An estimand's term: an expression over a fit's coefficients and statistics."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple, TypeGuard

import numpy as np
from scipy import special

from metasim.errors import InputError
from metasim.expressions.evaluate import CONSTANTS, evaluate, fold, is_pointwise, resolve
from metasim.expressions.parser import Parser
from metasim.expressions.pointwise import POINTWISE, number
from metasim.expressions.scope import Scope
from metasim.expressions.syntax import NEGATE, Call, Constant, Name, Node, names_in, show
from metasim.formula.aliasing import Weights
from metasim.formula.variables import label_for
from metasim.inference.estimate import Numbers
from metasim.inference.names import STATISTICS, spelled_among, standard_spelling

_DELTA = "delta"  # delta(exp(trt)) asks for the delta method's interval and test
_JOINT = "joint"  # joint(a, b) is the test that both are 0
_LEVEL = re.compile(r"[\w.]+")


class Transform(NamedTuple):
    """An increasing function, so that it carries the limits of an interval to those of another."""

    function: Callable[[Numbers], Numbers]
    derivative: Callable[[Numbers], Numbers]


def _expit_derivative(x: Numbers) -> Numbers:
    return special.expit(x) * special.expit(-x)


def _tanh_derivative(x: Numbers) -> Numbers:
    return np.cosh(x) ** -2.0


_TRANSFORMS = {  # a term travels to other processes with its transform, which a lambda could not
    "exp": Transform(np.exp, np.exp),
    "expit": Transform(special.expit, _expit_derivative),
    "tanh": Transform(np.tanh, _tanh_derivative),
}


class Linear(NamedTuple):
    weights: Weights
    constant: float

    def times(self, multiple: float) -> "Linear":
        return Linear({name: multiple * weight for name, weight in self.weights.items()}, multiple * self.constant)

    def plus(self, other: "Linear") -> "Linear":
        names = {**self.weights, **other.weights}
        weights = {name: self.weights.get(name, 0.0) + other.weights.get(name, 0.0) for name in names}
        return Linear(weights, self.constant + other.constant)


def _linear(node: Node) -> Linear | None:
    """The weights and the constant of an expression that is linear in its names; else None."""
    if isinstance(node, Name):
        return Linear({node.name: 1.0}, 0.0)
    if isinstance(node, Constant):
        return Linear({}, node.value) if isinstance(node.value, float) else None
    match node.function, [_linear(argument) for argument in node.arguments]:
        case function, [Linear() as operand] if function == NEGATE:
            return operand.times(-1.0)
        case "+", [Linear() as left, Linear() as right]:
            return left.plus(right)
        case "-", [Linear() as left, Linear() as right]:
            return left.plus(right.times(-1.0))
        case "*", [Linear() as left, Linear() as right] if not (left.weights and right.weights):
            return left.times(right.constant) if left.weights else right.times(left.constant)
        case "/", [Linear() as left, Linear() as right] if not right.weights and right.constant:
            return left.times(1 / right.constant)
    return None


class _TermParser(Parser):
    """Reads `age:urban`, `factor(race)2`, `I(x^2)` and `var(study, trt)` each as one name."""

    _in_variable = False  # within the brackets of such a function, where a formula's rules hold

    def atom(self) -> Node:
        if self._in_variable:
            return super().atom()
        node = self._part()
        while not isinstance(node, Constant) and self.accept(":"):
            node = Name(f"{label_for(node)}:{label_for(self._part())}")
        return node

    def _part(self) -> Node:
        function = self.peek().text if self.peek().kind == "word" and self.sees("(", ahead=1) else None
        if function is None or function in POINTWISE or function in (_DELTA, _JOINT):
            return super().atom()
        self._in_variable = function not in STATISTICS
        call = super().atom()
        self._in_variable = False
        assert isinstance(call, Call)
        if function not in STATISTICS:
            level = self._level()
            return Name(label_for(call) + ("" if (function, level) == ("I", "TRUE") else level))  # as R prints it
        arguments = [label_for(argument) for argument in call.arguments]
        if function == "var" and arguments[1:] == ["Intercept"]:
            arguments.pop()
        return Name(f"{function}({', '.join(arguments)})")

    def _level(self) -> str:
        """The label, or the column's number, that follows a closing bracket without a space."""
        level = _LEVEL.match(self.text, self.tokens[self.position - 1].start + 1)
        while level and self.peek().start < level.end():
            self.take()
        return level[0] if level else ""


def _renamed(node: Node, rename: Callable[[str], str | None]) -> Node:
    """The expression with a name for each part that `rename` knows, outermost first."""
    if isinstance(node, Constant):
        return node
    if name := rename(label_for(node)):
        return Name(name)
    if isinstance(node, Name):
        return node
    return Call(node.function, tuple(_renamed(argument, rename) for argument in node.arguments), node.keywords)


def _is_joint(node: Node) -> TypeGuard[Call]:
    return isinstance(node, Call) and node.function == _JOINT


def _simplified(written: Node) -> Node:
    if _is_joint(written):
        return Call(_JOINT, tuple(fold(resolve(argument), CONSTANTS) for argument in written.arguments))
    return written if isinstance(written, Name) else fold(resolve(written), CONSTANTS)


@dataclass(frozen=True)
class Term:
    text: str
    written: Node
    by_delta_method: bool = False

    @classmethod
    def named(cls, name: str) -> "Term":
        """The term of one coefficient or statistic, whatever characters its name has."""
        return cls(f"`{name}`", Name(name))

    @cached_property
    def node(self) -> Node:
        return _simplified(self.written)

    @cached_property
    def names(self) -> list[str]:
        return names_in(self.node)

    @cached_property
    def linear(self) -> Linear | None:
        return _linear(self.node)

    @cached_property
    def hypotheses(self) -> tuple[Linear, ...]:
        """For a term such as joint(a, b - c), the linear terms that it tests; else none."""
        if not _is_joint(self.node):
            return ()
        hypotheses = tuple(linear for argument in self.node.arguments if (linear := _linear(argument)))
        if not hypotheses or len(hypotheses) < len(self.node.arguments):
            raise InputError(f"'{self.text}': a joint test takes sums of coefficients, as in joint(a, b - c)")
        table = [[linear.weights.get(name, 0.0) for name in self.names] for linear in hypotheses]
        if not self.names or np.linalg.matrix_rank(table) < len(hypotheses):
            raise InputError(f"'{self.text}': one of its terms follows from the others, so leave that one out")
        return hypotheses

    @property
    def null_value(self) -> float:
        """The value that its test is against: 0, but 1 for exp(trt), which has the test of trt."""
        if self.transformed is None:
            return 0.0
        transform, inner = self.transformed
        return float(transform.function(inner.null_value))

    @cached_property
    def transformed(self) -> "tuple[Transform, Term] | None":
        """For a term such as exp(trt), the function and the linear term that it is applied to."""
        node = self.node
        if self.by_delta_method or not isinstance(node, Call) or node.function not in _TRANSFORMS:
            return None
        (inner,) = node.arguments
        return (_TRANSFORMS[node.function], Term(show(inner), inner)) if _linear(inner) else None

    @cached_property
    def spelled_out(self) -> str:
        """The same text for any spacing, and for any order within an interaction."""
        standard = {name: standard_spelling(name) for name in self.names}
        text = show(_renamed(self.node, standard.get))
        return f"{_DELTA}({text})" if self.by_delta_method else text

    def among(self, names: Collection[str]) -> "Term":
        """The term in these names' own spelling. A coefficient such as `log(dose)` wins over the expression."""
        if isinstance(self.written, Name) and self.written.name in names:
            return self
        return _among(self, tuple(names))

    def value(self, values: Mapping[str, Numbers]) -> Numbers:
        return number(evaluate(self.node, Scope(values, 1)))


@lru_cache(maxsize=256)
def _among(term: Term, names: tuple[str, ...]) -> Term:
    if whole := spelled_among(term.text, names):
        return Term(term.text, Name(whole))
    return Term(term.text, _renamed(term.written, lambda name: spelled_among(name, names)), term.by_delta_method)


@lru_cache(maxsize=1024)
def parse_term(text: str) -> Term:
    """Text that is no expression is taken for a coefficient's name, as in `armHigh dose`."""
    parser = _TermParser(text)
    try:
        written = parser.expression()
        parser.finish()
    except InputError:
        return Term(parser.text, Name(parser.text))
    if isinstance(written, Call) and written.function == _DELTA and len(written.arguments) == 1:
        term = Term(parser.text, written.arguments[0], by_delta_method=True)
    else:
        term = Term(parser.text, written)
    parts = term.node.arguments if _is_joint(term.node) else (term.node,)
    if not term.names or not all(map(is_pointwise, parts)):
        raise InputError(f"'{text}' names no coefficient or statistic of a fit")
    return term
