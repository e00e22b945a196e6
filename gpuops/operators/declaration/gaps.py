"""The usual ways for an operator to leave out the gaps of an image: the pixels that are not valid.

Each takes the operator's body, a stack, the mask of its gaps and the other arguments.
"""

import math
from collections.abc import Callable
from typing import Any

from gpuops.core.arrays import Array, dtype_of, full, namespace
from gpuops.core.dtypes import Number, as_float, is_float, neutral_value
from gpuops.runtime.pointwise import converted, pointwise
from gpuops.runtime.reductions import reduced
from gpuops.runtime.views import each_image

Body = Callable[..., Any]


@pointwise
def filled(image: Array, gaps: Array, value: Array | Number) -> Array:
    filling = value if hasattr(value, "dtype") else full(image, value)
    return namespace(image).where(gaps, filling, image)


@pointwise
def with_nan(image: Array, gaps: Array) -> Array:
    return filled(as_float(image), gaps, math.nan)


def filled_with_end(image: Array, gaps: Array, largest: bool) -> Array:
    """The image with its gaps filled by each image's greatest valid value, or by its least."""
    if dtype_of(image).kind == "b":
        return filled(image, gaps, largest)
    (end,) = reduced(
        ("max" if largest else "min", filled(image, gaps, neutral_value(image, largest)))
    )
    return filled(image, gaps, each_image(end, image))


def as_lowest(body: Body, image: Array, gaps: Array, **arguments: Any) -> Any:
    """Run an operator on bright components with the gaps at the lowest level, so they end there."""
    return body(filled_with_end(image, gaps, False), **arguments)


def as_highest(body: Body, image: Array, gaps: Array, **arguments: Any) -> Any:
    return body(filled_with_end(image, gaps, True), **arguments)


def as_nan(body: Body, image: Array, gaps: Array, **arguments: Any) -> Any:
    """Take a statistic with NaN in the gaps, so they do not count. They keep their own values."""
    result = body(with_nan(image, gaps), **arguments)
    if tuple(result.shape) != tuple(image.shape) or not is_float(result):
        return result
    return filled(result, gaps, converted(image, dtype_of(result)))
