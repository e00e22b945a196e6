"""Overlaps the uploads, kernels and downloads of successive chunks."""

import collections
import itertools
import math
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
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


# Streams are kept for the next job. The pool holds blocks for the stream that they were used on, so
# those that a dead stream's arrays gave back would never serve again.
_idle: collections.defaultdict[int, list[Any]] = collections.defaultdict(list)


class _Lane:
    """A stream with its own buffers, for one chunk at a time."""

    def __init__(self, number: int) -> None:
        self.device = cupy.cuda.Device(number)
        self._up, self._down = _Pinned(), _Pinned()
        with self.device:
            try:
                self.stream = _idle[number].pop()
            except IndexError:
                self.stream = cupy.cuda.Stream(non_blocking=True)
            # A step of the user's may read what the caller's own stream has yet to write.
            self.stream.wait_event(cupy.cuda.get_current_stream().record())

    def start(self, function: Callable[[Array], Array], chunk: NDArray[Any]) -> NDArray[Any]:
        """Returns the array that will hold the result once the stream is done."""
        with self.device, self.stream:
            staged = self._up.array(chunk)
            staged[...] = chunk
            on_device = cupy.empty(chunk.shape, chunk.dtype)
            on_device.set(staged, self.stream)
            result = cupy.asarray(function(on_device), order="C")
            return result.get(self.stream, out=self._down.array(result), blocking=False)

    def close(self) -> None:
        with self.device:
            self.stream.synchronize()
            cupy.get_default_memory_pool().free_all_blocks(self.stream)
        _idle[self.device.id].append(self.stream)


def release_idle() -> None:
    """Gives back the blocks of arrays that outlived their chunks."""
    for number, streams in list(_idle.items()):
        with cupy.cuda.Device(number):
            for stream in list(streams):
                cupy.get_default_memory_pool().free_all_blocks(stream)


def overlapped(
    function: Callable[[Array], Array], chunks: Iterable[NDArray[Any]], devices: Sequence[int]
) -> Iterator[NDArray[Any]]:
    """The chunks go to the devices in turn, and their results come in the same order."""
    lanes = [_Lane(number) for _ in range(IN_FLIGHT) for number in devices]
    pending: collections.deque[tuple[_Lane, NDArray[Any]]] = collections.deque()

    def finish() -> NDArray[Any]:
        lane, result = pending.popleft()
        lane.stream.synchronize()
        return result

    try:
        for lane, chunk in zip(itertools.cycle(lanes), chunks):
            pending.append((lane, lane.start(function, chunk)))
            if len(pending) == len(lanes):
                yield finish()
        while pending:
            yield finish()
    except BaseException as error:
        traceback.clear_frames(error.__traceback__)  # they hold the failed chunk's arrays
        raise
    finally:
        for lane in lanes:
            lane.close()
