"""Numbered slices, in any format, as one picture."""

import itertools
import os
import re
from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

from gpuops.core.errors import FileFault
from gpuops.io import axes
from gpuops.io.formats.base import Reading
from gpuops.io.picture import Picture
from gpuops.io.slices import Slices
from gpuops.tiling import regions

Read = Callable[[Reading], list[Picture]]


def numbers_in(path: str) -> list[int]:
    return list(map(int, re.findall("[0-9]+", os.path.basename(path))))


def _check_numbers(paths: Slices) -> None:
    """Refuse slices whose numbers repeat or leave a gap. They may rise by any one step."""
    columns = zip(*map(numbers_in, paths.members), strict=True)
    numbers = next((each for each in columns if len(set(each)) > 1), [0] * len(paths.members))
    steps = [after - before for before, after in itertools.pairwise(numbers)]
    least = min(filter(None, steps), default=0)
    for step, pair in zip(steps, itertools.pairwise(paths.members), strict=True):
        before, after = map(os.path.basename, pair)
        if step == 0:
            raise FileFault(f"the slices {before} and {after} have the same number")
        if step > least:
            raise FileFault(f"a slice is missing between {before} and {after}")


def _only_picture(reading: Reading, read: Read) -> Picture:
    try:
        first, *others = read(reading)
    except FileFault as fault:
        raise FileFault(f"the slice {os.path.basename(reading.path)}: {fault}") from None
    if others:
        raise FileFault(f"the slice {os.path.basename(reading.path)} holds several images")
    return first


def _summary(picture: Picture) -> str:
    parts = {"alpha": picture.alpha, "a mask": picture.mask, "a palette": picture.palette}
    extras = "".join(f" with {name}" for name, part in parts.items() if part is not None)
    return f"{picture.dtype} of shape {picture.pixels.shape}{extras}"


def stacked(reading: Reading, paths: Slices, read: Read) -> Picture:
    """Slices as one picture. Each is opened when it is read, as a system allows few open files."""
    _check_numbers(paths)
    first = _only_picture(reading.enter_context(Reading(str(paths), reading.most_pixels)), read)
    if str(paths.letter) in first.axes:
        raise FileFault(f"its slices have the axes {axes.shown_letters(first.axes)} already")

    def part_of(path: str, layer: str, region: regions.Region) -> NDArray[Any]:
        with Reading(path, reading.most_pixels) as own:
            picture = _only_picture(own, read)
            if _summary(picture) != _summary(first):
                name = os.path.basename(path)
                raise FileFault(
                    f"the slice {name} is {_summary(picture)}, but the first is {_summary(first)}"
                )
            return getattr(picture, layer)[region]

    def layer_of(name: str) -> regions.Pixels | None:
        if (one := getattr(first, name)) is None:
            return None

        def fill(region: regions.Region, out: NDArray[Any]) -> None:
            planes = out.reshape(regions.sides_of(region))
            for plane, path in zip(planes, paths.members[region[0]], strict=True):
                plane[...] = part_of(path, name, region[1:])

        shape, chunks = (len(paths.members), *one.shape), (1, *regions.chunks_of(one))
        return regions.from_fill(shape, one.dtype, fill, chunks)

    layers = {name: layer_of(name) for name in ("pixels", "alpha", "mask")}
    storage = {key: first.storage[key] for key in ("compression",) if key in first.storage}
    letters = f"{paths.letter}{first.axes}"
    return first.but(**layers, axes=letters, names_axes=True, levels=(), storage=storage)
