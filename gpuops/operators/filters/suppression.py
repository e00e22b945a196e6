"""Non-maximum suppression, and the search for peaks."""

import math

import numpy as np

from gpuops.core import checks
from gpuops.core.arrays import (
    Array,
    arange,
    full,
    gather,
    namespace,
)
from gpuops.core.borders import Mode, selecting_border
from gpuops.core.checks import PerAxis
from gpuops.core.dtypes import Number
from gpuops.core.layout import Axes, Layout
from gpuops.core.windows import checked_window
from gpuops.graph.parameters import derived
from gpuops.graph.rules import dynamic_rule
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.declaration.examples import tone
from gpuops.primitives.connected.peaks import first_of_peaks, unbeaten
from gpuops.primitives.filters.directional import suppress_along
from gpuops.primitives.filters.selection import suppress
from gpuops.primitives.order import above, extreme, ordered
from gpuops.runtime.context import refuse_traced
from gpuops.runtime.operations import opaque
from gpuops.runtime.pointwise import floats
from gpuops.runtime.views import stacked


@operator("exact", examples=[{"size": 5}])
def non_maximum_suppression(
    image: Array,
    size: PerAxis[int] | None = None,
    *,
    footprint: Array = None,
    axes: Axes = None,
    mode: Mode = "ignore",
    cval: Number = 0,
) -> Array:
    """Keep each pixel that nothing in its window exceeds, and set the others to 0.

    The window has side 3 by default. The cost is that of `maximum_filter`.

    Returns
    -------
    array
        The filtered image, in its own shape and dtype.

    See Also
    --------
    find_peaks, regional_maxima, maximum_filter

    Examples
    --------
    >>> gpuops.non_maximum_suppression([1, 4, 2, 3, 3, 0])
    array([0, 4, 0, 3, 3, 0])
    """
    window = checked_window(image.ndim - 1, size, footprint, default=3)
    return suppress(image, window, selecting_border(image, mode, cval))


@operator(
    "exact",
    planar=True,
    extra_inputs={"direction": "angles"},
)
def directional_non_maximum_suppression(
    magnitude: Array,
    direction: Array,
    *,
    axes: Axes = None,
    mode: Mode = "ignore",
    cval: Number = 0,
) -> Array:
    """Thin ridges to one pixel across `direction`, an angle as from `gradient_direction`.

    The angle is rounded to a multiple of 45 degrees, and a pixel stays if it beats its two
    neighbours that way. Of two equal neighbours the first in raster order stays. One pass.

    Parameters
    ----------
    magnitude
        The image to thin, such as a `gradient_magnitude`.
    direction
        For each pixel, the angle across its ridge, in radians.

    Returns
    -------
    array
        The magnitude on the ridges and 0 elsewhere, in its own dtype.

    See Also
    --------
    canny, gradient_direction

    Examples
    --------
    >>> gpuops.directional_non_maximum_suppression([[1, 5, 5, 2]], np.zeros((1, 4)))
    array([[0, 5, 0, 0]])
    """
    return suppress_along(magnitude, floats(direction), selecting_border(magnitude, mode, cval))


@opaque(dynamic_rule)
def _peak_coordinates(stack: Array, wanted: Array, layout: Layout, limit: int | None) -> Array:
    xp, pixels = namespace(stack), math.prod(stack.shape[1:])
    lengths = dict(zip(layout.order, (*layout.batch_shape, *layout.image_shape), strict=True))
    found = first_of_peaks(stack, wanted)
    found = gather(found, xp.argsort(gather(ordered(stack), found), descending=True, stable=True))
    found = gather(found, xp.argsort(found // pixels, stable=True))
    if limit is not None:
        place = arange(found, 0, found.shape[0]) - xp.searchsorted(found // pixels, found // pixels)
        found = found[place < min(limit, pixels)]
    columns = {}
    for axis in reversed(layout.order):
        columns[axis] = found % lengths[axis]
        found = found // lengths[axis]
    return xp.stack([columns[axis] for axis in range(len(lengths))], axis=1)


@operator(
    "exact",
    result="other",
    stacked=False,
    units="coordinates",
    examples=[{"size": 9, "threshold": tone(0.5)}],
    numbers="threshold",
)
def find_peaks(
    image: Array,
    size: PerAxis[int] = 3,
    *,
    threshold: Number | None = None,
    limit: int | None = None,
    axes: Axes = None,
    mode: Mode = "ignore",
    cval: Number = 0,
) -> Array:
    """The coordinates of the peaks, one row each: strongest first, ties in raster order.

    A peak is a plateau that is higher than all that touches it, above `threshold`, and unbeaten in
    its window. Its first pixel stands for it. A batch lists image after image, at most `limit`
    peaks of each, with the batch coordinates in their columns. It costs a maximum filter.

    Parameters
    ----------
    threshold
        The value that a peak must exceed.
    limit
        The most peaks of each image.

    Returns
    -------
    array
        A row of integer coordinates for each peak.

    See Also
    --------
    regional_maxima, find_blobs

    Examples
    --------
    >>> gpuops.find_peaks([0, 3, 3, 0, 1, 1, 5, 0])
    array([[6],
           [1]])
    """
    refuse_traced()
    layout = Layout.of(image.shape, axes)
    stack = stacked(image, layout)
    window = checked_window(len(layout.axes), size, None)
    border = selecting_border(image, mode, cval)
    threshold = -math.inf if threshold is None else derived(checks.level, "threshold", threshold)
    limit = None if limit is None else checks.integer("limit", limit, 0)
    if stack.shape[0] == 0:
        return full(image, 0, (0, image.ndim), np.int64)

    wanted = extreme(unbeaten(stack, window, border), above(stack, threshold), False)
    return _peak_coordinates(stack, wanted, layout, limit)
