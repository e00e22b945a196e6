"""Steps between neighbours in an image that has no frame.

A pixel's walls are bits: for the k-th axis from the end, bit 2k if the pixel is the first along
it, and bit 2k + 1 if it is the last. A step is an offset, and the walls that block it.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.core.windows import flat_offsets, neighbours

OFFSET, BLOCKED = range(2)  # the columns of a table of steps
#: Pulses up to this size are found on the pixels, and larger ones on the graph of the zones left.
#: Their order depends on it, so all backends use the same.
SMALL_PULSE = 64


def _blocking(move: Sequence[int]) -> int:
    """The walls that block a move."""
    return sum(1 << (2 * k + (way > 0)) for k, way in enumerate(reversed(move)) if way)


def possible_moves(shape: tuple[int, ...], connectivity: int) -> list[tuple[int, ...]]:
    """The moves to neighbours that fit in a shape, in raster order: the second half go forward."""
    return [
        move
        for move in neighbours(len(shape), connectivity)
        if all(side > 1 or not way for side, way in zip(shape, move, strict=True))
    ]


def steps_for(moves: Sequence[Sequence[int]], shape: tuple[int, ...]) -> NDArray[np.int64]:
    return np.column_stack([flat_offsets(moves, shape), np.array([*map(_blocking, moves)], int)])


@functools.lru_cache(maxsize=256)
def steps_of(shape: tuple[int, ...], connectivity: int) -> NDArray[np.int64]:
    return steps_for(possible_moves(shape, connectivity), shape)


def walls_of(shape: tuple[int, ...]) -> NDArray[Any]:
    """The walls of each pixel, as a flat array whose dtype has a bit to spare."""
    walls = np.zeros(shape, np.uint8 if len(shape) <= 3 else np.int64)
    for k in range(len(shape)):
        for bit, end in enumerate((0, -1), 2 * k):
            walls[(..., end) + (slice(None),) * k] |= 1 << bit
    return walls.ravel()


@functools.lru_cache(maxsize=64)
def edges_with_detours(shape: tuple[int, ...], connectivity: int) -> NDArray[np.int64]:
    """For each forward step: itself, then pairs of steps to the two pixels of each detour.

    A diagonal step is made of straight ones, and a straight one is a side of squares. Rows are
    filled up with zeros.
    """
    moves = np.array(possible_moves(shape, connectivity), int).reshape(-1, len(shape))
    straight = [move for move in moves if np.count_nonzero(move) == 1]
    table = np.zeros((len(moves) // 2, 1 + 4 * len(shape), 2), np.int64)
    for row, move in zip(table, moves[len(moves) // 2 :], strict=True):
        if np.count_nonzero(move) > 1:
            detours = [(part, part) for part in straight if part @ move > 0]
        else:
            detours = [(side, side + move) for side in straight if side @ move == 0]
        steps = steps_for([move, *(end for detour in detours for end in detour)], shape)
        row[: len(steps)] = steps
    return table
