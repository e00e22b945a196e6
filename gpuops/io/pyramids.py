"""Makes the smaller levels of a result anew, each from the one before."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.choice import use_backend
from gpuops.core.rounding import ceil_div
from gpuops.io.picture import Level, Picture, Scale
from gpuops.io.scratch import Scratch
from gpuops.operators.geometry.resizing import resize
from gpuops.tiling import regions
from gpuops.tiling.regions import Pixels, Region


def _means(values: NDArray[Any], factors: list[int], shape: tuple[int, ...]) -> NDArray[Any]:
    missing = [
        n * factor - has for n, factor, has in zip(shape, factors, values.shape, strict=True)
    ]
    if any(missing):
        values = np.pad(values, [(0, count) for count in missing], "edge")
    axes = [axis for axis, factor in enumerate(factors) if factor > 1]
    with use_backend("numpy"):
        sides = [shape[axis] for axis in axes]
        return resize(values, sides, method="area", axes=axes, dtype=values.dtype)


def _shrunk(pixels: Pixels, axes: str, level: Level, averages: bool, scratch: Scratch) -> Pixels:
    factors = [level.factors.get(letter, 1) for letter in axes]
    shape = tuple(
        ceil_div(length, factor) if letter in level.rounds_up else max(length // factor, 1)
        for letter, length, factor in zip(axes, pixels.shape, factors, strict=True)
    )

    def part(region: Region) -> NDArray[Any]:
        spans = zip(region, factors, strict=True)
        values = pixels[tuple(slice(s.start * factor, s.stop * factor) for s, factor in spans)]
        if averages and values.dtype.kind != "b" and max(factors) > 1:
            return _means(values, factors, regions.sides_of(region))
        return values[tuple(slice(None, None, factor) for factor in factors)]

    elements = regions.STRIP_BYTES // pixels.dtype.itemsize // math.prod(factors)
    sides = regions.strip_sides(shape, [1] * len(shape), elements)
    parts = ((region, part(region)) for region in regions.cut(regions.everything(shape), sides))
    return scratch.held(shape, parts)


def with_levels(picture: Picture, averages: bool, scratch: Scratch) -> Picture:
    """The picture with its levels.

    Without `averages`, as for labels, a block shows its first pixel.
    """
    found = [picture]
    for level in picture.levels:
        scales = dict(found[-1].scales)
        for letter, factor in level.factors.items():
            step, unit, origin = scales.get(letter, Scale(1.0))
            scales[letter] = Scale(step * factor, unit, origin + averages * step * (factor - 1) / 2)
        shrink = functools.partial(
            _shrunk, axes=picture.axes, level=level, averages=averages, scratch=scratch
        )
        found.append(found[-1].with_layers(shrink, scales=scales))
    return picture.but(reduced=tuple(found[1:]))
