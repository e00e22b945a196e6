"""Totals over the pixels of each label, for a whole stack of int32 labels at once."""

import math

import numpy as np

from gpuops.core.arrays import Array, astype, dtype_of, flat, full, gather, namespace
from gpuops.core.dtypes import neutral_value
from gpuops.core.plans import NO_REACH, Places, Rows, Samples, axis_pairs, place_sums, total_dtype
from gpuops.graph.rules import (
    WHOLE_STACK,
    ArraySpec,
    Rule,
)
from gpuops.primitives.order import extreme
from gpuops.primitives.statistics.grouping import by_group
from gpuops.runtime.operations import primitive


def members_of(numbers: Array, rows: Rows) -> tuple[Array, Array]:
    """The flat indices of the pixels that count, and their rows."""
    pixels = astype(namespace(numbers).nonzero(flat(numbers) >= rows.least)[0], np.int64)
    image = pixels // math.prod(numbers.shape[1:])
    return pixels, image * rows.stride + astype(gather(numbers, pixels), np.int64)


def _members(labels: Array, rows: Rows) -> tuple[Array, Array, list[Array]]:
    """`members_of`, and the coordinates of those pixels."""
    shape = labels.shape[1:]
    pixels, row = members_of(labels, rows)
    places = [pixels // math.prod(shape[axis + 1 :]) % shape[axis] for axis in range(len(shape))]
    return pixels, row, places


def _places(labels: Array, rows: Rows, order: int, with_boxes: bool) -> Rule:
    columns, dtype = place_sums(labels.shape[1:], order)
    reach = ArraySpec((rows.length, 2 * (labels.ndim - 1) * with_boxes), np.dtype(np.int32))
    return Rule(Places(ArraySpec((rows.length, columns), dtype), reach), WHOLE_STACK)


@primitive(_places)
def tally_places(labels: Array, rows: Rows, order: int, with_boxes: bool) -> Places:
    """Each label's area, coordinate sums and box. Without boxes, `reach` has no columns."""
    xp = namespace(labels)
    pixels, row, places = _members(labels, rows)
    columns, dtype = place_sums(labels.shape[1:], order)
    factors = [astype(place, dtype) for place in places]
    products = [factors[a] * factors[b] for a, b in axis_pairs(len(places))]
    terms = xp.stack([astype(xp.ones_like(pixels), dtype), *factors, *products][:columns], axis=1)
    sums = by_group(terms, row, full(terms, 0, (rows.length, columns)), xp.add)
    reach = full(labels, NO_REACH, (rows.length, 2 * len(places) * with_boxes))
    if with_boxes:
        ends = xp.stack([*(-place for place in places), *(place + 1 for place in places)], axis=1)
        reach = by_group(astype(ends, np.int32), row, reach, xp.maximum)
    return Places(sums, reach)


def _samples(labels: Array, rows: Rows, image: Array, centres: Array | None) -> Rule:
    total = ArraySpec((rows.length,), total_dtype(dtype_of(image)))
    end = ArraySpec((rows.length,), dtype_of(image))
    columns = 0 if centres is None else 1 + labels.ndim
    moments = ArraySpec((rows.length, columns), np.dtype(np.float64))
    return Rule(Samples(total, end, end, moments), WHOLE_STACK)


@primitive(_samples)
def tally_samples(labels: Array, rows: Rows, image: Array, centres: Array | None) -> Samples:
    """Each label's sum and extremes, and its moments about float64 `centres` if those are given."""
    xp = namespace(labels)
    pixels, row, places = _members(labels, rows)
    values = gather(image, pixels)
    terms = astype(values, total_dtype(dtype_of(image)))
    total = by_group(terms, row, full(terms, 0, (rows.length,)), xp.add)

    def end(largest: bool) -> Array:
        start = full(values, neutral_value(values, largest), (rows.length,))
        return by_group(values, row, start, lambda a, b: extreme(a, b, largest))

    moments = full(labels, 0, (rows.length, 0), np.float64)
    if centres is not None:
        apart = astype(values, np.float64) - gather(centres, row)
        weighted = [apart * astype(place, np.float64) for place in places]
        terms = xp.stack([apart, apart * apart, *weighted], axis=1)
        moments = by_group(terms, row, full(terms, 0, (rows.length, terms.shape[1])), xp.add)
    return Samples(total, end(False), end(True), moments)
