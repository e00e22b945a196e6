"""Units of length and time, by their symbols, and what other formats call them."""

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
    """The symbol for a unit's name, or None for pixels. A name that is not known stays as it is."""
    if not isinstance(name, str) or name.lower() in ("", "pixel", "pixels"):
        return None
    found = (each for each, (_, names) in _UNITS.items() if name.lower() in names.split())
    return next(found, name)


def is_known(unit: str | None) -> bool:
    return unit in _UNITS


def long_name(unit: str) -> str:
    return _UNITS[unit][1].split()[0] if unit in _UNITS else unit


def factor_between(unit: str | None, wanted: str | None) -> float | None:
    """How many `wanted` make one `unit`. None unless both are lengths, or they are the same."""
    if unit == wanted:
        return 1.0
    if unit in _LENGTHS and wanted in _LENGTHS:
        return _LENGTHS[unit][0] / _LENGTHS[wanted][0]
    return None
