"""Areas, boxes and centroids of labelled regions, from the runs of each line."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.base import volume_shape
from gpuops.backends.cpu.machine.compiling import Buffer, Input, flat_input, kernel, unsigned
from gpuops.backends.cpu.machine.threads import in_parallel, threads_for
from gpuops.core.errors import Decline
from gpuops.core.plans import Regions

# Columns of a row of totals. Each but the first has one entry for each of three axes.
_AREA, _LOWS, _HIGHS, _SUMS, _COLUMNS = 0, 1, 4, 7, 10


@kernel
def _add_runs(first: int, last: int, lines: Input, height: int, totals: Buffer) -> None:
    width = lines.shape[1]
    for part in range(first, last):
        for number in range(
            len(lines) * part // len(totals), len(lines) * (part + 1) // len(totals)
        ):
            line = lines[number]
            z, y = divmod(number, height)
            x = 0
            while x < width:
                start, label = x, line[unsigned(x)]
                while x < width and line[unsigned(x)] == label:
                    x += 1
                row = totals[part, unsigned(label)]
                row[_AREA] += x - start
                for axis, (low, high) in enumerate(((z, z + 1), (y, y + 1), (start, x))):
                    row[_LOWS + axis] = min(row[_LOWS + axis], low)
                    row[_HIGHS + axis] = max(row[_HIGHS + axis], high)
                    row[_SUMS + axis] += (x - start) * (low + high - 1) // 2


def _of_image(labels: NDArray[Any]) -> Regions:
    _, height, width = volume_shape(labels.shape)
    work = 2 * labels.size
    totals = np.zeros((threads_for(work), int(labels.max()) + 1, _COLUMNS), np.int64)
    totals[..., _LOWS:_HIGHS] = labels.size
    in_parallel(_add_runs, len(totals), work, flat_input(labels).reshape(-1, width), height, totals)
    present = np.flatnonzero(totals[:, 1:, _AREA].any(axis=0)) + 1
    totals = totals[:, present]
    area = totals[..., _AREA].sum(axis=0)
    lows, highs, sums = (totals[..., end - labels.ndim : end] for end in (_HIGHS, _SUMS, _COLUMNS))
    box = np.concatenate([lows.min(axis=0), highs.max(axis=0)], axis=1)
    return Regions(present.astype(labels.dtype), area, box, sums.sum(axis=0) / area[:, None])


def measure_regions(stack: NDArray[Any]) -> list[Regions]:
    if stack.max() > max(stack[0].size // 4, 255):
        raise Decline("the labels are too large for a table")
    return [_of_image(labels) for labels in stack]
