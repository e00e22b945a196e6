"""A breadth-first search within flat zones, and the descent that labels a watershed."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu.jit.compiling import Input, Writable, kernel, unsigned
from gpuops.backends.cpu.jit.lanes import prefetch_line
from gpuops.backends.cpu.jit.threads import in_parallel
from gpuops.backends.cpu.keys import keys_of
from gpuops.backends.shared.grids import BLOCKED, OFFSET, steps_of, walls_of
from gpuops.core.plans import BESIDE_SOURCE, OPEN, SOURCE, UNREACHED
from gpuops.core.rounding import ceil_div

_WORK_PER_PIXEL = 30
_AHEAD = 8


@kernel
def _search(
    first: int,
    last: int,
    starts: Input,
    zones: Input,
    steps: Input,
    walls: Input,
    results: Writable,
    is_open: Writable,
    queue: Writable,
) -> None:
    """Search breadth first. `queue` has one spare place, so that adding to it needs no branch."""
    for image in range(first, last):
        start, zone, result = starts[image], zones[image], results[image]
        for pixel in range(len(start)):
            result[pixel] = start[pixel] if start[pixel] <= BESIDE_SOURCE else UNREACHED
            is_open[pixel] = start[pixel] == OPEN
        head = tail = 0
        for known in (SOURCE, BESIDE_SOURCE):
            for pixel in range(len(start)):
                queue[unsigned(tail)] = pixel
                tail += start[pixel] == known
        while head < tail:
            coming = queue[unsigned(min(head + _AHEAD, tail - 1))]
            prefetch_line(walls, coming)
            for step in range(len(steps)):
                prefetch_line(result, coming + steps[step, OFFSET])
            pixel = queue[unsigned(head)]
            head += 1
            count, own = result[unsigned(pixel)] + 1, zone[unsigned(pixel)]
            blocking = walls[unsigned(pixel)]
            for step in range(len(steps)):
                if not blocking & steps[step, BLOCKED]:
                    other = unsigned(pixel + steps[step, OFFSET])
                    joins = is_open[other] & (zone[other] == own)
                    is_open[other] ^= joins
                    result[other] += joins * (count - UNREACHED)
                    queue[unsigned(tail)] = other
                    tail += joins


def count_steps(start: NDArray[np.uint8], zones: NDArray[Any], connectivity: int) -> NDArray[Any]:
    shape, keys = start.shape[1:], keys_of(zones)
    result = np.empty(keys.shape, np.int32)
    setting = keys_of(start), keys, steps_of(shape, connectivity), walls_of(shape), result

    def scratch() -> tuple[NDArray[Any], ...]:
        return np.empty(keys.shape[1], np.bool_), np.empty(keys.shape[1] + 1, np.int32)

    in_parallel(_search, len(start), _WORK_PER_PIXEL * start.size, *setting, scratch=scratch)
    return result.reshape(start.shape)


_BLOCK = 1024  # pixels that are compared with their neighbours together, by vector code


@kernel
def _point_downhill(
    first: int,
    last: int,
    markers: Input,
    levels: Input,
    counts: Input,
    steps: Input,
    walls: Input,
    labels: Writable,
    least_level: Writable,
    least_count: Writable,
) -> None:
    """Point each pixel at its lowest neighbour. Until its label is known, it holds ~neighbour."""
    pixels = len(walls)
    for number in range(first, last):
        image, block = divmod(number, -(-pixels // _BLOCK))
        start, stop = block * _BLOCK, min((block + 1) * _BLOCK, pixels)
        for x in range(stop - start):
            least_level[x] = levels[image, unsigned(start + x)]
            least_count[x] = counts[image, unsigned(start + x)]
        for step in steps:
            offset, blocked = step[OFFSET], walls.dtype.type(step[BLOCKED])
            low, high = max(start, -offset), min(stop, pixels - offset)
            level, count = levels[image, low + offset :], counts[image, low + offset :]
            best, fewest = least_level[low - start :], least_count[low - start :]
            target, wall = labels[image, low:], walls[low:]
            for x in range(high - low):
                is_less = (level[x] < best[x]) | ((level[x] == best[x]) & (count[x] < fewest[x]))
                wins = is_less & (count[x] != UNREACHED) & (wall[x] & blocked == 0)
                best[x] = level[x] if wins else best[x]
                fewest[x] = count[x] if wins else fewest[x]
                target[x] = ~(low + offset + x) if wins else target[x]
        own, marker, target = counts[image, start:], markers[image, start:], labels[image, start:]
        for x in range(stop - start):
            target[x] = target[x] if own[x] > 0 else marker[x] * (own[x] == 0)


@kernel
def _follow(first: int, last: int, labels: Writable) -> None:
    """Follow each path to its label. Threads may meet on a path, but all write the same there."""
    pixels = labels.shape[1]
    for image in range(first // pixels, -(-last // pixels)):
        own = labels[image]
        for pixel in range(max(first - image * pixels, 0), min(last - image * pixels, pixels)):
            label = following = own[unsigned(pixel)]
            while label < 0:
                label = own[unsigned(~label)]
            own[unsigned(pixel)] = label
            while following < 0:
                at = unsigned(~following)
                following, own[at] = own[at], label


def drain(
    markers: NDArray[np.int32], levels: NDArray[Any], steps: NDArray[np.int32], connectivity: int
) -> NDArray[np.int32]:
    shape, keys = markers.shape[1:], keys_of(levels)
    labels = np.empty(keys.shape, np.int32)
    marks, counts = (each.ravel().reshape(keys.shape) for each in (markers, steps))
    setting = marks, keys, counts, steps_of(shape, connectivity), walls_of(shape), labels

    def scratch() -> tuple[NDArray[Any], ...]:
        return np.empty(_BLOCK, keys.dtype), np.empty(_BLOCK, np.int32)

    blocks = len(keys) * ceil_div(keys.shape[1], _BLOCK)
    in_parallel(_point_downhill, blocks, 8 * keys.size, *setting, scratch=scratch)
    in_parallel(_follow, keys.size, 8 * keys.size, labels)
    return labels.reshape(markers.shape)
