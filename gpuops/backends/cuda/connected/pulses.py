"""The pulse transform and its smoothers. Only the graph that small pulses leave visits the host."""

import itertools
from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray

from gpuops.backends.base import volume_shape
from gpuops.backends.cpu.jit import numba_fault
from gpuops.backends.cuda.connected.grids import looping_blocks, values_of
from gpuops.backends.cuda.connected.zones import PulseLog, Zones
from gpuops.backends.cuda.device.launching import Kernel, groups, pixels
from gpuops.backends.shared.grids import SMALL_PULSE
from gpuops.core.arrays import Array
from gpuops.core.borders import Border
from gpuops.core.errors import Decline
from gpuops.core.host.forking import loading
from gpuops.core.plans import Forest, Schedule, ZoneGraph, has_few_edges

_FEW_SIZES = 1
_MOST_ON_DEVICE = 2 * SMALL_PULSE
# CuPy's own casts flush subnormals to zero.
_CASTS = {
    (given, wanted): cupy.ElementwiseKernel(
        f"{given} x", f"{wanted} y", f'asm("{code} %0, %1;" : "={out}"(y) : "{inside}"(x))', name
    )
    for name, given, wanted, code, inside, out in (
        ("gpuops_widen", "float32", "float64", "cvt.f64.f32", "f", "d"),
        ("gpuops_narrow", "float64", "float32", "cvt.rn.f32.f64", "d", "f"),
    )
}


def cast(array: Array, dtype: Any) -> Array:
    own = _CASTS.get((array.dtype.name, np.dtype(dtype).name))
    return own(array) if own else array.astype(dtype)


def _parts(stack: Array, connectivity: int) -> list[Array]:
    volume_shape(stack.shape[1:])
    if not has_few_edges(stack.shape[1:], connectivity):
        raise Decline("the image is too large for 32-bit indices")
    if fault := numba_fault():
        raise Decline(fault)
    most_pairs = pixels(stack) * (
        3 ** (stack.ndim - 1) // 2 if connectivity > 1 else stack.ndim - 1
    )
    return [part for (part,) in groups(most_pairs + pixels(stack), stack)]


def _flattened(
    graphs: list[ZoneGraph], n: int, schedule: Schedule, border: Border
) -> list[tuple[NDArray[Any], Forest]]:
    with loading():
        from gpuops.backends.cpu.connected.zone_graph import all_flattened

    return all_flattened(graphs, n, schedule, border)


def peel(stack: Array, n: int, schedule: Schedule, connectivity: int, border: Border) -> Array:
    n = min(n, pixels(stack))
    if n <= _FEW_SIZES:
        raise Decline("for so few sizes, an area filter for each is faster")

    def of_part(part: Array) -> Array:
        zones = Zones(part, n if n <= _MOST_ON_DEVICE else SMALL_PULSE, connectivity, border)
        zones.remove_pulses(schedule)
        if n <= _MOST_ON_DEVICE:
            return values_of(zones.keys, stack.dtype)
        numbers, graphs = zones.graphs()
        levels = [left for left, _ in _flattened(graphs, n, schedule, border)]
        return cupy.asarray(np.concatenate(levels))[numbers]

    results = [of_part(part) for part in _parts(stack, connectivity)]
    return results[0] if len(results) == 1 else cupy.concatenate(results)


def _small_pulses(stack: Array, record: PulseLog) -> tuple[Array, list[int]]:
    """The order by image, turn and first pixel, and where in that each image's pulses start."""
    count = record.found.item()
    zone = record.zone[:count].astype(np.int64)
    image = zone // pixels(stack)
    order = cupy.argsort(
        (image * 2 * SMALL_PULSE + record.turn[:count]) * pixels(stack) + zone % pixels(stack)
    )
    starts = cupy.searchsorted(image[order], cupy.arange(len(stack) + 1)) if count else None
    return order, [0] * (len(stack) + 1) if starts is None else starts.tolist()


def _decomposed(
    stack: Array, schedule: Schedule, connectivity: int, border: Border
) -> list[Forest]:
    zones = Zones(stack, min(SMALL_PULSE, pixels(stack)), connectivity, border)
    record = PulseLog.for_stack(stack)
    zones.remove_pulses(schedule, record)
    numbers, graphs = zones.graphs()
    large = [forest for _, forest in _flattened(graphs, pixels(stack), schedule, border)]
    order, starts = _small_pulses(stack, record)
    counts = np.diff(starts).tolist()

    # Each pulse's number within its image, with a spare entry for the index -1.
    number = cupy.zeros(len(order) + 1, np.int32)
    first_of_image = cupy.asarray(starts)[record.zone[order] // pixels(stack)]
    number[order] = cupy.arange(len(order)) - first_of_image
    after = [forest.after(count) for forest, count in zip(large, counts, strict=True)]
    enclosing = cupy.asarray(np.concatenate([forest.leaf for forest in after]))[numbers].ravel()
    leaf = cupy.where(record.top < 0, enclosing, number.take(record.leaf)).reshape(stack.shape)
    zone = record.zone[order]
    parent = cupy.where(
        record.top[zone] == order, enclosing[zone], number.take(record.parent[order])
    )
    small = record.turn[order] // 2 + 1, values_of(record.level[order], stack.dtype), parent

    forests = []
    for image, (first, beyond) in enumerate(itertools.pairwise(starts)):
        parts = zip(small, after[image][:3], strict=True)
        area, level, parent = (
            cupy.concatenate([a[first:beyond], cupy.asarray(b)]) for a, b in parts
        )
        forests.append(Forest(area, level, parent, leaf[image], cupy.asarray(after[image].base)))
    return forests


def decompose(stack: Array, schedule: Schedule, connectivity: int, border: Border) -> list[Forest]:
    parts = _parts(stack, connectivity)
    return [each for part in parts for each in _decomposed(part, schedule, connectivity, border)]


def sum_changes_down(
    area: Array, parent: Array, weights: Array, levels: Array, values: Array
) -> None:
    """The few large pulses on the host, and then the small ones, one size after another."""
    with loading():
        from gpuops.backends.cpu.connected import forest

    if len(area) == 0:
        return
    starts = cupy.searchsorted(area, cupy.arange(1, SMALL_PULSE + 2, dtype=np.int32)).tolist()
    large = slice(starts[-1], None)
    sums = values[large].get()
    above = np.maximum(parent[large].get() - starts[-1], -1)
    forest.sum_changes_down(above, weights[large].get(), levels[large].get(), sums)
    values[large] = cupy.asarray(sums)
    sum_changes = Kernel("zones.cu", "sum_changes", (values.dtype,))
    for first, beyond in reversed(list(itertools.pairwise(starts))):
        if first < beyond:
            arguments = first, beyond, len(area), parent, weights, levels, values
            sum_changes.on_blocks(looping_blocks(beyond - first), *arguments)
