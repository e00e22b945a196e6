"""Writes the results of one input, and tells what they could not keep."""

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.files import formats
from gpuops.files.computing import Computed, Progress
from gpuops.files.formats.base import Format
from gpuops.files.picture import Picture
from gpuops.files.results import Result
from gpuops.files.scratch import Scratch
from gpuops.files.task import Task
from gpuops.pipelines import regions


def format_for(path: str) -> Format:
    found = formats.format_of(path)
    assert found is not None, "outputs are named after a format"
    return found


def _counted(picture: Picture, progress: Progress) -> Picture:
    pixels, done = picture.pixels, 0

    def read(region: regions.Region) -> NDArray[Any]:
        nonlocal done
        done += math.prod(regions.sides_of(region))
        progress("writing", done / math.prod(pixels.shape))
        return pixels[region]

    return picture.but(pixels=regions.Lazy(pixels.shape, pixels.dtype, read))


def write(
    path: str, computed: Sequence[Computed], task: Task, progress: Progress | None
) -> list[str]:
    """Returns the notes for the report."""
    target, folder = format_for(path), os.path.dirname(path)
    notes: list[str] = []
    pictures = []
    with Scratch(folder, task.most_held // len(computed)) as scratch, np.errstate(all="ignore"):
        for source, recipe, pieces, clippings in computed:
            result = Result(source, recipe, task, target)
            pictures.append(result.picture(pieces, scratch))
            notes += clippings() + result.remarks
        os.makedirs(folder, exist_ok=True)
        held = target.write(
            path, [_counted(each, progress) if progress else each for each in pictures]
        )
    for each, picture in zip(computed, pictures, strict=True):
        lost = each.source.meanings() - (picture.meanings() & held)
        notes += [f"dropped: its {name}" for name in sorted(lost)]
    return notes
