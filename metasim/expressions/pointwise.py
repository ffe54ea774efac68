"""Operators and functions that act on each unit alone.

A value is a float, a text, an array of either, or a tuple of values. Truth is 1 or 0, and missing is NaN.
"""

from collections.abc import Callable
from functools import reduce
from itertools import accumulate
from typing import Any

import numpy as np
from scipy import special

from metasim import limits
from metasim.errors import InputError
from metasim.expressions.distributions import DISTRIBUTIONS
from metasim.expressions.syntax import NEGATE, label_of

Value = Any  # its kind is known only when an expression is evaluated
HAIR = 1e-9  # 0.35 * 10 is a half, whatever binary fractions make of it
_JUST_BELOW_HALF = 0.49999999999999994  # the largest such float; adding 0.5 would round it up to 1
_MANY_VALUES = 5000  # for which a look at their least costs less than copying their signs
_DEEPEST_LIST = 3


def is_text(value: Value) -> bool:
    return value.dtype.kind == "U" if isinstance(value, np.ndarray) else isinstance(value, str)


def number(value: Value) -> Value:
    """Return the value, which must be a number or an array of numbers."""
    if type(value) is float or (type(value) is np.ndarray and value.dtype.kind == "f"):
        return value
    if isinstance(value, tuple):
        raise InputError("a list stands where a number is needed; pick an item with at(list, position)")
    if is_text(value):
        example = f" ('{np.ravel(value)[0]}')" if np.size(value) else ""
        raise InputError(f"text{example} stands where a number is needed")
    return value


def items(value: Value) -> tuple[Value, ...]:
    """Return the value, which must be a list that is not empty."""
    if not isinstance(value, tuple) or not value:
        raise InputError("a list such as [1, 2] is needed")
    return value


def is_missing(value: Value) -> Value:
    """Return whether each value is missing. Missing text is the empty text."""
    return np.equal(value, "") if is_text(value) else np.isnan(number(value))


def is_true(value: Value) -> Value:
    return np.abs(number(value)) > 0


def _unless_missing(result: Value, *operands: Value) -> Value:
    """Return the result, made missing wherever an operand is."""
    for operand in operands:
        absent = is_missing(operand)
        if absent.any():
            result = np.where(absent, np.nan, result)
    return result


def _check_one_kind(*values: Value) -> None:
    if len({is_text(value) for value in values}) > 1:
        raise InputError("text and numbers are mixed")


def _numeric(function: Callable[..., Value]) -> Callable[..., Value]:
    return lambda *values: function(*map(number, values))


def _comparison(function: Callable[..., Value]) -> Callable[..., Value]:
    def compare(left: Value, right: Value) -> Value:
        if not (is_text(left) and is_text(right)):
            left, right = number(left), number(right)
        return _unless_missing(function(left, right) * 1.0, left, right)

    return compare


def _both(left: Value, right: Value) -> Value:
    """Return `left and right`. As in R, false and missing is false."""
    return np.where((left == 0) | (right == 0), 0.0, _unless_missing(1.0, left, right))


def _either(left: Value, right: Value) -> Value:
    """Return `left or right`. As in R, true or missing is true."""
    return np.where(is_true(left) | is_true(right), 1.0, _unless_missing(0.0, left, right))


def _among(value: Value, choices: Value) -> Value:
    if isinstance(choices, tuple) and not choices:
        return 0.0
    return reduce(_either, (POINTWISE["=="](value, choice) for choice in items(choices)))


def round_half_away(value: Value) -> Value:
    """Return the nearest whole number. A half goes away from 0, where numpy would go to the even number."""
    are_positive = np.size(value) >= _MANY_VALUES and value.min() > 0
    return np.trunc(value + (_JUST_BELOW_HALF if are_positive else np.copysign(_JUST_BELOW_HALF, value)))


def _round(value: Value, digits: Value = 0.0) -> Value:
    if np.ndim(digits) == 0 and digits == 0:
        return round_half_away(value)
    scale = np.power(10.0, digits)
    return round_half_away(value * scale) / scale


def _extreme(function: Callable[..., Value]) -> Callable[..., Value]:
    """Return `min` or `max` of the language, which takes several values or one list."""

    def extreme(*values: Value) -> Value:
        if len(values) == 1 and not isinstance(values[0], tuple):
            raise InputError("min and max compare two or more values, or the items of a list")
        return reduce(function, map(number, items(values[0]) if len(values) == 1 else values))

    return extreme


def at(values: Value, position: Value) -> Value:
    """Return the item at a position that counts from 1. A missing position gives a missing item."""
    values, position = items(values), np.asarray(number(position))
    index = position.astype(np.intp)
    if (index == position).all() and index.min(initial=1) >= 1 and index.max(initial=1) <= len(values):
        return picked(values, index - 1)
    absent = np.isnan(position)
    wrong = ~absent & ((index != position) | (index < 1) | (index > len(values)))
    if wrong.any():
        raise InputError(f"position {label_of(float(position[wrong][0]))} is not in a list of {len(values)}")
    return _blanked(picked(values, np.where(absent, 0, index - 1)), absent)


def _blanked(value: Value, absent: np.ndarray) -> Value:
    """Return the value, made missing for the `absent` units."""
    if isinstance(value, tuple):
        return tuple(_blanked(item, absent) for item in value)
    return np.where(absent, "" if is_text(value) else np.nan, value)


def picked(values: tuple[Value, ...], index: np.ndarray) -> Value:
    """Return the item at an index that counts from 0."""
    if index.ndim == 0:
        return values[int(index)]
    if any(isinstance(value, tuple) for value in values):
        if len({len(items(value)) for value in values}) > 1:
            raise InputError("the lists to pick from differ in length")
        return tuple(picked(column, index) for column in zip(*values, strict=True))
    _check_one_kind(*values)
    if any(np.ndim(value) for value in values):
        return np.select([index == place for place in range(len(values))], values, values[0])
    return np.array(values).take(index)


def _missing_as_text(value: Value) -> Value:
    return "" if isinstance(value, float) and np.isnan(value) else value


def _where(test: Value, then: Value, otherwise: Value) -> Value:
    if is_text(then) or is_text(otherwise):
        then, otherwise = _missing_as_text(then), _missing_as_text(otherwise)
        _check_one_kind(then, otherwise)
        return np.where(is_missing(test), "", np.where(is_true(test), then, otherwise))
    return _unless_missing(np.where(is_true(test), number(then), number(otherwise)), test)


def _flag_missing(value: Value) -> Value:
    return is_missing(value) * 1.0


def _length(value: Value) -> int:
    """Return the number of values in a list, counting itself and the lists in it."""
    return 1 + sum(map(_length, value)) if isinstance(value, tuple) else 1


def _is_nested(value: Value, depth: int) -> bool:
    """Whether the value is a list, of lists and so on, to at least this depth."""
    return isinstance(value, tuple) and (depth == 1 or any(_is_nested(item, depth - 1) for item in value))


def _listed(*values: Value) -> Value:
    if any(_is_nested(value, _DEEPEST_LIST) for value in values):
        raise InputError(f"lists are nested more than {_DEEPEST_LIST} deep")
    if any(length > limits.LIST_ITEMS for length in accumulate(map(_length, values))):
        raise InputError(f"a list has more than {limits.LIST_ITEMS:,} items")
    return values


def _power(base: Value, exponent: Value) -> Value:
    return np.square(base) if np.ndim(exponent) == 0 and exponent == 2 else np.power(base, exponent)


ARITHMETIC: dict[str, np.ufunc] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}
POINTWISE: dict[str, Callable[..., Value]] = {
    "[": _listed,
    **{symbol: _numeric(function) for symbol, function in ARITHMETIC.items()},
    "//": _numeric(np.floor_divide),
    "%": _numeric(np.mod),
    "^": _numeric(_power),
    NEGATE: _numeric(np.negative),
    "==": _comparison(np.equal),
    "!=": _comparison(np.not_equal),
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    ">": _comparison(np.greater),
    ">=": _comparison(np.greater_equal),
    "in": _among,
    "and": _numeric(_both),
    "or": _numeric(_either),
    "not": _numeric(lambda value: _unless_missing((value == 0) * 1.0, value)),
    "sqrt": _numeric(np.sqrt),
    "exp": _numeric(np.exp),
    "log": _numeric(np.log),
    "log10": _numeric(np.log10),
    "log1p": _numeric(np.log1p),
    "tanh": _numeric(np.tanh),
    "atanh": _numeric(np.arctanh),
    "sin": _numeric(np.sin),
    "asin": _numeric(np.arcsin),
    "abs": _numeric(np.abs),
    "floor": _numeric(np.floor),
    "ceil": _numeric(np.ceil),
    "round": _numeric(_round),
    "expit": _numeric(special.expit),
    "logit": _numeric(special.logit),
    "min": _extreme(np.minimum),
    "max": _extreme(np.maximum),
    "clip": _numeric(np.clip),
    "at": at,
    "where": _where,
    "is_missing": _flag_missing,
    **{name: _numeric(function) for name, (function, _) in DISTRIBUTIONS.items()},
}

# The parameters of each function; a trailing ? marks an optional one, and ... any number.
PARAMETERS = {
    **dict.fromkeys(["sqrt", "exp", "log", "abs", "floor", "ceil", "expit", "logit", "is_missing"], "x"),
    **dict.fromkeys(["log10", "log1p", "tanh", "atanh", "sin", "asin"], "x"),
    "round": "x digits?",
    "min": "...",
    "max": "...",
    "clip": "x low high",
    "at": "list position",
    "where": "test a b",
    **{name: parameters for name, (_, parameters) in DISTRIBUTIONS.items()},
}
