"""Connected regions, their measurements, and distances."""

import math
from typing import Literal, TypeAlias, get_args

import numpy as np

from gpuops.backends.dispatch import (
    compact,
    refuse_traced,
)
from gpuops.core import checks, limits
from gpuops.core.arrays import (
    Array,
    astype,
    dtype_of,
    full,
    namespace,
)
from gpuops.core.checks import PerAxis
from gpuops.core.dtypes import DTypeLike, working_dtype
from gpuops.core.errors import BadType, BadValue
from gpuops.core.layout import Axes, Layout
from gpuops.core.plans import Regions
from gpuops.core.windows import checked_connectivity
from gpuops.declaration.declaring import operator
from gpuops.primitives import components
from gpuops.primitives.distance import distance
from gpuops.primitives.order import nonzero
from gpuops.primitives.regions import measure_regions

Metric: TypeAlias = Literal["euclidean", "cityblock", "chessboard"]


@operator(
    "exact",
    primitives="label",
    takes="mask",
    units="labels",
    working_bytes=40,
    examples=[{}, {"connectivity": 2}],
    fuses=True,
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
    fuses=True,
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


@operator(
    "exact",
    result="other",
    stacked=False,
    takes="labels",
    units="coordinates",
    primitives="measure_regions",
)
def region_properties(labels: Array, *, axes: Axes = None) -> Regions | list[Regions]:
    """The `.label`, `.area`, `.bbox` and `.centroid` of each region; for a batch, a list of them.

    0 is the background. It costs one pass on the CPU, and on a GPU a sort for each axis.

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
    found = measure_regions(stack)
    return found if layout.batch_shape else found[0]


@operator(
    "computed",
    primitives="distance",
    widens=False,
    takes="mask",
    units="distances",
    working_bytes=40,
    examples=[{}, {"metric": "cityblock"}, {"metric": "chessboard"}],
    fuses=True,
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
