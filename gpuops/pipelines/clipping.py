"""Notes for each file whether a step has clipped its values."""

import collections
import functools
import itertools
import threading

import numpy as np

from gpuops.core.arrays import Array, astype
from gpuops.core.checks import host_array
from gpuops.core.dtypes import as_float
from gpuops.runtime.pointwise import pointwise
from gpuops.runtime.reductions import observe


@pointwise
def _is_beyond(
    values: Array, gaps: Array | None, low: float, high: float, minds_nan: bool
) -> Array:
    values = as_float(values)
    is_beyond = (values < low) | (values > high)
    if minds_nan:
        is_beyond = ~((values >= low) & (values <= high))
    return astype(is_beyond if gaps is None else is_beyond & ~gaps, np.uint8)


class Clippings:
    def __init__(self) -> None:
        # By thread and note. The flags are left on the device, so that it need not wait.
        self._seen: dict[int, list[tuple[str, Array]]] = collections.defaultdict(list)

    def _add(self, note: str, flags: Array) -> None:
        self._seen[threading.get_ident()].append((note, flags))

    def watch(
        self,
        stack: Array,
        gaps: Array | None,
        ends: tuple[float, float],
        note: str,
        minds_nan: bool,
    ) -> None:
        """Note which files of a stack have values beyond the ends, which are about to be lost."""
        observe(
            functools.partial(self._add, note), "max", _is_beyond(stack, gaps, *ends, minds_nan)
        )

    def forget(self) -> None:
        """Forget what this thread has seen, in a stack that failed."""
        self._seen.pop(threading.get_ident(), None)

    def of_stack(self, files: int) -> list[list[str]]:
        """The notes for each file of the stack that this thread has just computed."""
        notes: list[list[str]] = [[] for _ in range(files)]
        for note, on_backend in self._seen.pop(threading.get_ident(), []):
            flags = host_array("flags", on_backend)
            for number in np.flatnonzero(flags if len(flags) == files else [flags.any()] * files):
                notes[number].append(note)
        return notes

    def of_tiles(self) -> list[str]:
        """The notes for the one file whose tiles were computed since it was last asked."""
        seen, self._seen = self._seen, collections.defaultdict(list)
        pairs = itertools.chain.from_iterable(seen.values())
        return [note for note, flags in pairs if host_array("flags", flags).any()]
