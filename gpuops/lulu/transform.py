"""The Discrete Pulse Transform. It is sequential, so it runs on the host for every backend."""

import math
from collections.abc import Callable
from typing import Any, Literal, TypeAlias, TypeVar, get_args

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu.machine import require_numba
from gpuops.backends.dispatch import compact, current_run
from gpuops.core import checks, limits
from gpuops.core.arrays import Array, astype, dtype_of
from gpuops.core.borders import AreaMode
from gpuops.core.dtypes import DTypeLike, Number, as_float, is_float
from gpuops.core.errors import BadValue
from gpuops.core.layout import Axes, Layout
from gpuops.core.plans import Forest, Schedule
from gpuops.declaration.declaring import operator
from gpuops.lulu.pulses import Pulses, Selection, filtered
from gpuops.operators.area import checked_setting
from gpuops.primitives.areas import PULSE_BYTES

T = TypeVar("T")
Order: TypeAlias = Literal["lu", "ul"]


def _transformed(
    stack: Array, use: Callable[[Forest], T], order: str, connectivity: int, mode: str, cval: Number
) -> list[T]:
    schedule = Schedule(pits_first=checks.choice("order", order, get_args(Order)) == "lu")
    connectivity, border = checked_setting(stack, connectivity, mode, cval)
    require_numba("the pulse transform")
    from gpuops.backends.cpu import pulses

    if not pulses.fits(stack.shape[1:], connectivity):
        raise BadValue(
            f"image of shape {tuple(stack.shape[1:])} has more than {limits.PULSE_EDGES} pairs of "
            "neighbours; name the filtered axes with axes=, or take a smaller part"
        )
    return pulses.for_each_image(
        lambda image: use(pulses.decompose(image, schedule, connectivity, border)),
        current_run().backend.download(stack),
    )


@operator("exact", result="other", stacked=False, takes="levels", working_bytes=PULSE_BYTES)
def dpt(
    image: Array,
    *,
    order: Order = "lu",
    connectivity: int = 1,
    axes: Axes = None,
    mode: AreaMode = "ignore",
    cval: Number = 0,
) -> Any:
    """Take the image apart into `Pulses`: every peak and pit at every size. A batch gives a list.

    For n = 1, 2, ... the pits and then the peaks of n pixels are removed ("lu"), or the peaks first
    ("ul"). Each is one pulse. The cost is nearly linear in the pixels. The work is done on the
    host, an image to a thread; the results are on the image's device.

    >>> pulses = gpuops.dpt([[1, 1, 1, 1], [1, 5, 3, 1], [1, 3, 0, 1]])
    >>> pulses.base, pulses.area.tolist(), pulses.height.tolist()
    (1, [1, 1, 3], [-1, 2, 2])
    """
    run = current_run()
    layout = Layout.of(image.shape, axes)
    forests = _transformed(
        layout.stack(image, compact), lambda forest: forest, order, connectivity, mode, cval
    )
    if 0 in layout.image_shape:
        none = np.zeros(0, np.int32)
        base = np.zeros((), dtype_of(image))
        empty = Forest(none, none.astype(base.dtype), none, none.reshape(layout.image_shape), base)
        forests = [empty] * math.prod(layout.batch_shape)

    def deliver(array: NDArray[Any]) -> Array:
        return run.restore(run.backend.upload(array))

    stays_on_host = isinstance(deliver(np.zeros(0, np.uint8)), np.ndarray)
    found = [Pulses(forest, None if stays_on_host else deliver) for forest in forests]
    return found if layout.batch_shape else found[0]


@operator("exact", takes="levels", working_bytes=PULSE_BYTES, examples=[{"min_area": 33}])
def pulse_filter(
    image: Array,
    *,
    min_area: Number | None = None,
    max_area: Number | None = None,
    min_height: Number | None = None,
    max_height: Number | None = None,
    min_rectangularity: float | None = None,
    base: bool = True,
    order: Order = "lu",
    connectivity: int = 1,
    axes: Axes = None,
    mode: AreaMode = "ignore",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Keep the features of some sizes, heights or shapes, and drop all others.

    It is `dpt`, `Pulses.select` and `Pulses.reconstruct` in one call, at the cost of `dpt`. Limits
    are inclusive, and heights count by absolute value. Integers give int64, since a sum of some
    pulses may leave the image's range.

    >>> gpuops.pulse_filter([1, 1, 9, 1, 1, 4, 4, 1, 1], max_area=1, base=False)
    array([0, 0, 8, 0, 0, 0, 0, 0, 0])
    """
    selection = Selection.of(min_area, max_area, min_height, max_height, min_rectangularity)
    base = checks.flag("base", base)
    sums = _transformed(
        image, lambda forest: filtered(forest, selection, base), order, connectivity, mode, cval
    )
    if not sums:
        return as_float(image) if is_float(image) else astype(image, np.int64)
    return current_run().backend.upload(np.stack(sums))
