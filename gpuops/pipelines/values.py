"""The values that pass between steps: arrays that know what they are, and how two of them meet."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpuops.backends.placement import clean_host_array, is_other_librarys, place_beside
from gpuops.core import checks
from gpuops.core.arrays import Array, dtype_of, namespace
from gpuops.core.dtypes import checked_dtype, is_float, nominal_range
from gpuops.core.errors import BadValue
from gpuops.core.layout import Axes, checked_axes
from gpuops.graph.meaning import BARE_LETTERS, FILES, Meaning
from gpuops.graph.nodes import Traced
from gpuops.graph.rules import ArraySpec
from gpuops.operators.declaration.gaps import with_nan
from gpuops.pipelines.clipping import Clippings
from gpuops.runtime.context import active_backend
from gpuops.runtime.operations import constant
from gpuops.runtime.pointwise import pointwise
from gpuops.runtime.views import permuted, reshaped


@pointwise
def _or_nan(gaps: Array, array: Array) -> Array:
    return gaps | namespace(array).isnan(array)


@pointwise
def either(a: Array, b: Array) -> Array:
    return a | b


@pointwise
def spread_like(array: Array, like: Array) -> Array:
    """Broadcast to the shape of another array, which a tile of it knows too."""
    return namespace(array).where(like == like, array, array)


@dataclasses.dataclass(frozen=True, eq=False)
class Value:
    array: Array  # it may be traced
    meaning: Meaning
    #: A mask of the array's shape, of the pixels that are not valid. None if all are.
    gaps: Array | None = None

    def but(self, **changes: Any) -> "Value":
        return dataclasses.replace(self, **changes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape)

    @property
    def own_shape(self) -> tuple[int, ...]:
        """The shape without the axis along which files are stacked."""
        return self.shape[self.meaning.axes.startswith(FILES) :]

    @property
    def dtype(self) -> np.dtype[Any]:
        return dtype_of(self.array)

    def length(self, letter: str | None) -> int:
        return dict(zip(self.meaning.axes, self.shape, strict=True)).get(letter or "", 1)

    @property
    def has_no_data(self) -> bool:
        return self.gaps is not None and self.meaning.no_data is not None

    def all_gaps(self) -> Array | None:
        """The gaps, and the pixels to which no-data has spread as NaN."""
        is_spread = self.has_no_data and is_float(self.array)
        return _or_nan(self.gaps, self.array) if is_spread else self.gaps

    def with_nan(self) -> Array:
        """The array, in floats with NaN for no-data if it has any."""
        return with_nan(self.array, self.gaps) if self.has_no_data else self.array

    def for_user(self) -> Array:
        """The array for code that knows no gaps: masks and labels get 0 there, others NaN."""
        return self.array if self.meaning.kind in ("mask", "labels") else self.with_nan()

    def viewed(self, view: Callable[[Array], Array], meaning: Meaning) -> "Value":
        return Value(view(self.array), meaning, None if self.gaps is None else view(self.gaps))

    def arranged(self, axes: str) -> "Value":
        """The value with other axes, in their order. Any that is added or dropped has length 1."""
        own = self.meaning.axes
        order = self.meaning.numbers("".join(sorted(own, key=axes.find)))
        shape = tuple(map(self.length, axes))
        meaning = self.meaning.with_axes(axes)
        return self.viewed(lambda array: reshaped(permuted(array, order), shape), meaning)


def bare_meaning(letters: str, filtered: str | None, dtype: np.dtype[Any]) -> Meaning:
    if dtype.kind == "b":
        return Meaning(letters, filtered, "mask")
    white = nominal_range(dtype)[1]
    return Meaning(letters, filtered, white=white if white > 1 else None)


def bare_value(array: Array, axes: Axes) -> Value:
    """The first image of a call on bare arrays, as a value."""
    letters = BARE_LETTERS[: len(array.shape)]
    numbers = None if axes is None else checked_axes(axes, len(letters))
    filtered = numbers and "".join(letters[number] for number in numbers)
    return Value(array, bare_meaning(letters, filtered or None, dtype_of(array)))


def letters_beside(shape: Sequence[int], like: Value) -> str:
    """Letters for an array beside a value. With fewer axes it is one image, or else broadcasts."""
    own, count = like.meaning.own_axes, len(shape)
    if count >= len(own):
        return like.meaning.free_letters()[: count - len(own)] + own
    image = "".join(letter for letter in own if letter in like.meaning.image_axes)
    offered = [each for each in (image, own[len(own) - count :], own[:count]) if len(each) == count]
    for letters in offered:
        if all(n in (1, like.length(letter)) for letter, n in zip(letters, shape, strict=True)):
            return letters
    return offered[0]


def value_beside(array: Array, like: Value) -> Value:
    """A bare array as a value like the one that it meets, which is on the same backend."""
    letters = letters_beside(array.shape, like)
    meaning = bare_meaning(letters, like.meaning.with_axes(letters).filtered, dtype_of(array))
    if like.meaning.is_file:
        meaning = meaning._replace(is_file=True, source=like.meaning.source, depth=dtype_of(array))
        meaning = meaning._replace(white=meaning.white or 1)
    else:
        meaning = meaning._replace(source=like.meaning.source + 1)
    value = Value(array, meaning)
    return value.arranged(FILES + letters) if FILES in like.meaning.axes else value


def captured(given: Any, like: Value, name: str) -> Value:
    """An array that a recipe holds, as a value.

    A plan keeps it on its device; tiles read a part.
    """
    if type(like.array) is not Traced:
        return value_beside(place_beside(given, active_backend(), name), like)
    graph = like.array.graph
    if is_other_librarys(given):
        given = checks.host_array(name, given)
    if not (graph.is_tiled and getattr(given, "shape", None)):
        return value_beside(constant(like.array, clean_host_array(given, name)), like)
    spec = ArraySpec(tuple(given.shape), checked_dtype(f"the dtype of {name}", given.dtype))
    traced = graph.input(spec)
    traced.axis_names = letters_beside(spec.shape, like)
    graph.captured.append(given)
    return value_beside(traced, like)


def _with_axes_of(value: Value, lead: Value) -> Value:
    own, wanted = value.meaning.axes, lead.meaning.axes
    goes_by_letter = FILES in wanted or (len(own) < len(wanted) and lead.meaning.filtered)
    if goes_by_letter and set(own) <= set(wanted):
        return value.arranged(wanted)
    if lead.meaning.is_file and len(own) < len(wanted):
        raise BadValue(f"images with the axes {wanted[1:]} and {own[1:]} do not go together")
    stack = value.shape[: FILES in own]
    shape = stack + (1,) * (len(wanted) - len(own)) + value.own_shape
    return value.viewed(lambda array: reshaped(array, shape), value.meaning._replace(axes=wanted))


def aligned(values: Sequence[Value]) -> list[Value]:
    """The values with the same axes. Those that one lacks are of length 1 in it."""
    lead = max(values, key=lambda value: (len(value.shape), math.prod(value.shape)))
    return [value if value is lead else _with_axes_of(value, lead) for value in values]


def common_shape(values: Sequence[Value]) -> tuple[int, ...] | None:
    try:
        return np.broadcast_shapes(*(value.shape for value in values))
    except ValueError:
        return None


def leading(values: Sequence[Value]) -> Meaning:
    """Among aligned values, the meaning of the largest that comes from the earliest input."""
    meaning = min(values, key=lambda each: (-math.prod(each.shape), each.meaning.source)).meaning
    marks = (value.meaning.no_data for value in values if value.meaning.no_data is not None)
    return meaning if meaning.no_data is not None else meaning._replace(no_data=next(marks, None))


def joined_gaps(gaps: Sequence[Array | None], like: Array) -> Array | None:
    """Where any has a gap, in the shape of `like`."""
    found = None
    for each in gaps:
        if each is not None:
            found = each if found is None or found is each else either(found, each)
    if found is None or tuple(found.shape) == tuple(like.shape):
        return found
    return spread_like(found, like)


@dataclasses.dataclass(frozen=True, eq=False)
class Destination:
    """Where the results for files go."""

    dtype: np.dtype[Any] | None  # that was asked for
    dtypes: tuple[str, ...]  # that the format holds
    holds_bits: bool
    clippings: Clippings = dataclasses.field(default_factory=Clippings)


def held_depth(dtype: np.dtype[Any], held: Sequence[str]) -> np.dtype[Any]:
    """That dtype, or else the deepest among those that a format holds."""
    if dtype.kind != "b" and dtype.name in held:
        return dtype
    return np.dtype(np.uint16 if dtype.itemsize > 1 and "uint16" in held else np.uint8)


@dataclasses.dataclass
class Scope:
    """What the steps of one evaluation share."""

    inputs: dict[str, Value]
    destination: Destination | None = None
    #: The values that a recipe has given a name.
    made: dict[str, Value] = dataclasses.field(default_factory=dict)
    #: On steps that may not do what the user means.
    notes: list[str] = dataclasses.field(default_factory=list)
    #: Is given each step's name, a function that runs it and its arguments, and returns its result.
    watcher: Callable[[str, Callable[[], Any], dict[str, Any]], Any] | None = None

    def step(
        self, name: str, run: Callable[[], Any], arguments: dict[str, Any] | None = None
    ) -> Any:
        return self.watcher(name, run, arguments or {}) if self.watcher else run()
