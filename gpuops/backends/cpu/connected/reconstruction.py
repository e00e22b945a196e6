"""Reconstruction by erosion, on keys: raster passes, then a flood in rising order (Vincent 1993).

The passes settle most pixels at little cost. The order of the flood lets it lower each of the rest
only once. Stripes of an image go side by side, and then one more flood starts from their seams.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu.connected.radix_queue import NONE, new_queue, pop, push, restart
from gpuops.backends.cpu.jit.compiling import Input, Writable, helper, inlined, kernel, unsigned
from gpuops.backends.cpu.jit.threads import in_parallel, threads_for
from gpuops.backends.cpu.keys import keys_of, values_of
from gpuops.backends.shared.grids import BLOCKED, OFFSET, steps_of, walls_of
from gpuops.core.rounding import ceil_div

_WORK_PER_PIXEL = 40
_PASSES = 4
_FIRST_IN_LINE, _LAST_IN_LINE = 1, 2
_ENDS_OF_LINE = _FIRST_IN_LINE | _LAST_IN_LINE


@inlined
def _beside(start: int, width: int, pixels: int, step: Input, walls: Input) -> tuple[int, int]:
    """The pixels of a line from which a step leads to one of `pixels`."""
    first = start + (step[BLOCKED] & _FIRST_IN_LINE != 0)
    beyond = start + width - (step[BLOCKED] & _LAST_IN_LINE != 0)
    is_open = not walls[start] & step[BLOCKED] & ~_ENDS_OF_LINE
    return first, beyond if is_open and 0 <= first + step[OFFSET] < pixels else first


@helper
def _sweep(
    level: Writable, floor: Input, width: int, steps: Input, walls: Input, is_forward: bool
) -> None:
    for number in range(len(level) // width):
        start = number * width if is_forward else len(level) - (number + 1) * width
        for step in steps[: len(steps) // 2] if is_forward else steps[len(steps) // 2 :]:
            if step[BLOCKED] & ~_ENDS_OF_LINE:
                first, beyond = _beside(start, width, len(level), step, walls)
                own, other = level[first:beyond], level[first + step[OFFSET] :]
                for x in range(len(own)):
                    own[x] = min(own[x], other[x])
        line, least = level[start : start + width], floor[start : start + width]
        carried = line[0 if is_forward else width - 1]
        for x in range(width):
            at = unsigned(x if is_forward else width - 1 - x)
            carried = line[at] = max(min(carried, line[at]), least[at])


@helper
def _queue_unsettled(
    level: Writable,
    floor: Input,
    lines: tuple[int, int, int],
    steps: Input,
    walls: Input,
    flags: Writable,
    queue: Any,
) -> None:
    """Queue the pixels that can lower a neighbour, within some lines."""
    width = lines[2]
    for start in range(lines[0], lines[1], width):
        for x in range(width):
            flags[x] = False
        for step in steps:
            first, beyond = _beside(start, width, len(level), step, walls)
            own, marks = level[first:beyond], flags[first - start :]
            other, least = level[first + step[OFFSET] :], floor[first + step[OFFSET] :]
            for x in range(len(own)):
                marks[x] |= max(own[x], least[x]) < other[x]
        for x in range(width):
            if flags[x]:
                push(queue, level[unsigned(start + x)], start + x)


@helper
def _flood(level: Writable, floor: Input, steps: Input, walls: Input, queue: Any) -> None:
    while True:
        pixel, key = pop(queue)
        if pixel == NONE:
            return
        blocking = walls[unsigned(pixel)]
        for step in range(len(steps)):
            other = unsigned(pixel + steps[step, OFFSET])
            if not blocking & steps[step, BLOCKED] and other < len(level):
                offer = max(key, floor[other])
                if offer < level[other]:
                    level[other] = offer
                    push(queue, offer, other)


@kernel
def _reconstruct(
    first: int,
    last: int,
    markers: Input,
    floors: Input,
    cuts: Input,
    at_seams: bool,
    width: int,
    steps: Input,
    walls: Input,
    levels: Writable,
    flags: Writable,
    keys: Writable,
    entries: Writable,
    heads: Writable,
    marks: Writable,
) -> None:
    """Do the stripes between `cuts`, or with `at_seams`, flood whole images from those cuts."""
    queue = keys, entries, heads, marks
    stripes = 1 if at_seams else len(cuts) - 1
    for number in range(first, last):
        image, stripe = divmod(number, stripes)
        start, stop = (0, cuts[-1]) if at_seams else (cuts[stripe], cuts[stripe + 1])
        level, floor, own = levels[image, start:stop], floors[image, start:stop], walls[start:stop]
        restart(queue)
        if at_seams:
            reach = (steps[-1, OFFSET] + width - 1) // width * width
            for cut in cuts[1:-1]:
                lines = max(cut - reach, 0), min(cut + reach, stop), width
                _queue_unsettled(level, floor, lines, steps, own, flags, queue)
        else:
            marker = markers[image, start:stop]
            for pixel in range(len(level)):
                level[pixel] = max(marker[pixel], floor[pixel])
            for sweep in range(_PASSES):
                _sweep(level, floor, width, steps, own, sweep % 2 == 0)
            _queue_unsettled(level, floor, (0, len(level), width), steps, own, flags, queue)
        _flood(level, floor, steps, own, queue)


def reconstruct(
    marker: NDArray[Any], mask: NDArray[Any], connectivity: int, by_erosion: bool
) -> NDArray[Any]:
    shape = tuple(side for side in mask.shape[1:] if side > 1) or (1,)
    markers, floors = (keys_of(each, reverse=not by_erosion) for each in (marker, mask))
    levels = np.empty_like(floors)
    work = _WORK_PER_PIXEL * mask.size
    layers = shape[0] if len(shape) > 1 else 1
    stripes = max(min(ceil_div(threads_for(work), len(mask)), layers // 8), 1)
    cuts = np.arange(stripes + 1) * layers // stripes * (levels.shape[1] // layers)
    grid = shape[-1], steps_of(shape, connectivity), walls_of(shape)

    def run(units: int, pixels: int, at_seams: bool) -> None:
        def scratch() -> tuple[NDArray[Any], ...]:
            return np.empty(shape[-1], np.bool_), *new_queue(2 * pixels, levels.dtype)

        setting = markers, floors, cuts, at_seams, *grid, levels
        in_parallel(_reconstruct, units, work, *setting, scratch=scratch)

    run(len(mask) * stripes, np.diff(cuts).max(), at_seams=False)
    if stripes > 1:
        run(len(mask), cuts[-1], at_seams=True)
    return values_of(levels, mask.dtype, reverse=not by_erosion).reshape(mask.shape)
