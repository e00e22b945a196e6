"""SciPy's labelling, and the boxes around labels."""

import operator
from typing import Any

import numpy as np

from gpuops.core.arrays import Array, astype, dtype_of, full, namespace
from gpuops.core.dtypes import extremes
from gpuops.core.layout import Layout
from gpuops.core.plans import Rows
from gpuops.ndimage.arguments import Output, check_kernel_axes, is_array, on_host
from gpuops.ndimage.binary import connectivity_of
from gpuops.ndimage.handing_over import NotCovered, stands_in
from gpuops.ndimage.running import on_backend, placed
from gpuops.primitives.connected import components
from gpuops.primitives.order import nonzero
from gpuops.primitives.statistics.label_statistics import tally_places
from gpuops.primitives.statistics.regions import box_of
from gpuops.runtime.context import computing_on
from gpuops.runtime.pointwise import converted, pointwise
from gpuops.runtime.reductions import reduced
from gpuops.runtime.views import stacked, unstacked

_MOST_LABELS = 2**28


@on_backend
def _labelled(image: Array, *, connectivity: int, dtype: np.dtype[Any]) -> tuple[Array, Array]:
    layout = Layout.of(image.shape, None)
    labels = components.label(nonzero(stacked(image, layout)), connectivity)
    (count,) = reduced(("max", labels))
    return unstacked(converted(labels, dtype), layout), count


def _connectivity(input: Array, structure: Any) -> int:
    if structure is None:
        return 1
    mask = on_host(structure) != 0
    if mask.ndim != input.ndim:
        raise RuntimeError(f"structure must have the input's {input.ndim} axes, not {mask.ndim}")
    if set(mask.shape) != {3}:
        raise ValueError(f"each side of structure must be 3, but its shape is {mask.shape}")
    mask[(1,) * mask.ndim] = True
    if (found := connectivity_of(mask)) is None:
        raise NotCovered("a structure that generate_binary_structure does not give")
    return found


def _counts_up_to(dtype: np.dtype[Any]) -> int:
    return int(2 ** (np.finfo(dtype).nmant + 1) if dtype.kind == "f" else extremes(dtype)[1])


@stands_in()
def label(input: Array, structure: Any = None, output: Any = None) -> Any:
    """Number the connected regions. It returns them and their count, or fills `output`.

    Returns
    -------
    tuple or int
        The labels and their count; or the count alone, if `output` is an array.

    See Also
    --------
    scipy.ndimage.label, gpuops.label

    Examples
    --------
    >>> ndimage.label([0, 1, 1, 1, 0, 1])
    (array([0, 1, 1, 1, 0, 2], dtype=int32), 2)
    """
    connectivity = _connectivity(input, structure)
    if is_array(output) and output.shape != input.shape:
        raise ValueError(f"output must have the shape {input.shape}, not {output.shape}")
    check_kernel_axes(input.ndim)
    wanted, count = Output.of(output, np.int32, input.shape), 0
    if input.size:
        labels, (most,) = _labelled(input, connectivity=connectivity, dtype=wanted.dtype)
        count = int(most)
    else:
        labels = namespace(input).zeros(input.shape, dtype=wanted.dtype)
    if count > _counts_up_to(wanted.dtype):
        raise RuntimeError(f"an output of {wanted.dtype} cannot hold {count} labels")
    labels = wanted.given(labels)
    return count if is_array(output) else (labels, count)


@pointwise
def _up_to(labels: Array, most: int) -> Array:
    is_wanted = (labels > 0) & (labels <= most)
    return astype(namespace(labels).where(is_wanted, labels, full(labels, 0)), np.int32)


@stands_in(lambda input, max_label=0: input.size // 8)
def find_objects(input: Array, max_label: int = 0) -> list[tuple[slice, ...] | None]:
    """For each label from 1 on, the slices of its bounding box, or None if it does not occur.

    Parameters
    ----------
    max_label
        The last label to look for, or 0 for all.

    Returns
    -------
    list
        A tuple of slices, or None, for each label.

    See Also
    --------
    scipy.ndimage.find_objects, gpuops.region_table

    Examples
    --------
    >>> ndimage.find_objects(np.array([0, 1, 1, 0, 2]))
    [(slice(1, 3, None),), (slice(4, 5, None),)]
    """
    if input.dtype.kind == "f" or input.size == 0:
        raise NotCovered("labels that are floats, or none at all")
    check_kernel_axes(input.ndim)
    target, (labels,) = placed(input)
    with computing_on(target):
        numbers = converted(labels, np.promote_types(dtype_of(labels), np.uint8))
        stack = stacked(numbers, Layout.of(input.shape, None))
        greatest = int(target.backend.download(*reduced(("max", stack)))[0])
        count = max(operator.index(max_label) if max_label >= 1 else greatest, 0)
        if count > _MOST_LABELS:
            raise NotCovered(f"a list of {count} labels")
        if count < greatest or stack.dtype != np.int32:
            stack = _up_to(stack, min(count, greatest) * (greatest > 0))
        sums, reach = target.backend._download_all(
            tally_places(stack, Rows(count + 1, 0, 1), 0, True)
        )
    ends = box_of(reach[1:]).T.tolist()
    by_axis = [map(slice, ends[axis], ends[input.ndim + axis]) for axis in range(input.ndim)]
    boxes: list[Any] = list(zip(*by_axis, strict=True))
    for row in np.flatnonzero(sums[1:, 0] == 0).tolist():
        boxes[row] = None
    return boxes
