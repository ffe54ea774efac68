"""exp and log without a call or a branch, so that a loop over them vectorises. Both are right to about one last
digit."""

import math

import numpy as np

from metasim.numerics.jit import inlined

_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # the first times an exponent is exact
_ROUNDER = 1.5 * 2.0**52  # adding it leaves a whole number in the last bits
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_ATANH_SERIES = tuple(2 / k for k in range(21, 1, -2))
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))


@inlined
def exp(x: float) -> float:
    """0 below -708, and infinite above 709."""
    shifted = x * (1 / math.log(2)) + _ROUNDER
    exponent = shifted - _ROUNDER
    rest, total = x - exponent * _LN2_HIGH - exponent * _LN2_LOW, 0.0
    for k in range(len(_EXP_SERIES)):
        total = total * rest + _EXP_SERIES[k]
    total *= np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    return 0.0 if x < -708 else np.inf if x > 709 else total


@inlined
def log(x: float) -> float:
    """Of a finite number from 1e-307; NaN for any other."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_HALF) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    ratio, total = (mantissa - 1) / (mantissa + 1), 0.0
    for k in range(len(_ATANH_SERIES)):
        total = (total + _ATANH_SERIES[k]) * (ratio * ratio)
    total = exponent * _LN2_HIGH + (2 * ratio + (ratio * total + exponent * _LN2_LOW))
    return total if (x >= 1e-307) & (x < np.inf) else np.nan


@inlined
def logistic(x: float) -> tuple[float, float]:
    """expit(x) and 1 - expit(x), each to full precision."""
    small = exp(-abs(x))
    large = 1 / (1 + small)
    return (large if x >= 0 else small * large), (small * large if x >= 0 else large)
