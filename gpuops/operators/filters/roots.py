"""The median, repeated until it changes nothing."""

import itertools

import numpy as np

from gpuops.core.arrays import Array, astype
from gpuops.core.borders import Border, Mode, selecting_border
from gpuops.core.checks import PerAxis
from gpuops.core.dtypes import Number
from gpuops.core.errors import BadValue
from gpuops.core.layout import Axes
from gpuops.core.windows import Window, check_taps, checked_window
from gpuops.graph.rules import whole_image_rule
from gpuops.operators.declaration.calling import warn
from gpuops.operators.declaration.declaring import operator
from gpuops.primitives.connected.areas import refuse_nan
from gpuops.primitives.filters.masks import within
from gpuops.primitives.filters.selection import rank
from gpuops.primitives.order import ordered
from gpuops.runtime.context import active_backend
from gpuops.runtime.operations import opaque
from gpuops.runtime.pointwise import pointwise
from gpuops.runtime.reductions import reduced
from gpuops.runtime.rounds import planned
from gpuops.runtime.views import each_image

_ROUNDS_BETWEEN_LOOKS = 8


@pointwise
def _differs(a: Array, b: Array) -> Array:
    return astype(ordered(a) != ordered(b), np.uint8)


@planned
def _some_rounds(image: Array, earlier: Array, *, window: Window, border: Border) -> list[Array]:
    """The result; and for each image whether the last round changed it, and whether it is new."""
    for _ in range(_ROUNDS_BETWEEN_LOOKS):
        before, image = image, rank(image, window, window.taps // 2, border, False)
    return [image, *reduced(("max", _differs(image, before)), ("max", _differs(image, earlier)))]


@opaque(lambda image, *_: whole_image_rule(image, scratch_bytes=5 * image.dtype.itemsize))
def _root(image: Array, window: Window, border: Border) -> Array:
    """Repeat the median.

    A cycle shows as the return of an image kept ever longer ago (Brent 1980).
    """
    backend, earlier = active_backend(), image
    is_cyclic = np.zeros(image.shape[0], np.bool_)
    for looks in itertools.count(1) if image.shape[0] else ():
        found, *facts = _some_rounds(image, earlier, window=window, border=border)
        has_changed, is_new = (each != 0 for each in backend._download_all(facts))
        # An image stays where its cycle was found, whatever the others of its batch do.
        if is_cyclic.any():
            found = within(each_image(backend.upload(is_cyclic), image), image, found)
        image, is_cyclic = found, is_cyclic | (has_changed & ~is_new)
        if (is_cyclic | ~has_changed).all():
            break
        if looks.bit_count() == 1:  # at each power of two
            earlier = image
    if is_cyclic.any():
        warn("root_median: the medians go round in a cycle, so the result is one step of that")
    return image


@operator(
    "exact", takes="levels", examples=[{"size": 3}], trials={"size": (3, 5)}, keeps_range=True
)
def root_median(
    image: Array,
    size: PerAxis[int] | None = None,
    *,
    footprint: Array = None,
    axes: Axes = None,
    mode: Mode = "reflect",
    cval: Number = 0,
) -> Array:
    """Repeat `median_filter` until nothing changes.

    Some images and borders make the medians go round in a cycle. It then stops with a warning. A
    photograph may take hundreds of rounds.

    Returns
    -------
    array
        The filtered image, in its own shape and dtype.

    See Also
    --------
    median_filter, recursive_median

    Examples
    --------
    >>> gpuops.root_median([1, 5, 2, 6, 3, 7, 7], 3)
    array([1, 2, 3, 5, 6, 7, 7])
    """
    window, border = (
        checked_window(image.ndim - 1, size, footprint),
        selecting_border(image, mode, cval),
    )
    check_taps("size", window.shape)
    if border.cval != border.cval:
        raise BadValue("cval must not be NaN, which would spread to every pixel")
    refuse_nan(image)
    return _root(image, window, border)
