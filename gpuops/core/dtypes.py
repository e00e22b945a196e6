"""Which dtype goes in and comes out, and casts that never wrap around."""

import functools
import math
from typing import Any, TypeAlias

import numpy as np

from gpuops.core.arrays import Array, astype, dtype_of, full, namespace, numpy_dtype
from gpuops.core.errors import BadType, BadValue

DTypeLike: TypeAlias = Any
Number: TypeAlias = int | float

NAMES = (
    "bool",
    "uint8",
    "int8",
    "uint16",
    "int16",
    "uint32",
    "int32",
    "uint64",
    "int64",
    "float16",
    "float32",
    "float64",
)
SUPPORTED = frozenset(np.dtype(name) for name in NAMES)
FLOAT32 = np.dtype("float32")
FLOAT64 = np.dtype("float64")
WHOLE_IN_FLOAT32 = 2**24  # it holds every whole number up to this


def checked_dtype(name: str, dtype: DTypeLike) -> np.dtype[Any]:
    """`dtype` in native byte order, if it is one that operators take."""
    try:
        found = numpy_dtype(dtype).newbyteorder("=")
    except (TypeError, ValueError, SyntaxError):
        found = None
    if found is None or found not in SUPPORTED:
        shown = dtype if found is None else found
        raise BadType(f"{name} must be one of {', '.join(NAMES)}, not {shown}")
    return found


def computed_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The float type in which values of `dtype` are computed with."""
    return FLOAT32 if dtype.itemsize <= 2 or dtype == FLOAT32 else FLOAT64


def working_dtype(dtype: np.dtype[Any], result: DTypeLike = None) -> np.dtype[Any]:
    """The computed dtype, or float64 if the `result` dtype needs that."""
    wide = result is not None and computed_dtype(numpy_dtype(result)) == FLOAT64
    return FLOAT64 if wide else computed_dtype(dtype)


def as_float(array: Array, result: DTypeLike = None) -> Array:
    return astype(array, working_dtype(dtype_of(array), result))


def is_float(array: Array) -> bool:
    return dtype_of(array).kind == "f"


@functools.cache
def extremes(dtype: np.dtype[Any]) -> tuple[Number, Number]:
    """The values that nothing in `dtype` is below and above."""
    if dtype.kind == "f":
        return -math.inf, math.inf
    if dtype.kind == "b":
        return False, True
    return int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)


def neutral_value(array: Array, largest: bool) -> Number:
    """The value that never changes a maximum, or a minimum."""
    return extremes(dtype_of(array))[0 if largest else 1]


def has_nominal_range(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "bf" or (dtype.kind == "u" and dtype.itemsize <= 2)


def nominal_range(dtype: np.dtype[Any]) -> tuple[Number, Number]:
    """Black and white, by convention."""
    return extremes(dtype) if dtype.kind == "u" and dtype.itemsize <= 2 else (0, 1)


def white_of(dtype: np.dtype[Any]) -> int:
    """The value that a file of this dtype shows as white."""
    return 1 if dtype.kind in "bf" else int(extremes(dtype)[1])


def representable(name: str, value: Number, dtype: np.dtype[Any]) -> Number:
    """`value` as a member of `dtype`. Floats round; anything else must fit exactly."""
    if dtype.kind == "f":
        rounded = float(dtype.type(value))
        if math.isinf(rounded) and math.isfinite(value):
            largest = float(np.finfo(dtype).max)
            raise BadValue(f"{name} must be at most {largest:g} in size for {dtype}, not {value}")
        return rounded
    low, high = extremes(dtype)
    if not low <= value <= high or value != int(value):
        raise BadValue(
            f"{name} must be a whole number from {low:d} to {high:d} for {dtype}, not {value}"
        )
    return bool(value) if dtype.kind == "b" else int(value)


def saturating_cast(array: Array, dtype: np.dtype[Any]) -> Array:
    """Round half to even and clip to the range of `dtype`. NaN becomes 0 in an integer type."""
    xp = namespace(array)
    source = dtype_of(array)
    if source == dtype or source.kind == "b":
        return astype(array, dtype)
    if dtype.kind == "f":
        if dtype.itemsize <= source.itemsize and (source.kind == "f" or dtype.itemsize == 2):
            array = as_float(array)
            largest = float(np.finfo(dtype).max)
            array = xp.where(xp.isinf(array), array, clipped(array, -largest, largest))
        return astype(array, dtype)
    low, high = (int(limit) for limit in extremes(dtype))
    if source.kind != "f":
        least, most = extremes(source)
        return astype(clipped(array, max(low, least), min(high, most)), dtype)
    whole = xp.round(as_float(array))
    if low < 0:
        whole = xp.where(xp.isnan(whole), full(whole, 0), whole)
    whole = xp.where(whole > low, whole, full(whole, low))  # NaN fails the test too
    if high < WHOLE_IN_FLOAT32:
        return astype(xp.where(whole < high, whole, full(whole, high)), dtype)
    # `high` itself may not be a float, but the power of two after it is.
    over = whole >= float(high + 1)
    result = astype(xp.where(over, full(whole, 0), whole), dtype)
    return xp.where(over, full(result, high), result)


def clipped(array: Array, low: Number, high: Number) -> Array:
    xp = namespace(array)
    return xp.minimum(xp.maximum(array, full(array, low)), full(array, high))
