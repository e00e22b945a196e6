"""Runs steps one after another, and works out beforehand what they will need."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.choice import current_choice, use_backend
from gpuops.backends.placement import is_other_librarys, place
from gpuops.batch.steps import Step
from gpuops.core import checks
from gpuops.core.arrays import Array
from gpuops.core.layout import Axes, checked_axes

# Working bytes for each element, with room to spare, where a few float copies do not cover it.
_BYTES_BY_PRIMITIVE = {
    "area_filter": 64,
    "distance": 40,
    "label": 40,
    "select_components": 56,
    "peel": 200,
}
_BYTES_OF_PULSES = 200
_FLOAT_COPIES = 6


def apply(steps: Sequence[Step], array: Array, axes: Axes) -> Array:
    """The array goes to the chosen backend once, and the result comes back once."""
    choice = current_choice().name
    placed = place(array, choice)
    # With no backend chosen, each step sees the caller's own kind of array.
    keeps_kind = choice is None and is_other_librarys(array)
    array = array if keeps_kind else placed.array
    filtered = None if axes is None else checked_axes(axes, array.ndim)
    with placed.backend.activate():
        for step in steps:
            ndim, array = array.ndim, step(array, filtered)
            filtered = step.axes_after(filtered, ndim, array.ndim)
        return array if keeps_kind else placed.restore(array)


def rehearse(
    step: Step, probe: NDArray[Any], axes: tuple[int, ...] | None, is_certain: bool
) -> NDArray[Any]:
    """Run an operator on an empty array, which checks its arguments and gives its dtype and shape.

    A user's function is taken to change neither. After one, nothing `is_certain` any more.
    """
    if step.operator:
        with (
            use_backend("numpy"),
            contextlib.suppress(*() if is_certain else (TypeError, ValueError)),
        ):
            return step(probe, axes)
    return probe


class Needs(NamedTuple):
    """What a chain of steps needs, along each axis of its input."""

    shape: tuple[int, ...]
    halo: tuple[int | None, ...]  # None where the axis cannot be cut
    wraps: bool
    whole_image_step: str | None  # the first step that reads all of an image
    origins: tuple[int | None, ...]  # for each axis of the result, the input's that it is
    bytes_per_element: int
    result: tuple[tuple[int, ...], np.dtype[Any]] | None  # None if a user's function decides it


def _halo(step: Step, ndim: int) -> Any:
    if step.operator:
        return step.operator.halo(step.settings, ndim) if step.operator.halo else None
    declared = getattr(step.function, "halo", None)
    return (
        declared if declared is None else checks.per_axis("halo", declared, ndim, checks.integer, 0)
    )


def _working_bytes(step: Step, dtype: np.dtype[Any]) -> int:
    if step.operator and "min_area" in step.settings:
        return _BYTES_OF_PULSES
    primitives = step.operator.primitives if step.operator else ()
    return max(
        [
            _FLOAT_COPIES * max(dtype.itemsize, 4),
            *(_BYTES_BY_PRIMITIVE.get(p, 0) for p in primitives),
        ]
    )


def needs_of(
    steps: Sequence[Step], shape: tuple[int, ...], dtype: np.dtype[Any], axes: Axes
) -> Needs:
    ndim = len(shape)
    filtered = None if axes is None else checked_axes(axes, ndim)
    named_channels = (step.settings.get("channel_axis") for step in steps)
    channels = {axis % ndim for axis in named_channels if isinstance(axis, int)}
    # Empty along a batch axis if there is one, so that the images keep their true shape.
    hollow = min(
        range(ndim), key=lambda axis: (axis in channels, filtered is None or axis in filtered)
    )
    probe = np.empty([0 if axis == hollow else n for axis, n in enumerate(shape)], dtype)
    halo: list[int | None] = [0] * ndim
    origins: list[int | None] = list(range(ndim))
    whole_image_step, is_certain, most_bytes, elements = None, True, 0, _elements(probe)
    for step in steps:
        result, is_certain = (
            rehearse(step, probe, filtered, is_certain),
            is_certain and bool(step.operator),
        )
        channel = step.settings.get("channel_axis")
        channel = None if channel is None else channel % probe.ndim
        own = checked_axes(step.arguments.get("axes", filtered), probe.ndim)
        own = tuple(axis for axis in own if axis != channel)
        reach = _halo(step, len(own))
        whole_image_step = whole_image_step or (step.name if reach is None else None)
        reaches = (
            [None] * len(own)
            if reach is None
            else np.broadcast_to(np.asarray(reach, object), len(own))
        )
        for axis, width in [*zip(own, reaches, strict=True), (channel, None)]:
            if axis is not None and (origin := origins[axis]) is not None:
                so_far = halo[origin]
                halo[origin] = None if width is None or so_far is None else so_far + int(width)
        growth = max(_elements(probe), _elements(result)) / elements
        most_bytes = max(
            most_bytes,
            math.ceil(growth * _working_bytes(step, np.promote_types(probe.dtype, result.dtype))),
        )
        if (dropped := step.dropped_axis(probe.ndim, result.ndim)) is not None:
            del origins[dropped]
        origins += [None] * (result.ndim - len(origins))
        filtered, probe = step.axes_after(filtered, probe.ndim, result.ndim), result
    lengths = tuple(
        shape[hollow] if origin == hollow else n
        for origin, n in zip(origins, probe.shape, strict=True)
    )
    moves = any(step.operator and step.operator.moves_pixels for step in steps)
    known = is_certain and not (moves and halo[hollow] is None)
    wraps = any(not step.operator or step.settings.get("mode") == "wrap" for step in steps)
    return Needs(
        shape,
        tuple(halo),
        wraps,
        whole_image_step,
        tuple(origins),
        most_bytes,
        (lengths, probe.dtype) if known else None,
    )


def _elements(probe: NDArray[Any]) -> int:
    return math.prod(n or 1 for n in probe.shape)
