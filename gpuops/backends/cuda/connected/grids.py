"""What the kernels on unframed stacks share: keys, and the arguments of grid.cuh."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cuda.device.arguments import Struct, codec_for, extent, pointer, struct
from gpuops.backends.cuda.device.launching import THREADS, Kernel, groups
from gpuops.backends.cuda.device.memory import contiguous, empty, table
from gpuops.backends.shared.grids import steps_of
from gpuops.core.arrays import Array
from gpuops.core.rounding import ceil_div

_MOST_LOOPING_BLOCKS = 1024


def step_table(steps: NDArray[np.int64]) -> Array:
    return table(steps.astype(np.int32))


def grid_of(stack: Array, connectivity: int) -> Struct:
    pixels = extent(*stack.shape)
    steps = steps_of(stack.shape[1:], connectivity)
    return struct(pointer(step_table(steps)), len(steps), pixels)


def looping_blocks(most_items: int) -> int:
    """The blocks for a kernel that loops over a list whose length only the device knows."""
    return min(ceil_div(most_items, THREADS), _MOST_LOOPING_BLOCKS)


def _is_own_key(dtype: np.dtype[Any], reverse: bool) -> bool:
    return dtype.kind in "bu" and not reverse


def keys_of(stack: Array, reverse: bool = False) -> Array:
    """The stack as keys, perhaps as a view of it. Both zeros of floats get one key."""
    bits = contiguous(stack).view(f"u{stack.itemsize}")
    if _is_own_key(stack.dtype, reverse):
        return bits
    codec, keys = codec_for(stack.dtype, reverse=reverse), empty(bits, bits.shape, bits.dtype)
    encode = Kernel("coding.cu", "encode_keys", (codec.name,))
    for source, target in groups(1, bits.ravel(), keys.ravel()):
        encode(source.size, source, source.size, codec.fields, target)
    return keys


def values_of(keys: Array, dtype: np.dtype[Any], reverse: bool = False) -> Array:
    """Turn keys back into values, in place."""
    if keys.size and not _is_own_key(dtype, reverse):
        codec = codec_for(dtype, reverse=reverse)
        for (part,) in groups(1, keys.ravel()):
            Kernel("coding.cu", "decode_keys", (codec.name,))(
                part.size, part, part.size, codec.fields
            )
    return keys.view(dtype)
