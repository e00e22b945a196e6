"""The last step of a job, which makes its results ready to be written or measured.

Each gives a dict, whose keys are the names of the results. The only result has an empty name.
"""

import dataclasses
import functools
import re
from typing import Any

import numpy as np

from gpuops.core.arrays import Array
from gpuops.core.dtypes import white_of
from gpuops.core.errors import BadValue, suggestion
from gpuops.graph.meaning import FILES
from gpuops.graph.rules import ArraySpec, Neighbourhood, Rule, each_result
from gpuops.jobs.task import Task
from gpuops.operators.declaration.gaps import filled, with_nan
from gpuops.operators.declaration.record import OPERATORS
from gpuops.operators.measuring.region_columns import PROPERTIES, needs_of
from gpuops.operators.measuring.region_totals import UNMERGEABLE
from gpuops.pipelines.applying import applied
from gpuops.pipelines.steps import Recipe
from gpuops.pipelines.values import Scope, Value
from gpuops.runtime.operations import opaque
from gpuops.runtime.pointwise import saturated

#: In front of the name of a value that is measured. No result's name has it.
INTENSITY = "="
_MEASURING_BYTES = 24  # for each pixel


def _by_name(results: Any) -> dict[str, Value]:
    if type(results) is Value:
        results = {"": results}
    named = (
        dict(results) if isinstance(results, dict) else {str(n): r for n, r in enumerate(results)}
    )
    for name, value in named.items():
        if len(named) > 1 and not (isinstance(name, str) and re.fullmatch(r"\w[\w .-]*", name)):
            raise BadValue(f"the result {name!r} needs a name that a folder can have")
        if (
            type(value) is not Value
            or value.meaning.filtered == ""
            or FILES not in value.meaning.axes
        ):
            raise BadValue(f"each result must be an image, unlike {name or 'this one'}")
    return named


def _key(name: str, results: dict[str, Value]) -> str:
    return name if len(results) > 1 else ""


def _with_gaps_as_nan(value: Value, has_gaps: bool) -> Value:
    """Put NaN in the gaps, so that one array holds both. The meaning remembers the old dtype."""
    meaning = value.meaning._replace(own_dtype=value.dtype if has_gaps else None)
    return Value(with_nan(value.array, value.gaps) if has_gaps else value.array, meaning)


class _Finish(Recipe):
    suits_tiles = takes_all_results = True


@dataclasses.dataclass(frozen=True)
class ForFiles(_Finish):
    def _ready(self, value: Value, scope: Scope) -> Value:
        """Tones that are sure to fit their depth are rounded by the kernel that makes them."""
        meaning, destination = value.meaning, scope.destination
        assert destination
        depth = destination.dtype or meaning.depth
        is_free = meaning.bits is None and meaning.named_dtype is None and meaning.no_data is None
        is_rounded = meaning.is_tones and depth.kind in "iu" and meaning.depth.kind in "iu"
        fits = meaning.is_in_range and (meaning.white or 0) <= white_of(depth)
        if (
            is_free
            and is_rounded
            and fits
            and depth.name in destination.dtypes
            and value.dtype.kind == "f"
        ):
            return Value(saturated(value.array, depth), meaning)
        return _with_gaps_as_nan(value, value.has_no_data)

    def evaluate(self, image: Any, scope: Scope, **settings: Any) -> dict[str, Value]:
        named = _by_name(image)
        return {_key(name, named): self._ready(each, scope) for name, each in named.items()}


@dataclasses.dataclass(frozen=True)
class ForStream(_Finish):
    """Ends a stream's steps. Unlike the others, it keeps the form of the results."""

    def evaluate(self, image: Any, scope: Scope, **settings: Any) -> Any:
        return each_result(lambda value: Value(value.for_user(), value.meaning), image)


def _on_own_pixels(value: Value, scope: Scope) -> Value:
    """Undo the steps' resizing and cropping, so that the value lies on the file's grid again."""
    kept = value.meaning
    for move in reversed(kept.moves):
        if not set(move.letters) <= set(kept.axes):
            raise BadValue(f"after {move.name}, objects would not lie on the file's pixels")
        steps = move.matrix[:-1, :-1]
        if move.name == "resize":
            name, arguments = "resize", {"shape": move.old_shape, "method": "nearest"}
        elif move.name in ("crop", "slicing") and np.array_equal(steps, np.eye(len(steps))):
            corner = move.matrix[:-1, -1].astype(int)
            after = np.subtract(move.old_shape, corner) - move.new_shape
            widths = list(zip(corner.tolist(), after.tolist(), strict=True))
            name, arguments = "extend", {"width": widths, "mode": "constant"}
        else:
            raise BadValue(f"after {move.name}, objects would not lie on the file's pixels")
        value = applied(OPERATORS[name], {"image": value, "axes": move.letters, **arguments}, scope)
    return value.but(meaning=value.meaning._replace(kind=kept.kind))


@functools.cache
def _room_to_measure(properties: tuple[str, ...]) -> Any:
    """A function that changes nothing, but asks for memory, and for whole images if it must."""
    unmergeable = [name for name in properties if set(PROPERTIES[name].needs) & set(UNMERGEABLE)]

    def rule(labels: Array, axes: tuple[int, ...]) -> Rule:
        if unmergeable:
            labels.graph.caller = f"the property {unmergeable[-1]}"
        halo = tuple(None if unmergeable and axis in axes else 0 for axis in range(labels.ndim))
        return Rule(ArraySpec.of(labels), Neighbourhood(halo), _MEASURING_BYTES)

    function = opaque(rule)(lambda labels, axes: labels)
    function.__dict__["changes_nothing"] = True
    return function


@dataclasses.dataclass(frozen=True)
class ForTable(_Finish):
    properties: tuple[str, ...]
    intensities: tuple[str, ...]
    inputs_measured: tuple[str, ...]  # those of them that are read from their files

    def _labels(self, name: str, value: Value, scope: Scope) -> Value:
        if value.dtype.kind == "f" and name:
            raise BadValue(
                f"the output {name} must be a mask or labels, not {value.dtype}; to measure its "
                "values, name it among the intensities"
            )
        if value.dtype.kind == "f":
            raise BadValue(
                f"the pipeline must give a mask or labels, not {value.dtype}; end it with "
                "binarize or label"
            )
        if value.dtype.kind == "b":
            value = applied(OPERATORS["label"], {"mask": value}, scope)
        elif value.gaps is not None:
            value = value.but(array=filled(value.array, value.gaps, 0))
        value = _on_own_pixels(value.but(gaps=None), scope)
        meaning = value.meaning._replace(no_data=None)
        needs_of(self.properties, (1,) * len(meaning.image_axes))
        return Value(
            _room_to_measure(self.properties)(value.array, meaning.filtered_numbers), meaning
        )

    def evaluate(self, image: Any, scope: Scope, **settings: Any) -> dict[str, Value]:
        named = _by_name(image)
        offered = {name: each for name, each in (scope.made | named).items() if name.isidentifier()}
        objects = {name: each for name, each in named.items() if name not in self.intensities}
        objects = objects or named
        found = {
            _key(name, objects): self._labels(name, each, scope) for name, each in objects.items()
        }
        for name in self.intensities:
            if name not in self.inputs_measured:
                if name not in offered:
                    hint = suggestion(name, [*offered, *filter(None, scope.inputs)])
                    raise BadValue(
                        f"intensities names {name!r}, which is no input and no named value.{hint}"
                    )
                value = _on_own_pixels(offered[name], scope)
                found[INTENSITY + name] = _with_gaps_as_nan(value, value.gaps is not None)
        return found


def finish_for(task: Task) -> Recipe:
    if not task.properties:
        return ForFiles()
    inputs_measured = tuple(name for name in task.intensities if name in task.inputs)
    return ForTable(task.properties, task.intensities, inputs_measured)
