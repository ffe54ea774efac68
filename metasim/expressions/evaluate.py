"""Checking, simplifying and evaluating a parsed expression."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from metasim.errors import InputError, unknown
from metasim.expressions.correlated_binaries import binary_patterns, mvbinary
from metasim.expressions.draws import DRAWS
from metasim.expressions.grouped import SUMMARIES, WITHIN_PARENT, summarise
from metasim.expressions.pointwise import ARITHMETIC, PARAMETERS, POINTWISE, Value, is_true, number
from metasim.expressions.redrawing import truncated
from metasim.expressions.scope import Scope
from metasim.expressions.syntax import Call, Constant, Name, Node, functions_in, names_in

CONSTANTS = {"pi": np.pi, "missing": np.nan, "true": 1.0, "false": 0.0}
CANDIDATES, _TRUNCATED = "candidates", "truncated"
_RANDOM = DRAWS | {"mvbinary": (mvbinary, "probabilities correlation generator? unreachable?")}
_OVER_UNITS = _RANDOM | WITHIN_PARENT | {"binary_patterns": (binary_patterns, "probabilities correlation unreachable?")}
OVER_FELLOWS = (*WITHIN_PARENT, "shuffle")  # functions of a unit and the others in its parent
# The parameters of every function; a trailing ? marks an optional one, and ... any number.
_SIGNATURES = (
    PARAMETERS
    | {name: parameters for name, (_, parameters) in _OVER_UNITS.items()}
    | dict.fromkeys(SUMMARIES, "x by? where?")
    | {CANDIDATES: "level", _TRUNCATED: "draw low? high?"}
)
_FROM_R = {
    "rnorm": "normal",
    "runif": "uniform",
    "rbinom": "binomial",
    "rpois": "poisson",
    "ifelse": "where",
    "plogis": "expit",
    "qlogis": "logit",
    "pmin": "min",
    "pmax": "max",
    "sample": "choice",
    "mvrnorm": "mvnormal",
    "rnbinom": "negative_binomial",
    "pnorm": "normal_cdf",
    "qnorm": "normal_quantile",
    "pt": "t_cdf",
    "qt": "t_quantile",
    "pchisq": "chisquare_cdf",
    "qchisq": "chisquare_quantile",
    "pgamma": "gamma_cdf",
    "qgamma": "gamma_quantile",
}
_MANY_UNITS = 20_000  # for which it pays to see whether their parents can do a sum for them
_ABSENT = Constant(None)  # an optional argument that is not given


def _in_their_places(call: Call, positional: Sequence[Node]) -> tuple[Node, ...]:
    """Return a call's arguments in the order of its function's parameters. `positional` are already resolved."""
    function, signature = call.function, _SIGNATURES[call.function].split()
    if signature == ["..."]:
        if call.keywords or not positional:
            raise InputError(f"write {function}(a, b, ...)")
        return tuple(positional)
    names = [parameter.rstrip("?") for parameter in signature]
    usage = f"write {function}({', '.join(names)})"
    if len(positional) > len(names):
        raise InputError(f"too many arguments; {usage}")
    given = dict(zip(names, positional, strict=False))
    for key, value in call.keywords:
        if key not in names:
            raise InputError(f"{function}: {unknown('argument', key, names)}")
        if key in given:
            raise InputError(f"'{key}' is given twice; {usage}")
        given[key] = resolve(value)
    for parameter in signature:
        if not parameter.endswith("?") and parameter not in given:
            raise InputError(f"'{parameter}' is missing; {usage}")
    if function == CANDIDATES and not isinstance(given["level"], Name):
        raise InputError(f"{CANDIDATES} takes the name of a level, as in {CANDIDATES}(study)")
    if function in SUMMARIES:  # these always get all three arguments
        _grouping(given.get("by", _ABSENT))
    else:
        last_given = max(names.index(name) for name in given)
        names = names[: last_given + 1]
    return tuple(given.get(name, _ABSENT) for name in names)


def resolve(node: Node) -> Node:
    """Return the expression with every call checked against its function, and named arguments put in their places."""
    if not isinstance(node, Call):
        return node
    function, arguments = node.function, [resolve(argument) for argument in node.arguments]
    if function in _SIGNATURES:
        return Call(function, _in_their_places(node, arguments))
    if function in POINTWISE:  # an operator: the parser lets no call take one's name
        return Call(function, tuple(arguments))
    if function in _FROM_R:
        raise InputError(f"unknown function '{function}'; did you mean '{_FROM_R[function]}'?")
    raise InputError(unknown("function", function, _SIGNATURES))


def _grouping(by: Node) -> list[str]:
    """Return the names in a summary's argument `by`."""
    if by == _ABSENT:
        return []
    parts = by.arguments if isinstance(by, Call) and by.function == "[" else (by,)
    if not all(isinstance(part, Name) for part in parts):
        raise InputError("'by' takes a name or a list of names")
    return names_in(*parts)


def is_random(node: Node) -> bool:
    return not functions_in(node).isdisjoint(_RANDOM)


def is_drawn_by_unit(node: Node) -> bool:
    """Whether it holds a draw that each unit makes for itself. A shuffle is made by all of a parent's units."""
    return not (functions_in(node) - {"shuffle"}).isdisjoint(_RANDOM)


def is_pointwise(node: Node) -> bool:
    """Whether each unit's value follows from that unit's variables alone."""
    return functions_in(node) <= POINTWISE.keys()


def fold(node: Node, constants: Mapping[str, Value]) -> Node:
    """Return the expression with constants filled in and all that follows from them worked out."""
    if isinstance(node, Name):
        return Constant(constants[node.name]) if node.name in constants else node
    if isinstance(node, Constant) or node.function == CANDIDATES:
        return node
    if node.function in SUMMARIES:
        x, by, where = node.arguments
        return Call(node.function, (fold(x, constants), by, fold(where, constants)))
    if node.function == "where":
        test, then, otherwise = node.arguments
        test = fold(test, constants)
        if isinstance(test, Constant) and not np.isnan(number(test.value)):
            return fold(then if test.value else otherwise, constants)  # the other branch need not make sense
        arguments: tuple[Node, ...] = (test, fold(then, constants), fold(otherwise, constants))
    else:
        arguments = tuple(fold(argument, constants) for argument in node.arguments)
    folded = Call(node.function, arguments)
    if node.function in POINTWISE and all(isinstance(argument, Constant) for argument in arguments):
        return Constant(plain(evaluate(folded, Scope({}, 1))))
    return folded


def plain(value: Value) -> Value:
    """Return a constant in its one form: a float, a text, or a tuple of these."""
    if isinstance(value, tuple | list):
        return tuple(map(plain, value))
    if isinstance(value, np.ndarray):
        value = value.item()
    return str(value) if isinstance(value, str) else float(value)


def evaluate(node: Node, scope: Scope) -> Value:
    """Return the value of a resolved expression: one for each unit of the scope, or one for them all."""
    with np.errstate(all="ignore"):
        return _evaluate(node, scope)


def _evaluate(node: Node, scope: Scope) -> Value:
    if isinstance(node, Constant):
        return node.value
    if isinstance(node, Name):
        return scope.lookup(node.name)
    if node.function in SUMMARIES:
        return _summary(node, scope)
    if node.function == CANDIDATES:
        return scope.candidates(*names_in(node))
    if node.function == _TRUNCATED:
        return _truncated(scope, *node.arguments)
    if scope.size >= _MANY_UNITS and functions_in(node) <= ARITHMETIC.keys() and (above := scope.above(names_in(node))):
        parents, inherit = above
        return inherit(_evaluate(node, parents))
    arguments = [_evaluate(argument, scope) for argument in node.arguments]
    if node.function in ARITHMETIC:
        for operand, value in zip(node.arguments, arguments, strict=True):
            if isinstance(operand, Call) and operand.function in ARITHMETIC and np.ndim(value) and value.dtype == float:
                return ARITHMETIC[node.function](*map(number, arguments), out=value)  # nothing else holds that array
    if node.function in POINTWISE:
        return POINTWISE[node.function](*arguments)
    function, _ = _OVER_UNITS[node.function]
    try:
        return function(scope, *arguments)
    except InputError as error:
        raise InputError(f"{node.function}: {error}") from None


def _truncated(scope: Scope, draw: Node, low: Node = _ABSENT, high: Node = _ABSENT) -> Value:
    """Return the draw, made again for each unit until it is within the limits."""
    settled: dict[str, Value] = {}

    def redrawn_part(node: Node) -> Node:
        """Return the expression with a name in place of each part that stays the same when a unit draws again."""
        if isinstance(node, Constant):
            return node
        if isinstance(node, Call) and is_drawn_by_unit(node) and node.function not in (*OVER_FELLOWS, *SUMMARIES):
            return Call(node.function, tuple(map(redrawn_part, node.arguments)))
        name = str(len(settled))
        settled[name] = _evaluate(node, scope)
        return Name(name)

    lowest = -np.inf if low == _ABSENT else number(_evaluate(low, scope))
    highest = np.inf if high == _ABSENT else number(_evaluate(high, scope))
    redrawn = redrawn_part(draw)
    if not isinstance(redrawn, Call):
        value = number(_evaluate(redrawn, Scope(settled, scope.size)))
        if np.any((value < lowest) | (value > highest)):
            raise InputError(f"{_TRUNCATED}: write the draw itself here, as in {_TRUNCATED}(normal(0, 1), -2, 2)")
        return value
    try:
        return truncated(scope, partial(_evaluate, redrawn), settled, lowest, highest)
    except InputError as error:
        raise InputError(f"{_TRUNCATED}: {error}") from None


def _summary(node: Call, scope: Scope) -> Value:
    """Return, for each unit, the summary of its group. The summarised units may be those of a lower level."""
    x, by, where = node.arguments
    summarised, to_summarised = scope.home(names_in(x, where))
    values = summarised.column(number(_evaluate(x, summarised)))
    if where != _ABSENT:
        values = np.where(is_true(_evaluate(where, summarised)), values, np.nan)
    groups = scope.groups(_grouping(by))
    n_groups = groups.max(initial=0) + 1
    return summarise(node.function, values, to_summarised(groups), n_groups, summarised.weights).take(groups)
