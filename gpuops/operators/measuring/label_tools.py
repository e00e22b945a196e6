"""Renumbers, outlines and compares label images."""

import math
from typing import Literal, TypeAlias, get_args

import numpy as np

from gpuops.core import checks
from gpuops.core.arrays import Array, dtype_of, gather, namespace
from gpuops.core.borders import IGNORE
from gpuops.core.errors import BadValue
from gpuops.core.layout import Axes, Layout
from gpuops.core.windows import neighbour_window
from gpuops.graph.rules import dynamic_rule, whole_image_rule
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.measuring.region_tables import checked_labels, stack_of_labels
from gpuops.operators.measuring.region_totals import Column, sorted_groups
from gpuops.primitives.filters.selection import extremum
from gpuops.primitives.statistics.label_statistics import tally_places
from gpuops.primitives.statistics.regions import begins_run, numbering_of
from gpuops.runtime.context import active_backend
from gpuops.runtime.operations import opaque
from gpuops.runtime.pointwise import pointwise

Side: TypeAlias = Literal["inner", "thick"]

_SCRATCH_BYTES = 24


@opaque(lambda labels: whole_image_rule(labels, scratch_bytes=_SCRATCH_BYTES))
def _in_sequence(labels: Array) -> Array:
    if labels.shape[0] == 0:
        return labels
    numbering = numbering_of(labels)
    sums = tally_places(numbering.numbers, numbering.rows, 0, False).sums
    rows, image, _ = numbering.occurring(active_backend().download(sums)[:, 0])
    by_row = np.zeros(numbering.rows.length, dtype_of(labels))
    by_row[rows] = 1 + np.arange(len(rows)) - np.searchsorted(image, image)
    return numbering.painted(by_row)


@operator("exact", takes="labels", units="labels")
def relabel(labels: Array, *, axes: Axes = None) -> Array:
    """Number the labels of each image from 1 on, in the order of their old values.

    0 stays the background, and the dtype stays. It costs three passes, and huge labels a sort.

    Returns
    -------
    array
        The new labels, in the old dtype.

    See Also
    --------
    label, filter_labels

    Examples
    --------
    >>> gpuops.relabel([7, 7, 0, 3, 900])
    array([2, 2, 0, 1, 3])
    """
    return _in_sequence(checked_labels(labels))


@pointwise
def _is_boundary(labels: Array, least: Array, most: Array, is_inner: bool) -> Array:
    differs = (least < labels) | (most > labels)
    return differs & (labels != 0) if is_inner else differs


@operator("exact", takes="labels", units="mask", examples=[{}, {"side": "thick"}])
def find_boundaries(labels: Array, *, side: Side = "inner", axes: Axes = None) -> Array:
    """Mark the pixels that have another value beside them, along some axis.

    "inner" marks only those of objects, and "thick" those of the background too. The image's own
    border is no boundary. It costs an erosion and a dilation.

    Parameters
    ----------
    side
        Which pixels of a boundary are marked.

    Returns
    -------
    array
        A boolean mask in the image's shape.

    See Also
    --------
    overlay_labels, label_polygons

    Examples
    --------
    >>> gpuops.find_boundaries([0, 0, 1, 1, 1, 2, 2]).astype(int)
    array([0, 0, 1, 0, 1, 1, 0])
    """
    is_inner = checks.choice("side", side, get_args(Side)) == "inner"
    labels, window = checked_labels(labels), neighbour_window(labels.ndim - 1, 1)
    least, most = (extremum(labels, window, IGNORE, largest) for largest in (False, True))
    return _is_boundary(labels, least, most, is_inner)


def _shared_runs(a: Array, b: Array) -> list[Column]:
    """For each run in which neither stack changes: its image, its two labels and its length."""
    xp, pixels = namespace(a), math.prod(a.shape[1:])
    firsts = xp.nonzero(begins_run(a, b))[0]
    starts, *labels = active_backend()._download_all([firsts, gather(a, firsts), gather(b, firsts)])
    for each in labels:
        if each.min() < 0:
            raise BadValue(f"labels must not be negative, but hold {each.min()}")
    starts = starts.astype(np.int64)
    return [starts // pixels, *labels, np.diff(starts, append=a.shape[0] * pixels)]


def _totals_by(lengths: Column, *keys: Column) -> tuple[Column, Column]:
    """One run for each set of keys, in rising order; and for every run, the total of its set."""
    order, starts, group = sorted_groups(*keys)
    totals = np.empty_like(lengths)
    totals[order] = np.add.reduceat(lengths[order], starts)[group]
    return order[starts], totals


@opaque(dynamic_rule)
def _overlaps(a: Array, b: Array, layout: Layout) -> dict[str, Array]:
    image, of_a, of_b, lengths = _shared_runs(
        *(stack_of_labels(each, layout, 1) for each in (a, b))
    )
    pairs, shared = _totals_by(lengths, image, of_a, of_b)
    union = _totals_by(lengths, image, of_a)[1] + _totals_by(lengths, image, of_b)[1] - shared
    columns = {"image": image} if layout.batch_shape else {}
    columns |= {"label_a": of_a, "label_b": of_b, "area": shared, "iou": shared / union}
    pairs = pairs[(of_a[pairs] != 0) & (of_b[pairs] != 0)]
    return {name: active_backend().upload(column[pairs]) for name, column in columns.items()}


@operator(
    "exact",
    result="table",
    stacked=False,
    takes="labels",
    extra_inputs={"b": "labels"},
    units="coordinates",
)
def label_overlap(a: Array, b: Array, *, axes: Axes = None) -> dict[str, Array]:
    """A table of the pairs of labels that share pixels: `label_a`, `label_b`, `area` and `iou`.

    `area` counts the shared pixels, and `iou` is their share of the union of both labels. Rows are
    sorted, and the background is in none. A batch gives one table, whose first column `image` is
    the image's flat index. It costs a pass over both, and a sort of their runs on the host.

    Parameters
    ----------
    a
        Labels, with 0 for the background.
    b
        Other labels, in the same shape.

    Returns
    -------
    dict
        For each column's name, an array with a row for each pair.

    See Also
    --------
    region_table

    Examples
    --------
    >>> gpuops.label_overlap([1, 1, 1, 0], [0, 5, 5, 5])
    {'label_a': array([1]), 'label_b': array([5]), 'area': array([2]), 'iou': array([0.5])}
    """
    if tuple(a.shape) != tuple(b.shape):
        raise BadValue(f"a and b must have one shape, not {tuple(a.shape)} and {tuple(b.shape)}")
    return _overlaps(checked_labels(a), checked_labels(b), Layout.of(a.shape, axes))
