"""Pictures in 8-bit colours, for a person to look at."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.core.rounding import ceil_div
from gpuops.core.showing import LABEL_COLOURS, likely_ends, sampling_step
from gpuops.io.picture import Picture
from gpuops.io.spans import ValueSpan
from gpuops.tiling import regions
from gpuops.tiling.regions import Lazy, Pixels


def label_colours(labels: NDArray[Any]) -> NDArray[np.uint8]:
    return LABEL_COLOURS[labels % len(LABEL_COLOURS)] * (labels != 0)[..., None]


def _black_and_white(pixels: Pixels) -> tuple[float, float]:
    spans, ends = [], []
    for strip in regions.strips(pixels):
        values = pixels[strip].ravel()
        spans.append(ValueSpan.of(values))
        ends += likely_ends(values[:: sampling_step(len(values))])
    if ends and min(ends) < max(ends):
        return min(ends), max(ends)
    low, high = functools.reduce(ValueSpan.joined, spans)[:2]
    return (low, high) if low < high else (0, 1)


def shown(source: Picture, axes: str) -> Lazy:
    """A picture in 8-bit RGB.

    Channels that are no colours are stretched, and the brightest shows.
    """
    pixels = regions.arranged(source.valid_pixels(), source.axes, axes)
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


def thumbnail(picture: Picture, longest: int) -> NDArray[np.uint8]:
    """The middle plane in RGB, from every few pixels. It is read in strips."""
    channel = picture.channel_axis or "S"
    middle = tuple(
        slice(0, length) if letter in "YX" + channel else slice(length // 2, length // 2 + 1)
        for letter, length in zip(picture.axes, picture.pixels.shape, strict=True)
    )
    plane = regions.arranged(regions.window(picture.pixels, middle), picture.axes, "YX" + channel)
    step = ceil_div(max(plane.shape[:2]), longest)
    rows = step * max(regions.STRIP_BYTES // (regions.byte_size(plane) // plane.shape[0] * step), 1)
    strips = regions.cut(regions.everything(plane.shape), (rows, *plane.shape[1:]))
    few = np.concatenate([plane[strip][::step, ::step].copy() for strip in strips])
    if picture.palette is not None:
        return picture.palette.take(few[..., 0], 0, mode="clip")[..., :3].astype(np.uint8)
    if picture.kind == "labels" and few.dtype.kind in "iu":
        return label_colours(few.max(axis=2))
    few = few.view(np.uint8) if few.dtype.kind == "b" else few
    small = Picture(few, "YXS", colours=picture.colours, no_data=picture.no_data)
    with np.errstate(all="ignore"):
        return regions.loaded(shown(small, "YXS"))
