"""One image through the four kernel families, as a labelled contact sheet."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from gpuops import footprints
from gpuops.backends.choice import current_choice
from gpuops.backends.registry import get_backend
from gpuops.benchmark.timing import Timing, measure
from gpuops.core.rounding import ceil_div
from gpuops.operators.filters.morphology import dilation
from gpuops.operators.values.histograms import stretch_contrast
from gpuops.operators.values.point import convert
from gpuops.pipeline import Pipeline

_PANELS = {
    "rank filter": "median_filter(size=5)",
    "bilateral filter": "bilateral_filter(sigma_spatial=2, sigma_range=25)",
    "area opening": "lulu.lower(n=200)",
    "opening and closing": "lulu.smooth(n=200, method='lu')",
    "suppression": "gaussian_filter(sigma=2) | non_maximum_suppression(size=21)",
}
_COLUMNS, _PANEL_WIDTH, _CAPTION, _GAP = 3, 420, 44, 8


class Panel(NamedTuple):
    title: str
    text: str
    pixels: NDArray[np.uint8]
    timing: Timing | None = None


def _as_8_bit(image: NDArray[Any]) -> NDArray[np.uint8]:
    if image.ndim not in (2, 3):
        raise ValueError(f"the demo needs a picture, not an array of shape {image.shape}")
    if image.ndim == 3:
        image = image[..., :3] if image.shape[-1] >= 3 else image[..., 0]
    return (
        image
        if image.dtype == np.uint8
        else stretch_contrast(image, value_range=(0, 255), dtype="uint8")
    )


def _with_peaks_marked(image: NDArray[np.uint8], peaks: NDArray[Any]) -> NDArray[np.uint8]:
    """The image with a dot on each of the brighter maxima, since single pixels would not show."""
    strength = np.atleast_3d(peaks).max(axis=2)
    dots = dilation(
        strength > strength.max() / 2, footprint=footprints.disk(max(image.shape[1] // 160, 1))
    )
    return np.where(dots[..., None], np.array([255, 190, 0], np.uint8), np.atleast_3d(image) // 2)


def panels(image: NDArray[Any]) -> Iterator[Panel]:
    image = _as_8_bit(image)
    backend = get_backend(current_choice().name or "auto").name
    yield Panel("input", f"{image.shape[1]} x {image.shape[0]} pixels", image)
    for title, text in _PANELS.items():
        pipeline = Pipeline.parse(text)
        timing = measure(pipeline, image, (0, 1), backend)
        result = pipeline(image, axes=(0, 1))
        shown = (
            _with_peaks_marked(image, result)
            if title == "suppression"
            else convert(result, "uint8")
        )
        yield Panel(title, text, shown, timing)


def laid_out(found: list[Panel]) -> Image.Image:
    rows, columns = found[0].pixels.shape[:2]
    height = min(max(round(_PANEL_WIDTH * rows / columns), 1), 2 * _PANEL_WIDTH)
    size = max(min(round(height * columns / rows), _PANEL_WIDTH), 1), height
    across = _PANEL_WIDTH + _GAP
    down = height + _CAPTION + _GAP
    sheet = Image.new(
        "RGB", (_COLUMNS * across + _GAP, ceil_div(len(found), _COLUMNS) * down + _GAP), "white"
    )
    write = functools.partial(ImageDraw.Draw(sheet).text, fill="black")
    for number, panel in enumerate(found):
        x = _GAP + number % _COLUMNS * across
        y = _GAP + number // _COLUMNS * down
        write((x, y), panel.title, font=ImageFont.load_default(18))
        write((x, y + 23), panel.text, font=ImageFont.load_default(13), fill="#555555")
        sheet.paste(
            Image.fromarray(panel.pixels).resize(size, Image.Resampling.BOX), (x, y + _CAPTION)
        )
    return sheet
