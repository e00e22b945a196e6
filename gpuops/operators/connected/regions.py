"""Connected regions, and distances."""

import math
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from gpuops.core import checks, limits
from gpuops.core.arrays import (
    Array,
    dtype_of,
    full,
    namespace,
)
from gpuops.core.checks import PerAxis
from gpuops.core.dtypes import FLOAT32, FLOAT64, WHOLE_IN_FLOAT32, DTypeLike, working_dtype
from gpuops.core.layout import Axes
from gpuops.core.windows import checked_connectivity
from gpuops.operators.connected.by_value import goes_by_value
from gpuops.operators.connected.nearest import nearest_indices
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.declaration.gaps import Body, filled
from gpuops.operators.declaration.record import Indices
from gpuops.operators.measuring.region_tables import checked_labels
from gpuops.primitives.connected import components
from gpuops.primitives.geometry.distance import distance
from gpuops.primitives.geometry.envelopes import lower_envelope
from gpuops.primitives.geometry.label_distance import distance_to_others
from gpuops.primitives.order import nonzero
from gpuops.runtime.pointwise import converted, pointwise

Metric: TypeAlias = Literal["euclidean", "cityblock", "chessboard"]


@operator(
    "exact",
    takes="mask",
    units="labels",
    examples=[{}, {"connectivity": 2}],
)
def label(
    mask: Array, *, connectivity: int = 1, by_value: bool | None = None, axes: Axes = None
) -> Array:
    """Number the connected regions of nonzero pixels from 1, in raster order, as int32.

    With `by_value`, only equal neighbours join. The cost is nearly linear in the pixels.

    Returns
    -------
    array
        The int32 label of each pixel, with 0 for the background.

    See Also
    --------
    region_table, split_objects, filter_labels

    Examples
    --------
    >>> gpuops.label([1, 1, 0, 7, 0, 1])
    array([1, 1, 0, 2, 0, 3], dtype=int32)
    """
    connectivity = checked_connectivity(connectivity, mask.ndim - 1)
    if goes_by_value(mask, by_value):
        return components.label_values(mask, connectivity)
    return components.label(nonzero(mask), connectivity)


@operator(
    "exact",
    extra_inputs={"marker": "seeds"},
    takes="mask",
    units="mask",
)
def select_components(
    mask: Array, marker: Array, *, connectivity: int = 1, axes: Axes = None
) -> Array:
    """Keep the regions of `mask` that hold a nonzero pixel of `marker`.

    It costs one labelling.

    Parameters
    ----------
    marker
        The nonzero pixels choose the regions.

    Returns
    -------
    array
        The boolean mask of the regions that are kept.

    See Also
    --------
    reconstruction, hysteresis_threshold

    Examples
    --------
    >>> gpuops.select_components([1, 1, 0, 1], [0, 1, 0, 0])
    array([ True,  True, False, False])
    """
    connectivity = checked_connectivity(connectivity, mask.ndim - 1)
    return components.select_components(nonzero(mask), nonzero(marker), connectivity)


def _as_no_background(body: Body, mask: Array, gaps: Array, **arguments: Any) -> Array:
    """Take gaps as no background, like what lies outside. To a label, they are another value."""
    return body(filled(mask, gaps, 0 if arguments.get("by_value") else 1), **arguments)


@operator(
    "computed",
    widens=False,
    takes="mask",
    units="distances",
    examples=[{}, {"metric": "cityblock"}, {"metric": "chessboard"}],
    around_gaps=_as_no_background,
)
def distance_transform(
    mask: Array,
    *,
    metric: Metric = "euclidean",
    spacing: PerAxis[float] = 1,
    by_value: bool | None = None,
    return_indices: bool = False,
    axes: Axes = None,
    dtype: DTypeLike = None,
) -> Array:
    """The exact distance from each pixel to the nearest zero, or infinity if there is none.

    The cost is nearly linear in the pixels, however far the zeros are. With `by_value` it is the
    distance to the nearest other value, which on a GPU costs a few times as much if labels touch.

    `return_indices` gives a second result: for each filtered axis, on a new first one, the int32
    index of such a pixel, or -1. It is not for pipelines, and costs several times as much.

    Parameters
    ----------
    metric
        The straight line, the sum of the steps along all axes, or the largest of those.
    return_indices
        Whether to tell also which pixel is the nearest.

    Returns
    -------
    array
        The distances in floats; with `return_indices`, a pair of those and the indices.

    See Also
    --------
    geodesic_distance, expand_labels, split_objects

    Examples
    --------
    >>> gpuops.distance_transform([0, 1, 1, 1, 0, 1])
    array([0., 1., 2., 1., 0., 1.])
    """
    checks.choice("metric", metric, get_args(Metric))
    steps = checks.per_axis("spacing", spacing, mask.ndim - 1, checks.real, *limits.SPACING)
    real = working_dtype(dtype_of(mask), dtype)
    has_values = goes_by_value(mask, by_value)
    if has_values:
        distances = distance_to_others(mask, metric, steps, real)
    else:
        distances = distance(nonzero(mask), metric, steps, real)
    if not checks.flag("return_indices", return_indices):
        return distances
    return distances, Indices(nearest_indices(mask, metric, steps, has_values))


@pointwise
def _free_where_labelled(labels: Array, dtype: np.dtype[Any]) -> Array:
    free, endless = (full(labels, cost, dtype=dtype) for cost in (0, math.inf))
    return namespace(labels).where(labels != 0, free, endless)


@operator(
    "exact",
    takes="labels",
    units="labels",
    examples=[{"distance": 5}, {"distance": 100}],
    trials={"distance": (0, 1.5, 5, 1000)},
)
def expand_labels(
    labels: Array, distance: float, *, spacing: PerAxis[float] = 1, axes: Axes = None
) -> Array:
    """Grow each label into the background by `distance`, but not into another.

    A pixel takes the nearest label, and the lowest among equally near ones. The cost does not grow
    with `distance`.

    Parameters
    ----------
    distance
        How far, in the units of `spacing`.

    Returns
    -------
    array
        The grown labels, in their own dtype.

    See Also
    --------
    distance_transform, watershed, dilation

    Examples
    --------
    >>> gpuops.expand_labels([2, 0, 0, 0, 1, 0, 0, 0], 2)
    array([2, 2, 1, 1, 1, 1, 1, 0])
    """
    steps = checks.per_axis("spacing", spacing, labels.ndim - 1, checks.real, *limits.SPACING)
    # A root that was rounded down, as that of 13 is, still reaches its pixel.
    limit = min(checks.real("distance", distance, 0), 1e100) ** 2 * (1 + 1e-12)
    is_small = set(steps) == {1} and sum(side**2 for side in labels.shape[1:]) < WHOLE_IN_FLOAT32
    if is_small:
        limit = float(int(min(limit, WHOLE_IN_FLOAT32)))
    owners = checked_labels(labels)
    costs = _free_where_labelled(owners, FLOAT32 if is_small else FLOAT64)
    _, nearest = lower_envelope(costs, owners, tuple(step * step for step in steps), limit)
    return converted(nearest, dtype_of(labels))
