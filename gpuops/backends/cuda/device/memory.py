"""Arrays on the device, in the forms that kernels read."""

import collections
import threading
from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray

from gpuops.core.arrays import Array


def as_samples(stack: Array) -> Array:
    """In C order, and in a dtype that a kernel can convert to a float."""
    return cupy.ascontiguousarray(stack, np.float32 if stack.dtype == np.float16 else None)


_MOST_RESIDENT_BYTES = 2**16  # of one table
_ALL_RESIDENT_BYTES = 2**20
_LEAST_ALLOCATION = 2**10

_resident: collections.OrderedDict[tuple[bytes, int], Array] = collections.OrderedDict()
_lock = threading.Lock()


def _outside_the_pool(values: NDArray[np.uint8]) -> Array:
    """A small array of the pool can be part of a large block, and would keep all of it."""
    try:
        memory = cupy.cuda.Memory(values.size)
    except cupy.cuda.runtime.CUDARuntimeError:
        cupy.get_default_memory_pool().free_all_blocks()
        try:
            memory = cupy.cuda.Memory(values.size)
        except cupy.cuda.runtime.CUDARuntimeError as error:
            raise MemoryError(str(error)) from None
    array = cupy.ndarray(values.shape, np.uint8, cupy.cuda.MemoryPointer(memory, 0))
    stream = cupy.cuda.get_current_stream()
    array.set(values, stream)
    stream.synchronize()  # so that any stream may read it
    return array


def table(values: NDArray[Any]) -> Array:
    """Host values on the device. Small tables stay there, so that repeated calls copy nothing.

    One that is dropped may still be in use by a kernel, but CUDA waits for that before it frees.
    """
    data = values.tobytes() or b"\0"
    if len(data) > _MOST_RESIDENT_BYTES:
        return cupy.asarray(np.frombuffer(data, np.uint8))
    key = data, cupy.cuda.runtime.getDevice()
    with _lock:
        if key not in _resident:
            size = sum(max(len(each), _LEAST_ALLOCATION) for each, _ in _resident)
            if size + len(data) > _ALL_RESIDENT_BYTES:  # many at once, since each freeing waits
                for stale in list(_resident)[: len(_resident) // 2 + 1]:
                    del _resident[stale]
            _resident[key] = _outside_the_pool(np.frombuffer(data, np.uint8))
        _resident.move_to_end(key)
        return _resident[key]


def free_bytes() -> int:
    """On the current device. A block that is partly in use cannot be given back, nor counted."""
    pool = cupy.get_default_memory_pool()
    if pool.used_bytes() and pool.free_bytes():
        pool.free_all_blocks()
    returnable = 0 if pool.used_bytes() else pool.free_bytes()
    free = cupy.cuda.runtime.memGetInfo()[0] + returnable
    return (
        min(free, pool.get_limit() - pool.total_bytes() + returnable) if pool.get_limit() else free
    )
