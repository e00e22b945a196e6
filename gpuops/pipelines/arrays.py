"""`Pipeline.map`: any array, a chunk at a time."""

import collections
import functools
import itertools
import sys
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.base import Backend
from gpuops.backends.choice import Choice, current_choice, use_backend
from gpuops.backends.placement import clean_host_array, is_other_librarys, refuse_masked
from gpuops.backends.registry import get_backend
from gpuops.core import checks
from gpuops.core.arrays import Array
from gpuops.core.dtypes import checked_dtype
from gpuops.core.layout import Axes
from gpuops.pipelines import budget, chain, planning, targets, tiling
from gpuops.pipelines.planning import Needs
from gpuops.pipelines.steps import Step
from gpuops.pipelines.tiling import Box

if TYPE_CHECKING:
    from distributed import Client


def map_array(
    steps: Sequence[Step],
    array: Array,
    axes: Axes,
    out: Array,
    memory_limit: budget.MemoryLimit,
    client: "Client | None" = None,
) -> Array:
    limit = budget.byte_count(memory_limit)
    refuse_masked(array, "array")
    if not hasattr(array, "shape"):
        array = clean_host_array(array, "array")
    if out is not None:
        targets.check_writable(out, array)
    if is_other_librarys(array) or 0 in array.shape or not array.shape:
        return _map_whole(steps, array, axes, out)

    dtype = checked_dtype("the dtype of array", array.dtype)
    needs = planning.plan(steps, tuple(array.shape), dtype, axes)
    if out is not None and needs.result:
        targets.check_holds(out, *needs.result)
    if client is not None or _is_dask(array):
        return _map_with_dask(steps, array, axes, out, needs, limit, client)
    return _map_in_chunks(steps, array, axes, out, needs, limit)


def _map_whole(steps: Sequence[Step], array: Array, axes: Axes, out: Array) -> Array:
    """For an array that is in a device's memory already, or is empty."""
    result = chain.apply(steps, array, axes)
    if out is None:
        return result
    targets.check_holds(out, tuple(result.shape), checked_dtype("the result", result.dtype))
    out[...] = result if type(out) is type(result) else checks.host_array("the result", result)
    return out


def _map_in_chunks(
    steps: Sequence[Step], array: Array, axes: Axes, out: Array, needs: Needs, limit: int | None
) -> Array:
    backend = get_backend(current_choice().name or "numpy")
    sides = budget.chunk_sides(needs, limit, backend)
    for box, result in _results(steps, array, axes, needs, sides, backend):
        if out is None and box == tiling.whole(needs) and result.flags.owndata:
            return result
        shape = tiling.whole_shape(box, needs, result.shape)
        if out is None:
            out = np.empty(shape, result.dtype)
        targets.check_holds(out, shape, result.dtype)
        kept, target = tiling.placement(box, needs, result.ndim)
        out[target] = result[kept]
    return out


def _results(
    steps: Sequence[Step],
    array: Array,
    axes: Axes,
    needs: Needs,
    sides: list[int],
    backend: Backend,
) -> Iterator[tuple[Box, NDArray[Any]]]:
    """Each box with its result. After running out of memory, what is left is cut in half."""
    waiting = tiling.split(tiling.whole(needs), sides)
    started: collections.deque[Box] = collections.deque()

    def chunks() -> Iterator[NDArray[Any]]:
        for box in waiting:
            started.append(box)
            yield clean_host_array(tiling.read(array, box, needs))

    while True:
        try:
            for result in backend.stream(lambda chunk: chain.apply(steps, chunk, axes), chunks()):
                yield started.popleft(), result
            return
        except backend.out_of_memory:
            smaller = tiling.chunk_shape(sides, needs, tiling.chunk_elements(sides, needs) // 2)
            if smaller == sides:
                why = budget.why_too_large(needs, sides, f"{backend.name} has free")
                raise MemoryError(f"Pipeline.map: {why}") from None
        sides = smaller
        left = itertools.chain(list(started), waiting)
        waiting = itertools.chain.from_iterable(map(tiling.split, left, itertools.repeat(sides)))
        started.clear()


def _is_dask(array: Array) -> bool:
    return isinstance(array, getattr(sys.modules.get("dask.array"), "Array", ()))


def _map_with_dask(
    steps: Sequence[Step],
    array: Array,
    axes: Axes,
    out: Array,
    needs: Needs,
    limit: int | None,
    client: "Client | None",
) -> Array:
    from gpuops.pipelines.dask_arrays import as_blocks, stored

    on_worker = functools.partial(_map_block, tuple(steps), axes, limit, current_choice())
    sides = budget.chunk_sides(needs, None, get_backend("numpy"))
    blocks = as_blocks(on_worker, array, needs, sides)
    if out is not None:
        targets.check_holds(out, blocks.shape, blocks.dtype)
    elif _is_dask(array):
        return blocks
    return stored(blocks, out, client)


def _map_block(
    steps: Sequence[Step], axes: Axes, limit: int | None, choice: Choice, block: NDArray[Any]
) -> NDArray[Any]:
    """On a Dask worker. If the caller chose no backend, the worker's own default holds."""
    with use_backend(choice.name or current_choice().name, choice.kernels):
        return map_array(steps, block, axes, None, limit)
