"""Black and white, for the operators that have a `value_range`."""

import math
from typing import Any, NoReturn, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuops.core import checks
from gpuops.core.arrays import Array, dtype_of
from gpuops.core.dtypes import DTypeLike, extremes, has_nominal_range, nominal_range
from gpuops.core.errors import BadValue
from gpuops.runtime.context import may_read_values
from gpuops.runtime.reductions import check_values
from gpuops.runtime.views import reshaped

ValueRange: TypeAlias = tuple[float, float] | None


def _refuse_unknown_range(dtype: np.dtype[Any]) -> NoReturn:
    raise BadValue(
        f"{dtype} does not tell what is black and white; give value_range, such as "
        "value_range=(0, 4095)"
    )


def _judge_mask(least: NDArray[Any], most: NDArray[Any]) -> None:
    if least.min() < 0 or most.max() > 1:
        _refuse_unknown_range(least.dtype)


def assumed_range(image: Array, value_range: ValueRange) -> tuple[float, float]:
    """The black and white of an image's own values."""
    if value_range is not None:
        return checks.interval("value_range", value_range)
    if not has_nominal_range(dtype_of(image)) and 0 not in image.shape:  # it may be a mask
        if not may_read_values():
            _refuse_unknown_range(dtype_of(image))
        row = reshaped(image, (1, math.prod(image.shape)))
        check_values(_judge_mask, ("min", row), ("max", row))
    return nominal_range(dtype_of(image))


def filled_range(image: Array, value_range: ValueRange, dtype: DTypeLike) -> tuple[float, float]:
    """The range that a result is to span.

    An integer dtype that the image's does not suit gets its own.
    """
    if value_range is not None:
        return checks.interval("value_range", value_range)
    black, white = nominal_range(dtype_of(image))
    if dtype is None or np.dtype(dtype).kind == "f":
        return black, white
    largest = int(extremes(np.dtype(dtype))[1])
    return black, white if 1 < white <= largest else largest
