"""Follows each contour from cell to cell."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu.jit.compiling import Input, Writable, inlined, kernel, unsigned
from gpuops.core.marching import EXITS, HUGE, SIDES

# A cell's byte has its case, or 0 if no contour crosses it. Above that is a bit for each side by
# which a contour has entered it.
_CASE, _ENTERED = 15, 16
_ENTRIES = ((EXITS >= 0) @ (_ENTERED << np.arange(4))).astype(np.uint8)


@kernel
def _find_cases(images: Input, level: float, cases: Writable) -> None:
    count, height, width = images.shape
    for number in range(count):
        for y in range(height - 1):
            upper, lower, found = images[number, y], images[number, y + 1], cases[number, y]
            for x in range(width - 1):
                a, b, c, d = upper[x], upper[x + 1], lower[x], lower[x + 1]
                case = (a > level) + 2 * (b > level) + 4 * (c > level) + 8 * (d > level)
                found[x] = case * ((case != _CASE) & (a == a) & (b == b) & (c == c) & (d == d))


@inlined
def _crossing(pixels: Input, cell: int, side: int, width: int, level: float) -> tuple[float, float]:
    """Where a contour crosses a side of a cell, counted from the cell's first pixel."""
    one, other = SIDES[unsigned(side), 0], SIDES[unsigned(side), 1]
    before = min(
        max(np.float64(pixels[unsigned(cell + (one >> 1) * width + (one & 1))]), -HUGE), HUGE
    )
    after = min(
        max(np.float64(pixels[unsigned(cell + (other >> 1) * width + (other & 1))]), -HUGE), HUGE
    )
    share = (level - before) / (after - before)
    return (share, np.float64(side == 1)) if side & 1 else (np.float64(side == 2), share)


@kernel
def _follow(
    pixels: Input,
    height: int,
    width: int,
    level: float,
    cases: Writable,
    cells: Input,
    points: Writable,
    found: Writable,
) -> int:
    """Trace all contours, and return their number. `found` gets each one's end and image."""
    count = contours = 0
    steps = (-width, 1, width, -1)
    for takes_rings in (False, True):
        for first in cells:
            if not _ENTRIES[cases[unsigned(first)] & _CASE] & ~cases[unsigned(first)]:
                continue
            for entry in range(4):
                is_left = _ENTRIES[cases[first] & _CASE] & ~cases[first] & _ENTERED << entry
                # The last row and column have no cells, so a step outside always meets a 0.
                if not is_left or (cases[first + steps[entry]] and not takes_rings):
                    continue
                cell, side, start = first, entry, count
                y, x = first // width % height, first % width
                is_done = False
                while True:
                    down, across = _crossing(pixels, cell, side, width, level)
                    points[unsigned(count), 0], points[unsigned(count), 1] = y + down, x + across
                    # A pixel that is exactly at the level lies on two sides.
                    count += (
                        count == start
                        or points[count - 1, 0] != y + down
                        or points[count - 1, 1] != x + across
                    )
                    if is_done:
                        break
                    cases[unsigned(cell)] |= _ENTERED << side
                    side = EXITS[cases[unsigned(cell)] & _CASE, unsigned(side)]
                    following = cases[cell + steps[side]]
                    is_done = following == 0 or following & _ENTERED << (side ^ 2) != 0
                    if not is_done:
                        y, x = y + (side == 2) - (side == 0), x + (side == 1) - (side == 3)
                        cell, side = cell + steps[side], side ^ 2
                found[contours, 0], found[contours, 1] = count, first // width // height
                contours += 1
    return contours


def trace_contours(stack: NDArray[Any], level: float) -> tuple[NDArray[Any], ...]:
    stack = np.ascontiguousarray(stack, np.float32 if stack.dtype == np.float16 else None)
    cases = np.zeros(stack.shape, np.uint8)
    _find_cases(stack, level, cases)
    cells = np.flatnonzero(cases != 0)
    # A cell has at most two segments, and a contour has one more point than segments.
    points, found = np.empty((4 * len(cells), 2)), np.empty((2 * len(cells), 2), np.int64)
    count = _follow(stack.ravel(), *stack.shape[1:], level, cases.ravel(), cells, points, found)
    bounds = np.r_[0, found[:count, 0]]
    points.resize((bounds[-1], 2), refcheck=False)
    return points, bounds, found[:count, 1]
