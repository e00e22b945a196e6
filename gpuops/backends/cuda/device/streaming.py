"""Overlaps the uploads, kernels and downloads of successive chunks."""

import collections
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray

from gpuops.core.arrays import Array

# One chunk goes up while a second is computed and a third comes down.
IN_FLIGHT = 3


class _Pinned:
    """Page-locked host memory, which the device can copy without the host's help."""

    def __init__(self) -> None:
        self._bytes = np.empty(0, np.uint8)

    def array(self, like: Array) -> NDArray[Any]:
        size = math.prod(like.shape) * like.dtype.itemsize
        if size > len(self._bytes):
            self._bytes = np.frombuffer(cupy.cuda.alloc_pinned_memory(size), np.uint8, size)
        return self._bytes[:size].view(like.dtype).reshape(like.shape)


class _Lane:
    """A stream with its own buffers, for one chunk at a time."""

    def __init__(self) -> None:
        self.stream = cupy.cuda.Stream(non_blocking=True)
        self._up, self._down = _Pinned(), _Pinned()

    def start(self, function: Callable[[Array], Array], chunk: NDArray[Any]) -> NDArray[Any]:
        """Returns the array that will hold the result once the stream is done."""
        staged = self._up.array(chunk)
        staged[...] = chunk
        with self.stream:
            on_device = cupy.empty(chunk.shape, chunk.dtype)
            on_device.set(staged, self.stream)
            result = cupy.asarray(function(on_device), order="C")
            return result.get(self.stream, out=self._down.array(result), blocking=False)


def overlapped(
    function: Callable[[Array], Array], chunks: Iterable[NDArray[Any]], device: int
) -> Iterator[NDArray[Any]]:
    with cupy.cuda.Device(device):
        lanes = [_Lane() for _ in range(IN_FLIGHT)]
    pending: collections.deque[tuple[_Lane, NDArray[Any]]] = collections.deque()

    def finish() -> NDArray[Any]:
        lane, result = pending.popleft()
        lane.stream.synchronize()
        return result

    try:
        for lane, chunk in zip(itertools.cycle(lanes), chunks):
            with cupy.cuda.Device(device):
                pending.append((lane, lane.start(function, chunk)))
            if len(pending) == IN_FLIGHT:
                yield finish()
        while pending:
            yield finish()
    finally:
        with cupy.cuda.Device(device):
            for lane in lanes:
                lane.stream.synchronize()
                # The pool keeps blocks for the stream that they were used on, which ends here.
                cupy.get_default_memory_pool().free_all_blocks(lane.stream)
