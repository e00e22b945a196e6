"""Arguments with a unit, such as 1.5um, as pixels of one image."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from gpuops.core import unit_names
from gpuops.core.errors import BadValue
from gpuops.graph.meaning import Meaning
from gpuops.operators.declaration.record import Operator

QUANTITY = re.compile(
    r"((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?) ?([^\W\d_\u00b2\u00b3]+)\^?([23\u00b2\u00b3]?)"
)
_POWERS = {"": 1, "2": 2, "3": 3, "\u00b2": 2, "\u00b3": 3}
_LENGTHS = ("radius", "shape", "sigma", "sigma_spatial", "sigmas", "size", "start", "width")
_AREAS = ("area", "max_area", "min_area", "n")
# With `spacing`, these are in its unit.
_PHYSICAL = ("depth", "distance", "high", "low")


class Quantity(NamedTuple):
    number: float
    unit: str
    power: int

    def __str__(self) -> str:
        return f"{self.number!r}{self.unit}{self.power if self.power > 1 else ''}"

    @staticmethod
    def of(text: object) -> "Quantity | None":
        found = QUANTITY.fullmatch(text.strip()) if isinstance(text, str) else None
        if found is None:
            return None
        units = [unit_names.symbol(each) for each in (found[2], found[2].lower())]
        unit = next((each for each in units if unit_names.factor_between(each, "m")), None)
        return Quantity(float(found[1]), unit, _POWERS[found[3]]) if unit else None


def file_spacing(meaning: Meaning, letters: str, wish: str) -> list[float]:
    """The pixel sizes along those axes. `wish` is the argument that needs them, for an error."""
    steps = dict(meaning.spacing)
    if not set(letters) <= steps.keys():
        lack = "the file does not give" if meaning.is_file else "only a file or an Image has"
        raise BadValue(f"{wish} needs the size of the pixels, which {lack}")
    return [steps[letter] for letter in letters]


def has_cubes(steps: Sequence[float]) -> bool:
    return not steps or math.isclose(min(steps), max(steps), rel_tol=1e-3)


def _in_own_unit(name: str, quantity: Quantity, power: int, meaning: Meaning) -> float:
    factor = unit_names.factor_between(quantity.unit, meaning.unit)
    if factor is None:
        raise BadValue(f"{name} is in {quantity.unit}, but the pixels' size is in {meaning.unit}")
    if quantity.power != power:
        raise BadValue(f"{name} needs a unit such as um{power if power > 1 else ''}")
    return quantity.number * factor**power


def _resolved(
    operator: Operator,
    name: str,
    given: Any,
    arguments: dict[str, Any],
    meaning: Meaning,
    letters: str,
) -> dict[str, Any]:
    steps, types = (
        file_spacing(meaning, letters, f"a {name} with a unit"),
        operator.annotated_types(name),
    )

    def pixels(item: Any, size: float, power: int = 1) -> Any:
        quantity = Quantity.of(item)
        if quantity is None:
            return item
        count = _in_own_unit(name, quantity, power, meaning) / size
        if float in types or not math.isfinite(count):
            return count
        return max(round(count), int(name not in ("start", "width")))

    is_length = name in _LENGTHS or (name in ("low", "high") and Sequence in types)
    if is_length and Sequence in types and name != "sigmas":
        items = given if isinstance(given, tuple | list) else [given] * len(steps)
        return {name: tuple(map(pixels, items, steps)) if len(items) == len(steps) else given}
    if name in _LENGTHS and not has_cubes(steps):
        raise BadValue(
            f"{name} serves all axes alike, so it can have a unit only if the voxels are cubes"
        )
    if name == "sigmas" and isinstance(given, tuple | list):
        return {name: tuple(pixels(item, steps[0]) for item in given)}
    if name in _LENGTHS:
        return {name: pixels(given, steps[0])}
    if name in _AREAS:
        return {name: pixels(given, math.prod(steps), len(steps))}
    if name == "to_spacing":
        items = given if isinstance(given, tuple | list) else [given] * len(steps)
        return {name: tuple(pixels(item, 1) for item in items), "spacing": tuple(steps)}
    if name in _PHYSICAL and "spacing" in operator.defaults:
        is_area = {**operator.defaults, **arguments}.get("property") == "area"
        return {name: pixels(given, 1, len(steps) if is_area else 1), "spacing": tuple(steps)}
    raise BadValue(f"{name} takes no unit, unlike {given!r}")


def in_pixels(
    operator: Operator, arguments: dict[str, Any], meaning: Meaning, letters: str
) -> dict[str, Any]:
    """The arguments with units turned into pixels, for an image filtered along `letters`."""
    found = dict(arguments)
    for name, given in arguments.items():
        items = given if isinstance(given, tuple | list) else [given]
        if name != "which" and any(map(Quantity.of, items)):
            found |= _resolved(operator, name, given, arguments, meaning, letters)
    if isinstance(found.get("spacing"), str) and found["spacing"] == "file":
        found["spacing"] = tuple(file_spacing(meaning, letters, "spacing=file"))
    return found
