"""The texture of regions, from how often two grey levels lie side by side (Haralick 1973)."""

from typing import Any

import numpy as np

from gpuops.core import checks
from gpuops.core.arrays import Array, astype, crop, dtype_of, flat, full, gather, namespace
from gpuops.core.dtypes import FLOAT64
from gpuops.core.layout import Axes, Layout, planar_layout
from gpuops.graph.rules import dynamic_rule
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.measuring.region_columns import columns_of
from gpuops.operators.measuring.region_tables import checked_labels, stack_of_labels
from gpuops.operators.measuring.region_totals import Column, numbered_totals
from gpuops.operators.values.ranges import ValueRange, assumed_range
from gpuops.primitives.statistics.regions import begins_run
from gpuops.runtime.context import active_backend
from gpuops.runtime.operations import opaque
from gpuops.runtime.pointwise import pointwise

_NAMES = ("contrast", "homogeneity", "energy", "correlation")
_DIRECTIONS = ((0, 1), (1, 1), (1, 0), (1, -1))
_MOST_LEVELS = 2**12


@pointwise
def _codes(places: Array, image: Array, low: float, width: float, levels: int, room: int) -> Array:
    """A region's place in the table, times `room`, plus the grey level; or -1."""
    xp = namespace(image)
    level = xp.floor((astype(image, FLOAT64) - low) * levels / width)
    is_valid = (places >= 0) & (level == level)
    level = xp.minimum(xp.maximum(level, full(level, 0)), full(level, levels - 1))
    level = astype(xp.where(is_valid, level, full(level, 0)), dtype_of(places))
    return xp.where(is_valid, places * room + level, full(places, -1))


@pointwise
def _pair_codes(one: Array, other: Array, room: int) -> Array:
    xp = namespace(one)
    lower, higher = xp.minimum(one, other), xp.maximum(one, other)
    is_pair = (lower >= 0) & ((lower ^ higher) < room)
    return xp.where(is_pair, lower * room + (higher & (room - 1)), full(one, -1))


def _counted_pairs(codes: Array, step: tuple[int, ...], room: int) -> tuple[Column, Column]:
    """Each code of a pair that occurs, and how often."""
    xp, shape = namespace(codes), np.subtract(codes.shape[1:], np.abs(step)).tolist()
    nothing = np.zeros(0, np.int64)
    if min(shape) <= 0:
        return nothing, nothing
    corners = np.maximum(np.negative(step), 0), np.maximum(step, 0)
    one, other = (crop(codes, corner, shape) for corner in corners)
    pairs = flat(_pair_codes(one, other, room))
    pairs = xp.sort(pairs[pairs >= 0], stable=False)
    if pairs.shape[0] == 0:
        return nothing, nothing
    firsts = xp.nonzero(begins_run(pairs[None, :]))[0]
    starts, found = active_backend()._download_all([firsts, gather(pairs, firsts)])
    return found.astype(np.int64), np.diff(starts, append=pairs.shape[0])


def _features(pairs: Column, counts: Column, room: int, regions: int) -> Column:
    """A row for each of the four features. A region without pairs has NaN."""
    region, lower, higher = pairs // room**2, pairs // room % room, pairs % room
    all_pairs = np.bincount(region, counts, regions)

    def mean(values: Any) -> Column:
        return np.bincount(region, counts * values, regions) / all_pairs

    squares = (higher - lower) ** 2
    centre = mean((lower + higher) / 2)[region]
    variance = mean(((lower - centre) ** 2 + (higher - centre) ** 2) / 2)
    # Two different levels have two cells of the symmetric matrix, each with half of their share.
    energy = np.sqrt(mean(counts / (1 + (squares > 0))) / all_pairs)
    contrast = mean(squares)
    correlation = np.where(variance == 0, 1, 1 - contrast / (2 * variance))
    return np.stack([contrast, mean(1 / (1 + squares)), energy, correlation])


@opaque(dynamic_rule)
def _table(
    labels: Array,
    image: Array,
    layout: Layout,
    distance: int,
    levels: int,
    ends: tuple[float, float],
) -> dict[str, Array]:
    stack, values = (stack_of_labels(each, layout, 1) for each in (labels, image))
    numbering, rows, totals = numbered_totals(stack, (), (), (1, 1), guesses_rows=False)
    room = 1 << (levels - 1).bit_length()  # a power of two, so that masks part a code
    places = np.full(
        numbering.rows.length, -1, np.int32 if len(rows) * room**2 < 2**31 else np.int64
    )
    places[rows] = np.arange(len(rows))
    codes = _codes(numbering.painted(places), values, ends[0], ends[1] - ends[0], levels, room)
    steps = ((distance * down, distance * across) for down, across in _DIRECTIONS)
    with np.errstate(all="ignore"):
        each = np.stack(
            [_features(*_counted_pairs(codes, at, room), room, len(rows)) for at in steps]
        )
        means = np.nansum(each, axis=0) / np.sum(~np.isnan(each), axis=0)
    columns = {"image": totals.image} if layout.batch_shape else {}
    columns |= columns_of(totals, ["label"], (1, 1), False) | dict(zip(_NAMES, means, strict=True))
    return {name: active_backend().upload(column) for name, column in columns.items()}


@operator(
    "computed",
    result="table",
    stacked=False,
    planar=True,
    takes="labels",
    extra_inputs={"image": "tones"},
    units="coordinates",
    trials={"distance": (1, 2), "levels": (32, 5)},
)
def texture_table(
    labels: Array,
    image: Array,
    *,
    distance: int = 1,
    levels: int = 32,
    value_range: ValueRange = None,
    axes: Axes = None,
) -> dict[str, Array]:
    """The `contrast`, `homogeneity`, `energy` and `correlation` of each `label`, as columns.

    The range from black to white is cut into `levels` equal parts. Pairs of an object's pixels
    count in both orders, if they lie `distance` steps apart along a row, a column or a diagonal.
    Each feature is scikit-image's, as the mean of those four directions. Directions without a pair
    are left out, as are NaN pixels, so one pixel gives NaN. A batch gives one table, as in
    `region_table`. It costs four sorts of the objects' pixels.

    Parameters
    ----------
    image
        The pixels whose texture is measured.
    distance
        How many steps apart the pixels of a pair lie.
    levels
        Into how many grey levels the range is cut.

    Returns
    -------
    dict
        For each column's name, an array with a row for each label.

    See Also
    --------
    region_table, local_entropy

    Examples
    --------
    >>> gpuops.texture_table([[1, 1, 1]], [[0, 0.5, 0]], levels=4)["contrast"]
    array([4.])
    """
    layout = planar_layout(labels.shape, axes)
    distance = checks.integer("distance", distance, 1, 2**31)
    levels = checks.integer("levels", levels, 2, _MOST_LEVELS)
    ends = assumed_range(image, value_range)
    return _table(checked_labels(labels), image, layout, distance, levels, ends)
