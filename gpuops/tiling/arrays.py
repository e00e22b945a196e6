"""`Pipeline.map`: any array, a tile at a time."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuops.backends.placement import clean_host_array, is_other_librarys, refuse_masked
from gpuops.core import checks
from gpuops.core.arrays import Array
from gpuops.core.dtypes import checked_dtype
from gpuops.core.errors import BadValue
from gpuops.core.host.forking import loading
from gpuops.graph.rules import each_result, listed
from gpuops.runtime.runner import Runner
from gpuops.tiling import budget, targets
from gpuops.tiling.budget import Budget
from gpuops.tiling.engines import Local, Piece
from gpuops.tiling.jobs import Computation, Job

if TYPE_CHECKING:
    from distributed import Client


def _checked(array: Array, name: str) -> Array:
    refuse_masked(array, name)
    if not hasattr(array, "shape"):
        return clean_host_array(array, name)
    if any(length != length for length in array.shape):
        raise BadValue(
            f"{name} has chunks of unknown size, in shape {array.shape}; call its "
            "compute_chunk_sizes() first"
        )
    return array


def _outs(out: Any, result: Any) -> list[Array]:
    """An array for each result, in their order, or none at all."""
    if out is None:
        return []
    if isinstance(result, dict):
        if not isinstance(out, Mapping) or out.keys() != result.keys():
            raise BadValue(f"out must be a dict with an array for each of {', '.join(result)}")
        return listed([out[name] for name in result])
    if len(listed(out)) != len(listed(result)):
        raise BadValue(f"out must hold an array for each of the {len(listed(result))} result(s)")
    return listed(out)


def _in_form_of(result: Any, arrays: Sequence[Array]) -> Any:
    waiting = iter(arrays)
    return each_result(lambda _: next(waiting), result)


def map_arrays(
    computation: Computation,
    given: Sequence[Array],
    out: Any = None,
    memory_limit: budget.MemoryLimit = None,
    client: "Client | None" = None,
) -> Any:
    limit = budget.byte_count(memory_limit)
    array, *others = (
        _checked(given[0], "array"),
        *(_checked(each, "an image") for each in given[1:]),
    )
    for each in () if out is None else listed(out):
        targets.check_writable(each, array, *others)
    if is_other_librarys(array) or 0 in array.shape or not array.shape:
        result = computation(array, *others)
        outs = _outs(out, result)
        return _in_form_of(result, list(map(_copied_to, outs, listed(result)))) if outs else result

    is_lazy = any(map(targets.is_dask, (array, *others)))
    job = Job(computation, [array, *map(_readable, others)], probes=is_lazy or client is not None)
    outs = _outs(out, job.result)
    for each, spec in zip(outs, job.specs or (), strict=False):
        targets.check_holds(each, *spec)
    if is_lazy or client is not None:
        with loading():
            from gpuops.tiling import dask_arrays

        return _in_form_of(job.result, dask_arrays.mapped(job, is_lazy, outs, limit, client))
    with Runner() as runner:
        stays = (
            bool(outs) and all(map(runner.backend.owns, outs)) and runner.backend._device_count == 1
        )
        engine = Local(runner, Budget.of(runner.target, limit), downloads=not stays)
        return _in_form_of(job.result, gathered(job.pieces(engine), outs))


def _readable(image: Array) -> Array:
    return checks.host_array("an image", image) if is_other_librarys(image) else image


def _copied_to(out: Array, result: Array) -> Array:
    """Copy a whole result to `out`. That serves arrays that are on a device already, or empty."""
    targets.check_holds(out, tuple(result.shape), checked_dtype("the result", result.dtype))
    if type(out) is type(result):
        out[...] = result
    else:
        targets.assign(out, ..., result)
    return out


def _is_its_own(values: Array) -> bool:
    """Whether an array owns its memory.

    Pinned memory does not count, being too scarce to give away.
    """
    return isinstance(values, np.ndarray) and values.flags.owndata


def gathered(pieces: Iterable[tuple[int, Piece]], outs: Sequence[Array] = ()) -> list[Array]:
    found = dict(enumerate(outs))
    for number, (region, values, shape) in pieces:
        is_taken = any(values is each for each in found.values())
        if number not in found and values.shape == shape and _is_its_own(values) and not is_taken:
            found[number] = values
            continue
        if number not in found:
            found[number] = np.empty(shape, values.dtype)
        targets.check_holds(found[number], shape, values.dtype)
        targets.assign(found[number], region, values)
    return [found[number] for number in sorted(found)]
