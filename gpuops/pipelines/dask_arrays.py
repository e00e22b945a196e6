"""`Pipeline.map` as a Dask graph."""

import functools
import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import dask
import dask.array as da
import dask.system
import numpy as np
from dask.array.overlap import ensure_minimum_chunksize, overlap
from numpy.typing import NDArray

from gpuops.core.arrays import Array
from gpuops.pipelines.planning import Needs, Origins

if TYPE_CHECKING:
    from distributed import Client

BlockFunction: TypeAlias = Callable[[NDArray[Any]], NDArray[Any]]


def _one_block(
    function: BlockFunction,
    depth: dict[int, int],
    counts: tuple[int, ...],
    origins: Origins,
    block: NDArray[Any],
    block_id: tuple[int, ...],
) -> NDArray[Any]:
    """The overlap is periodic. As in `tiling`, what wrapped around is moved to the far end."""
    kept = []
    for axis, origin in enumerate(origins):
        width = depth.get(origin, 0) if origin is not None else 0
        if origin is None or not width:
            kept.append(slice(None))
            continue
        turn = 0
        if block_id[axis] == 0:
            turn = -width
        elif block_id[axis] == counts[origin] - 1:
            turn = width
        kept.append(slice(width + turn, block.shape[origin] - width + turn))
        block = np.roll(block, turn, origin) if turn else block
    return function(block)[tuple(kept)]


def _chunks(chunks: tuple[int, ...], halo: int | None) -> tuple[int, ...]:
    if halo is None or 2 * halo >= sum(chunks):
        return (sum(chunks),)
    return ensure_minimum_chunksize(halo, chunks) if halo else tuple(filter(None, chunks))


def as_blocks(function: BlockFunction, array: Array, needs: Needs, sides: list[int]) -> da.Array:
    """A lazy array of `function` over blocks, merged where a step needs an axis whole."""
    if not isinstance(array, da.Array):
        array = da.from_array(array, chunks=tuple(sides), name=False)
    array = array.rechunk(tuple(map(_chunks, array.chunks, needs.halo)))
    depth = {
        axis: halo for axis, halo in enumerate(needs.halo) if halo and array.numblocks[axis] > 1
    }
    if needs.result:
        shape, dtype = needs.result
    else:  # only running it tells
        corner = tuple(slice(None) if halo is None else slice(1 + 2 * halo) for halo in needs.halo)
        sample = function(np.asarray(array[corner]))
        shape, dtype = sample.shape, sample.dtype
    origins = (*needs.origins, *[None] * len(shape))[: len(shape)]
    chunks = [
        (n,) if at is None or needs.halo[at] is None else array.chunks[at]
        for at, n in zip(origins, shape, strict=True)
    ]
    return da.map_blocks(
        functools.partial(_one_block, function, depth, array.numblocks, origins),
        overlap(array, depth, dict.fromkeys(depth, "periodic") or "none") if depth else array,
        chunks=tuple(chunks),
        drop_axis=[axis for axis in range(array.ndim) if axis not in origins],
        new_axis=[axis for axis, origin in enumerate(origins) if origin is None] or None,
        meta=np.empty((0,) * len(shape), dtype),
    )


def stored(blocks: da.Array, out: Array, client: "Client | None") -> Array:
    """Compute `blocks` into `out`, a few at a time. Only this process writes to `out`."""
    out = np.empty(blocks.shape, blocks.dtype) if out is None else out
    places = zip(
        da.core.slices_from_chunks(blocks.chunks), blocks.to_delayed().ravel(), strict=True
    )
    threads = sum(client.nthreads().values()) if client else dask.system.CPU_COUNT
    while round_ := list(itertools.islice(places, 2 * max(threads, 1))):
        results = dask.compute(*(task for _, task in round_), scheduler=client)
        for (target, _), result in zip(round_, results, strict=True):
            out[target] = result
    return out
