"""Labels the components of equal integers, by a union-find over the runs of one value."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.base import volume_shape
from gpuops.backends.cpu.connected.components import labels_of
from gpuops.backends.cpu.connected.runs import LineRuns, earlier_lines
from gpuops.backends.cpu.connected.union_find import root_of
from gpuops.backends.cpu.jit.compiling import Input, Writable, kernel, unsigned
from gpuops.backends.cpu.jit.threads import in_parallel


@kernel
def _count_runs(first: int, last: int, lines: Input, counts: Writable) -> None:
    for number in range(first, last):
        line = lines[number]
        count = int(line[0] != 0)
        for x in range(len(line) - 1):
            count += (line[x + 1] != line[x]) & (line[x + 1] != 0)
        counts[number] = count


@kernel
def _find_runs(
    first: int, last: int, lines: Input, firsts: Input, bounds: Writable, values: Writable
) -> None:
    for number in range(first, last):
        line, x = lines[number], 0
        for run in range(firsts[number], firsts[number + 1]):
            while line[unsigned(x)] == 0:
                x += 1
            bounds[2 * run] = x
            value = values[run] = line[unsigned(x)]
            while x < len(line) and line[unsigned(x)] == value:
                x += 1
            bounds[2 * run + 1] = x


@kernel
def _join(
    depth: int,
    height: int,
    earlier: Input,
    values: Input,
    firsts: Input,
    bounds: Input,
    parent: Writable,
) -> None:
    for line in range(len(firsts) - 1):
        z, y = line // height % depth, line % height
        for i in range(len(earlier)):
            if z + earlier[i, 0] < 0 or not 0 <= y + earlier[i, 1] < height:
                continue
            other, slack = line + earlier[i, 0] * height + earlier[i, 1], earlier[i, 2]
            nearest, end = firsts[other], firsts[other + 1]
            for run in range(firsts[line], firsts[line + 1]):
                while nearest < end and bounds[2 * nearest + 1] + slack <= bounds[2 * run]:
                    nearest += 1
                met = nearest
                while met < end and bounds[2 * met] < bounds[2 * run + 1] + slack:
                    if values[met] == values[run]:
                        one, two = root_of(parent, run), root_of(parent, met)
                        parent[max(one, two)] = min(one, two)
                    met += 1


def label_values(classes: NDArray[Any], connectivity: int) -> NDArray[np.int32]:
    depth, height, width = volume_shape(classes.shape[1:])
    lines = np.ascontiguousarray(classes).view(f"u{classes.itemsize}").reshape(-1, width)
    firsts = np.zeros(len(lines) + 1, np.int64)
    in_parallel(_count_runs, len(lines), lines.size // 4, lines, firsts[1:])
    count = np.add.accumulate(firsts, out=firsts)[-1]
    runs = LineRuns(firsts, np.empty(2 * count, np.int32), np.arange(count, dtype=np.int64))
    values = np.empty(count, lines.dtype)
    in_parallel(_find_runs, len(lines), lines.size, lines, firsts, runs.bounds, values)
    _join(depth, height, earlier_lines(connectivity), values, *runs)
    return labels_of(runs, classes.shape)
