"""NumPy's basic indexing on values. A file's pixel sizes and its place stay true."""

import dataclasses
import operator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.core import checks
from gpuops.core.arrays import Array
from gpuops.core.errors import BadType, BadValue
from gpuops.core.layout import Axes
from gpuops.core.taps import range_picks
from gpuops.graph.meaning import channel_axis_of
from gpuops.operators.declaration.record import OPERATORS, Arguments
from gpuops.operators.geometry.framing import crop
from gpuops.pipelines.applying import applied
from gpuops.pipelines.effects import of_channel
from gpuops.pipelines.values import Scope, Value
from gpuops.primitives.geometry.sampling import pick
from gpuops.runtime.views import split_channels

# A longer axis is cut down to the one index first.
_LONGEST_SPLIT = 64


def _slicing(image: Array, ranges: tuple[range, ...], *, axes: Axes = None) -> Array:
    return pick(image, range_picks(ranges), 0)


def _motion(arguments: Arguments, *_: object) -> NDArray[np.float64]:
    matrix = np.diag([*(each.step for each in arguments["ranges"]), 1.0])
    matrix[:-1, -1] = [each.start for each in arguments["ranges"]]
    return matrix


_SLICING = dataclasses.replace(
    OPERATORS[crop.__name__], name="slicing", body=_slicing, motion=_motion
)


def _sliced(value: Value, ranges: dict[str, range], scope: Scope) -> Value:
    """Slice a value. The image's later axes are taken along, so that no pixel is transposed."""
    meaning = value.meaning
    cut = [letter for letter, each in ranges.items() if each != range(value.length(letter))]
    if not cut:
        return value
    if not all(ranges.values()):
        raise BadValue(f"the index leaves no pixel of an image of shape {value.own_shape}")
    later = meaning.axes[min(map(meaning.axes.index, cut)) :]
    letters = "".join(at for at in later if at in cut or at in meaning.image_axes)
    arguments = {
        "image": value.but(meaning=meaning._replace(filtered=letters, lacks_depth=False)),
        "ranges": tuple(ranges.get(letter, range(value.length(letter))) for letter in letters),
    }
    found = applied(_SLICING, arguments, scope)
    kept = {"filtered": meaning.filtered, "lacks_depth": meaning.lacks_depth}
    return found.but(meaning=found.meaning._replace(**kept))


def _at(value: Value, letter: str, index: int, scope: Scope) -> Value:
    if value.length(letter) > _LONGEST_SPLIT:
        value, index = _sliced(value, {letter: range(index, index + 1)}, scope), 0
    meaning, axis = value.meaning, value.meaning.axes.index(letter)
    if letter == channel_axis_of(meaning.axes):
        meaning = of_channel(meaning, index)
    meaning = meaning.with_axes(meaning.axes.replace(letter, ""))
    return value.viewed(lambda array: split_channels(array, axis)[index], meaning)


def _spelt_out(key: Any, ndim: int) -> list[Any]:
    """An entry for each axis, and None for each new one."""
    entries = list(key) if isinstance(key, tuple) else [key]
    for each in entries:
        is_index = isinstance(each, int | np.integer) and not isinstance(each, bool)
        if not (is_index or each is None or each is Ellipsis or isinstance(each, slice)):
            raise BadType(
                f"a traced image takes numbers, slices, None and ... as an index, not "
                f"{checks.shown(each)}; use where to choose pixels by a mask"
            )
    missing = ndim - sum(each is not None and each is not Ellipsis for each in entries)
    if missing < 0 or entries.count(Ellipsis) > 1:
        raise IndexError(f"the index {key} does not suit an image with {ndim} axes")
    at = entries.index(Ellipsis) if Ellipsis in entries else len(entries)
    return [*entries[:at], *[slice(None)] * missing, *entries[at + 1 :]]


def indexed(value: Value, key: Any, scope: Scope) -> Value:
    hidden = len(value.shape) - len(value.own_shape)
    old, new = iter(value.meaning.axes[hidden:]), iter(value.meaning.free_letters())
    letters, ranges, indices = value.meaning.axes[:hidden], {}, {}
    for entry in _spelt_out(key, len(value.own_shape)):
        letter = next(new if entry is None else old)
        length = value.length(letter)
        if isinstance(entry, slice):
            ranges[letter] = range(length)[entry]
        elif entry is not None and not -length <= entry < length:
            raise IndexError(f"the index {entry} is beyond an axis of length {length}")
        elif entry is not None:
            indices[letter] = operator.index(entry) % length
        if letter not in indices:
            letters += letter
    for letter, index in indices.items():
        value = _at(value, letter, index, scope)
    return _sliced(value, ranges, scope).arranged(letters)
