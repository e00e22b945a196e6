"""Chooses objects by their measurements."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.core import checks, limits
from gpuops.core.arrays import Array, dtype_of
from gpuops.core.checks import PerAxis
from gpuops.core.dtypes import Number
from gpuops.core.errors import BadValue
from gpuops.core.layout import Axes
from gpuops.graph.rules import whole_image_rule
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.measuring.region_columns import PROPERTIES, columns_of, needs_of
from gpuops.operators.measuring.region_tables import checked_labels
from gpuops.operators.measuring.region_totals import numbered_totals
from gpuops.primitives.connected.components import label
from gpuops.primitives.order import kept_where, nonzero
from gpuops.runtime.operations import opaque

_SCALARS = [name for name in PROPERTIES if name not in ("bbox", "centroid", "centroid_weighted")]
_SCRATCH_BYTES = 24


def _among_largest(
    is_kept: NDArray[np.bool_], values: NDArray[Any], image: NDArray[Any], count: int
) -> NDArray[np.bool_]:
    """Keep only the `count` largest of those kept in each image. Rows go by image and label."""
    rows = np.flatnonzero(is_kept)
    rank = np.unique(values[rows], return_inverse=True)[1]
    rows = rows[np.lexsort((-rank, image[rows]))]
    place = np.arange(len(rows)) - np.searchsorted(image[rows], image[rows])
    return np.isin(np.arange(len(values)), rows[place < count])


@opaque(lambda labels, *_: whole_image_rule(labels, scratch_bytes=_SCRATCH_BYTES))
def _filtered(
    labels: Array,
    image: Array | None,
    name: str,
    bounds: tuple[Number, Number],
    largest: int | None,
    spacing: tuple[float, ...],
) -> Array:
    if labels.shape[0] == 0:
        return labels
    channels = [] if image is None else [image]
    numbering, rows, totals = numbered_totals(labels, channels, needs_of([name], spacing), spacing)
    values = columns_of(totals, [name], spacing, False)[name]
    is_kept = (values >= bounds[0]) & (values <= bounds[1])
    if largest is not None:
        is_kept = _among_largest(is_kept, values, totals.image, largest)
    by_row = np.zeros(numbering.rows.length, np.bool_)
    by_row[rows] = is_kept
    return kept_where(numbering.painted(by_row), labels)


@operator(
    "exact",
    takes="labels",
    units="labels",
    extra_inputs={"image": "tones"},
    examples=[{"low": 20}, {"largest": 3}],
    trials={
        "property": ("area", "label"),
        "low": (None, 9),
        "high": (None, 230),
        "largest": (None, 2),
    },
)
def filter_labels(
    labels: Array,
    property: str = "area",
    *,
    low: Number | None = None,
    high: Number | None = None,
    largest: int | None = None,
    image: Array = None,
    spacing: PerAxis[float] = 1,
    axes: Axes = None,
) -> Array:
    """Keep the labels whose `property` is from `low` to `high`, or the `largest` n of those.

    It is any of `region_table`'s that is one number, and intensities are those of `image`. The
    lower label wins a tie, and none is renumbered. A mask is labelled first, and gives a mask. It
    costs one `region_table` and one pass.

    Parameters
    ----------
    property
        The name of what is measured.
    low
        The least value that stays.
    high
        The greatest value that stays.
    largest
        How many of those with the greatest values stay.
    image
        The pixels whose intensities are measured.

    Returns
    -------
    array
        The labels or the mask, with 0 in place of those that go.

    See Also
    --------
    region_table, area_opening, relabel

    Examples
    --------
    >>> gpuops.filter_labels([4, 4, 0, 9, 2, 2, 2], low=2)
    array([4, 4, 0, 0, 2, 2, 2])
    """
    name = checks.choice("property", property, _SCALARS)
    if "samples" in PROPERTIES[name].needs and image is None:
        raise BadValue(f"the property {name} needs an image")
    steps = checks.per_axis("spacing", spacing, labels.ndim - 1, checks.real, *limits.SPACING)
    needs_of([name], steps)
    low = checks.level("low", -math.inf if low is None else low)
    high = checks.level("high", math.inf if high is None else high)
    if low > high:
        raise BadValue(f"low must not be above high, but {low} is above {high}")
    count = None if largest is None else checks.integer("largest", largest, 0)
    is_mask = dtype_of(labels).kind == "b"
    objects = label(labels, 1) if is_mask else checked_labels(labels)
    kept = _filtered(objects, image, name, (low, high), count, steps)
    return nonzero(kept) if is_mask else kept
