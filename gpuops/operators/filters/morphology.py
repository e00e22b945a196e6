"""Grey and binary morphology."""

import functools

import numpy as np

from gpuops.core import checks
from gpuops.core.arrays import Array, dtype_of
from gpuops.core.borders import Mode
from gpuops.core.checks import PerAxis
from gpuops.core.dtypes import DTypeLike, Number
from gpuops.core.layout import Axes
from gpuops.footprints import disk
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.declaration.record import Arguments
from gpuops.primitives.filters.elements import Element
from gpuops.primitives.order import excess, nonzero


def _structure_for_footprint(arguments: Arguments) -> str | None:
    """A caution for those who mean a footprint, which SciPy's binary operators call a structure."""
    structure = arguments["structure"]
    if structure is None or arguments["footprint"] is not None:
        return None
    heights = checks.host_array("structure", structure)
    is_binary = "b" in (heights.dtype.kind, dtype_of(arguments["image"]).kind)
    if is_binary and heights.any() and np.isin(heights, (0, 1)).all():
        return "structure holds heights that are added to the pixels; for a shape, use footprint="
    return None


_morphology = functools.partial(
    operator, "exact", keeps_range=True, caution=_structure_for_footprint
)
_residue = functools.partial(_morphology, gain=lambda *_: 0)


def _changing(mask: Array) -> Array:
    return None if mask is None else nonzero(mask)


@_morphology(examples=[{"size": 3}, {"size": 51}], extra_inputs={"mask": "mask"})
def erosion(
    image: Array,
    size: PerAxis[int] | None = None,
    *,
    footprint: Array = None,
    structure: Array = None,
    iterations: int = 1,
    mask: Array = None,
    axes: Axes = None,
    mode: Mode = "ignore",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Shrink what is bright.

    Each pixel becomes the minimum over its window of the image less `structure`, if that is given.
    That is done `iterations` times, and each time only the pixels of `mask` change. The cost hardly
    depends on the size of a box, and grows with the area of a `structure`. Bool images are the
    fastest. SciPy's binary operators have the border that `mode="constant"` gives.

    Parameters
    ----------
    iterations
        How many times.
    mask
        The pixels that may change, by default all.

    Returns
    -------
    array
        The filtered image. It keeps its dtype, unless a `structure` makes it floats.

    See Also
    --------
    dilation, opening, minimum_filter

    Examples
    --------
    >>> gpuops.erosion([0, 9, 9, 9, 0], 3)
    array([0, 0, 9, 0, 0])
    """
    element = Element.of(image, size, footprint, structure, mode, cval, dtype)
    return element.probe(False, checks.iterations(iterations), _changing(mask))


@_morphology(
    examples=[{"size": 15}, {"footprint": disk(7)}, {"footprint": disk(1), "iterations": 10}],
    extra_inputs={"mask": "mask"},
)
def dilation(
    image: Array,
    size: PerAxis[int] | None = None,
    *,
    footprint: Array = None,
    structure: Array = None,
    iterations: int = 1,
    mask: Array = None,
    axes: Axes = None,
    mode: Mode = "ignore",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Grow what is bright.

    Each pixel becomes the maximum over its mirrored window of the image plus `structure`, if that
    is given. `iterations`, `mask` and the cost are as for `erosion`. To grow within a mask until
    nothing changes, use `reconstruction`.

    Parameters
    ----------
    iterations
        How many times.
    mask
        The pixels that may change, by default all.

    Returns
    -------
    array
        The filtered image. It keeps its dtype, unless a `structure` makes it floats.

    See Also
    --------
    erosion, closing, maximum_filter

    Examples
    --------
    >>> gpuops.dilation([0, 0, 9, 0, 0], 3)
    array([0, 9, 9, 9, 0])
    """
    element = Element.of(image, size, footprint, structure, mode, cval, dtype)
    return element.probe(True, checks.iterations(iterations), _changing(mask))


@_morphology(examples=[{"size": 5}])
def opening(
    image: Array,
    size: PerAxis[int] | None = None,
    *,
    footprint: Array = None,
    structure: Array = None,
    iterations: int = 1,
    axes: Axes = None,
    mode: Mode = "ignore",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Remove bright details into which the window does not fit.

    It is `iterations` erosions followed by as many adjoint dilations, so it never raises a pixel
    and changes nothing a second time, for any window and border.

    Parameters
    ----------
    iterations
        How many erosions, and then dilations.

    Returns
    -------
    array
        The filtered image. It keeps its dtype, unless a `structure` makes it floats.

    See Also
    --------
    closing, white_tophat, area_opening

    Examples
    --------
    >>> gpuops.opening([0, 9, 9, 0, 0, 9, 0], 2)
    array([0, 9, 9, 0, 0, 0, 0])
    """
    element = Element.of(image, size, footprint, structure, mode, cval, dtype)
    return element.round_trip(False, checks.iterations(iterations))


@_morphology(examples=[{"footprint": disk(3)}])
def closing(
    image: Array,
    size: PerAxis[int] | None = None,
    *,
    footprint: Array = None,
    structure: Array = None,
    iterations: int = 1,
    axes: Axes = None,
    mode: Mode = "ignore",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Fill dark details into which the window does not fit.

    It is `iterations` dilations followed by as many adjoint erosions, so it never lowers a pixel.

    Parameters
    ----------
    iterations
        How many dilations, and then erosions.

    Returns
    -------
    array
        The filtered image. It keeps its dtype, unless a `structure` makes it floats.

    See Also
    --------
    opening, black_tophat, area_closing

    Examples
    --------
    >>> gpuops.closing([9, 0, 9, 0, 0, 0, 9], 3)
    array([9, 9, 9, 0, 0, 0, 9])
    """
    element = Element.of(image, size, footprint, structure, mode, cval, dtype)
    return element.round_trip(True, checks.iterations(iterations))


@_residue(examples=[{"size": 31}])
def white_tophat(
    image: Array,
    size: PerAxis[int] | None = None,
    *,
    footprint: Array = None,
    structure: Array = None,
    axes: Axes = None,
    mode: Mode = "ignore",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Keep small bright details, and flatten the background.

    It is the image less its `opening`. Signed integers give the unsigned type of their width,
    which holds every difference.

    Returns
    -------
    array
        The heights of the details, which are never negative.

    See Also
    --------
    black_tophat, opening, subtract_background

    Examples
    --------
    >>> gpuops.white_tophat(np.uint8([5, 5, 9, 5, 5]), 3)
    array([0, 0, 4, 0, 0], dtype=uint8)
    """
    element = Element.of(image, size, footprint, structure, mode, cval, dtype)
    return excess(element.image, element.round_trip(closing=False))


@_residue(examples=[{"size": 9}])
def black_tophat(
    image: Array,
    size: PerAxis[int] | None = None,
    *,
    footprint: Array = None,
    structure: Array = None,
    axes: Axes = None,
    mode: Mode = "ignore",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Turn small dark details bright, and flatten the background.

    It is the `closing` less the image, in the dtype that `white_tophat` gives.

    Returns
    -------
    array
        The depths of the details, which are never negative.

    See Also
    --------
    white_tophat, closing

    Examples
    --------
    >>> gpuops.black_tophat(np.uint8([5, 5, 1, 5, 5]), 3)
    array([0, 0, 4, 0, 0], dtype=uint8)
    """
    element = Element.of(image, size, footprint, structure, mode, cval, dtype)
    return excess(element.round_trip(closing=True), element.image)


@_residue(examples=[{"size": 3}])
def morphological_gradient(
    image: Array,
    size: PerAxis[int] | None = None,
    *,
    footprint: Array = None,
    structure: Array = None,
    axes: Axes = None,
    mode: Mode = "ignore",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Outline shapes, by the range of values in each window.

    It is `dilation` less `erosion`, at least 0, in the dtype that `white_tophat` gives.

    Returns
    -------
    array
        The range of each window, which is never negative.

    See Also
    --------
    gradient_magnitude, find_boundaries

    Examples
    --------
    >>> gpuops.morphological_gradient(np.uint8([1, 1, 7, 7, 7]), 3)
    array([0, 6, 6, 0, 0], dtype=uint8)
    """
    element = Element.of(image, size, footprint, structure, mode, cval, dtype)
    return excess(element.probe(dilate=True), element.probe(dilate=False))
