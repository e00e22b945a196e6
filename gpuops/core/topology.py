"""Whether a pixel can go without changing the topology, told from its 3x3x3 neighbourhood.

A neighbourhood is a code with bit 9z + 3y + x for each pixel of the mask. A plane fills the middle
nine bits. Objects are connected through corners, and the background through faces.
"""

from collections.abc import Callable

import numpy as np

from gpuops.core.arrays import Array

STRIDES = (9, 3, 1)
_STEPS = np.indices((3, 3, 3)).reshape(3, -1) - 1
_LONGEST_PATH = 12  # within a neighbourhood, of those that no other cuts short


def _code_of(cells: Array) -> int:
    return sum(1 << int(bit) for bit in np.flatnonzero(cells))


_DISTANCES = np.abs(_STEPS).sum(axis=0)
NEIGHBOURS = _code_of(_DISTANCES > 0)
FACES = _code_of(_DISTANCES == 1)
FACES_AND_EDGES = _code_of((_DISTANCES == 1) | (_DISTANCES == 2))
#: For each axis, the cells that have another after them.
NOT_LAST = tuple(_code_of(steps < 1) for steps in _STEPS)


def _moved(cells: Array, axis: int) -> Array:
    """The cells that lie one step from `cells` along an axis, either way."""
    forwards = (cells & NOT_LAST[axis]) << STRIDES[axis]
    backwards = (cells >> STRIDES[axis]) & NOT_LAST[axis]
    return forwards | backwards


def _grown_through_faces(cells: Array) -> Array:
    return cells | _moved(cells, 0) | _moved(cells, 1) | _moved(cells, 2)


def _grown_through_corners(cells: Array) -> Array:
    for axis in range(3):
        cells = cells | _moved(cells, axis)
    return cells


def _are_joined(wanted: Array, allowed: Array, grown: Callable[[Array], Array]) -> Array:
    reached = wanted & -wanted  # the lowest set bit
    for _ in range(_LONGEST_PATH):
        reached = grown(reached) & allowed
    return (reached & wanted) == wanted


def is_simple(codes: Array) -> Array:
    """For pixels with background at a face: whether one object and one background touch each."""
    others, background = codes & NEIGHBOURS, ~codes & FACES_AND_EDGES
    is_one_object = (others != 0) & _are_joined(others, others, _grown_through_corners)
    return is_one_object & _are_joined(background & FACES, background, _grown_through_faces)


def thinning_directions(ndim: int) -> list[tuple[int, int]]:
    """The passes of one round.

    Each is an axis, counted as in a volume, and the side from which it thins.
    """
    return [(axis, side) for side in (-1, 1) for axis in range(3 - ndim, 3)]
