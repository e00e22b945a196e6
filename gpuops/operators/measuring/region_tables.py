"""Measurements of labelled regions."""

import itertools
import math
from collections.abc import Sequence
from typing import get_args

import numpy as np

from gpuops.core import checks, limits
from gpuops.core.arrays import Array, dtype_of, full
from gpuops.core.checks import PerAxis
from gpuops.core.dtypes import is_float
from gpuops.core.errors import BadType, BadValue
from gpuops.core.layout import Axes, Layout, checked_axis
from gpuops.core.plans import Regions
from gpuops.graph.rules import dynamic_rule
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.declaration.gaps import filled
from gpuops.operators.filters.rank import NanPolicy
from gpuops.operators.measuring.region_columns import (
    PROPERTIES,
    Spacing,
    checked_properties,
    columns_of,
    needs_of,
)
from gpuops.operators.measuring.region_totals import Column, Totals, in_rows, totals_of
from gpuops.primitives.statistics.regions import measure_regions
from gpuops.runtime.context import active_backend, compact, refuse_traced
from gpuops.runtime.operations import opaque
from gpuops.runtime.pointwise import converted
from gpuops.runtime.views import permuted


def checked_labels(labels: Array) -> Array:
    """Labels as integers. A mask counts as one label."""
    refuse_traced()
    if dtype_of(labels).kind == "f":
        raise BadType(f"labels must hold integers, as from label, not {dtype_of(labels)}")
    return converted(labels, np.dtype(np.uint8)) if dtype_of(labels).kind == "b" else labels


def stack_of_labels(array: Array, layout: Layout, least_images: int) -> Array:
    """Labels as a stack. An image without pixels becomes one pixel of background."""
    stack = layout.stack(array, compact)
    if stack.shape[0]:
        return stack
    return full(stack, 0, (max(math.prod(layout.batch_shape), least_images), *stack.shape[1:]))


@opaque(dynamic_rule)
def _regions(labels: Array, layout: Layout) -> Regions | list[Regions]:
    found = measure_regions(stack_of_labels(labels, layout, 0))
    return found if layout.batch_shape else found[0]


@operator(
    "exact",
    result="other",
    stacked=False,
    takes="labels",
    units="coordinates",
)
def region_properties(labels: Array, *, axes: Axes = None) -> Regions | list[Regions]:
    """The `.label`, `.area`, `.bbox` and `.centroid` of each region; for a batch, a list of them.

    0 is the background. It costs one pass. `region_table` measures more.

    Returns
    -------
    Regions
        Arrays with an entry for each label, or a list of those for a batch.

    See Also
    --------
    region_table, label

    Examples
    --------
    >>> regions = gpuops.region_properties([1, 1, 0, 2])
    >>> regions.area, regions.bbox.tolist(), regions.centroid.tolist()
    (array([2, 1]), [[0, 2], [3, 4]], [[0.5], [3.0]])
    """
    layout = Layout.of(labels.shape, axes)
    return _regions(checked_labels(labels), layout)


def _omitting_nan(
    labels: Array,
    channels: Sequence[Array],
    names: Sequence[str],
    steps: Spacing,
    numbers_channels: bool,
) -> tuple[Totals, dict[str, Column]]:
    """Each channel is measured apart, without the objects' pixels that are NaN in it."""
    of_samples = [name for name in names if "samples" in PROPERTIES[name].needs]
    objects = totals_of(
        labels, (), needs_of([n for n in names if n not in of_samples], steps), steps
    )
    needs, columns = needs_of(of_samples, steps), dict[str, Column]()
    apart = [totals_of(filled(labels, each != each, 0), [each], needs, steps) for each in channels]
    for name in names:
        if name not in of_samples:
            columns |= columns_of(objects, [name], steps, False)
            continue
        parts = [columns_of(each, [name], steps, False) for each in apart]
        for key, number in itertools.product(parts[0], range(len(apart))):
            column = in_rows(parts[number][key], apart[number], objects)
            columns[f"{key}-{number}" if numbers_channels else key] = column
    return objects, columns


@opaque(dynamic_rule)
def _table(
    labels: Array,
    image: Array,
    layout: Layout,
    names: Sequence[str],
    steps: Spacing,
    omits_nan: bool,
) -> dict[str, Array]:
    has_channels = image is not None and image.ndim > labels.ndim
    channels = [] if image is None else [image]
    if has_channels:
        channels = [image[..., number] for number in range(image.shape[-1])]
    stack, *samples = (stack_of_labels(each, layout, 1) for each in (labels, *channels))
    if omits_nan:
        totals, found = _omitting_nan(stack, samples, names, steps, has_channels)
    else:
        totals = totals_of(stack, samples, needs_of(names, steps), steps)
        found = columns_of(totals, names, steps, has_channels)
    columns = {"image": totals.image} if layout.batch_shape else {}
    return {name: active_backend().upload(column) for name, column in (columns | found).items()}


def _with_channels_last(image: Array, labels: Array, channel_axis: int | None) -> Array:
    given, shape = tuple(image.shape), tuple(labels.shape)
    if channel_axis is not None:
        along = checked_axis("channel_axis", channel_axis, image.ndim)
        image = permuted(image, (*(at for at in range(image.ndim) if at != along), along))
    has_channels = tuple(image.shape[:-1]) == shape and image.shape[-1] > 0
    if not has_channels and (given != shape or channel_axis is not None):
        besides = "" if channel_axis is None else f" besides channel_axis={channel_axis}"
        raise BadValue(f"image must have the shape of labels{besides}, {shape}, not {given}")
    return image


@operator(
    "computed",
    result="table",
    stacked=False,
    takes="labels",
    extra_inputs={"image": "tones"},
    broadcasts=True,
    units="coordinates",
    examples=[{}, {"properties": ("area", "axis_major_length", "axis_minor_length")}],
    trials={"properties": (None, [name for name, p in PROPERTIES.items() if not p.is_planar])},
)
def region_table(
    labels: Array,
    image: Array = None,
    *,
    properties: Sequence[str] | None = None,
    spacing: PerAxis[float] = 1,
    channel_axis: int | None = None,
    nan_policy: NanPolicy = "propagate",
    axes: Axes = None,
) -> dict[str, Array]:
    """Measure each label that occurs, as equally long columns that `pandas.DataFrame` takes.

    `properties` are by default label, area, centroid and bbox, and with an `image` its
    intensity_mean, _min and _max. There are also intensity_std, _median and _sum,
    centroid_weighted, equivalent_diameter_area, axis_major_length, axis_minor_length and
    euler_number, and in the plane eccentricity, orientation, perimeter, area_convex, solidity and
    feret_diameter_max. All are defined as in scikit-image. Vectors become `centroid-0` and so on,
    as do the channels on an extra axis of `image`: the last, or `channel_axis`. Boxes stay in
    pixels whatever the `spacing`. Sums of integers are exact, or floats beyond int64. If NaN is
    omitted, it still counts towards an object's shape. A mask is one object, but a recipe labels it
    first.

    A batch gives one table, whose first column `image` is the image's flat index. It costs one pass
    over the labels and one for each channel. A median costs a sort, as do huge labels. Hulls are
    found on the host, from the ends of each row.

    Parameters
    ----------
    image
        The pixels whose intensities are measured, in the shape of the labels or with channels.
    properties
        The names of what to measure, as listed above.

    Returns
    -------
    dict
        For each column's name, an array with a row for each label.

    See Also
    --------
    filter_labels, texture_table, region_properties, label

    Examples
    --------
    >>> gpuops.region_table([1, 1, 0, 7], [4, 6, 9, 2], properties=["label", "intensity_mean"])
    {'label': array([1, 7]), 'intensity_mean': array([5., 2.])}
    """
    layout = Layout.of(labels.shape, axes)
    names = checked_properties(properties, image is not None)
    steps = checks.per_axis("spacing", spacing, len(layout.axes), checks.real, *limits.SPACING)
    omits = checks.choice("nan_policy", nan_policy, get_args(NanPolicy)) == "omit"
    if image is None and channel_axis is not None:
        raise BadValue("channel_axis is an axis of image, but there is no image")
    if image is not None:
        image = _with_channels_last(image, labels, channel_axis)
    is_sampled = any("samples" in PROPERTIES[name].needs for name in names)
    omits = omits and is_sampled and is_float(image)
    return _table(checked_labels(labels), image, layout, names, steps, omits)
