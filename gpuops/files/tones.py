"""Follows what a file's values stand for from step to step, and where their white lies."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from gpuops.core.arrays import Array, namespace
from gpuops.core.checks import host_array
from gpuops.core.dtypes import checked_dtype, clipped, extremes, nominal_range
from gpuops.files.formats.base import Format
from gpuops.files.picture import Picture
from gpuops.pipelines.steps import Step

# "coverage" is a mask that was blurred, and "classes" are indices into a palette. "measures" may be
# rounded with a note, but nothing would be left of "angles".
Kind: TypeAlias = Literal["tones", "mask", "coverage", "labels", "classes", "measures", "angles"]
_BY_UNITS: dict[str, Kind] = {
    "mask": "mask",
    "labels": "labels",
    "angles": "angles",
    "shares": "angles",
}
UINT8, UINT16 = np.dtype(np.uint8), np.dtype(np.uint16)


def white_of(dtype: np.dtype[Any]) -> int:
    return 1 if dtype.kind in "bf" else int(extremes(dtype)[1])


def named_dtype(step: Step) -> np.dtype[Any] | None:
    dtype = step.arguments.get("dtype") if step.operator else None
    return None if dtype is None else checked_dtype("dtype", dtype)


def held_depth(dtype: np.dtype[Any], target: Format) -> np.dtype[Any]:
    """That dtype, or else the deepest that the format has."""
    if dtype.kind == "b" or dtype.name in target.dtypes:
        return UINT8 if dtype.kind == "b" else dtype
    return UINT16 if dtype.itemsize > 1 and "uint16" in target.dtypes else UINT8


class Tones(NamedTuple):
    kind: Kind
    white: float
    depth: np.dtype[Any]  # that tones are to be written in
    bits: int | None
    is_changed: bool = False  # whether a value means something else than in the file

    @staticmethod
    def of(picture: Picture) -> "Tones":
        kind: Kind = "tones" if picture.palette is None else "classes"
        white = 2**picture.bits - 1 if picture.bits else white_of(picture.dtype)
        return Tones(
            "mask" if picture.dtype.kind == "b" else kind, white, picture.dtype, picture.bits
        )

    def to_fill(
        self, steps: Sequence[Step], dtype: np.dtype[Any] | None, target: Format
    ) -> "Tones":
        """For the first of the remaining steps: the widest range that none of them will clip."""
        named = [found for step in steps if (found := named_dtype(step)) is not None]
        stays_tones = all(not step.operator or step.operator.units == "tones" for step in steps)
        asked = dtype or named_dtype(steps[-1]) if stays_tones else None
        depth = held_depth(asked or self.depth, target) if stays_tones else self.depth
        bits = self.bits if asked is None and (target.holds_bits or not stays_tones) else None
        whites = [white_of(each) for each in (*named, depth) if each.kind in "iu"]
        white = min(whites + ([2**bits - 1] if bits else []), default=0)
        return Tones("tones", white, depth, bits, True)

    def after(self, step: Step, given: np.dtype[Any], result: np.dtype[Any]) -> "Tones":
        operator = step.operator
        if not operator:
            return self
        if operator.units != "tones":
            kind = _BY_UNITS.get(operator.units, "measures")
            return self._replace(
                kind=kind, white=1 if kind == "mask" else self.white, is_changed=True
            )
        if operator.range_use == "fills":
            white = (step.settings["value_range"] or nominal_range(given))[1]
            return self._replace(kind="tones", white=white, is_changed=True)
        if operator.takes in ("hues", "indices"):
            return self._replace(kind="tones", is_changed=True)
        kind = self.kind
        if kind == "mask" and result.kind != "b":
            kind = "coverage"
        blends = operator.values != "exact" and step.settings.get("method") != "nearest"
        if kind in ("labels", "classes") and blends:
            kind = "measures"
        white = min(self.white, white_of(result)) if result.kind in "iu" else self.white
        is_changed = self.is_changed or "value_range" in step.settings
        return self._replace(kind=kind, white=white, is_changed=is_changed)


class Watch:
    """A step that changes nothing, and notes for each file whether the next step will clip."""

    halo = 0
    _keeps_form = True

    def __init__(self, low: float, high: float, note: str, minds_nan: bool) -> None:
        self._range = low, high
        self._minds_nan = minds_nan
        self._seen: list[Array] = []  # left on the device, so that it need not wait
        self.note = note

    def __call__(self, array: Array, axes: object = None) -> Array:
        low, high = self._range
        if self._minds_nan:
            is_beyond = ~((array >= low) & (array <= high))
        else:
            is_beyond = (array < low) | (array > high)
        self._seen.append(namespace(array).any(is_beyond, axis=tuple(range(1, array.ndim))))
        return array

    def saw_clipping(self, files: int) -> list[bool]:
        """It can be asked once."""
        seen = [flag for chunk in self._seen for flag in host_array("flags", chunk).tolist()]
        self._seen.clear()
        return seen if len(seen) == files else [any(seen)] * files


def rounding_to(dtype: np.dtype[Any]) -> Step:
    """In place of a cast to integers, in which no-data would become 0."""
    low, high = map(float, extremes(dtype))
    return Step.local(lambda array, axes=None: clipped(namespace(array).round(array), low, high))
