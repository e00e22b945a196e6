"""Writes the results of one input, and tells what they could not keep."""

import collections
import math
import os
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from gpuops.core.errors import FileFault
from gpuops.io import formats
from gpuops.io.formats.base import Format
from gpuops.io.picture import Picture
from gpuops.io.scratch import Scratch
from gpuops.jobs.computing import Computed, Progress, Result, Sources
from gpuops.jobs.finishing import INTENSITY
from gpuops.jobs.results import ResultPicture
from gpuops.jobs.task import Paths, Task
from gpuops.tiling import regions

T = TypeVar("T")


def format_for(path: str) -> Format:
    found = formats.format_of(path)
    assert found is not None, "outputs are named after a format"
    return found


def _counted(picture: Picture, progress: Progress) -> Picture:
    pixels, done = picture.pixels, 0

    def read(region: regions.Region) -> NDArray[Any]:
        nonlocal done
        done += math.prod(regions.sides_of(region))
        progress("writing", min(done / math.prod(pixels.shape), 1))
        return pixels[region]

    return picture.but(pixels=regions.Lazy(pixels.shape, pixels.dtype, read))


def picture_of(
    sources: Sources, result: Result, task: Task, target: Format, scratch: Scratch
) -> tuple[Picture, list[str]]:
    """A result as a picture to write, with the notes on what storing it took."""
    maker = ResultPicture(sources[result.meaning.source], result.meaning, task, target)
    with np.errstate(all="ignore"):
        return maker.picture(result.pieces, scratch), maker.remarks


def write_file(
    path: str, made: Sequence[tuple[Picture, Picture]], progress: Progress | None = None
) -> list[str]:
    """Write pairs of a source and its result. Returns the notes on what the file could not keep."""
    os.makedirs(os.path.dirname(path), exist_ok=True)
    pictures = [_counted(picture, progress) if progress else picture for _, picture in made]
    with np.errstate(all="ignore"):
        held = format_for(path).save(path, pictures)
    lost = set().union(*(source.meanings() - (each.meanings() & held) for source, each in made))
    return [f"dropped: its {name}" for name in sorted(lost)]


def write(
    paths: Paths, computed: Sequence[Computed], task: Task, progress: Progress | None
) -> list[str]:
    """Write one input's results, and return the notes. The last file marks the input as done."""
    target, notes = format_for(paths.output), []
    made: dict[str, list[tuple[Picture, Picture]]] = collections.defaultdict(list)
    folder = os.path.dirname(paths.of_result(paths.output, task.results[0]))
    with Scratch(folder, task.most_held // len(computed)) as scratch:
        for sources, results, own_notes in computed:
            remarks = []
            for name, result in checked_results(results(scratch), task).items():
                picture, own = picture_of(sources, result, task, target, scratch)
                made[name].append((sources[result.meaning.source], picture))
                remarks += about(name, own)
            notes += own_notes() + remarks
        for name, pictures in made.items():
            notes += about(
                name, write_file(paths.of_result(paths.output, name), pictures, progress)
            )
    return notes


def about(name: str, notes: list[str]) -> list[str]:
    return [f"{name}: {note}" if name else note for note in notes]


def checked_results(results: dict[str, T], task: Task) -> dict[str, T]:
    """Refuse results whose names are not the job's, as a compiled function may give."""
    names = tuple(name for name in results if not name.startswith(INTENSITY))
    if names != task.results:
        raise FileFault(f"its results are named {names}, but those of the job {task.results}")
    return results
