"""A function of the user's as a step: on arrays, and as a node of a graph that can be tiled."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpuops.backends.choice import current_choice
from gpuops.backends.placement import place, place_beside
from gpuops.core import checks
from gpuops.core.arrays import Array, astype, dtype_of, namespace
from gpuops.core.errors import BadValue
from gpuops.core.layout import Layout, checked_axes
from gpuops.graph.meaning import Meaning, channel_axis_of
from gpuops.graph.nodes import Traced
from gpuops.graph.rules import ArraySpec, Neighbourhood, Rule
from gpuops.pipelines.moved_axes import axes_by_shape
from gpuops.pipelines.steps import Step
from gpuops.pipelines.values import Value, bare_meaning
from gpuops.runtime.context import active_backend
from gpuops.runtime.operations import opaque
from gpuops.tiling.jobs import Probe

Filtered = tuple[int, ...] | None

_FLOAT_COPIES = 5  # that it is taken to make


def _takes_axes(function: Callable[..., Any]) -> bool:
    try:
        return "axes" in inspect.signature(function).parameters
    except (TypeError, ValueError):  # many built-in functions have no signature
        return False


def called(step: Step, array: Array, axes: Filtered) -> Array:
    """Call a user's function: with `axes` if it has that parameter, and else image by image."""

    def checked(result: object) -> Array:
        if not hasattr(result, "shape"):
            raise TypeError(
                f"the step {step.name} must return an array, not {checks.shown(result)}"
            )
        return result

    if axes is not None and _takes_axes(step.function):
        return checked(step.function(array, axes=axes))
    layout = Layout.of(array.shape, axes)
    if not layout.batch_shape or 0 in array.shape:
        return checked(step.function(array))
    stack = layout.stack(array, lambda view: view)
    images = [checked(step.function(stack[i, ...])) for i in range(stack.shape[0])]
    return layout.unstack(namespace(array).stack(images))


def _with_axes_for(step: Step, given: Value, shape: tuple[int, ...]) -> Meaning:
    """Unless the shapes tell more, a new axis comes last, and one that went held the channels."""
    meaning, letters = given.meaning, given.meaning.axes
    while len(letters) > len(shape):
        letters = letters.replace(channel_axis_of(letters) or letters[-1], "")
    letters += meaning.free_letters()[: len(shape) - len(letters)]
    numbers = meaning.filtered_numbers
    if numbers is None or len(shape) == len(given.shape) or not _takes_axes(step.function):
        return meaning.with_axes(letters)
    try:
        numbers = axes_by_shape(step.name, numbers, given.shape, shape)
    except BadValue as doubt:
        return meaning.with_axes(letters)._replace(doubt=str(doubt))
    return meaning._replace(axes=letters, filtered="".join(letters[at] for at in numbers))


def value_after(step: Step, given: Value, result: Array) -> Value:
    """A function's result as a value. A file's values are taken to mean what they did before."""
    meaning = _with_axes_for(step, given, tuple(result.shape))
    if not meaning.is_file:
        bare = bare_meaning(meaning.axes, meaning.filtered, dtype_of(result))
        return Value(result, bare._replace(doubt=meaning.doubt))
    gaps = given.gaps if tuple(result.shape) == given.shape else None
    return Value(result, meaning._replace(is_in_range=False, named_dtype=None), gaps)


def _halo(step: Step, ndim: int, filtered: Filtered) -> tuple[int | None, ...]:
    """A function's halo along each axis, or None where it needs all of one."""
    axes = checked_axes(filtered, ndim)
    given = getattr(step.function, "halo", None)
    widths: Sequence[int | None] = [None] * len(axes)
    if given is not None:
        widths = checks.per_axis("halo", given, len(axes), checks.integer, 0)
    by_axis = dict(zip(axes, widths, strict=True))
    return tuple(by_axis.get(axis, 0) for axis in range(ndim))


def _spec_for(given: ArraySpec, whole: ArraySpec, array: Array) -> ArraySpec:
    """The shape and dtype of a tile's result, from those of the whole input and result."""
    lengths = zip(array.shape, given.shape, whole.shape, strict=False)
    kept = [own if own < length else new for own, length, new in lengths]
    return ArraySpec((*kept, *whole.shape[len(kept) :]), whole.dtype)


def traced(step: Step, array: Traced, filtered: Filtered, probe: Probe | None) -> Traced:
    array.graph.caller = step.name
    halo, given = _halo(step, array.ndim, filtered), ArraySpec.of(array)
    whole = (
        probe(array, halo, lambda sample: _on_chosen_backend(step, sample, filtered))
        if probe
        else given
    )
    scratch_bytes = _FLOAT_COPIES * max(given.dtype.itemsize, 4)

    def rule(tile: Array) -> Rule:
        # With a halo it may read the opposite edge, for all that is known.
        return Rule(_spec_for(given, whole, tile), Neighbourhood(halo, any(halo)), scratch_bytes)

    @opaque(rule)
    def function(tile: Array) -> Array:
        result, expected = called(step, tile, filtered), _spec_for(given, whole, tile)
        if tuple(result.shape) != expected.shape or not np.can_cast(
            dtype_of(result), expected.dtype
        ):
            raise BadValue(
                f"it gave {result.dtype} of shape {tuple(result.shape)} for one tile, where the "
                f"others lead to expect {expected.dtype} of shape {expected.shape}"
            )
        return astype(place_beside(result, active_backend(), "its result"), expected.dtype)

    function.__dict__["is_unforeseen"] = True
    return function(array)


def _on_chosen_backend(step: Step, array: Array, filtered: Filtered) -> Array:
    """Call a function on the chosen backend, whose arrays it expects."""
    image, backend, _ = place(array, current_choice().name)
    with backend.activate():
        return called(step, image, filtered)
