"""Units of length and time, by their symbols, and what other formats call them."""

from collections.abc import Mapping

from gpuops.files.picture import Scale

# For each symbol: its size in metres or seconds, and its name in OME-Zarr, then other spellings.
_LENGTHS = {
    "km": (1e3, "kilometer"),
    "m": (1.0, "meter metre"),
    "ft": (0.3048, "foot"),
    "in": (0.0254, "inch inches"),
    "cm": (1e-2, "centimeter"),
    "mm": (1e-3, "millimeter"),
    "\u00b5m": (1e-6, "micrometer micrometre micron microns um \u03bcm \\u00b5m"),
    "nm": (1e-9, "nanometer"),
    "\u00c5": (1e-10, "angstrom"),
    "pm": (1e-12, "picometer"),
}
_TIMES = {
    "d": (86400.0, "day"),
    "h": (3600.0, "hour hr hours"),
    "min": (60.0, "minute minutes"),
    "s": (1.0, "second sec seconds"),
    "ms": (1e-3, "millisecond msec"),
    "\u00b5s": (1e-6, "microsecond us usec"),
    "ns": (1e-9, "nanosecond"),
}
_UNITS = _LENGTHS | _TIMES
MICROMETRE = "\u00b5m"


def symbol(name: object) -> str | None:
    """A name that is not known stays as it is."""
    if not isinstance(name, str) or name.lower() in ("", "pixel", "pixels"):
        return None
    found = (each for each, (_, names) in _UNITS.items() if name.lower() in names.split())
    return next(found, name)


def is_known(unit: str | None) -> bool:
    return unit in _UNITS


def long_name(unit: str) -> str:
    return _UNITS[unit][1].split()[0] if unit in _UNITS else unit


def step_in(unit: str | None, scale: Scale | None) -> float | None:
    """None unless both are lengths, or their units are the same."""
    if scale and scale.unit == unit:
        return scale.step
    if scale and unit and scale.unit in _LENGTHS and unit in _LENGTHS:
        return scale.step * _LENGTHS[scale.unit][0] / _LENGTHS[unit][0]
    return None


def scales_from_density(density: object, unit: str | None) -> dict[str, Scale]:
    """From pixels per unit, across and down."""
    values = [float(each) for each in density] if isinstance(density, tuple) else []
    if len(values) != 2 or not all(0 < value < 1e15 for value in values):
        return {}
    return {letter: Scale(1 / value, unit) for letter, value in zip("XY", values, strict=True)}


def density_in(unit: str | None, scales: Mapping[str, Scale]) -> tuple[float, float] | None:
    across, down = (step_in(unit, scales.get(letter)) for letter in "XY")
    return (1 / across, 1 / down) if across and down else None
