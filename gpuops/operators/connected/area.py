"""Area opening and closing."""

import functools
from collections.abc import Sequence

from gpuops.core import checks
from gpuops.core.arrays import (
    Array,
)
from gpuops.core.borders import AREA_MODES, AreaMode, Border, selecting_border
from gpuops.core.dtypes import Number
from gpuops.core.errors import BadValue
from gpuops.core.layout import Axes
from gpuops.core.windows import checked_connectivity
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.declaration.gaps import as_highest, as_lowest
from gpuops.primitives.connected.areas import refuse_nan, remove_small
from gpuops.runtime.context import refuse_traced

_area_operator = functools.partial(
    operator,
    "exact",
    takes="levels",
)


def checked_levels(image: Array, connectivity: int, name: str = "image") -> int:
    """The connectivity of an operator whose steps depend on an image's level sets."""
    refuse_traced()
    connectivity = checked_connectivity(connectivity, image.ndim - 1)
    refuse_nan(image, name)
    return connectivity


def checked_setting(
    image: Array, connectivity: int, mode: str, cval: Number, modes: Sequence[str] = AREA_MODES
) -> tuple[int, Border]:
    """The connectivity and border of an operator on level sets, which cannot take NaN."""
    connectivity = checked_connectivity(connectivity, image.ndim - 1)
    border = selecting_border(image, mode, cval, modes)
    if border.cval != border.cval:
        raise BadValue("cval must not be NaN, which has no place in the order of levels")
    refuse_nan(image)
    return connectivity, border


@_area_operator(examples=[{"area": 65}], keeps_range=True, around_gaps=as_lowest)
def area_opening(
    image: Array,
    area: int,
    *,
    connectivity: int = 1,
    axes: Axes = None,
    mode: AreaMode = "ignore",
    cval: Number = 0,
) -> Array:
    """Remove bright details of fewer than `area` pixels, whatever their shape, and move no edge.

    Each pixel drops to the highest level at which its connected component has at least `area`
    pixels, or to the image's minimum if there is none. The cost hardly depends on `area`.

    Parameters
    ----------
    area
        The fewest pixels that a bright detail needs to stay.

    Returns
    -------
    array
        The filtered image, in its own shape and dtype.

    See Also
    --------
    area_closing, attribute_opening, lulu.lower

    Examples
    --------
    >>> gpuops.area_opening([1, 7, 1, 5, 6, 1], 2)
    array([1, 1, 1, 5, 5, 1])
    """
    n = checks.integer("area", area, 1) - 1
    return remove_small(image, n, *checked_setting(image, connectivity, mode, cval), pits=False)


@_area_operator(examples=[{"area": 65}], keeps_range=True, around_gaps=as_highest)
def area_closing(
    image: Array,
    area: int,
    *,
    connectivity: int = 1,
    axes: Axes = None,
    mode: AreaMode = "ignore",
    cval: Number = 0,
) -> Array:
    """Fill dark details of fewer than `area` pixels, whatever their shape, and move no edge.

    It is the dual of `area_opening`, at the same cost.

    Parameters
    ----------
    area
        The fewest pixels that a dark detail needs to stay.

    Returns
    -------
    array
        The filtered image, in its own shape and dtype.

    See Also
    --------
    area_opening, attribute_closing, lulu.upper

    Examples
    --------
    >>> gpuops.area_closing([7, 1, 7, 3, 2, 7], 2)
    array([7, 7, 7, 3, 3, 7])
    """
    n = checks.integer("area", area, 1) - 1
    return remove_small(image, n, *checked_setting(image, connectivity, mode, cval), pits=True)
