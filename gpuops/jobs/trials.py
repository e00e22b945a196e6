"""Tries a job's steps before any work, and learns the names of its results."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from gpuops.io.formats.npy import NPY
from gpuops.io.picture import Picture
from gpuops.jobs.computing import Computer, Sources
from gpuops.jobs.finishing import INTENSITY
from gpuops.jobs.inputs import Opener
from gpuops.jobs.task import Paths, Task

_SIDE = 8
_MOST_FILES = 32


def evenly_chosen(count: int, total: int) -> list[int]:
    """So many of the numbers below a total, from the middle of equal parts."""
    count = min(count, total)
    return [(2 * at + 1) * total // (2 * count) for at in range(count)]


def _usual_pictures(task: Task) -> Iterator[Sources]:
    layouts = ["YXS", "YX", "TZCYX", *["X"] * (not task.volume), *filter(None, [task.axes])]
    for axes, dtype in itertools.product(layouts, ("uint8", "uint16", "float32", "int64")):
        shape = [3 if letter in "CS" else _SIDE for letter in axes]
        yield [Picture(np.broadcast_to(np.zeros((), dtype), shape), axes)] * len(task.inputs)


def _own_pictures(task: Task, files: Sequence[Paths]) -> Iterator[Sources]:
    """Some of the job's own pictures, from their headers.

    A broken file fails later, in its turn.
    """
    opener = Opener(task, files, load=None)
    for number in evenly_chosen(_MOST_FILES, len(files)):
        try:
            with contextlib.closing(opener(files[number], False)) as source:
                pictures = source.sources()[0]
        except Exception:  # each decoder has its own exceptions
            continue
        yield pictures


def tried(task: Task, files: Sequence[Paths]) -> Task:
    """The task with the names of its results, which a trial of its steps gives.

    Steps that suit none of its own files are refused, unless they take one image and would suit
    some usual picture. Each file then fails in its turn.
    """
    computer, errors = Computer(task), list[Exception]()

    def pictures() -> Iterator[Sources]:
        yield from _own_pictures(task, files)
        if not errors or len(task.inputs) == 1:
            yield from _usual_pictures(task)

    for sources in pictures():
        try:
            names = computer.traced_names(sources, NPY)
        except Exception as error:  # a compiled function may raise anything
            errors.append(error)
        else:
            return task._replace(results=tuple(n for n in names if not n.startswith(INTENSITY)))
    raise errors[0]
