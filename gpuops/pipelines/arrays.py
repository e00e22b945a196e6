"""`Pipeline.map`: any array, a chunk at a time."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from gpuops.backends.choice import current_choice
from gpuops.backends.placement import clean_host_array, is_other_librarys, refuse_masked
from gpuops.backends.registry import get_backend
from gpuops.core import checks
from gpuops.core.arrays import Array
from gpuops.core.dtypes import checked_dtype
from gpuops.core.errors import BadValue
from gpuops.core.layout import Axes
from gpuops.pipelines import budget, chain, passes, planning, targets
from gpuops.pipelines.chunks import Local, Piece, Work
from gpuops.pipelines.steps import Step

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
    if any(length != length for length in array.shape):
        raise BadValue(
            f"array has chunks of unknown size, in shape {array.shape}; call its "
            "compute_chunk_sizes() first"
        )
    if out is not None:
        companions = [image for step in steps for image in step.companions.values()]
        targets.check_writable(out, array, *companions)
    if is_other_librarys(array) or 0 in array.shape or not array.shape:
        return _map_whole(steps, array, axes, out)

    work = Work(steps, array, axes, planning.plan(steps, array, axes))
    if out is not None and work.needs.result:
        targets.check_holds(out, *work.needs.result)
    if client is not None or targets.is_dask(array):
        from gpuops.pipelines import dask_arrays

        return dask_arrays.mapped(work, out, limit, client)
    engine = Local(get_backend(current_choice().name or "numpy"), limit)
    return gathered(passes.pieces(work, engine), out)


def _map_whole(steps: Sequence[Step], array: Array, axes: Axes, out: Array) -> Array:
    """For an array that is in a device's memory already, or is empty."""
    result = chain.apply(steps, array, axes)
    if out is None:
        return result
    targets.check_holds(out, tuple(result.shape), checked_dtype("the result", result.dtype))
    out[...] = result if type(out) is type(result) else checks.host_array("the result", result)
    return out


def gathered(pieces: Iterable[Piece], out: Array = None) -> Array:
    for region, values, shape in pieces:
        if out is None and values.shape == shape and values.flags.owndata:
            return values
        if out is None:
            out = np.empty(shape, values.dtype)
        targets.check_holds(out, shape, values.dtype)
        out[region] = values
    return out
