"""Arrays on the device, in the forms that kernels read."""

import collections
import functools
import math
import threading
from collections.abc import Sequence
from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray

from gpuops.backends.buffers import Buffer, Instruction, allocator, when_running
from gpuops.core.arrays import Array
from gpuops.core.dtypes import DTypeLike
from gpuops.graph.rules import ArraySpec

empty = allocator(cupy.empty)


def clear(array: Array) -> None:
    """Set all of a whole array or buffer to 0."""
    size = array.nbytes
    if not isinstance(array, Buffer):
        array.data.memset_async(0, size)
        return
    slot = array.storage.slot
    array.program.instructions.append(
        Instruction(lambda slots: slots[slot].data.memset_async(0, size), [array])
    )


def zeros(beside: Array, shape: int | Sequence[int], dtype: DTypeLike) -> Array:
    array = empty(beside, shape, dtype)
    clear(array)
    return array


def contiguous(array: Array) -> Array:
    """The array in C order, which a buffer always is."""
    return array if isinstance(array, Buffer) else cupy.ascontiguousarray(array)


def as_samples(stack: Array) -> Array:
    """The stack in C order, and in a dtype that a kernel can convert to a float."""
    if stack.dtype != np.float16:
        return contiguous(stack)
    widened = ArraySpec.of(stack, np.float32)
    return when_running(cupy.ascontiguousarray, stack, np.float32, result=widened)


_MOST_RESIDENT_BYTES = 2**16  # of one table
_ALL_RESIDENT_BYTES = 2**20
_LEAST_ALLOCATION = 2**10
_OUT_OF_MEMORY = 2  # cudaErrorMemoryAllocation

_resident: collections.OrderedDict[tuple[bytes, int], Array] = collections.OrderedDict()
_lock = threading.Lock()


@functools.cache
def _upload_stream(device: int) -> Any:
    """The caller's own stream may be busy, or in the middle of a capture."""
    return cupy.cuda.Stream(non_blocking=True)


def resident(values: NDArray[Any]) -> Array:
    """Outside the pool, where a small array can be part of a large block, and would keep it."""
    try:
        memory = cupy.cuda.Memory(values.nbytes)
    except cupy.cuda.runtime.CUDARuntimeError as error:
        if error.status != _OUT_OF_MEMORY:
            raise
        cupy.get_default_memory_pool().free_all_blocks()
        try:
            memory = cupy.cuda.Memory(values.nbytes)
        except cupy.cuda.runtime.CUDARuntimeError as error:
            raise MemoryError(str(error)) from None
    array = cupy.ndarray(values.shape, values.dtype, cupy.cuda.MemoryPointer(memory, 0))
    with _upload_stream(memory.device_id) as stream:
        array.set(values, stream)
    stream.synchronize()  # so that any stream may read it
    return array


def table(values: NDArray[Any]) -> Array:
    """Host values on the device. Small tables stay there, so that repeated calls copy nothing.

    One that is dropped may still be in use by a kernel, but CUDA waits for that before it frees.
    """
    data = values.tobytes() or b"\0"
    if len(data) > _MOST_RESIDENT_BYTES:
        return resident(np.frombuffer(data, np.uint8))
    key = data, cupy.cuda.runtime.getDevice()
    with _lock:
        if key not in _resident:
            size = sum(max(len(each), _LEAST_ALLOCATION) for each, _ in _resident)
            if size + len(data) > _ALL_RESIDENT_BYTES:  # many at once, since each freeing waits
                for stale in list(_resident)[: len(_resident) // 2 + 1]:
                    del _resident[stale]
            _resident[key] = resident(np.frombuffer(data, np.uint8))
        _resident.move_to_end(key)
        return _resident[key]


def pinned_empty(shape: Sequence[int], dtype: np.dtype[Any]) -> NDArray[Any]:
    """Page-locked host memory, which the device copies without the host's help.

    CuPy's pool keeps it for the next chunk. If the system has no more, pageable memory serves.
    """
    count = math.prod(shape)
    try:
        memory = cupy.cuda.alloc_pinned_memory(max(count * dtype.itemsize, 1))
    except (MemoryError, cupy.cuda.runtime.CUDARuntimeError):
        return np.empty(shape, dtype)
    return np.frombuffer(memory, dtype, count).reshape(shape)


def is_pinned(array: NDArray[Any]) -> bool:
    owner: Any = array
    while isinstance(owner, np.ndarray | memoryview):
        owner = owner.obj if isinstance(owner, memoryview) else owner.base
    return isinstance(owner, cupy.cuda.PinnedMemoryPointer)


def free_bytes() -> int:
    """The free memory of the current device. A block that is partly in use does not count."""
    pool = cupy.get_default_memory_pool()
    if pool.used_bytes() and pool.free_bytes():
        pool.free_all_blocks()
    returnable = 0 if pool.used_bytes() else pool.free_bytes()
    free = cupy.cuda.runtime.memGetInfo()[0] + returnable
    return (
        min(free, pool.get_limit() - pool.total_bytes() + returnable) if pool.get_limit() else free
    )
