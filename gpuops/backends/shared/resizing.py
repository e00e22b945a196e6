"""Resizing in any number of axes, as passes of a kernel that resizes planes."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.fusing import FusedStack
from gpuops.core.arrays import Array
from gpuops.core.borders import OUTSIDE, Border
from gpuops.core.plans import Interpolating, Part, Resizing
from gpuops.core.taps import Taps, part_taps, resizing_taps

# From a stack with two filtered axes, the taps down and across, and the value outside. The taps
# across are None if rows keep their length.
PlaneKernel: TypeAlias = Callable[[FusedStack, Taps, Taps | None, float], Array]


def _copying(length: int) -> Taps:
    return resizing_taps(length, Resizing((length,), by_area=False), 0, "nearest")


def along(kernel: PlaneKernel, fused: FusedStack, axis: int, taps: Taps, cval: float) -> Array:
    """Resize along one axis of the stack, by combining rows that hold all later axes."""
    before, after = fused.shape[:axis], fused.array_shape()[axis + 1 :]
    planes = fused._replace(
        shape=(math.prod(before), fused.shape[axis], math.prod(after)), channels=1
    )
    return kernel(planes, taps, None, cval).reshape(*before, len(taps.sources), *after)


def resized(
    kernel: PlaneKernel,
    fused: FusedStack,
    plan: Resizing | Interpolating,
    border: Border,
    part: Part,
) -> Array:
    """Resize a part.

    The order of passes depends on the whole image, so that all parts round alike.
    """
    shape = fused.array_shape(part.shape)
    taps = [part_taps(plan, border.mode, part, axis) for axis in range(len(plan.shape))]
    growths = [new / old for new, old in zip(plan.shape, part.whole, strict=True)]
    wanted = (fused.shape[0], *part.shape)
    if len(taps) == 1:  # a signal is a plane of one row
        fused = fused._replace(shape=(fused.shape[0], 1, fused.shape[1]))
        taps, growths, wanted = [None, *taps], [1, *growths], (fused.shape[0], 1, *part.shape)
    plane = len(wanted) - 2
    passes = [axis for axis in range(1, plane) if taps[axis - 1]] + [plane]
    # Shrink before growing, so that no step is larger than both input and output.
    passes.sort(key=lambda axis: math.prod(growths[axis - 1 : None if axis == plane else axis]))
    for axis in passes:
        this_pass = fused if axis == passes[-1] else fused.without_store()
        down = taps[axis - 1] or _copying(wanted[axis])
        if axis == plane:
            planes = this_pass._replace(
                shape=(math.prod(fused.shape[:plane]), *fused.shape[plane:])
            )
            result = kernel(planes, down, taps[-1], border.cval)
            reached = (*fused.shape[:plane], *wanted[plane:])
        else:
            result = along(kernel, this_pass, axis, down, border.cval)
            reached = result.shape[: len(wanted)]
        fused = fused.continued(result)._replace(shape=reached)
    return result.reshape(shape)


def as_one_axis(
    sources: tuple[NDArray[np.int64], ...], lengths: tuple[int, ...]
) -> NDArray[np.int64]:
    """The indices that are picked along several axes, as indices into all of them."""
    flat = np.zeros(1, np.int64)
    for chosen, length in zip(sources, lengths, strict=True):
        is_outside = (flat[:, None] < 0) | (chosen < 0)
        flat = np.where(is_outside, OUTSIDE, flat[:, None] * length + chosen).ravel()
    return flat
