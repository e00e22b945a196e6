"""Runs steps one after another, on an array that fits in memory."""

from collections.abc import Sequence

from gpuops.backends.choice import current_choice
from gpuops.backends.placement import is_other_librarys, place
from gpuops.core.arrays import Array
from gpuops.core.layout import Axes, checked_axes
from gpuops.pipelines.steps import Step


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
            result = step(array, filtered)
            filtered = step.axes_after(filtered, array.ndim, result.ndim)
            array = result
        return array if keeps_kind else placed.restore(array)
