"""The size of a picture's pixels, in one unit."""

from typing import NamedTuple

import numpy as np

from gpuops.core import limits
from gpuops.io import units
from gpuops.io.picture import Picture, Scale

PIXEL = "pixel"
_SCREEN_DENSITIES = (72, 96)  # per inch. Programs write these when they know no better.


class Calibration(NamedTuple):
    spacing: tuple[float, ...]
    unit: str
    remark: str | None = None


def _scales(picture: Picture) -> dict[str, Scale]:
    place = picture.place
    if place is None or place.matrix is None:
        return dict(picture.scales)
    across, down = place.matrix[:2, :2].T
    lengths = [float(np.hypot(*side)) for side in (across, down)]
    if abs(across @ down) > 1e-9 * lengths[0] * lengths[1]:
        return {}  # slanted pixels have no spacing
    return {letter: Scale(length, place.unit) for letter, length in zip("XY", lengths, strict=True)}


def is_a_screens(scale: Scale) -> bool:
    inches = units.step_in("in", scale)
    return bool(inches and round(1 / inches, 1) in _SCREEN_DENSITIES)


def calibration_of(picture: Picture, letters: str) -> Calibration:
    """The pixel sizes along those axes. Unless all are known, they are in pixels."""
    scales, in_pixels = _scales(picture), Calibration((1.0,) * len(letters), PIXEL)
    unit = scales[letters[-1]].unit if letters[-1] in scales else None
    if unit is None:
        return in_pixels
    steps = [abs(units.step_in(unit, scales.get(letter)) or 0) for letter in letters]
    for letter, step in zip(letters, steps, strict=True):
        if not limits.SPACING[0] <= step <= limits.SPACING[1]:
            return in_pixels._replace(
                remark=f"measured in pixels, since {letter} has no pixel size"
            )
    if is_a_screens(scales[letters[-1]]):
        return in_pixels._replace(remark="measured in pixels, since its resolution is a screen's")
    return Calibration(tuple(steps), unit)


def spacing_of(picture: Picture) -> tuple[dict[str, float], str | None]:
    """The pixel sizes by letter, and their unit. Z is among them if it has a size."""
    for wanted in ("ZYX", "YX"):
        letters = "".join(letter for letter in wanted if letter in picture.axes)
        if letters and (found := calibration_of(picture, letters)).unit != PIXEL:
            return dict(zip(letters, found.spacing, strict=True)), found.unit
    return {}, None
