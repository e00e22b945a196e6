"""Runs steps one after another, on an array that fits in memory."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from gpuops.backends.choice import Choice, current_choice
from gpuops.backends.dispatch import running
from gpuops.backends.placement import is_other_librarys, place
from gpuops.core.arrays import Array
from gpuops.core.errors import named
from gpuops.core.layout import Axes, checked_axes
from gpuops.declaration.calling import in_memory, new_run, place_companions, result_of
from gpuops.declaration.replay import replayed
from gpuops.pipelines.steps import Step
from gpuops.primitives.distribution import surveyed

Filtered = tuple[int, ...] | None


def apply(steps: Sequence[Step], array: Array, axes: Axes) -> Array:
    """The array goes to the chosen backend once, and the result comes back once."""
    choice = current_choice()
    if any(step.known or step.companions or not step.operator for step in steps):
        return _apply(steps, array, axes, choice)
    others = [(step.name, step.arguments) for step in steps], axes
    return replayed(lambda: _apply(steps, array, axes, choice), [array], others, choice)


def _apply(steps: Sequence[Step], array: Array, axes: Axes, choice: Choice) -> Array:
    placed = place(array, choice.name)
    # With no backend chosen, each function of the user's sees the caller's own kind of array.
    keeps_kind = choice.name is None and is_other_librarys(array)
    array = array if keeps_kind else placed.array
    filtered = None if axes is None else checked_axes(axes, array.ndim)
    with placed.backend.activate():
        for are_operators, group in itertools.groupby(steps, lambda step: bool(step.operator)):
            run_all = _fused if are_operators else _one_by_one
            array, filtered = run_all(group, array, filtered)
        return array if keeps_kind else placed.restore(array)


def _one_by_one(steps: Iterable[Step], array: Array, filtered: Filtered) -> tuple[Array, Filtered]:
    for step in steps:
        result = step(array, filtered)
        filtered = step.axes_after(filtered, array.ndim, result.ndim)
        array = result
    return array, filtered


def _fused(steps: Iterable[Step], array: Array, filtered: Filtered) -> tuple[Array, Filtered]:
    """Each operator takes what the last one deferred, so that neighbouring steps share passes."""
    choice = current_choice()
    image, backend, restore = place(array, choice.name)
    run = new_run(backend, choice.kernels, restore)
    token, no_survey = running.set(run), surveyed.set(None)
    try:
        with backend.activate(), np.errstate(all="ignore"):
            array = image
            for step in steps:
                operator = step.operator
                assert operator is not None
                arguments = {operator.positional[0]: array, "axes": filtered, **step.arguments}
                surveyed.set(step.known)
                with named(operator.name):
                    place_companions(operator, arguments, backend)
                    result = result_of(operator, arguments, run)
                filtered = step.axes_after(filtered, array.ndim, result.ndim)
                array = result
            return restore(in_memory(array, image)), filtered
    finally:
        surveyed.reset(no_survey)
        running.reset(token)
