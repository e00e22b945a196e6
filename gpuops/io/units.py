"""Converts the sizes of pixels between units, and to and from densities."""

from collections.abc import Mapping

from gpuops.core.unit_names import MICROMETRE, factor_between
from gpuops.io.picture import Scale

_FINEST_SCAN = 5000  # in dots per inch
_MICROMETRES_PER_INCH = 25_400


def step_in(unit: str | None, scale: Scale | None) -> float | None:
    """A pixel size in another unit. None unless both are lengths, or the units are the same."""
    factor = scale and factor_between(scale.unit, unit)
    return scale.step * factor if scale and factor else None


def scales_from_density(density: object, unit: str | None) -> dict[str, Scale]:
    """The pixel sizes for a density in pixels per unit, across and down."""
    values = [float(each) for each in density] if isinstance(density, tuple) else []
    if len(values) != 2 or not all(0 < value < 1e15 for value in values):
        return {}
    is_microscopic = unit == "in" and min(values) > _FINEST_SCAN
    unit, length = (MICROMETRE, _MICROMETRES_PER_INCH) if is_microscopic else (unit, 1)
    return {letter: Scale(length / value, unit) for letter, value in zip("XY", values, strict=True)}


def density_in(unit: str | None, scales: Mapping[str, Scale]) -> tuple[float, float] | None:
    across, down = (step_in(unit, scales.get(letter)) for letter in "XY")
    return (1 / across, 1 / down) if across and down else None
