"""The forms of the connected operators that take each nonzero value as an object of its own."""

import numpy as np

from gpuops.core import checks
from gpuops.core.arrays import Array, dtype_of, full, namespace
from gpuops.core.borders import IGNORE
from gpuops.core.dtypes import neutral_value
from gpuops.core.errors import BadType
from gpuops.core.windows import neighbour_window
from gpuops.graph.rules import whole_image_rule
from gpuops.operators.declaration.gaps import filled
from gpuops.primitives.connected.components import label
from gpuops.primitives.filters.selection import extremum
from gpuops.primitives.order import kept_where
from gpuops.primitives.statistics.label_statistics import tally_places, tally_samples
from gpuops.primitives.statistics.regions import box_of, numbering_of
from gpuops.runtime.context import active_backend, refuse_traced
from gpuops.runtime.operations import opaque
from gpuops.runtime.pointwise import converted, pointwise

_SCRATCH_BYTES = 32


def goes_by_value(image: Array, by_value: bool | None) -> bool:
    """Whether to take each value apart. A mask has only one, so both forms agree on it."""
    if by_value is None or not checks.flag("by_value", by_value):
        return False
    refuse_traced()
    if dtype_of(image).kind == "f":
        raise BadType(f"by_value needs integers, as from label, not {dtype_of(image)}")
    return dtype_of(image).kind != "b" and image.shape[0] > 0


@opaque(lambda labels, _: whole_image_rule(labels, scratch_bytes=_SCRATCH_BYTES))
def without_border_labels(labels: Array, marked: Array | None) -> Array:
    """Clear the labels that touch the border, or that hold a `marked` pixel."""
    download, numbering = active_backend().download, numbering_of(labels, takes_negative=True)
    numbers, rows, _ = numbering
    box = box_of(download(tally_places(numbers, rows, 0, True).reach))
    starts, stops = np.hsplit(box, 2)
    goes = (starts == 0).any(axis=1) | (stops == labels.shape[1:]).any(axis=1)
    if marked is not None:
        marks = converted(marked, np.dtype(np.uint8))
        goes |= download(tally_samples(numbers, rows, marks, None).total) > 0
    return kept_where(numbering.painted(~goes), labels)


@pointwise
def _unless_zero(labels: Array, largest: bool) -> Array:
    return namespace(labels).where(
        labels != 0, labels, full(labels, neutral_value(labels, largest))
    )


@opaque(lambda labels, *_: whole_image_rule(labels, scratch_bytes=_SCRATCH_BYTES))
def with_own_holes(labels: Array, holes: Array, connectivity: int) -> Array:
    """Each component of `holes` takes the label around it, if there is only one."""
    download, numbering = active_backend().download, numbering_of(label(holes, connectivity))
    numbers, rows, _ = numbering
    window = neighbour_window(labels.ndim - 1, connectivity)
    lowest, highest = (
        extremum(_unless_zero(labels, largest), window, IGNORE, largest)
        for largest in (False, True)
    )
    least = download(tally_samples(numbers, rows, lowest, None).least)
    most = download(tally_samples(numbers, rows, highest, None).most)
    return filled(labels, holes, numbering.painted(least * (least == most)))
