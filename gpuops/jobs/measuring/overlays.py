"""Pictures with the outline of each object, for a person to check."""

import os
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gpuops.io import display
from gpuops.io.formats.png import PNG
from gpuops.io.formats.tiff import TIFF
from gpuops.io.picture import Picture
from gpuops.tiling import regions
from gpuops.tiling.regions import Lazy, Region

_MOST_PNG_PIXELS = 2**25


def outlined(source: Picture, labels: Picture) -> Picture:
    """The source with outlines drawn.

    Labels hold along axes that they lack, and all channels show.
    """
    channel = source.channel_axis or "S"
    axes = "".join(at for at in source.axes if at != channel) + channel
    shown, numbers = display.shown(source, axes), regions.arranged(labels.pixels, labels.axes, axes)
    plane = [axis for axis, letter in enumerate(axes) if letter in "YX"]

    def read(region: Region) -> NDArray[np.uint8]:
        own = [
            slice(0, n) if n == 1 else span for span, n in zip(region, numbers.shape, strict=True)
        ]
        own[-1] = slice(0, numbers.shape[-1])
        wider = list(own)
        for axis in plane:
            wider[axis] = slice(max(own[axis].start - 1, 0), own[axis].stop + 1)
        around = numbers[tuple(wider)]
        is_edge = np.zeros(around.shape, np.bool_)
        for axis in plane:
            line, edge = np.moveaxis(around, axis, 0), np.moveaxis(is_edge, axis, 0)
            differs = line[1:] != line[:-1]
            edge[1:] |= differs
            edge[:-1] |= differs
        drawn = (around * is_edge)[regions.relative(tuple(own), tuple(wider))].max(axis=-1)
        colours = np.array(shown[(*region[:-1], slice(0, 3))])
        drawn = np.broadcast_to(drawn, colours.shape[:-1])
        is_drawn = drawn != 0
        colours[is_drawn] = display.label_colours(drawn[is_drawn])
        return colours[..., region[-1]]

    pixels = Lazy(shown.shape, np.uint8, read, shown.chunks)
    return Picture(
        pixels, axes[:-1] + "S", source.names_axes, source.name, "rgb", scales=source.scales
    )


def names_of(stem: str) -> tuple[str, str]:
    """An overlay's two possible names: a PNG for one plane of a modest size, and else a TIFF."""
    return stem + ".png", stem + ".tif"


def write(stem: str, pictures: Sequence[Picture]) -> None:
    first = pictures[0]
    is_plain = len(pictures) == 1 and first.planes == 1 and first.pixel_count <= _MOST_PNG_PIXELS
    png, tiff = names_of(stem)
    os.makedirs(os.path.dirname(stem), exist_ok=True)
    if is_plain and "Y" in first.axes:
        PNG.save(png, [first])
    else:
        TIFF.save(tiff, list(pictures))
