"""What a job does with each file."""

import os
from typing import Any, NamedTuple

import numpy as np

from gpuops.pipelines.chain import input_names
from gpuops.pipelines.steps import Step


class Paths(NamedTuple):
    """The paths of an input and of what is made of it.

    When measuring, the output is its rows' key.
    """

    input: str
    output: str
    labels: str | None = None
    overlay: str | None = None
    #: The files of the further inputs, in their order.
    partners: tuple[str, ...] = ()
    #: The folders within which each of several results has one of its own.
    roots: tuple[str, ...] = ()
    name: str = ""  # in the table
    outlines: str | None = None

    @property
    def needs_labels(self) -> bool:
        """Whether anything besides rows is made of the labels."""
        return bool(self.labels or self.overlay or self.outlines)

    def of_result(self, path: str, name: str) -> str:
        """Where one of these paths is for the result of that name. The only result has none."""
        root = next((each for each in self.roots if path.startswith(each + os.sep)), None)
        return os.path.join(root, name, os.path.relpath(path, root)) if name and root else path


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
    intensities: tuple[str, ...] = ()  # the values to measure, if not the first input
    run_number: int = 1  # that the files of its rows are named with
    #: The letters or numbers of the axes, if they are not the usual ones.
    filtered: str | tuple[int, ...] | None = None
    #: The names of the results, once they are known. The only one has an empty name.
    results: tuple[str, ...] = ("",)
    stack: str | None = None  # the axis along which numbered files are one input

    @property
    def inputs(self) -> tuple[str, ...]:
        return input_names(self.steps)

    @property
    def needs_rgb(self) -> bool:
        """Whether a step may look at the colours."""
        return any(
            step.recipe or step.settings.get("channel_axis") is not None for step in self.steps
        )

    @property
    def most_loaded(self) -> int:
        """The bytes of pixels from which a file is read in parts."""
        return min(self.most_held, _MOST_LOADED_BYTES)

    @property
    def most_held(self) -> int:
        """The bytes of a result from which it waits on disk."""
        return self.memory_limit // _SHARE_OF_LIMIT if self.memory_limit else _MOST_HELD_BYTES
