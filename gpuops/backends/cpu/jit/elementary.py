"""Elementary functions on vectors: polynomials, good to a few units in the last place."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu.jit.vectors import INT32, Value

_LN2_UPPER = 355 / 512  # so short that its multiples are exact
_LN2_LOWER = -2.1219444005469057e-4  # the rest, with digits that `math.log(2)` lacks


def fitted(
    function: Callable[[NDArray[np.float64]], NDArray[np.float64]],
    low: float,
    high: float,
    terms: int,
) -> list[float]:
    """The polynomial through Chebyshev points, from its highest coefficient down."""
    nodes = (high + low + (high - low) * np.cos(np.pi * (np.arange(terms) + 0.5) / terms)) / 2
    return np.linalg.solve(np.vander(nodes), function(nodes)).tolist()


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    total = x.multiply_add(coefficients[0], coefficients[1])
    for coefficient in coefficients[2:]:
        total = total.multiply_add(x, coefficient)
    return total


_LOG2 = fitted(lambda t: np.log2(1 + t) / t, math.sqrt(0.5) - 1, math.sqrt(2) - 1, 9)
_EXP2 = [*fitted(lambda t: np.expm1(t * math.log(2)) / t, -0.5, 0.5, 6), 1.0]
_ATAN = fitted(lambda square: np.arctan(np.sqrt(square)) / np.sqrt(square), 0, 1, 9)
# A fit would lose digits of float64, which takes Taylor's series instead.
_ATANH_SERIES = [2 / math.log(2) / (2 * n + 1) for n in reversed(range(10))]
_EXP2_SERIES = [math.log(2) ** n / math.factorial(n) for n in reversed(range(14))]
_ATAN_SERIES = [(-1) ** n / (2 * n + 1) for n in reversed(range(20))]


class _Format(NamedTuple):
    mantissa: int
    bias: int
    bits: np.dtype[Any]


def _format_of(x: Value) -> _Format:
    facts = np.finfo(x.dtype)
    return _Format(int(facts.nmant), int(facts.maxexp) - 1, np.dtype(f"i{x.dtype.itemsize}"))


def _log2(x: Value) -> tuple[Value, Value]:
    """The logarithm of a positive number, as a whole number and a rest of at most a half."""
    mantissa, bias, bits = _format_of(x)
    is_subnormal = x < 2.0 ** (1 - bias)
    word = is_subnormal.where(x * 2.0**mantissa, x).view(bits)
    octaves = (word - x.dtype.type(math.sqrt(0.5)).view(bits)) >> mantissa
    t = (word - (octaves << mantissa)).view(x.dtype) - 1
    whole = is_subnormal.where(octaves - mantissa, octaves).astype(INT32).astype(x.dtype)
    if x.dtype.itemsize == 4:
        return whole, t * polynomial(t, _LOG2)
    ratio = t / (t + 2)
    return whole, ratio * polynomial(ratio * ratio, _ATANH_SERIES)


def _exp2(whole: Value, fraction: Value) -> Value:
    """2 to a power. It scales in two steps, which reach both the subnormals and infinity."""
    mantissa, bias, bits = _format_of(whole)
    scale = whole.at_least(4 - 2 * bias).at_most(2 * bias - 4).astype(INT32)
    coefficients = _EXP2 if whole.dtype.itemsize == 4 else _EXP2_SERIES
    result = polynomial(fraction.at_least(-1).at_most(1), coefficients)
    for half in (scale >> 1, scale - (scale >> 1)):
        result = result * ((half + bias).astype(bits) << mantissa).view(whole.dtype)
    return result


def power(base: Value, exponent: Value) -> Value:
    """The power of a base that is not negative, for a positive exponent."""
    whole, rest = _log2(base)
    # The exponent's upper digits times `whole` are exact, so large logarithms lose none.
    exponent = exponent.at_most(2.0**80)
    upper = (exponent.view(_format_of(base).bits) & -4096).view(base.dtype)
    large = upper * whole
    small = (exponent - upper).multiply_add(whole, exponent * rest)
    nearest = (large + small).intrinsic("rint")
    result = _exp2(nearest, (large - nearest) + small)
    return ((base > 0) & (base < math.inf)).where(result, base)


def decay(x: Value) -> Value:
    """A quick 2**x for x <= 0. It is well within the tolerance, and 0 if subnormal."""
    mantissa, bias, bits = _format_of(x)
    x = x.at_least(-bias)
    whole, terms = x.intrinsic("floor"), 4 if x.dtype.itemsize == 4 else 11
    fit = fitted(lambda f: np.expm1(f * math.log(2)) / f, 0, 1, terms)
    # The sum leaves the biased exponent in the lowest bits.
    scale = (whole + (2**mantissa + bias)).view(bits) << mantissa
    return polynomial(x - whole, [*fit, 1]) * scale.view(x.dtype)


def exp(x: Value) -> Value:
    most = _format_of(x).bias  # well beyond where the result is 0 or infinite
    bounded = x.at_least(-most).at_most(most)
    whole = (bounded * (1 / math.log(2))).intrinsic("rint")
    rest = whole.multiply_add(-_LN2_LOWER, whole.multiply_add(-_LN2_UPPER, bounded))
    return (x == x).where(_exp2(whole, rest * (1 / math.log(2))), x)


def log(x: Value) -> Value:
    whole, rest = _log2(x)
    result = (whole + rest) * math.log(2)
    result = ((x > 0) & (x < math.inf)).where(result, (x > 0).where(x, math.nan))
    return (x != 0).where(result, -math.inf)


def _atan(ratio: Value) -> Value:
    """The arctangent of a ratio from 0 to 1.

    For float64 it is Taylor's series at 0 or 45 degrees.
    """
    if ratio.dtype.itemsize == 4:
        return ratio * polynomial(ratio * ratio, _ATAN)
    is_steep = ratio > math.tan(math.pi / 8)
    rest = is_steep.where((ratio - 1) / (ratio + 1), ratio)
    angle = rest * polynomial(rest * rest, _ATAN_SERIES)
    return is_steep.where(angle + math.pi / 4, angle)


def atan2(y: Value, x: Value) -> Value:
    across, up = abs(x), abs(y)
    longer = across.at_least(up)
    ratio = across.at_most(up) / longer
    ratio = (across == up).where((longer > 0).astype(y.dtype), ratio)  # for 0 and infinity
    angle = _atan(ratio)
    angle = (up > across).where(math.pi / 2 - angle, angle)
    angle = (x.view(f"i{x.dtype.itemsize}") < 0).where(math.pi - angle, angle)
    return ((x == x) & (y == y)).where(angle.intrinsic("copysign", y), math.nan)


def log10(x: Value) -> Value:
    return x.astype(np.float64).in_each_lane("log10").astype(x.dtype)
