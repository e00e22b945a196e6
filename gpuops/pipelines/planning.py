"""Works out beforehand what a chain of steps will need: halos, memory, and its result's form.

The steps are rehearsed on an empty array. Each question is then a walk over the rehearsed stages.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.choice import use_backend
from gpuops.core import checks, limits
from gpuops.core.arrays import Array
from gpuops.core.dtypes import checked_dtype
from gpuops.core.errors import BadValue
from gpuops.core.layout import Axes, checked_axes
from gpuops.pipelines.steps import Step

# For each axis of an array, the axis of the input that it is, or None if a step added it.
Origins: TypeAlias = tuple[int | None, ...]
_FLOAT_COPIES = 6
_WIDEST_COMPONENT_HALO = 8  # beyond it, joining the components of tiles takes less memory
_UNCHANGED = Step.local(lambda array, axes=None: array)


class Form(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]


class WholeStep(NamedTuple):
    """A step that reads all of an image."""

    number: int
    step: Step
    axes: tuple[int, ...]  # that it filters, in the array that it gets
    input_axes: tuple[int | None, ...]  # the same, in the chain's input
    filtered: tuple[int, ...] | None  # the chain's own axes at that point
    takes_tiles: bool  # in several passes


class Needs(NamedTuple):
    """What a chain of steps needs, along each axis of its input."""

    shape: tuple[int, ...]
    halo: tuple[int | None, ...]  # None where the axis cannot be cut
    wraps: bool
    whole_steps: tuple[WholeStep, ...]
    grain: tuple[int, ...]  # the sides of the blocks in which the input is stored
    origins: Origins  # of the result
    bytes_per_element: int
    result: Form | None  # None if only running the steps tells


class _Stage(NamedTuple):
    """One step, with the empty arrays that went into its rehearsal and came out."""

    step: Step
    given: NDArray[Any]
    result: NDArray[Any]
    filtered: tuple[int, ...] | None
    origins: Origins  # of `given`
    is_certain: bool  # that `given` has the true dtype

    @property
    def whole_axis(self) -> int | None:
        axis = self.step.whole_axis
        return None if axis is None else axis % self.given.ndim

    def goes_by_components(self, dtype: np.dtype[Any]) -> bool:
        rule = self.step.operator and self.step.operator.by_components
        return bool(rule and rule(self.step.settings, dtype))

    @property
    def takes_tiles(self) -> bool:
        """After a function of the user's, it is taken to get a mask until that can be seen."""
        if self.goes_by_components(self.given.dtype if self.is_certain else np.dtype(bool)):
            return True
        return bool(self.step.operator and self.step.operator.reads_distribution)

    @property
    def result_origins(self) -> Origins:
        dropped = self.step.dropped_axis(self.given.ndim, self.result.ndim)
        kept = [origin for axis, origin in enumerate(self.origins) if axis != dropped]
        return (*kept, *[None] * (self.result.ndim - len(kept)))

    @property
    def own_axes(self) -> list[int]:
        """Those that the step filters."""
        axes = checked_axes(self.step.arguments.get("axes", self.filtered), self.given.ndim)
        return [axis for axis in axes if axis != self.whole_axis]

    @property
    def reaches(self) -> Sequence[int] | None:
        """How far the step looks along each of its own axes, or None for no bound."""
        ndim = len(self.own_axes)
        operator = self.step.operator
        if self.step.known:
            return [0] * ndim
        if not operator:
            halo = getattr(self.step.function, "halo", None)
            return None if halo is None else checks.per_axis("halo", halo, ndim, checks.integer, 0)
        reach = operator.halo(self.step.settings, ndim) if operator.halo else None
        if reach is None:
            return None
        widths = [int(width) for width in np.broadcast_to(np.asarray(reach, object), ndim)]
        is_wide = max(widths, default=0) > _WIDEST_COMPONENT_HALO
        return (
            None
            if is_wide and self.is_certain and self.goes_by_components(self.given.dtype)
            else widths
        )

    @property
    def working_bytes(self) -> int:
        """For each element of the larger of its input and its result."""
        itemsize = np.promote_types(self.given.dtype, self.result.dtype).itemsize
        declared = self.step.operator.working_bytes if self.step.operator else 0
        return max(_FLOAT_COPIES * max(itemsize, 4), declared)


def rehearse(
    step: Step, probe: NDArray[Any], axes: tuple[int, ...] | None, is_certain: bool
) -> NDArray[Any]:
    """Run an operator on an empty array, which checks its arguments and gives its dtype and shape.

    A user's function is taken to change neither. After one, nothing `is_certain` any more.
    """
    if step.operator:
        doubts = () if is_certain else (TypeError, ValueError)
        with use_backend("numpy"), contextlib.suppress(*doubts):
            hollow = {name: np.zeros(probe.shape, bool) for name in step.companions}
            return step.with_arguments(**hollow)(probe, axes)
    return probe


def _hollow_axis(
    steps: Sequence[Step], shape: tuple[int, ...], filtered: tuple[int, ...] | None
) -> int:
    """The axis to leave empty: a batch axis if there is one, so that images keep their shape."""
    kept, read_whole = list(range(len(shape))), set()
    for step in steps:
        if kept and isinstance(step.whole_axis, int | np.integer):
            axis = kept[step.whole_axis % len(kept)]
            read_whole.add(axis)
            kept = [each for each in kept if each != axis or not step.drops_axis]
    if not kept:
        raise BadValue("the steps leave no axis to cut the array along; call the pipeline instead")
    free = sorted(kept, key=lambda axis: axis in read_whole)
    if filtered and math.prod(shape[axis] for axis in filtered) > limits.IMAGE_PIXELS:
        # No operator takes such an image, though it may take its tiles.
        return min(free, key=lambda axis: axis not in filtered)
    return min(free, key=lambda axis: (axis in read_whole, filtered is None or axis in filtered))


def _stages(
    steps: Sequence[Step], probe: NDArray[Any], filtered: tuple[int, ...] | None
) -> Iterator[_Stage]:
    origins: Origins = tuple(range(probe.ndim))
    is_certain = True
    for step in steps:
        result = rehearse(step, probe, filtered, is_certain)
        stage = _Stage(step, probe, result, filtered, origins, is_certain)
        yield stage
        is_certain = is_certain and step.is_foreseen
        filtered = step.axes_after(filtered, probe.ndim, stage.result.ndim)
        origins = stage.result_origins
        probe = stage.result


def _total_halo(stages: Sequence[_Stage], axis: int) -> int | None:
    """Along one axis of the input."""
    total = 0
    for stage in stages:
        if axis not in stage.origins:
            break
        now_at = stage.origins.index(axis)
        if now_at == stage.whole_axis or stage.step.companions:
            return None
        if stage.step.known and now_at not in stage.own_axes:
            return None
        if now_at in stage.own_axes:
            if (reaches := stage.reaches) is None:
                return None
            total += reaches[stage.own_axes.index(now_at)]
    return total


def _bytes_per_element(stages: Sequence[_Stage]) -> int:
    """The most that any step needs, for each element of the input."""

    def elements(probe: NDArray[Any]) -> int:
        return math.prod(length or 1 for length in probe.shape)

    def needed(stage: _Stage) -> int:
        growth = max(elements(stage.given), elements(stage.result)) / elements(stages[0].given)
        return math.ceil(growth * stage.working_bytes)

    return max(map(needed, stages))


def _result_form(stages: Sequence[_Stage], shape: tuple[int, ...], hollow: int) -> Form | None:
    if not all(stage.step.is_foreseen for stage in stages):
        return None
    moves_pixels = any(stage.step.operator and stage.step.operator.motion for stage in stages)
    if moves_pixels and _total_halo(stages, hollow) is None:
        return None  # the empty axis may have changed its length
    last = stages[-1]
    lengths = zip(last.result_origins, last.result.shape, strict=True)
    filled = tuple(shape[hollow] if origin == hollow else length for origin, length in lengths)
    return Form(filled, last.result.dtype)


def _whole_steps(stages: Sequence[_Stage]) -> Iterator[WholeStep]:
    for number, stage in enumerate(stages):
        if stage.reaches is None:
            own = tuple(stage.own_axes)
            origins = tuple(stage.origins[axis] for axis in own)
            yield WholeStep(number, stage.step, own, origins, stage.filtered, stage.takes_tiles)


def _grain(array: Array) -> tuple[int, ...]:
    chunks = getattr(array, "chunks", None) or ()
    is_regular = len(chunks) == len(array.shape) and all(type(side) is int for side in chunks)
    return tuple(map(min, chunks, array.shape)) if is_regular else (1,) * len(array.shape)


def plan(steps: Sequence[Step], array: Array, axes: Axes) -> Needs:
    shape, dtype = tuple(array.shape), checked_dtype("the dtype of array", array.dtype)
    filtered = None if axes is None else checked_axes(axes, len(shape))
    hollow = _hollow_axis(steps, shape, filtered)
    probe = np.empty([0 if axis == hollow else n for axis, n in enumerate(shape)], dtype)
    stages = list(_stages(steps or [_UNCHANGED], probe, filtered))
    return Needs(
        shape=shape,
        halo=tuple(_total_halo(stages, axis) for axis in range(len(shape))),
        wraps=any(step.may_wrap for step in steps),
        whole_steps=tuple(_whole_steps(stages)),
        grain=_grain(array),
        origins=stages[-1].result_origins,
        bytes_per_element=_bytes_per_element(stages),
        result=_result_form(stages, shape, hollow) if steps else Form(shape, dtype),
    )
