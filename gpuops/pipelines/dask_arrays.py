"""`Pipeline.map` as a Dask graph."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeVar

import dask
import dask.array as da
import dask.system
import numpy as np
from dask.array.overlap import ensure_minimum_chunksize, overlap
from dask.delayed import Delayed
from numpy.typing import NDArray

from gpuops.backends.choice import Choice, current_choice, use_backend
from gpuops.backends.registry import get_backend
from gpuops.core.arrays import Array
from gpuops.core.layout import Axes
from gpuops.pipelines import arrays, budget, dask_tasks, passes, regions, targets, tiling
from gpuops.pipelines.chunks import Job, Work
from gpuops.pipelines.planning import Form, Needs, Origins
from gpuops.pipelines.regions import Tile
from gpuops.pipelines.steps import Step
from gpuops.pipelines.tiling import Box

if TYPE_CHECKING:
    from distributed import Client

BlockFunction: TypeAlias = Callable[[NDArray[Any]], NDArray[Any]]
T = TypeVar("T")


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
        array = da.from_array(
            array,
            chunks=tuple(sides),
            name=False,
            meta=np.empty((0,) * len(sides), array.dtype),
            fancy=False,
        )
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


def _on_backend(choice: Choice, function: Callable[..., T], *arguments: object) -> T:
    """On a worker. If the caller chose no backend, the worker's own default holds."""
    with use_backend(choice.name or current_choice().name, choice.kernels):
        return function(*arguments)


def _map_block(
    steps: Sequence[Step], axes: Axes, limit: int | None, block: NDArray[Any]
) -> NDArray[Any]:
    return arrays.map_array(steps, block, axes, None, limit)


class OnDask(NamedTuple):
    limit: int | None
    client: "Client | None"

    def holds_whole_images(self, needs: Needs) -> bool:
        return budget.holds_whole_images(needs, self.limit, get_backend("numpy"))

    def lazy(self, work: Work) -> da.Array:
        steps, array, axes, needs = work
        on_worker = functools.partial(
            _on_backend, current_choice(), _map_block, tuple(steps), axes, self.limit
        )
        sides = budget.chunk_sides(needs, None, get_backend("numpy"))
        return as_blocks(on_worker, array, needs, sides)

    def computed(self, work: Work, tasks: Sequence[Delayed]) -> Iterator[tuple[int, Any]]:
        """With their numbers. The chunks of a Dask array may share work, such as a mean."""
        if isinstance(work.array, da.Array):
            return dask_tasks.as_finished(tasks, self.client)
        return enumerate(dask_tasks.in_rounds(tasks, self.client))

    def scan(self, work: Work, look: Callable[[NDArray[Any]], T]) -> Iterator[T]:
        tasks = list(map(dask.delayed(look), self.lazy(work).to_delayed().ravel()))
        return (result for _, result in self.computed(work, tasks))

    def sides(self, needs: Needs) -> list[int]:
        return budget.chunk_sides(needs, self.limit, get_backend("numpy"))

    def read(self, work: Work, box: Box) -> Array:
        """A worker reads a store itself, and is sent its part of an array in memory."""
        if isinstance(work.array, da.Array):
            part = tiling.read(work.array, box, work.needs, lambda part: part).rechunk(-1)
            # Optimised on its own, each part would get a copy of the work that they share.
            return part.to_delayed(optimize_graph=False).item()
        if isinstance(work.array, np.ndarray):
            return tiling.read(work.array, box, work.needs, lambda part: part)
        return _task(
            functools.partial(tiling.read, work.array, box, work.needs._replace(whole_steps=()))
        )

    def each(self, work: Work, jobs: Iterable[Job]) -> Iterator[Any]:
        on_worker = functools.partial(_on_backend, current_choice())
        tasks = (_task(functools.partial(on_worker, job.function), *job.arguments) for job in jobs)
        if isinstance(work.array, da.Array):
            return dask_tasks.in_order(list(tasks), self.client)
        return dask_tasks.in_rounds(tasks, self.client)

    def assembled(self, form: Form, tiles: Sequence[Tile]) -> Array:
        def block(tile: Tile) -> da.Array:
            sides = regions.sides_of(tile.place)
            decode = functools.partial(tile.decode, tile.load(), regions.everything(sides))
            return da.from_delayed(_task(decode), sides, form.dtype)

        lengths = zip(form.shape, regions.sides_of(tiles[0].place), strict=True)
        return _in_grid(list(map(block, tiles)), [-(-length // side) for length, side in lengths])


def _task(function: Callable[..., Any], *arguments: object) -> Delayed:
    return dask.delayed(function, pure=False, traverse=False)(*arguments)


def _in_grid(blocks: Sequence[da.Array], counts: Sequence[int]) -> da.Array:
    grid = np.empty(len(blocks), object)
    for number, block in enumerate(blocks):
        grid[number] = block
    return da.block(grid.reshape(counts).tolist())


def _in_passes(work: Work, engine: OnDask) -> da.Array:
    """The passes before the last are computed at once."""
    array, needs = work.array, work.needs
    sides = passes.group_sides(needs)
    counts = [-(-length // side) for length, side in zip(needs.shape, sides, strict=True)]
    results = []
    for group in regions.cut(regions.everything(needs.shape), sides):
        part = array[group] if isinstance(array, da.Array) else regions.window(array, group)
        results.append(engine.lazy(passes.tileable(work, part, engine)))
    return _in_grid(results, [1 if origin is None else counts[origin] for origin in needs.origins])


def mapped(work: Work, out: Array, limit: int | None, client: "Client | None") -> Array:
    """A Dask array without `out` gives a lazy one. Only this process writes to `out`."""
    engine = OnDask(limit, client)
    in_passes = passes.takes_passes(work.needs, engine)
    blocks = _in_passes(work, engine) if in_passes else engine.lazy(work)
    if out is None and isinstance(work.array, da.Array):
        return blocks
    out = np.empty(blocks.shape, blocks.dtype) if out is None else out
    targets.check_holds(out, blocks.shape, blocks.dtype)
    places = da.core.slices_from_chunks(blocks.chunks)
    for number, values in engine.computed(work, list(blocks.to_delayed().ravel())):
        out[places[number]] = values
    return out
