"""Turns palettes and other colour models into RGB."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.core.dtypes import nominal_range, saturating_cast
from gpuops.io.picture import Picture
from gpuops.tiling import regions

_D50 = np.array([0.96422, 1.0, 0.82521])
# From XYZ under D50 to linear sRGB, with Bradford's adaptation.
_SRGB_FROM_XYZ = np.array(
    [
        [3.1338561, -1.6168667, -0.4906146],
        [-0.9787684, 1.9161415, 0.0334540],
        [0.0719453, -0.2289914, 1.4052427],
    ]
)
_RGB_FROM_YCBCR = np.array([[1, 0, 1.402], [1, -0.344136, -0.714136], [1, 1.772, 0]])


def _recoloured(picture: Picture, change: Callable[[NDArray[Any]], NDArray[Any]]) -> Picture:
    """A picture in RGB, by a function that takes and gives samples on the last axis."""
    picture = picture.arranged(picture.axes.replace("S", "") + "S")
    pixels = regions.mapped(picture.pixels, change, len(picture.axes) - 1)
    notes = {name: note for name, note in picture.notes.items() if "channels" not in note.rests_on}
    return picture.but(pixels=pixels, colours="rgb", notes=notes, channel_names=())


def without_palette(picture: Picture) -> Picture:
    palette = picture.palette
    assert palette is not None
    colours = _recoloured(picture, lambda indices: palette.take(indices[..., 0], 0, mode="clip"))
    colours = colours.but(
        palette=None, bits=None, is_packed=False, no_data=None, notes=picture.notes
    )
    return colours.with_alpha_parted() if palette.shape[1] == 4 else colours


def without_cmyk(picture: Picture) -> Picture:
    def as_rgb(inks: NDArray[Any]) -> NDArray[Any]:
        full = nominal_range(inks.dtype)[1]
        light = full - inks.astype(np.float32)
        return saturating_cast(light[..., :3] * light[..., 3:4] / full, inks.dtype)

    return _recoloured(picture, as_rgb) if picture.colours == "cmyk" else picture


def from_lab(picture: Picture, has_offset: bool) -> Picture:
    """Lab as sRGB. Integers hold a and b with a sign, or from an offset of half their range."""

    def as_rgb(samples: NDArray[Any]) -> NDArray[Any]:
        white, lab = nominal_range(samples.dtype)[1], samples.astype(np.float32)
        if samples.dtype.kind == "u":
            half = (white + 1) / 2
            chroma = (
                lab[..., 1:] - half if has_offset else (lab[..., 1:] + half) % (2 * half) - half
            )
            lab = np.concatenate([lab[..., :1] * 100 / white, chroma * 128 / half], axis=-1)
        roots = (lab[..., :1] + 16) / 116 + lab[..., [1, 0, 2]] * [1 / 500, 0, -1 / 200]
        xyz = np.where(roots > 6 / 29, roots**3, (roots - 4 / 29) * 108 / 841) * _D50
        light = np.clip(xyz @ _SRGB_FROM_XYZ.T, 0, 1)
        shares = np.where(light > 0.0031308, 1.055 * light ** (1 / 2.4) - 0.055, 12.92 * light)
        return saturating_cast(shares * white, samples.dtype)

    return _recoloured(picture, as_rgb)


def from_ycbcr(picture: Picture) -> Picture:
    def as_rgb(samples: NDArray[Any]) -> NDArray[Any]:
        half = (nominal_range(samples.dtype)[1] + 1) / 2
        return saturating_cast((samples - [0, half, half]) @ _RGB_FROM_YCBCR.T, samples.dtype)

    return _recoloured(picture, as_rgb)
