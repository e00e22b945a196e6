"""Boolean windows for the `footprint` argument of an operator."""

import math

import numpy as np
from numpy.typing import NDArray

from gpuops.core import checks, limits
from gpuops.core.docstrings import documented
from gpuops.core.errors import named
from gpuops.core.windows import check_taps

__all__ = ["box", "diamond", "disk", "line"]


def _offsets(radius: float, ndim: int) -> tuple[NDArray[np.int64], ...]:
    reach = int(checks.real("radius", radius, 0, limits.WINDOW_SIDE))
    ndim = checks.integer("ndim", ndim, 1, 32)
    check_taps("the footprint", (2 * reach + 1,) * ndim)
    return np.ix_(*[np.arange(-reach, reach + 1)] * ndim)


@documented()
def box(shape: checks.PerAxis[int]) -> NDArray[np.bool_]:
    """Every sample of a box. One number gives a square.

    Parameters
    ----------
    shape
        The sides.

    Returns
    -------
    array
        A boolean footprint.

    See Also
    --------
    footprints.disk

    Examples
    --------
    >>> gpuops.footprints.box((1, 3))
    array([[ True,  True,  True]])
    """
    with named("box"):
        ndim = len(shape) if checks.is_sequence(shape) else 2  # type: ignore[arg-type]
        sides = checks.per_axis("shape", shape, ndim, checks.integer, 1)
        check_taps("shape", sides)
    return np.ones(sides, np.bool_)


@documented()
def disk(radius: float, ndim: int = 2) -> NDArray[np.bool_]:
    """The samples at a Euclidean distance of at most `radius`.

    Parameters
    ----------
    radius
        In pixels.
    ndim
        How many axes it has; 3 gives a ball.

    Returns
    -------
    array
        A boolean footprint.

    See Also
    --------
    footprints.diamond, footprints.box

    Examples
    --------
    >>> int(gpuops.footprints.disk(2).sum())
    13
    """
    with named("disk"):
        return np.sqrt(sum(offset**2 for offset in _offsets(radius, ndim))) <= radius


@documented()
def diamond(radius: float, ndim: int = 2) -> NDArray[np.bool_]:
    """The samples at a city-block distance of at most `radius`.

    Parameters
    ----------
    radius
        In pixels.
    ndim
        How many axes it has.

    Returns
    -------
    array
        A boolean footprint.

    See Also
    --------
    footprints.disk

    Examples
    --------
    >>> int(gpuops.footprints.diamond(3).sum())
    25
    """
    with named("diamond"):
        return np.asarray(sum(abs(offset) for offset in _offsets(radius, ndim))) <= radius


@documented()
def line(length: int, angle: float) -> NDArray[np.bool_]:
    """`length` pixels through the centre, at `angle` degrees anticlockwise from horizontal.

    Parameters
    ----------
    length
        In pixels.
    angle
        In degrees.

    Returns
    -------
    array
        A boolean footprint.

    See Also
    --------
    footprints.box

    Examples
    --------
    >>> gpuops.footprints.line(3, 45).astype(int)
    array([[0, 0, 1],
           [0, 1, 0],
           [1, 0, 0]])
    """
    with named("line"):
        length = checks.integer("length", length, 1, limits.WINDOW_SIDE)
        radians = math.radians(checks.real("angle", angle) % 180)
        step = np.array([-math.sin(radians), math.cos(radians)])
        step /= step[np.argmax(np.abs(step))]
        offsets = np.rint(np.outer(np.arange(length) - length // 2, step)).astype(np.int64)
        # The smallest shape whose centre, side // 2, has room for the offsets on both sides.
        shape = tuple(np.maximum(-2 * offsets.min(0), 2 * offsets.max(0) + 1).tolist())
        check_taps("the footprint", shape)
    mask = np.zeros(shape, np.bool_)
    mask[tuple((offsets + np.array(shape) // 2).T)] = True
    return mask
