"""A CUDA stream as a lane. The transfers and kernels of different lanes overlap."""

import collections
import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import cupy
from numpy.typing import NDArray

from gpuops.backends.base import Backend, Lane
from gpuops.core.arrays import Array

# One chunk goes up while a second is computed and a third comes down.
IN_FLIGHT = 3

# Streams are kept for the next job. The pool holds blocks for the stream that they were used on, so
# those that a dead stream's arrays gave back would never serve again.
_idle: collections.defaultdict[int, list[Any]] = collections.defaultdict(list)


class StreamLane(Lane):
    has_thread = True

    def __init__(self, backend: Backend, device: int) -> None:
        super().__init__(backend)
        self.device = device
        with cupy.cuda.Device(device):
            try:
                self._stream = _idle[device].pop()
            except IndexError:
                self._stream = cupy.cuda.Stream(non_blocking=True)
            # A step of the user's may read what the caller's own stream has yet to write.
            self._stream.wait_event(cupy.cuda.get_current_stream().record())

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        with cupy.cuda.Device(self.device), self._stream:
            yield

    def upload(self, parts: Sequence[NDArray[Any]]) -> Array:
        first = parts[0]
        if isinstance(first, cupy.ndarray):
            return cupy.concatenate(parts)
        shape = first.shape if len(parts) == 1 else (sum(map(len, parts)), *first.shape[1:])
        stack = cupy.empty(shape, first.dtype)
        place = stack.data
        for part in parts:
            if part.size:
                assert part.flags.c_contiguous, "the runner has staged it"
                place.copy_from_host_async(part.ctypes.data, part.nbytes, self._stream)
                place = place + part.nbytes
        return stack

    def wait(self) -> None:
        self._stream.synchronize()

    def wait_for_caller(self) -> None:
        with cupy.cuda.Device(self.device):
            self._stream.wait_event(cupy.cuda.get_current_stream().record())

    def close(self) -> None:
        # A device that has failed refuses every call, and the job has already said why.
        with contextlib.suppress(cupy.cuda.runtime.CUDARuntimeError), cupy.cuda.Device(self.device):
            self._stream.synchronize()
            cupy.get_default_memory_pool().free_all_blocks(self._stream)
            _idle[self.device].append(self._stream)


def release_idle() -> None:
    """Gives back pinned memory, and the blocks of arrays that outlived their chunks."""
    with contextlib.suppress(cupy.cuda.runtime.CUDARuntimeError):
        cupy.get_default_pinned_memory_pool().free_all_blocks()
        for number, streams in list(_idle.items()):
            with cupy.cuda.Device(number):
                for stream in list(streams):
                    cupy.get_default_memory_pool().free_all_blocks(stream)
