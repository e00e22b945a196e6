"""Sums and extremes of each image, taken in the loop that computes the values."""

import math

from gpuops.backends.dispatch import current_run
from gpuops.backends.evaluation import all_evaluated, computed, note_fused
from gpuops.backends.flows import Reduction
from gpuops.backends.pointwise import aligned
from gpuops.core.arrays import Array, namespace, rows
from gpuops.fusion.deferred import pending_in
from gpuops.fusion.loops import Loop, side_by_side


def reduced(*wanted: tuple[Reduction, Array]) -> list[Array]:
    """For each kind and stack, one value for each image.

    The stacks have one shape. Sums need float64 or int64; extremes need values without NaN.
    """
    kinds = [kind for kind, _ in wanted]
    stacks = [stack for _, stack in wanted]
    fuser, shape = current_run().fuser, stacks[0].shape
    if fuser is None or 0 in shape or any(stack.dtype == "float16" for stack in stacks):
        pairs = zip(kinds, all_evaluated(*stacks), strict=True)
        return [getattr(namespace(stack), kind)(rows(stack), axis=1) for kind, stack in pairs]
    pixels = math.prod(shape[1:])
    found, channels = aligned(stacks, pixels)
    loop = side_by_side(found)
    pending = pending_in(loop)
    values = computed([Loop.over(each) for each in pending])
    note_fused(loop._replace(names=(*loop.names, *kinds)))
    loop = loop.with_values(dict(zip(map(id, pending), values, strict=True)))
    results = fuser.reduce(loop, pixels, [kind for kind in kinds for _ in range(channels)])
    if channels == 1:
        return results
    by_kind = (results[at : at + channels] for at in range(0, len(results), channels))
    return [fuser.store(side_by_side([Loop.over(each) for each in parts])) for parts in by_kind]
