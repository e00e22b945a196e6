"""Connected regions, their measurements, and distances."""

import math
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from gpuops.backends.dispatch import compact, refuse_traced
from gpuops.core import checks, limits
from gpuops.core.arrays import Array, astype, dtype_of, flat, full, gather, namespace
from gpuops.core.checks import PerAxis
from gpuops.core.dtypes import DTypeLike, working_dtype
from gpuops.core.errors import BadType, BadValue
from gpuops.core.layout import Axes, Layout
from gpuops.core.windows import checked_connectivity
from gpuops.declaration.declaring import operator
from gpuops.primitives import components
from gpuops.primitives.distance import distance
from gpuops.primitives.order import nonzero

Metric: TypeAlias = Literal["euclidean", "cityblock", "chessboard"]


class Regions(NamedTuple):
    """One row for each label that occurs, by rising label."""

    label: Array
    area: Array
    bbox: Array  # the first index along each axis, then one past the last along each
    centroid: Array


@operator(
    "exact",
    primitives="label",
    takes="mask",
    units="labels",
    working_bytes=40,
    examples=[{}, {"connectivity": 2}],
)
def label(mask: Array, *, connectivity: int = 1, axes: Axes = None) -> Array:
    """Number the connected regions of nonzero pixels from 1, in raster order, as int32.

    The cost is nearly linear in the pixels.

    >>> gpuops.label([1, 1, 0, 7, 0, 1])
    array([1, 1, 0, 2, 0, 3], dtype=int32)
    """
    return components.label(nonzero(mask), checked_connectivity(connectivity, mask.ndim - 1))


@operator(
    "exact",
    primitives="select_components",
    companions={"marker": "seeds"},
    takes="mask",
    units="mask",
    working_bytes=components.SELECTION_BYTES,
)
def select_components(
    mask: Array, marker: Array, *, connectivity: int = 1, axes: Axes = None
) -> Array:
    """Keep the regions of `mask` that hold a nonzero pixel of `marker`.

    It costs one labelling.

    >>> gpuops.select_components([1, 1, 0, 1], [0, 1, 0, 0])
    array([ True,  True, False, False])
    """
    connectivity = checked_connectivity(connectivity, mask.ndim - 1)
    return components.select_components(nonzero(mask), nonzero(marker), connectivity)


@operator("exact", result="other", stacked=False, takes="labels", units="coordinates")
def region_properties(labels: Array, *, axes: Axes = None) -> Regions | list[Regions]:
    """The `.label`, `.area`, `.bbox` and `.centroid` of each region; for a batch, a list of them.

    0 is the background. It costs a sort of the labelled pixels for each axis.

    >>> regions = gpuops.region_properties([1, 1, 0, 2])
    >>> regions.area, regions.bbox.tolist(), regions.centroid.tolist()
    (array([2, 1]), [[0, 2], [3, 4]], [[0.5], [3.0]])
    """
    refuse_traced()
    if dtype_of(labels).kind == "f":
        raise BadType(f"labels must be integers, as from label, not {dtype_of(labels)}")
    layout = Layout.of(labels.shape, axes)
    stack = layout.stack(
        astype(labels, np.uint8) if dtype_of(labels).kind == "b" else labels, compact
    )
    if dtype_of(stack).kind == "i" and bool(namespace(stack).any(stack < 0)):
        raise BadValue("labels must not be negative")
    if stack.shape[0] == 0:
        stack = full(stack, 0, (math.prod(layout.batch_shape), *(1,) * len(layout.axes)))
    found = [_measure(stack[index, ...]) for index in range(stack.shape[0])]
    return found if layout.batch_shape else found[0]


def _measure(labels: Array) -> Regions:
    xp = namespace(labels)
    pixels = astype(xp.nonzero(flat(labels))[0], np.int64)
    if pixels.shape[0] == 0:
        box = (0, 2 * labels.ndim)
        centre = (0, labels.ndim)
        return Regions(
            full(labels, 0, (0,)), pixels, full(pixels, 0, box), full(pixels, 0, centre, np.float64)
        )
    pixels = gather(pixels, xp.argsort(gather(labels, pixels), stable=True))
    owners = gather(labels, pixels)
    is_new = xp.concat([full(labels, True, (1,), np.bool_), owners[1:] != owners[:-1]])
    row = xp.cumulative_sum(astype(is_new, np.int64))
    starts = astype(xp.nonzero(is_new)[0], np.int64)
    lasts = xp.concat([starts[1:], full(starts, pixels.shape[0], (1,))]) - 1
    area = lasts - starts + 1
    lows = []
    highs = []
    centres = []
    for axis, length in enumerate(labels.shape):
        position = pixels // math.prod(labels.shape[axis + 1 :]) % length
        rising = xp.sort(row * length + position, stable=False) % length
        sums = xp.cumulative_sum(rising)
        lows.append(gather(rising, starts))
        highs.append(gather(rising, lasts) + 1)
        total = gather(sums, lasts) - gather(sums, starts) + lows[-1]
        centres.append(astype(total, np.float64) / astype(area, np.float64))
    return Regions(
        gather(owners, starts), area, xp.stack(lows + highs, axis=1), xp.stack(centres, axis=1)
    )


@operator(
    "computed",
    primitives="distance",
    widens=False,
    takes="mask",
    units="distances",
    working_bytes=40,
    examples=[{}, {"metric": "cityblock"}, {"metric": "chessboard"}],
)
def distance_transform(
    mask: Array,
    *,
    metric: Metric = "euclidean",
    spacing: PerAxis[float] = 1,
    axes: Axes = None,
    dtype: DTypeLike = None,
) -> Array:
    """The exact distance from each pixel to the nearest zero, or infinity if there is none.

    The cost is nearly linear in the pixels, however far the zeros are.

    >>> gpuops.distance_transform([0, 1, 1, 1, 0, 1])
    array([0., 1., 2., 1., 0., 1.])
    """
    checks.choice("metric", metric, get_args(Metric))
    steps = checks.per_axis("spacing", spacing, mask.ndim - 1, checks.real, *limits.SPACING)
    return distance(nonzero(mask), metric, steps, working_dtype(dtype_of(mask), dtype))
