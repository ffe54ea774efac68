"""Parsing a formula into its terms (Wilkinson and Rogers 1973; Bates et al. 2015, table 2).

From the loosest operator to the tightest, each of which has a method of the parser:

    a + b, a - b    the terms of both; those of a that are not in b
    a * b, a / b    a + b + a:b; a + a:b
    a:b             the product of each term of a with each term of b
    (a + b)^2       (a + b) * (a + b)
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import chain

from metasim import limits
from metasim.errors import InputError
from metasim.expressions.parser import Parser
from metasim.expressions.syntax import Call, Constant, Node, names_in
from metasim.formula.variables import Variable, only_argument, strata_of, variable_of

ModelTerm = tuple[Variable, ...]  # their product

_INTERCEPT: ModelTerm = ()  # the product of no variables
_TOO_MANY_TERMS = f"the formula expands to more than {limits.FORMULA_TERMS} terms"
_HIGHEST_POWER = 9
SURV = "Surv"


def term_label(term: ModelTerm) -> str:
    return ":".join(variable.label for variable in term)


def is_strata(term: ModelTerm) -> bool:
    """Return whether the term only names strata, so that it has no columns."""
    return bool(term) and all(variable.is_stratum for variable in term)


def _sum_text(terms: Iterable[ModelTerm]) -> str:
    return " + ".join(term_label(term) or "1" for term in terms)


@dataclass(frozen=True)
class RandomTerm:
    """`(terms | group)`, or `(terms || group)` if the effects are not correlated."""

    terms: tuple[ModelTerm, ...]
    group: ModelTerm
    correlated: bool

    @cached_property
    def label(self) -> str:
        return term_label(self.group)

    @property
    def spelled_out(self) -> str:
        bar = "|" if self.correlated else "||"
        return f"({_sum_text(self.terms)} {bar} {self.label})"


@dataclass(frozen=True)
class Formula:
    """A parsed formula. Two are equal if their texts are."""

    text: str
    response: tuple[Variable, ...] = field(compare=False)  # several for cbind() and other wrappers
    wrapper: str = field(compare=False)  # the name of that function; empty if there is none
    fixed: tuple[ModelTerm, ...] = field(compare=False)
    random: tuple[RandomTerm, ...] = field(compare=False)
    offsets: tuple[Variable, ...] = field(compare=False)

    @cached_property
    def predictors(self) -> tuple[Variable, ...]:
        """The variables of the fixed terms, the random effects and their groupings, each once."""
        terms = list(self.fixed)
        for random in self.random:
            terms += [*random.terms, random.group]
        return tuple(dict.fromkeys(chain.from_iterable(terms)))

    @cached_property
    def fixed_variables(self) -> tuple[Variable, ...]:
        return tuple(dict.fromkeys(chain.from_iterable(self.fixed)))

    @property
    def is_survival(self) -> bool:
        return self.wrapper == SURV

    @cached_property
    def strata(self) -> ModelTerm:
        """The variables whose combinations each have a baseline hazard."""
        return tuple(variable for variable in self.predictors if variable.is_stratum)

    @cached_property
    def columns(self) -> list[str]:
        """The names of the columns that it reads."""
        return names_in(*(variable.node for variable in self.variables))

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        return (*self.response, *self.predictors, *self.offsets)

    @cached_property
    def is_pointwise(self) -> bool:
        """Whether each row's values depend on that row alone."""
        return all(variable.is_pointwise for variable in self.variables)

    @cached_property
    def spelled_out(self) -> str:
        """The model with every term written, which is the same text for any spacing and any use of * or /."""
        response = ", ".join(variable.label for variable in self.response)
        random = [term.spelled_out for term in self.random]
        offsets = [f"offset({variable.label})" for variable in self.offsets]
        return f"{self.wrapper}({response}) ~ {' + '.join([_sum_text(self.fixed), *random, *offsets])}"


def _union(*lists: list[ModelTerm]) -> list[ModelTerm]:
    """Return the terms of all the lists, each once: b:a is a:b, and a:a is a."""
    distinct: dict[frozenset[Variable], ModelTerm] = {}
    for term in chain.from_iterable(lists):
        distinct.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    return list(distinct.values())


def _without(terms: list[ModelTerm], removed: list[ModelTerm]) -> list[ModelTerm]:
    in_any_order = {frozenset(term) for term in removed}
    return [term for term in terms if frozenset(term) not in in_any_order]


def _products(left: list[ModelTerm], right: list[ModelTerm]) -> list[ModelTerm]:
    """Return the interaction of each term on the left with each on the right."""
    if len(left) * len(right) > limits.FORMULA_TERMS:
        raise InputError(_TOO_MANY_TERMS)
    products = _union([(*one, *other) for one in left for other in right])
    if any(len(term) > limits.INTERACTION_ORDER for term in products):
        raise InputError(f"a term of the formula has more than {limits.INTERACTION_ORDER} variables")
    return products


def _unwrapped(response: Node, wrappers: tuple[str, ...]) -> tuple[str, tuple[Node, ...]]:
    """Return the function around a response such as cbind(events, others), if it has one, and the response's parts."""
    if isinstance(response, Call) and response.function in wrappers and not response.keywords:
        return response.function, response.arguments
    return "", (response,)


class _FormulaParser(Parser):
    """Its methods read a part of the formula and return the terms. Random terms and offsets are collected aside."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.random: list[RandomTerm] = []
        self.offsets: list[Variable] = []
        self.order_of_appearance: dict[Variable, int] = {}

    def formula(self, wrappers: tuple[str, ...]) -> Formula:
        if len(self.tokens) > limits.FORMULA_WORDS:
            raise InputError(f"the formula has more than {limits.FORMULA_WORDS:,} names and symbols")
        has_outcome_and_tilde = any(token.kind == "symbol" and token.text == "~" for token in self.tokens[1:])
        if not has_outcome_and_tilde:
            raise InputError(f"a formula reads 'outcome ~ terms', which '{self.text}' does not")
        left_side = self.expression()
        self.expect("~")
        fixed = self._model(is_outermost=True)
        if self.sees("|", "||"):
            raise InputError("a random term needs its parentheses, as in (1 | study)")
        self.finish()
        wrapper, parts = _unwrapped(left_side, wrappers)
        self._check_survival(left_side, wrapper)
        if wrapper == SURV and _INTERCEPT not in fixed:  # the baseline hazard is one, whatever the formula says
            fixed = (_INTERCEPT, *fixed)
        if not fixed:
            raise InputError("the formula has no fixed term")
        response = tuple(map(variable_of, parts))
        groupings = [variable for term in self.random for variable in term.group]
        for variable in (*response, *self.offsets, *groupings):
            if variable.basis:
                raise InputError(f"{variable.label} has several columns, so it can only be a predictor")
        text = " ".join(self.text.split())
        return Formula(text, response, wrapper, fixed, tuple(self.random), tuple(self.offsets))

    def _check_survival(self, left_side: Node, wrapper: str) -> None:
        """Raise InputError for Surv() or strata() where they have no meaning."""
        if isinstance(left_side, Call) and left_side.function == SURV:
            if left_side.keywords or len(left_side.arguments) not in (1, 2):
                raise InputError("write Surv(time, status); delayed entry and other kinds of censoring are not taken")
            if not wrapper:
                raise InputError("this method takes no Surv() outcome; one_stage, two_stage and mixed do")
        if wrapper != SURV and any(variable.is_stratum for variable in self.order_of_appearance):
            raise InputError("strata() needs the outcome Surv(time, status); for an intercept in each, write factor()")
        in_random_terms = [term for random in self.random for term in (*random.terms, random.group)]
        if any(variable.is_stratum for variable in chain.from_iterable(in_random_terms)):
            raise InputError("strata() cannot be part of a random term")

    def _model(self, is_outermost: bool = False) -> tuple[ModelTerm, ...]:
        """Read a sum that has an intercept unless it removes that, and return its terms in R's order.

        That is main effects before interactions, and within a term the variables as they first appear in the formula.
        """
        terms = self._sum([_INTERCEPT], is_outermost)
        terms = [tuple(sorted(term, key=lambda variable: self.order_of_appearance[variable])) for term in terms]
        return tuple(sorted(terms, key=len))

    def _sum(self, terms: list[ModelTerm], is_outermost: bool = False) -> list[ModelTerm]:
        """Read what is added to these terms or removed from them."""
        self.descend()
        terms = self._summand(terms, is_outermost)
        while self.sees("+", "-"):
            if len(terms) > 2 * limits.FORMULA_TERMS:  # a crossing within the limit has up to twice as many
                raise InputError(_TOO_MANY_TERMS)
            terms = self._summand(terms, is_outermost)
        self.depth -= 1
        return terms

    def _summand(self, terms: list[ModelTerm], is_outermost: bool) -> list[ModelTerm]:
        """Read one part of a sum, with its signs. Only the outermost sum may add a random term or an offset."""
        is_added = self._signs()
        if self.peek().kind == "number" and self.peek().text in ("0", "1"):
            is_one = self.take().text == "1"
            has_intercept = is_added == is_one  # + 1 and - 0 give one; + 0 and - 1 take it away
            return _union([_INTERCEPT], terms) if has_intercept else _without(terms, [_INTERCEPT])
        if not is_added:
            return _without(terms, self._crossing())
        if is_outermost and self._sees_random():
            self._random_term()
            return terms
        if is_outermost and self.sees("offset") and self.sees("(", ahead=1):
            self._offset()
            return terms
        return _union(terms, self._crossing())

    def _signs(self) -> bool:
        """Read any signs, such as the two in `x + -1`, and return whether they add the next term."""
        is_added = True
        while self.sees("+", "-"):
            if self.take().text == "-":
                is_added = not is_added
        return is_added

    def _offset(self) -> None:
        call = self.atom()
        assert isinstance(call, Call)
        self.offsets.append(variable_of(only_argument(call)))

    def _sees_random(self) -> bool:
        """Return whether parentheses open here that have a bar directly inside them."""
        depth = 0
        for token in self.tokens[self.position :]:
            symbol = token.text if token.kind == "symbol" else None
            if symbol == "(":
                depth += 1
            elif symbol == ")":
                depth -= 1
            elif symbol in ("|", "||") and depth == 1:
                return True
            if depth <= 0:
                break
        return False

    def _random_term(self) -> None:
        """Read `(effects | grouping)`. A grouping such as a/b gives a random term for each of a and a:b."""
        self.expect("(")
        effects = self._model()
        correlated = self.accept("|")
        if not correlated:
            self.expect("||")
        groups = self._crossing()
        self.expect(")")
        if not effects or _INTERCEPT in groups:
            raise InputError("a random term needs an effect and a grouping, as in (1 | study)")
        for group in groups:
            for earlier in self.random:
                if set(earlier.group) == set(group) and set(earlier.terms) & set(effects):
                    raise InputError(f"a random effect of {earlier.label} is given twice; a slope alone is (0 + x | g)")
            self.random.append(RandomTerm(effects, group, correlated))

    def _crossing(self) -> list[ModelTerm]:
        terms = self._interaction()
        while self.sees("*", "/"):
            is_nested = self.take().text == "/"
            right = self._interaction()
            if is_nested:  # within every variable on the left: (a + b)/c is a + b + a:b:c
                all_on_the_left = tuple(chain.from_iterable(terms))
                terms = _union(terms, _products([all_on_the_left], right))
            else:
                terms = _union(terms, right, _products(terms, right))
        return terms

    def _interaction(self) -> list[ModelTerm]:
        terms = self._power()
        while self.accept(":"):
            terms = _products(terms, self._power())
        return terms

    def _power(self) -> list[ModelTerm]:
        base = self._primary()
        if not self.accept("^"):
            return base
        exponent = self.atom()
        if len(base) == 1:
            raise InputError("^ crosses terms in a formula, as in (a + b)^2; for a square write I(x^2)")
        if not isinstance(exponent, Constant) or exponent.value not in range(1, _HIGHEST_POWER + 1):
            raise InputError(f"^ needs a whole number from 1 to {_HIGHEST_POWER} in a formula")
        terms = base
        for _ in range(int(exponent.value) - 1):
            terms = _union(terms, _products(terms, base))
        return terms

    def _primary(self) -> list[ModelTerm]:
        """Read one variable, or a sum in parentheses."""
        if self._sees_random():
            raise InputError("a random term can only be added to the model, as in y ~ x + (1 | study)")
        if self.accept("("):
            terms = self._sum([])
            self.expect(")")
            return terms
        if self.peek().kind not in ("word", "name"):
            raise self.surprise("a term")
        node = self.atom()
        term = strata_of(node) if isinstance(node, Call) and node.function == "strata" else (variable_of(node),)
        for variable in term:
            self.order_of_appearance.setdefault(variable, len(self.order_of_appearance))
        return [term]


@lru_cache(maxsize=1024)
def parse_formula(text: str, wrappers: tuple[str, ...] = ("cbind",)) -> Formula:
    """Return the formula in a text. `wrappers` are the functions that may enclose a response of several parts."""
    return _FormulaParser(text).formula(wrappers)
