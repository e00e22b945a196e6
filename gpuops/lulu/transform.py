"""The Discrete Pulse Transform, and the filter that sums some of its pulses."""

import math
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from gpuops.backends.base import Backend
from gpuops.core import checks, limits
from gpuops.core.arrays import Array, dtype_of
from gpuops.core.borders import AreaMode, Border
from gpuops.core.dtypes import DTypeLike, Number, computed_dtype, is_float
from gpuops.core.errors import BadValue
from gpuops.core.layout import Axes, Layout
from gpuops.core.plans import Forest, Schedule, has_few_edges
from gpuops.graph.nodes import Traced
from gpuops.graph.rules import dynamic_rule, whole_image_rule
from gpuops.lulu.measuring import Measures, Selection
from gpuops.lulu.pulses import Pulses, beside_forest
from gpuops.operators.connected.area import checked_setting
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.declaration.examples import tone
from gpuops.primitives.connected.areas import PULSE_BYTES, decompose, peel
from gpuops.runtime.context import active_backend, current_target, refuse_traced
from gpuops.runtime.operations import opaque
from gpuops.runtime.pointwise import converted, saturated
from gpuops.runtime.views import stacked

Order: TypeAlias = Literal["lu", "ul"]


def _checked(
    stack: Array, order: str, connectivity: int, mode: str, cval: Number
) -> tuple[Schedule, int, Border]:
    refuse_traced()
    schedule = Schedule(pits_first=checks.choice("order", order, get_args(Order)) == "lu")
    connectivity, border = checked_setting(stack, connectivity, mode, cval)
    if not has_few_edges(stack.shape[1:], connectivity):
        raise BadValue(
            f"image of shape {tuple(stack.shape[1:])} has more than {limits.PULSE_EDGES} pairs of "
            "neighbours; name the filtered axes with axes=, or take a smaller part"
        )
    return schedule, connectivity, border


def _on_backend(backend: Backend, array: Array) -> Array:
    return backend.upload(array) if isinstance(array, np.ndarray) else array


@opaque(dynamic_rule)
def _pulses(stack: Array, layout: Layout, setting: tuple[Schedule, int, Border]) -> Any:
    target = current_target()
    forests = decompose(stack, *setting)
    if 0 in layout.image_shape:
        none = np.zeros(0, np.int32)
        base = np.zeros((), dtype_of(stack))
        empty = Forest(none, none.astype(base.dtype), none, none.reshape(layout.image_shape), base)
        forests = [empty] * math.prod(layout.batch_shape)

    def deliver(array: Array) -> Array:
        return target.restore(_on_backend(target.backend, array))

    stays_on_host = isinstance(deliver(np.zeros(0, np.uint8)), np.ndarray)
    if stays_on_host and forests and not isinstance(forests[0].leaf, np.ndarray):
        forests = [Forest(*map(target.backend.download, forest)) for forest in forests]
    found = [Pulses(forest, None if stays_on_host else deliver) for forest in forests]
    return found if layout.batch_shape else found[0]


@operator(
    "exact",
    result="other",
    stacked=False,
    takes="levels",
)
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
    ("ul"). Each is one pulse. The cost is nearly linear in the pixels. On a GPU, only the graph of
    the flat zones that are left after size 64 visits the host.

    Parameters
    ----------
    order
        At each size, "lu" takes the pits first and "ul" the peaks.

    Returns
    -------
    Pulses
        The transform, or a list with one for each image of a batch.

    See Also
    --------
    pulse_filter, lulu.smooth, lulu.plot_transform

    Examples
    --------
    >>> pulses = gpuops.dpt([[1, 1, 1, 1], [1, 5, 3, 1], [1, 3, 0, 1]])
    >>> pulses.base, pulses.area.tolist(), pulses.height.tolist()
    (1, [1, 1, 3], [-1, 2, 2])
    """
    layout = Layout.of(image.shape, axes)
    stack = stacked(image, layout)
    return _pulses(stack, layout, _checked(stack, order, connectivity, mode, cval))


def _sum_dtype(image: Array) -> np.dtype[Any]:
    return computed_dtype(dtype_of(image)) if is_float(image) else np.dtype(np.int64)


def _may_exceed_int64(image: Array) -> bool:
    return not is_float(image) and dtype_of(image).itemsize == 8


@opaque(
    lambda image, setting, selection, base, dtype, _: whole_image_rule(
        image, dtype or _sum_dtype(image), PULSE_BYTES
    )
)
def _sum_of_pulses(
    image: Array,
    setting: tuple[Schedule, int, Border],
    selection: Selection,
    base: bool,
    dtype: DTypeLike,
    is_traced: bool,
) -> Array:
    sums = []
    for forest in decompose(image, *setting):
        with beside_forest(forest):
            measures = Measures(forest)
            sums.append(measures.summed(measures.within(selection), base))
    found = _on_backend(active_backend(), measures.xp.stack(sums))
    if is_traced and dtype is None and dtype_of(found) != _sum_dtype(image):
        raise BadValue("its sums are beyond int64; in a pipeline, give it a dtype such as float64")
    return saturated(found, dtype)


@operator(
    "exact",
    takes="levels",
    examples=[{"min_area": 33}, {"min_height": tone(0.1)}],
    gain=lambda arguments, _: arguments["base"],
    is_unforeseen=_may_exceed_int64,
)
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

    It is `dpt`, `Pulses.select` and `Pulses.reconstruct` in one call, at the cost of `dpt`; with
    `min_area` alone, at that of `lulu.smooth`. Limits are inclusive, and heights count by absolute
    value. Integers give int64, since a sum of some pulses may leave the image's range.

    Parameters
    ----------
    min_area
        The fewest pixels of a pulse that is kept.
    max_area
        The most pixels of one.
    min_height
        The least height of one, in pixel units.
    max_height
        The greatest height of one.
    min_rectangularity
        The least share of its bounding box that it must fill.
    base
        Whether to add the constant that is left when all pulses are gone.
    order
        At each size, "lu" takes the pits first and "ul" the peaks.

    Returns
    -------
    array
        The sum of the pulses that are kept.

    See Also
    --------
    dpt, area_opening

    Examples
    --------
    >>> gpuops.pulse_filter([1, 1, 9, 1, 1, 4, 4, 1, 1], max_area=1, base=False)
    array([0, 0, 8, 0, 0, 0, 0, 0, 0])
    """
    selection = Selection.of(min_area, max_area, min_height, max_height, min_rectangularity)
    base = checks.flag("base", base)
    setting = _checked(image, order, connectivity, mode, cval)
    is_smoother = base and selection == Selection(selection.min_area)
    if image.shape[0] == 0 or (is_smoother and dtype_of(image) != np.uint64):
        least = min(selection.min_area or 1, math.prod(image.shape[1:]) + 1)
        return converted(peel(image, math.ceil(least) - 1, *setting), _sum_dtype(image))
    return _sum_of_pulses(image, setting, selection, base, dtype, type(image) is Traced)
