"""What a job does with each file."""

from typing import Any, NamedTuple

import numpy as np

from gpuops.pipelines.steps import Step


class Paths(NamedTuple):
    """Of an input, and of what is made of it. When measuring, the output holds its rows."""

    input: str
    output: str
    labels: str | None = None
    overlay: str | None = None


_MOST_LOADED_BYTES = 2**26
_MOST_HELD_BYTES = 2**29
_SHARE_OF_LIMIT = 16  # a result may be several times as large, and several files are in flight


class Task(NamedTuple):
    steps: tuple[Step, ...]
    format: str | None = None
    dtype: np.dtype[Any] | None = None
    volume: bool = False
    axes: str | None = None
    indices: bool = False
    max_pixels: int | None = None
    memory_limit: int | None = None
    properties: tuple[str, ...] | None = None  # if objects are measured

    @property
    def most_loaded(self) -> int:
        """The bytes of pixels from which a file is read in parts."""
        return min(self.most_held, _MOST_LOADED_BYTES)

    @property
    def most_held(self) -> int:
        """The bytes of a result from which it waits on disk."""
        return self.memory_limit // _SHARE_OF_LIMIT if self.memory_limit else _MOST_HELD_BYTES
