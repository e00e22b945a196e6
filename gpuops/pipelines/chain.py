"""Runs steps one after another. Those between functions of the user's are one graph."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuops.backends.choice import current_choice
from gpuops.backends.placement import is_other_librarys, place, place_beside
from gpuops.core import checks
from gpuops.core.arrays import Array
from gpuops.core.errors import BadType, BadValue, suggestion
from gpuops.core.layout import Axes
from gpuops.graph.keys import NoKey, key_of
from gpuops.graph.meaning import Meaning
from gpuops.graph.nodes import Graph, Traced
from gpuops.graph.rules import ArraySpec, each_result, listed
from gpuops.pipelines import user_functions
from gpuops.pipelines.applying import applied
from gpuops.pipelines.steps import Named, Recipe, Step
from gpuops.pipelines.values import Destination, Scope, Value, bare_value, value_beside
from gpuops.runtime import calls
from gpuops.runtime.cache import PlannedCall
from gpuops.runtime.context import Target
from gpuops.tiling.jobs import Probe

# The name of the image that the next step takes. No input can have it.
_CURRENT = ""


class Known(NamedTuple):
    """What is known of one input. Its gaps, if it has any, are the array after its own."""

    meaning: Meaning
    has_gaps: bool = False


class Facts(NamedTuple):
    """What evaluating the steps has shown."""

    meanings: tuple[Meaning, ...]  # of each result
    notes: tuple[str, ...]


class _WithNan(Recipe):
    """Puts NaN in the gaps, before a function of the user's, which knows nothing of gaps."""

    suits_tiles = True

    def key(self) -> Hashable:
        return _WithNan

    def evaluate(self, image: Value, scope: Scope, **settings: Any) -> Value:
        return image.but(array=image.for_user())


def input_names(steps: Sequence[Step]) -> tuple[str, ...]:
    """The first step's first input, and the further ones of all."""
    first = steps[0].recipe.inputs[0] if steps and steps[0].recipe else "image"
    further = (name for step in steps if step.recipe for name in step.recipe.inputs[1:])
    return first, *dict.fromkeys(further)


def in_order(others: Any, names: Sequence[str], how: str) -> dict[str, Any]:
    """What is given for each input after the first. `how` tells how to give one of some name."""
    given, wanted = {} if others is None else others, names[1:]
    if not isinstance(given, Mapping):
        raise BadType(f"others must be a dict from the inputs' names, not {checks.shown(others)}")
    for name in given:
        if name not in wanted:
            known = f"those are {', '.join(wanted)}" if wanted else "it has only one input"
            hint = suggestion(str(name), wanted)
            raise BadValue(f"the pipeline has no further input {name!r}; {known}.{hint}")
    for name in wanted:
        if name not in given:
            raise BadValue(f"the input {name} is missing; give it with {how.format(name)}")
    return {name: given[name] for name in wanted}


def with_images_apart(steps: Sequence[Step]) -> tuple[tuple[Step, ...], dict[str, Array]]:
    """Images among the steps' arguments become inputs, so that they are tiled like the first."""
    found, images = [], {}
    for number, step in enumerate(steps):
        for name in step.operator.extra_inputs if step.operator else ():
            if step.arguments.get(name) is not None:
                images[f"{name} of step {number + 1}"] = step.arguments[name]
                step = step.with_arguments(**{name: Named(f"{name} of step {number + 1}", name)})
        found.append(step)
    return tuple(found), images


def key_of_steps(steps: Sequence[Step]) -> Hashable:
    """A key for the steps' plan, or None if an argument may change unseen."""
    try:
        return tuple([step.key() for step in steps])
    except NoKey:
        return None


def through(
    steps: Sequence[Step],
    image: Value,
    scope: Scope,
    stop: int | None = None,
    probe: Probe | None = None,
) -> Any:
    """Run the steps before `stop`, on the backend in use or on traced arrays."""
    result: Any = image
    for number, step in enumerate(steps[:stop]):
        if type(result) is not Value and not (step.recipe and step.recipe.takes_all_results):
            raise BadValue(
                f"{steps[number - 1].name} gives several images, so no step can follow it"
            )
        if operator := step.operator:
            arguments = {operator.positional[0]: result, **step.arguments_in(scope.inputs)}
            later = [each for each in steps[number + 1 :] if not each.recipe]
            result = applied(operator, arguments, scope, later)
        elif step.recipe:
            result = step.recipe.evaluate(result, scope, **step.arguments)
        else:
            result = scope.step(step.name, functools.partial(_of_function, step, result, probe))
    return result


def _of_function(step: Step, image: Value, probe: Probe | None) -> Value:
    filtered = image.meaning.filtered_numbers
    if image.meaning.doubt:
        raise BadValue(image.meaning.doubt)
    if type(image.array) is Traced:
        result = user_functions.traced(step, image.array, filtered, probe)
    else:
        result = user_functions.called(step, image.array, filtered)
    return user_functions.value_after(step, image, result)


def values_of(known: Sequence[Known], arrays: Sequence[Array]) -> list[Value]:
    waiting = iter(arrays)
    return [
        Value(next(waiting), meaning, next(waiting) if has_gaps else None)
        for meaning, has_gaps in known
    ]


def _arrays(value: Value) -> list[Array]:
    return [value.array] if value.gaps is None else [value.array, value.gaps]


def _facts(result: Any, scope: Scope) -> Facts:
    return Facts(tuple(each.meaning for each in listed(result)), tuple(dict.fromkeys(scope.notes)))


def _run(
    function: Callable[[Sequence[Array]], calls.Described],
    key: Hashable,
    names: Sequence[str],
    arrays: Sequence[Array],
) -> calls.Described:
    """Run a function, sending its arrays to the chosen backend once and its results back once."""
    choice = current_choice()
    image, backend, restore = place(arrays[0], choice.name, names[0])
    others = (
        place_beside(each, backend, name) for each, name in zip(arrays[1:], names[1:], strict=False)
    )
    target = Target.of(backend, choice.kernels, restore)
    return calls.run(
        target, lambda images, _: function(images), key and (key, choice), [image, *others]
    )


def planned_call(steps: Sequence[Step], axes: Any, arrays: Sequence[Array]) -> PlannedCall | None:
    """The plan that an earlier call of the steps on bare arrays has left, if there is one."""
    try:
        key = tuple([step.key() for step in steps]), key_of(axes), None
    except NoKey:
        return None
    return calls.planned((key, current_choice()), arrays)


@dataclasses.dataclass
class Chain:
    """Steps as a function of all their arrays."""

    steps: Sequence[Step]
    names: Sequence[str]  # of the inputs
    axes: Axes = None
    #: For the first inputs if they are files. All others are bare arrays.
    known: tuple[Known, ...] = ()
    destination: Destination | None = None
    #: What the last evaluation has shown.
    facts: Facts = dataclasses.field(init=False, default=Facts((), ()))

    def __post_init__(self) -> None:
        if any(each.has_gaps for each in self.known):
            steps = []
            for step in self.steps:
                if not step.is_foreseen:
                    steps.append(Step(_WithNan(), {}))
                steps.append(step)
            self.steps = steps

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "facts"}

    @property
    def is_foreseen(self) -> bool:
        return all(step.is_foreseen for step in self.steps)

    @property
    def suits_tiles(self) -> bool:
        return all(step.recipe.suits_tiles for step in self.steps if step.recipe)

    def _array_names(self) -> list[str]:
        counts = [1 + each.has_gaps for each in self.known] + [1] * len(self.names)
        return [name for name, count in zip(self.names, counts, strict=False) for _ in range(count)]

    def inputs(self, arrays: Sequence[Array]) -> dict[str, Value]:
        values = values_of(self.known, arrays) or [bare_value(arrays[0], self.axes)]
        bare = arrays[sum(len(_arrays(value)) for value in values) :]
        for value in values:
            for array in _arrays(value):
                _name_axes(array, value.meaning.axes)
        for array in bare:
            values.append(value_beside(array, values[0]))
            _name_axes(array, values[-1].meaning.axes[-len(array.shape) :])
        return dict(zip(self.names, values, strict=True))

    def evaluated(self, arrays: Sequence[Array], probe: Probe | None = None) -> calls.Described:
        scope = Scope(self.inputs(arrays), self.destination)
        result = through(self.steps, scope.inputs[self.names[0]], scope, probe=probe)
        return calls.Described(
            each_result(lambda value: value.array, result), _facts(result, scope)
        )

    def traced(self, specs: Sequence[ArraySpec], probe: Probe | None = None) -> Graph:
        graph = Graph(is_tiled=True)
        with np.errstate(all="ignore"):
            graph.result, self.facts = self.evaluated(list(map(graph.input, specs)), probe)
        return graph

    def __call__(self, *arrays: Array) -> Any:
        if not self.is_foreseen:
            return self._in_segments(arrays)
        try:
            files = (self.known, self.destination) if self.known else None
            steps_key = key_of_steps(self.steps)
            key = steps_key and (steps_key, key_of(self.axes), files)
        except NoKey:
            key = None
        result, self.facts = _run(self.evaluated, key or None, self._array_names(), arrays)
        return result

    def _segment(self, start: int, stop: int, state: dict[str, Value]) -> calls.Described:
        """Run some steps as one graph.

        Unless they are the last, they give a list of array and gaps.
        """
        known = tuple(Known(value.meaning, value.gaps is not None) for value in state.values())
        is_last = stop == len(self.steps)

        def function(arrays: Sequence[Array]) -> calls.Described:
            scope = Scope(dict(zip(state, values_of(known, arrays), strict=True)), self.destination)
            result = through(self.steps[start:], scope.inputs[_CURRENT], scope, stop - start)
            if not is_last and type(result) is not Value:
                raise BadValue(
                    f"{self.steps[stop - 1].name} gives several images, so no step can follow it"
                )
            arrays = each_result(lambda value: value.array, result) if is_last else _arrays(result)
            return calls.Described(arrays, _facts(result, scope))

        steps_key = key_of_steps(self.steps)
        key = steps_key and (steps_key, start, *state, known, self.destination)
        arrays = [array for value in state.values() for array in _arrays(value)]
        return _run(function, key, ["image"] * len(arrays), arrays)

    def _in_segments(self, arrays: Sequence[Array]) -> Any:
        choice = current_choice()
        placed = place(arrays[0], choice.name)
        # With no backend chosen, each function of the user's sees the caller's own kind of array.
        keeps_kind = choice.name is None and is_other_librarys(arrays[0])
        others = [place_beside(each, placed.backend, "image") for each in arrays[1:]]
        with placed.backend.activate():
            image, *rest = self.inputs(
                [arrays[0] if keeps_kind else placed.array, *others]
            ).values()
            further = dict(zip(self.names[1:], rest, strict=True))
            start, notes = 0, []
            for is_foreseen, group in itertools.groupby(self.steps, lambda step: step.is_foreseen):
                stop = start + len(list(group))
                if is_foreseen:
                    result, facts = self._segment(start, stop, {_CURRENT: image, **further})
                    notes += facts.notes
                    if stop < len(self.steps):
                        (image,) = values_of([Known(facts.meanings[0], len(result) > 1)], result)
                else:
                    image = through(self.steps[start:stop], image, Scope({}))
                    result, facts = image.array, Facts((image.meaning,), ())
                start = stop
            self.facts = facts._replace(notes=tuple(notes))
            return result if keeps_kind else each_result(placed.restore, result)


def _name_axes(array: Array, letters: str) -> None:
    """Name an input's axes, so that the inputs of a graph are cut alike along those they share."""
    if type(array) is Traced and array.node is None and array.ndim:
        array.axis_names = letters
