"""Patterns and skeletons in masks."""

import numpy as np
from numpy.typing import NDArray

from gpuops.core.arrays import Array
from gpuops.core.borders import LINEAR_MODES, LinearMode, selecting_border
from gpuops.core.dtypes import Number
from gpuops.core.errors import BadValue
from gpuops.core.layout import Axes
from gpuops.core.windows import Window, window_array
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.declaration.examples import Subject
from gpuops.primitives.connected.thinning import thin
from gpuops.primitives.filters.elements import Element
from gpuops.primitives.order import excess, nonzero
from gpuops.runtime.pointwise import complement

_CORNER = {"hit": [[0, 0, 0], [0, 1, 1], [0, 1, 0]], "miss": [[1, 1, 0], [1, 0, 0], [0, 0, 0]]}


def _checked_pattern(name: str, pattern: Array, ndim: int) -> NDArray[np.bool_]:
    array = window_array(name, pattern, ndim)
    if not np.isin(array, (0, 1)).all():
        raise BadValue(f"{name} must hold only True and False, or 1 and 0")
    return array != 0


def _first_cell(subject: Subject) -> NDArray[np.bool_]:
    return np.arange(2 ** len(subject.shape)).reshape((2,) * len(subject.shape)) == 0


@operator(
    "exact",
    takes="mask",
    units="mask",
    examples=[_CORNER],
    trials={"hit": (_first_cell,), "miss": (None, lambda subject: np.flip(_first_cell(subject)))},
)
def hit_or_miss(
    mask: Array,
    hit: Array,
    miss: Array = None,
    *,
    axes: Axes = None,
    mode: LinearMode = "constant",
    cval: Number = 0,
) -> Array:
    """Find a pattern: the pixels around which all of `hit` is in the mask, and none of `miss`.

    Both are boolean windows. By default `miss` is the rest of `hit`'s box, so that the match is
    exact. It costs two erosions.

    Parameters
    ----------
    hit
        The samples that must be in the mask.
    miss
        Those that must not.

    Returns
    -------
    array
        The boolean mask of the matches.

    See Also
    --------
    erosion, match_template

    Examples
    --------
    >>> gpuops.hit_or_miss([0, 1, 0, 1, 1, 0], [0, 1, 0]).astype(int)
    array([0, 1, 0, 0, 0, 0])
    """
    mask = nonzero(mask)
    border = selecting_border(mask, mode, cval, LINEAR_MODES)
    hits = _checked_pattern("hit", hit, mask.ndim - 1)
    misses = ~hits if miss is None else _checked_pattern("miss", miss, mask.ndim - 1)
    if not (hits.any() or misses.any()):
        raise BadValue("hit and miss must not both be empty")

    def holds_all() -> Array:
        return Element(mask, Window.of_mask(hits), None, border).probe(dilate=False)

    def holds_any() -> Array:
        return Element(mask, Window.of_mask(misses).mirrored(), None, border).probe(dilate=True)

    if not misses.any():
        return holds_all()
    return excess(holds_all(), holds_any()) if hits.any() else complement(holds_any())


@operator("exact", takes="mask", units="mask", two_or_three_axes=True)
def skeletonize(mask: Array, *, axes: Axes = None) -> Array:
    """Thin each object of a plane or a volume to lines along its middle, one pixel wide.

    Components, holes and tunnels stay, with objects connected through corners. So a cavity keeps a
    surface around it. The cost grows with the objects' area, and on a GPU with their thickness.

    Returns
    -------
    array
        The boolean mask of the lines.

    See Also
    --------
    distance_transform, ridge_filter

    Examples
    --------
    >>> gpuops.skeletonize(np.ones((3, 7))).astype(int)
    array([[0, 0, 0, 0, 0, 0, 0],
           [0, 1, 1, 1, 1, 1, 1],
           [0, 0, 0, 0, 0, 0, 0]])
    """
    return thin(nonzero(mask))
