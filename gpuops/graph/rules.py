"""What an operation states without running: its result, and the input that a region of it needs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpuops.core.arrays import Array, dtype_of
from gpuops.core.borders import Border
from gpuops.core.dtypes import DTypeLike
from gpuops.core.windows import Window

# Some indices along each filtered axis.
Spans: TypeAlias = tuple[range, ...]


class ArraySpec(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @staticmethod
    def of(array: Array, dtype: DTypeLike = None) -> "ArraySpec":
        return ArraySpec(tuple(array.shape), dtype_of(array) if dtype is None else np.dtype(dtype))

    @staticmethod
    def per_image(stack: Array, dtype: DTypeLike, *shape: int) -> "ArraySpec":
        return ArraySpec((stack.shape[0], *shape), np.dtype(dtype))


class Neighbourhood(NamedTuple):
    """A result's pixel needs the input's pixels within a halo around it."""

    #: Along the last axes, and None for one that is needed whole. Along the others it is 0.
    halo: tuple[int | None, ...] = ()
    wraps: bool = False  # whether one edge of the image reads the other

    @staticmethod
    def of(window: Window, border: Border, passes: int = 1) -> "Neighbourhood":
        halo = [passes * max(sides) for sides in zip(window.before, window.after, strict=True)]
        return Neighbourhood(tuple(halo), border.mode == "wrap")


class AxisMap(NamedTuple):
    """Each axis of the result is the input's axis of that number, or a new one if it has none.

    The input's other axes are needed whole.
    """

    axes: tuple[int | None, ...]


class Reshaping(NamedTuple):
    """The result has the input's elements, in their order."""


class Statistic(NamedTuple):
    """The result sums up all pixels of each image, and can be put together from its tiles."""

    #: For each result, what joins those of two tiles. Order statistics have nothing of the kind.
    merges: tuple[np.ufunc, ...] = ()


class Ranking(NamedTuple):
    """Each pixel is ranked among all of its image.

    Once all values are counted, tiles can be ranked.
    """


class Components(NamedTuple):
    """The result numbers or chooses the components of a mask, which can be joined across tiles.

    One is chosen if it meets any of the conditions, or holds a pixel of a second mask.
    """

    connectivity: int
    of_background: bool = False
    touches_border: bool = False
    least_area: int | None = None
    #: The result for pixels of no component, of a chosen one and of another. None numbers them.
    outcome: tuple[bool, bool, bool] | None = (False, True, False)
    by_value: bool = False  # whether it takes integers, of which only equal ones join


class Resampling(NamedTuple):
    """The result is the input on another grid."""

    #: From spans of the result to the spans of the input that they read.
    sources: Callable[[Spans], Spans]
    #: From a stack, the spans of the input that it holds and spans of the result, to those.
    part: Callable[[Array, Spans, Spans], Array]
    #: Whether it treats each image by its number, and so needs all of them.
    numbers_images: bool = False


RegionRule: TypeAlias = (
    Neighbourhood | AxisMap | Reshaping | Statistic | Ranking | Components | Resampling
)

POINTWISE = Neighbourhood()
WHOLE_IMAGE = AxisMap((0,))
WHOLE_STACK = AxisMap(())
# For a result whose size depends on the pixels, or that is no array.
DYNAMIC = ArraySpec((), np.dtype(object))


class Rule(NamedTuple):
    #: One for each result, in a tuple or list if the results are.
    result: ArraySpec | Sequence[ArraySpec]
    region: RegionRule
    #: The memory that it works in, for each element of its input, besides input and result.
    scratch_bytes: int = 0


@dataclass(frozen=True)
class Slices:
    """A result of many small arrays, which are cut from one after that has reached the caller."""

    array: Array
    cut: Callable[[Array], Any]


def dynamic_rule(*_: object) -> Rule:
    return Rule(DYNAMIC, WHOLE_STACK)


def whole_image_rule(stack: Array, dtype: DTypeLike = None, scratch_bytes: int = 0) -> Rule:
    """For a result of the stack's shape, each pixel of which may depend on all of its image."""
    return Rule(
        ArraySpec.of(stack, dtype), Neighbourhood((None,) * (stack.ndim - 1)), scratch_bytes
    )


def halo_rule(stack: Array, halo: int, dtype: DTypeLike = None, scratch_bytes: int = 0) -> Rule:
    """For a result of the stack's shape, with the same halo along every filtered axis."""
    return Rule(
        ArraySpec.of(stack, dtype), Neighbourhood((halo,) * (stack.ndim - 1)), scratch_bytes
    )


def each_result(change: Callable[[Any], Any], result: Any) -> Any:
    """Change each item of a result's tuples, lists and dicts, and keep those as they are."""
    if isinstance(result, dict):
        return {name: change(column) for name, column in result.items()}
    if isinstance(result, tuple | list) and type(result) is not ArraySpec:
        items = [each_result(change, item) for item in result]
        return getattr(result, "_make", type(result))(items)
    return change(result)


def listed(result: Any) -> list[Any]:
    """The items that `each_result` meets."""
    items: list[Any] = []
    each_result(items.append, result)
    return items
