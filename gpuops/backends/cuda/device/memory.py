"""Arrays on the device, in the forms that kernels read."""

import functools
from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray

from gpuops.core.arrays import Array


def as_samples(stack: Array) -> Array:
    """In C order, and in a dtype that a kernel can convert to a float."""
    return cupy.ascontiguousarray(stack, np.float32 if stack.dtype == np.float16 else None)


@functools.lru_cache(maxsize=256)
def _resident(data: bytes, device: int, stream: int) -> Array:
    array = cupy.asarray(np.frombuffer(data or b"\0", np.uint8))
    cupy.cuda.get_current_stream().synchronize()
    return array


def table(values: NDArray[Any]) -> Array:
    """Host values on the device. Small tables stay there, so that repeated calls copy nothing.

    Each stream has its own copy, since the pool reuses memory in the order of one stream only.
    """
    upload = _resident if values.nbytes <= 2**16 else _resident.__wrapped__
    return upload(
        values.tobytes(), cupy.cuda.runtime.getDevice(), cupy.cuda.get_current_stream().ptr
    )
