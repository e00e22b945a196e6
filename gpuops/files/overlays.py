"""Pictures with the outline of each object, for a person to check."""

import colorsys
import functools
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.files.fitting import Span
from gpuops.files.formats.png import PNG
from gpuops.files.formats.tiff import TIFF
from gpuops.files.picture import Picture
from gpuops.files.results import without_no_data
from gpuops.pipelines import regions
from gpuops.pipelines.regions import Lazy, Pixels, Region

# Labels that follow each other get hues that are far apart.
_HUES = [(0.618034 * number) % 1 for number in range(34)]
_COLOURS = np.array([colorsys.hsv_to_rgb(hue, 0.85, 255) for hue in _HUES]).astype(np.uint8)
_MOST_PNG_PIXELS = 2**25
_SAMPLES_PER_BAND = 2**14
_SATURATED = 0.1  # percent at each end


def _black_and_white(pixels: Pixels) -> tuple[float, float]:
    """A few hot pixels must not leave the rest black."""
    spans, ends = [], []
    for band in regions.bands(pixels):
        values = pixels[band].ravel()
        spans.append(Span.of(values))
        few = values[:: len(values) // _SAMPLES_PER_BAND | 1].astype(np.float64)
        if (few := few[np.isfinite(few)]).size:
            ends += np.percentile(few, [_SATURATED, 100 - _SATURATED]).tolist()
    if ends and min(ends) < max(ends):
        return min(ends), max(ends)
    low, high = functools.reduce(Span.joined, spans)[:2]
    return (low, high) if low < high else (0, 1)


def _shown(source: Picture, axes: str) -> Lazy:
    """In 8 bits. Channels that are no colours are each stretched, and the brightest is shown."""
    pixels = regions.arranged(without_no_data(source.pixels, source.no_data), source.axes, axes)
    is_rgb = source.colours == "rgb" and source.channels == 3
    whole, last = regions.everything(pixels.shape), len(axes) - 1
    channels = [
        regions.window(pixels, (*whole[:-1], slice(c, c + 1))) for c in range(source.channels)
    ]
    if is_rgb and pixels.dtype == np.uint8:
        return regions.mapped(pixels, lambda values: values)
    low, high = np.transpose(
        [_black_and_white(each) for each in ([pixels] if is_rgb else channels)]
    )

    def stretched(values: NDArray[Any]) -> NDArray[np.uint8]:
        tones = np.nan_to_num((values - low) * (255 / (high - low))).clip(0, 255).astype(np.uint8)
        return tones if is_rgb else np.repeat(tones.max(axis=-1, keepdims=True), 3, axis=-1)

    return regions.mapped(pixels, stretched, last)


def outlined(source: Picture, labels: Picture) -> Picture:
    """Labels hold along the axes that they lack. Those of several channels are all drawn."""
    channel = source.channel_axis or "S"
    axes = "".join(at for at in source.axes if at != channel) + channel
    shown, numbers = _shown(source, axes), regions.arranged(labels.pixels, labels.axes, axes)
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
        colours[is_drawn] = _COLOURS[drawn[is_drawn] % len(_COLOURS)]
        return colours[..., region[-1]]

    pixels = Lazy(shown.shape, np.uint8, read, shown.chunks)
    return Picture(
        pixels, axes[:-1] + "S", source.names_axes, source.name, "rgb", scales=source.scales
    )


def names_of(stem: str) -> tuple[str, str]:
    """One plane of a modest size is a PNG, and all else a TIFF."""
    return stem + ".png", stem + ".tif"


def write(stem: str, pictures: Sequence[Picture]) -> None:
    first = pictures[0]
    is_plain = len(pictures) == 1 and first.planes == 1 and first.pixel_count <= _MOST_PNG_PIXELS
    png, tiff = names_of(stem)
    os.makedirs(os.path.dirname(stem), exist_ok=True)
    if is_plain and "Y" in first.axes:
        PNG.write(png, [first])
    else:
        TIFF.write(tiff, list(pictures))
