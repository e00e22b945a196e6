"""Elementary functions on vectors. For float32 they are polynomials, good to a few units in the
last place. For float64 most call the C library."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu.jit.vectors import INT32, Value

_MANTISSA, _BIAS = 23, 127
_SQRT_HALF_BITS = int(np.float32(math.sqrt(0.5)).view(np.int32))
_LN2_UPPER = 355 / 512  # so short that its multiples are exact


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
_ATAN_SERIES = [(-1) ** n / (2 * n + 1) for n in reversed(range(20))]


def _power_of_two(exponent: Value) -> Value:
    return ((exponent + _BIAS) << _MANTISSA).view(np.float32)


def _in_octaves(x: Value) -> tuple[Value, Value]:
    """`whole` and `t`, so that x = 2**whole * (1 + t), and 1 + t is within half an octave of 1."""
    is_subnormal = x < 2.0 ** (1 - _BIAS)
    bits = is_subnormal.where(x * 2.0**_MANTISSA, x).view(INT32)
    whole = (bits - _SQRT_HALF_BITS) >> _MANTISSA
    t = (bits - (whole << _MANTISSA)).view(np.float32) - 1
    return is_subnormal.where(whole - _MANTISSA, whole).astype(np.float32), t


def _exp2(whole: Value, fraction: Value) -> Value:
    """2 to a power. It scales in two steps, which reach both the subnormals and infinity."""
    scale = whole.at_least(-250).at_most(250).astype(INT32)
    result = polynomial(fraction.at_least(-1).at_most(1), _EXP2) * _power_of_two(scale >> 1)
    return result * _power_of_two(scale - (scale >> 1))


def power(base: Value, exponent: Value) -> Value:
    """The power of a base that is not negative, for a positive exponent."""
    if base.dtype.itemsize == 8:
        return base.in_each_lane("pow", exponent)
    whole, t = _in_octaves(base)
    # The exponent's upper half times `whole` is exact, so large logarithms lose no digits.
    exponent = exponent.at_most(2.0**40)
    upper = (exponent.view(INT32) & -4096).view(np.float32)
    large = upper * whole
    small = (exponent - upper).multiply_add(whole, exponent * t * polynomial(t, _LOG2))
    nearest = (large + small).intrinsic("rint")
    result = _exp2(nearest, (large - nearest) + small)
    return ((base > 0) & (base < math.inf)).where(result, base)


def decay(x: Value) -> Value:
    """A quick 2**x for x <= 0. It is well within the tolerance, and 0 if subnormal."""
    mantissa = int(np.finfo(x.dtype).nmant)
    bias = int(np.finfo(x.dtype).maxexp) - 1
    x = x.at_least(-bias)
    whole = x.intrinsic("floor")
    fit = fitted(lambda f: np.expm1(f * math.log(2)) / f, 0, 1, 4 if mantissa == 23 else 11)
    # The sum leaves the biased exponent in the lowest bits.
    scale = (whole + (2**mantissa + bias)).view(f"i{x.dtype.itemsize}") << mantissa
    return polynomial(x - whole, [*fit, 1]) * scale.view(x.dtype)


def exp(x: Value) -> Value:
    if x.dtype.itemsize == 8:
        return x.in_each_lane("exp")
    bounded = x.at_least(-200).at_most(200)
    whole = (bounded * (1 / math.log(2))).intrinsic("rint")
    rest = whole.multiply_add(_LN2_UPPER - math.log(2), whole.multiply_add(-_LN2_UPPER, bounded))
    return (x == x).where(_exp2(whole, rest * (1 / math.log(2))), x)


def log(x: Value) -> Value:
    if x.dtype.itemsize == 8:
        return x.in_each_lane("log")
    whole, t = _in_octaves(x)
    result = t.multiply_add(polynomial(t, _LOG2), whole) * math.log(2)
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
