"""From labels to polygons, and back."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuops.core import checks, limits
from gpuops.core.arrays import Array
from gpuops.core.docstrings import documented
from gpuops.core.errors import BadType, BadValue, named
from gpuops.core.layout import Axes, Layout, check_output_size, planar_layout
from gpuops.core.ranges import spread_ranges
from gpuops.graph.rules import Slices, dynamic_rule
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.measuring.region_tables import checked_labels, stack_of_labels
from gpuops.operators.measuring.region_totals import Column
from gpuops.operators.measuring.rings import corners_of, rings_of
from gpuops.runtime.context import active_backend
from gpuops.runtime.operations import opaque

Polygons: TypeAlias = dict[int, list[Array]]

_FARTHEST = 1e15
_PIXELS_AT_ONCE = 2**22


@opaque(dynamic_rule)
def _polygons(labels: Array, layout: Layout) -> Any:
    rings = rings_of(corners_of(stack_of_labels(labels, layout, 1)))

    def cut(points: Array) -> Polygons | list[Polygons]:
        found = [Polygons() for _ in range(math.prod(layout.batch_shape))]
        bounds = rings.bounds.tolist()
        for image, label, numbers in rings.by_object():
            found[image][label] = [points[bounds[at] : bounds[at + 1], :] for at in numbers]
        return found if layout.batch_shape else found[0]

    return Slices(active_backend().upload(rings.points - 0.5), cut)


@operator("exact", result="other", takes="labels", units="coordinates", planar=True, stacked=False)
def label_polygons(labels: Array, *, axes: Axes = None) -> Polygons | list[Polygons]:
    """A dict from each label to the rings that bound its pixels. `fill_polygons` is the way back.

    A ring is an array of its corners as (row, column), and ends with the first. Pixel centres
    lie at whole numbers, so corners lie at halves. The outer ring of each piece runs clockwise as
    displayed, and is followed by those of its holes, which run the other way. Pixels that touch
    only at a corner are separate pieces. A batch gives a list of dicts. The backend finds the
    corners, and the host joins them.

    Returns
    -------
    dict
        For each label a list of rings, or a list of such dicts for a batch.

    See Also
    --------
    fill_polygons, find_contours

    Examples
    --------
    >>> gpuops.label_polygons([[0, 7]])[7][0].tolist()
    [[-0.5, 0.5], [-0.5, 1.5], [0.5, 1.5], [0.5, 0.5], [-0.5, 0.5]]
    """
    return _polygons(checked_labels(labels), planar_layout(labels.shape, axes))


def _checked_rings(label: int, rings: Any) -> list[NDArray[Any]]:
    name = f"each ring of label {label}"
    if not checks.is_sequence(rings):
        raise BadType(
            f"polygons must have a list of rings for each label, not {checks.shown(rings)}"
        )
    found = [ring if type(ring) is np.ndarray else checks.host_array(name, ring) for ring in rings]
    for ring in found:
        if ring.shape[1:] != (2,) or ring.dtype.kind not in "iuf":
            raise BadValue(f"{name} must be n x 2 numbers, not {ring.dtype} of shape {ring.shape}")
    return [ring for ring in found if len(ring)]


def _runs_inside(
    rings: Sequence[NDArray[Any]], owners: Column, shape: Sequence[int]
) -> tuple[Column, Column, Column]:
    """The runs of pixels inside the rings: each one's owner, and its flat start and stop."""
    points, lengths = np.concatenate(rings).astype(np.float64), np.array(list(map(len, rings)))
    if not (np.abs(points) <= _FARTHEST).all():
        raise BadValue(f"the points of polygons must be numbers up to {_FARTHEST:g}")
    following, stops = np.arange(1, len(points) + 1), np.cumsum(lengths)
    following[stops - 1] = stops - lengths
    # Each edge is taken downwards, so that polygons that share one agree on where it lies.
    rises = (points[following, 0] < points[:, 0])[:, None]
    top, bottom = (
        np.where(rises, points[following], points),
        np.where(rises, points, points[following]),
    )
    first, last = (np.ceil(end[:, 0]).clip(0, shape[0]).astype(np.int64) for end in (top, bottom))
    edge, row = spread_ranges(first, last)
    start, step = top[edge], (bottom - top)[edge]
    crossing = start[:, 1] + (row - start[:, 0]) * step[:, 1] / step[:, 0]
    places = row * shape[1] + np.ceil(crossing).clip(0, shape[1]).astype(np.int64)
    owner = np.repeat(owners, lengths)[edge]
    order = np.lexsort((places, owner))
    return owner[order[::2]], places[order[::2]], places[order[1::2]]


@documented()
def fill_polygons(polygons: Mapping[int, Sequence[Any]], shape: Sequence[int]) -> NDArray[Any]:
    """Paint each label's rings into a NumPy image of `shape`, as int32 unless a label needs more.

    A ring is any n x 2 points (row, column). A pixel gets a label if its centre lies within an odd
    number of that label's rings; on an edge, if the polygon lies below it or to its right. Where
    labels overlap, the later one wins. It undoes `label_polygons` exactly.

    Parameters
    ----------
    polygons
        For each label, its rings.
    shape
        The rows and columns of the image.

    Returns
    -------
    array
        The labels, with 0 outside all polygons.

    See Also
    --------
    label_polygons

    Examples
    --------
    >>> gpuops.fill_polygons({5: [[(-1, -1), (-1, 2.5), (2.5, -1)]]}, (2, 3))
    array([[5, 5, 0],
           [5, 0, 0]], dtype=int32)
    """
    with named("fill_polygons"):
        sides = checks.per_axis("shape", shape, 2, checks.integer, 0, limits.IMAGE_PIXELS)
        check_output_size(1, sides)
        if not isinstance(polygons, Mapping):
            raise BadType(f"polygons must be a dict of labels, not {checks.shown(polygons)}")
        labels = [checks.integer("a label", each, 0, 2**64 - 1) for each in polygons]
        rings = list(map(_checked_rings, labels, polygons.values()))
        most = max(labels, default=0)
        dtype = next(each for each in (np.int32, np.int64, np.uint64) if most <= np.iinfo(each).max)
        image = np.zeros(sides, dtype)
        if not any(rings):
            return image
        owners = np.repeat(np.arange(len(labels)), list(map(len, rings)))
        owner, starts, stops = _runs_inside(
            [ring for each in rings for ring in each], owners, sides
        )
    values, batch = np.array(labels, dtype)[owner], np.cumsum(stops - starts) // _PIXELS_AT_ONCE
    for runs in np.split(np.arange(len(owner)), np.flatnonzero(np.diff(batch)) + 1):
        run, pixels = spread_ranges(starts[runs], stops[runs])
        image.ravel()[pixels] = values[runs][run]
    return image
