"""Extension, cropping and flipping."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.core import checks
from gpuops.core.arrays import Array
from gpuops.core.borders import LINEAR_MODES, LinearMode, selecting_border
from gpuops.core.checks import PerAxis
from gpuops.core.dtypes import Number
from gpuops.core.errors import BadValue
from gpuops.core.layout import Axes, checked_axis
from gpuops.core.taps import border_picks, range_picks
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.declaration.examples import sides
from gpuops.operators.declaration.record import Arguments
from gpuops.primitives.geometry.sampling import pick
from gpuops.runtime.views import check_result_size, layout_of, stacked, unstacked


def _checked_widths(width: object, ndim: int) -> tuple[tuple[int, ...], ...]:
    def pair(name: str, value: Any) -> tuple[int, ...]:
        return checks.per_axis(name, value, 2, checks.integer, 0)

    return checks.per_axis("width", width, ndim, pair)


def _shift(arguments: Arguments, old: tuple[int, ...], _: tuple[int, ...]) -> NDArray[np.float64]:
    matrix = np.eye(len(old) + 1)
    matrix[:-1, -1] = [-before for before, _ in _checked_widths(arguments["width"], len(old))]
    return matrix


@operator("exact", motion=_shift, examples=[{"width": 16}], keeps_range=True, keeps_labels=True)
def extend(
    image: Array,
    width: PerAxis[int] | PerAxis[tuple[int, int]],
    *,
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
) -> Array:
    """Surround the image with what the filters see outside it.

    `width` is one number, or for each axis a number or a pair (before, after). It costs a copy.

    Parameters
    ----------
    width
        How many pixels are added at each end.

    Returns
    -------
    array
        The larger image, in its own dtype.

    See Also
    --------
    crop

    Examples
    --------
    >>> gpuops.extend([1, 2, 3], 2, mode="mirror")
    array([3, 2, 1, 2, 3, 2, 1])
    """

    widths = _checked_widths(width, image.ndim - 1)
    shape = tuple(image.shape[1:])
    check_result_size(
        image, image.shape[0], [n + sum(w) for n, w in zip(shape, widths, strict=True)]
    )
    border = selecting_border(image, mode, cval, LINEAR_MODES)
    return pick(image, border_picks(shape, widths, mode), border.cval)


def _cropping(
    arguments: Arguments, old: tuple[int, ...], _: tuple[int, ...]
) -> NDArray[np.float64]:
    matrix = np.eye(len(old) + 1)
    matrix[:-1, -1] = arguments["start"]
    return matrix


@operator(
    "exact",
    motion=_cropping,
    examples=[{"start": 1, "shape": sides(0.5)}],
    trials={"start": (0, 1), "shape": (1, 2)},
    keeps_range=True,
    keeps_labels=True,
)
def crop(image: Array, start: PerAxis[int], shape: PerAxis[int], *, axes: Axes = None) -> Array:
    """Cut out the box of `shape` whose first pixel is at `start`.

    The box must lie within the image. It costs a copy of the box.

    Parameters
    ----------
    start
        The index of the box's first pixel, for all filtered axes or for each.
    shape
        The box's length along them.

    Returns
    -------
    array
        A copy of the box, in the image's dtype.

    See Also
    --------
    extend

    Examples
    --------
    >>> gpuops.crop([1, 2, 3, 4], 1, 2)
    array([2, 3])
    """
    corner = checks.per_axis("start", start, image.ndim - 1, checks.integer, 0)
    lengths = checks.per_axis("shape", shape, image.ndim - 1, checks.integer, 1)
    box = tuple(range(at, at + length) for at, length in zip(corner, lengths, strict=True))
    if image.shape[0] and any(s.stop > n for s, n in zip(box, image.shape[1:], strict=True)):
        raise BadValue(
            f"a box of shape {lengths} at {corner} does not lie within an image of shape "
            f"{tuple(image.shape[1:])}"
        )
    check_result_size(image, image.shape[0], lengths)
    return pick(image, range_picks(box), 0)


def _mirroring(
    arguments: Arguments, old: tuple[int, ...], _: tuple[int, ...]
) -> NDArray[np.float64]:
    along = list(arguments["axes"] or range(len(old))).index(arguments["axis"])
    matrix = np.eye(len(old) + 1)
    matrix[along, [along, -1]] = -1, old[along] - 1
    return matrix


@operator(
    "exact",
    stacked=False,
    motion=_mirroring,
    examples=[{"axis": 1}],
    keeps_range=True,
    keeps_labels=True,
)
def flip(image: Array, axis: int, *, axes: Axes = None) -> Array:
    """Reverse the order along one of the filtered axes. It costs a copy.

    Parameters
    ----------
    axis
        The axis of the array to reverse.

    Returns
    -------
    array
        A reversed copy, in the image's dtype.

    See Also
    --------
    rotate

    Examples
    --------
    >>> gpuops.flip([1, 2, 3], 0)
    array([3, 2, 1])
    """
    layout, along = layout_of(image, axes), checked_axis("axis", axis, image.ndim)
    if along not in layout.axes:
        raise BadValue(f"axis must be one of the filtered axes {layout.axes}, not {axis}")
    stack = stacked(image, layout)
    steps = [-1 if each == along else 1 for each in layout.axes]
    ranges = tuple(range(n)[::step] for n, step in zip(stack.shape[1:], steps, strict=True))
    return unstacked(pick(stack, range_picks(ranges), 0), layout)
