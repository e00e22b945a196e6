"""`Pipeline.map`: any array, a chunk at a time."""

import collections
import functools
import itertools
import math
import re
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.base import Backend
from gpuops.backends.choice import Choice, current_choice, use_backend
from gpuops.backends.placement import clean_host_array, is_other_librarys, refuse_masked
from gpuops.backends.registry import get_backend
from gpuops.batch import chain, tiling
from gpuops.batch.chain import Needs
from gpuops.batch.steps import Step
from gpuops.batch.tiling import Box
from gpuops.core import checks
from gpuops.core.dtypes import checked_dtype
from gpuops.core.errors import BadType, BadValue
from gpuops.core.layout import Axes

_HOST_BYTES = 2**30
_SHARE_OF_FREE_MEMORY = 0.8
# Larger chunks gain nothing, and leave the first upload and the last download with no overlap.
_MOST_CHUNK_ELEMENTS = 2**25
_UNITS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}


def byte_count(limit: int | float | str) -> int:
    """A number of bytes, or text such as "2GB" or "512 MiB"."""
    if not isinstance(limit, str):
        return math.ceil(checks.positive("memory_limit", limit))
    found = re.fullmatch(r"\s*(\d{1,20}\.?\d*|\.\d+)\s*([kmgt]?)(i?)b?\s*", limit.lower())
    if not found or float(found[1]) == 0:
        raise BadValue(f"memory_limit must be a size such as '2GB' or '512MiB', not {limit!r}")
    return math.ceil(float(found[1]) * (1024 if found[3] else 1000) ** _UNITS[found[2]])


def _too_large(needs: Needs, sides: list[int], room: str) -> str:
    size = tiling.chunk_elements(sides, needs) * needs.bytes_per_element
    why = (
        f"{needs.whole_image_step} needs each image whole"
        if needs.whole_image_step
        else "the smallest tile, with its halo, is too large"
    )
    return f"{why}: about {size / 1e6:.3g} MB, which is more than {room}"


def planned_sides(needs: Needs, limit: int | None, backend: Backend) -> list[int]:
    free = backend.free_memory()
    budget = limit or (_HOST_BYTES if free is None else int(free * _SHARE_OF_FREE_MEMORY))
    elements = budget // backend.chunks_in_flight // needs.bytes_per_element
    sides = tiling.chunk_shape(list(needs.shape), needs, min(elements, _MOST_CHUNK_ELEMENTS))
    if limit and tiling.chunk_elements(sides, needs) * needs.bytes_per_element > limit:
        raise BadValue(_too_large(needs, sides, f"memory_limit, {limit / 1e6:.3g} MB"))
    return sides


def check_out(out: Any, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    if tuple(out.shape) != shape:
        raise BadValue(f"out must have the result's shape {shape}, not {tuple(out.shape)}")
    if not (np.can_cast(dtype, out.dtype) or dtype.kind == np.dtype(out.dtype).kind == "f"):
        raise BadType(
            f"out is {out.dtype}, which cannot hold the {dtype} result; end the pipeline with "
            f"convert('{out.dtype}') to round and clip"
        )


def _storage(array: Any) -> str | None:
    """The file or store behind a memory-mapped or Zarr array."""
    found = getattr(array, "filename", None) or getattr(array, "store_path", None)
    return None if found is None else str(found)


def _check_target(array: Any, out: Any) -> None:
    if not all(hasattr(out, name) for name in ("shape", "dtype", "__setitem__")):
        raise BadType(f"out must be an array to write to, not {checks.shown(out)}")
    if isinstance(out, np.ndarray) and not out.flags.writeable:
        raise BadValue("out is read-only")
    in_memory = isinstance(array, np.ndarray) and isinstance(out, np.ndarray)
    if (
        out is array
        or (np.shares_memory(array, out) if in_memory else False)
        or (_storage(out) or 0) == _storage(array)
    ):
        raise BadValue("out must not overlap the input, since later chunks would read results")


def _results(
    steps: Sequence[Step], array: Any, axes: Axes, needs: Needs, sides: list[int], backend: Backend
) -> Iterator[tuple[Box, NDArray[Any]]]:
    """Each box with its result. After running out of memory, what is left is cut in half."""
    waiting = tiling.split(tuple(map(range, needs.shape)), sides)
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
                raise MemoryError(
                    f"Pipeline.map: {_too_large(needs, sides, f'{backend.name} has free')}"
                ) from None
        sides, left = smaller, itertools.chain(list(started), waiting)
        waiting = itertools.chain.from_iterable(map(tiling.split, left, itertools.repeat(sides)))
        started.clear()


def _whole_shape(needs: Needs, box: Box, result: NDArray[Any]) -> tuple[int, ...]:
    origins = (*needs.origins, *[None] * result.ndim)[: result.ndim]
    is_cut = [origin is not None and len(box[origin]) < needs.shape[origin] for origin in origins]
    return tuple(
        needs.shape[origin or 0] if cut else n
        for origin, cut, n in zip(origins, is_cut, result.shape, strict=True)
    )


def _is_dask(array: Any) -> bool:
    return isinstance(array, getattr(sys.modules.get("dask.array"), "Array", ()))


def _map_block(
    steps: Sequence[Step], axes: Axes, limit: int | None, choice: Choice, block: Any
) -> Any:
    """On a Dask worker. If the caller chose no backend, the worker's own default holds."""
    with use_backend(choice.name or current_choice().name, choice.kernels):
        return map_array(steps, block, axes, None, limit)


def map_array(
    steps: Sequence[Step],
    array: Any,
    axes: Axes,
    out: Any,
    memory_limit: int | float | str | None,
    client: Any = None,
) -> Any:
    limit = None if memory_limit is None else byte_count(memory_limit)
    refuse_masked(array, "array")
    array = array if hasattr(array, "shape") else clean_host_array(array, "array")
    if out is not None:
        _check_target(array, out)
    if is_other_librarys(array) or 0 in array.shape or not array.shape:
        result = chain.apply(steps, array, axes)  # it is in a device's memory already, or is empty
        if out is not None:
            check_out(out, tuple(result.shape), checked_dtype("the result", result.dtype))
            out[...] = (
                result if type(out) is type(result) else checks.host_array("the result", result)
            )
        return result if out is None else out

    needs = chain.needs_of(
        steps, tuple(array.shape), checked_dtype("the dtype of array", array.dtype), axes
    )
    if out is not None and needs.result:
        check_out(out, *needs.result)
    if client is not None or _is_dask(array):
        from gpuops.batch.dask_arrays import as_blocks, stored

        block = functools.partial(_map_block, tuple(steps), axes, limit, current_choice())
        blocks = as_blocks(block, array, needs, planned_sides(needs, None, get_backend("numpy")))
        if out is not None:
            check_out(out, blocks.shape, blocks.dtype)
        return blocks if out is None and _is_dask(array) else stored(blocks, out, client)
    backend = get_backend(current_choice().name or "numpy")
    sides = planned_sides(needs, limit, backend)
    for box, result in _results(steps, array, axes, needs, sides, backend):
        shape = _whole_shape(needs, box, result)
        if out is None and box == tuple(map(range, needs.shape)) and result.flags.owndata:
            return result
        out = np.empty(shape, result.dtype) if out is None else out
        check_out(out, shape, result.dtype)
        kept, target = tiling.placement(box, needs, result.ndim)
        out[target] = result[kept]
    return out
