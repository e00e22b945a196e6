"""Parts objects that touch.

The domes, `reconstruction(d - depth, d)`, also give the level at which a flood from their tops
would reach each other pixel. So the watershed needs no reconstruction of its own.
"""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.core import checks, limits
from gpuops.core.arrays import Array, Table, astype, dtype_of, full, namespace
from gpuops.core.checks import PerAxis
from gpuops.core.dtypes import neutral_value, working_dtype
from gpuops.core.layout import Axes
from gpuops.core.windows import checked_connectivity
from gpuops.graph.rules import whole_image_rule
from gpuops.operators.connected.basins import basins_of
from gpuops.operators.connected.geodesic import kept_or_highest
from gpuops.operators.declaration.declaring import operator
from gpuops.primitives.connected.areas import refuse_nan
from gpuops.primitives.connected.components import LEVEL_SET_BYTES, label, reconstruct
from gpuops.primitives.connected.peaks import plateau_extrema
from gpuops.primitives.geometry.distance import distance
from gpuops.primitives.order import nonzero
from gpuops.runtime.context import active_backend, refuse_traced
from gpuops.runtime.operations import constant, opaque
from gpuops.runtime.pointwise import pointwise
from gpuops.runtime.reductions import reduced
from gpuops.runtime.rounds import planned

_RANK_DTYPES = np.dtype(np.uint8), np.dtype(np.uint16)


@functools.lru_cache(maxsize=8)
def _squared_distances(ndim: int, dtype: np.dtype[Any]) -> NDArray[np.intp]:
    """The lowest squared distances of a unit grid: as many as `dtype` can number, less one."""
    count = np.iinfo(dtype).max
    is_sum = np.arange(5 * count) == 0
    for _ in range(ndim):
        earlier = is_sum.copy()
        for side in range(1, math.isqrt(len(is_sum) - 1) + 1):
            is_sum[side * side :] |= earlier[: -side * side]
    return np.flatnonzero(is_sum)[:count]


@pointwise
def _looked_up(distances: Array, ranks: Table) -> Array:
    return ranks.at(astype(namespace(distances).round(distances * distances), np.int32))


@functools.lru_cache(maxsize=8)
def _ranks(ndim: int, less: float, real: np.dtype[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
    """For each square of a distance d, the rank of `d - less` among all distances.

    It is rounded up, which leaves the set of the pixels that reach it as it is.
    """
    squares = _squared_distances(ndim, dtype)
    roots = np.sqrt(np.arange(squares[-1] + 1, dtype=real))
    return np.searchsorted(roots[squares], roots - less).astype(dtype)


def _ranked(distances: Array, less: float, dtype: np.dtype[Any]) -> Array:
    ranks = _ranks(distances.ndim - 1, less, dtype_of(distances), dtype)
    return _looked_up(distances, Table(constant(distances, ranks)))


@pointwise
def _lowered(distances: Array, depth: float) -> Array:
    return distances - depth


@pointwise
def _cores(heights: Array, domes: Array, is_top: Array) -> Array:
    """The seeds.

    An object with no dome above the ground, or with no ground at all, is one as a whole.
    """
    return (heights > 0) & (is_top | (domes <= 0) | (domes == neutral_value(domes, False)))


@pointwise
def _flood_level(heights: Array, domes: Array, cores: Array) -> tuple[Array, Array]:
    """The flood's level, upside down since a flood rises, and the mask of the objects."""
    level = namespace(heights).where(cores, heights, domes)
    flipped = full(level, 0) - level if dtype_of(level).kind == "f" else ~level
    return kept_or_highest(heights > 0, flipped), heights > 0


@planned
def _split(
    distances: Array, *, depth: float, connectivity: int, rank_dtype: np.dtype[Any] | None
) -> Array:
    if rank_dtype is None:
        heights, lowered = distances, _lowered(distances, depth)
    else:
        heights, lowered = (_ranked(distances, less, rank_dtype) for less in (0, depth))
    domes = reconstruct(lowered, heights, connectivity, False)
    cores = _cores(heights, domes, plateau_extrema(domes, connectivity, largest=True))
    level, objects = _flood_level(heights, domes, cores)
    return basins_of(level, label(cores, connectivity), objects, connectivity)


@opaque(lambda distances, *_: whole_image_rule(distances, np.int32, LEVEL_SET_BYTES + 16))
def _split_in_fewest_bits(distances: Array, depth: float, connectivity: int) -> Array:
    """Split on a unit grid, where only the distances' order counts and ranks need few bytes."""
    (furthest,) = reduced(("max", distances))
    most = float(active_backend().download(furthest).max(initial=0))
    holding = (
        dtype
        for dtype in _RANK_DTYPES
        if most * most < _squared_distances(distances.ndim - 1, dtype)[-1]
    )
    return _split(distances, depth=depth, connectivity=connectivity, rank_dtype=next(holding, None))


@operator(
    "exact",
    takes="mask",
    units="labels",
    trials={"depth": (0, 0.5, 1.0)},
)
def split_objects(
    mask: Array,
    depth: float = 1.0,
    *,
    connectivity: int | None = None,
    spacing: PerAxis[float] | None = None,
    axes: Axes = None,
) -> Array:
    """Label a mask's objects as int32, and part those that touch at their necks.

    It is the `watershed` of minus the distance d to the background, from the regional maxima of
    `reconstruction(d - depth, d)`. So a neck parts two objects if its half-width is over `depth`
    less than theirs. An object too thin to hold a maximum keeps a label of its own. By default
    corners connect. Distances and `depth` are in the units of `spacing`. That is by default 1, and
    for a file the proportions of its voxels, with 1 for their shortest side.

    Parameters
    ----------
    depth
        By how much a neck's half-width must be less than that of both objects.

    Returns
    -------
    array
        The int32 label of each pixel, with 0 for the background.

    See Also
    --------
    label, watershed

    Examples
    --------
    >>> mask = np.ones((5, 11), bool)
    >>> mask[[0, 1, 3, 4], 5] = False
    >>> gpuops.split_objects(mask)[2]
    array([1, 1, 1, 1, 1, 1, 2, 2, 2, 2, 2], dtype=int32)
    """
    refuse_traced()
    ndim = mask.ndim - 1
    depth = checks.real("depth", depth, 0)
    connectivity = ndim if connectivity is None else checked_connectivity(connectivity, ndim)
    spacing = 1 if spacing is None else spacing
    steps = checks.per_axis("spacing", spacing, ndim, checks.real, *limits.SPACING)
    refuse_nan(mask, "mask")
    mask = nonzero(mask)
    inward = distance(mask, "euclidean", steps, working_dtype(dtype_of(mask)))
    depth = min(depth, sum(mask.shape[1:]) * max(steps))
    if set(steps) == {1}:
        return _split_in_fewest_bits(inward, depth, connectivity)
    return _split(inward, depth=depth, connectivity=connectivity, rank_dtype=None)
