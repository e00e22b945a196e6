"""What happens around every operator's body.

A body sees a stack on the chosen backend: one batch axis, then the filtered axes in the order of
`axes`. On a backend that fuses the stack is traced, and the body runs once for each signature.
Placement, `axes=`, `dtype=` and the operator's name in errors are handled here, once.
"""

import functools
import sys
import warnings
from collections.abc import Callable, Hashable, Sequence
from types import NoneType
from typing import Any, NamedTuple

import numpy as np

from gpuops.backends.choice import Choice, current_choice
from gpuops.backends.placement import place, place_beside
from gpuops.core import checks
from gpuops.core.arrays import Array, dtype_of
from gpuops.core.dtypes import FLOAT64, checked_dtype, computed_dtype, representable, working_dtype
from gpuops.core.errors import BadValue, Refusal, named
from gpuops.core.layout import Layout, checked_axes
from gpuops.graph.keys import NoKey, key_of
from gpuops.graph.nodes import Traced
from gpuops.graph.rules import each_result
from gpuops.operators.declaration.record import Indices, Operator
from gpuops.runtime import calls
from gpuops.runtime.context import Target
from gpuops.runtime.pointwise import converted, saturated
from gpuops.runtime.views import layout_of, stack_channels, stacked, unstacked, unstacked_measure

#: For images that are more than arrays: what tells one, and what then makes the operator's call.
DELEGATES: list[tuple[Callable[[Any], bool], Callable[[Operator, dict[str, Any]], Any]]] = []


class _Binding(NamedTuple):
    """Which arguments are what, by position, for one way of passing them to an operator."""

    names: tuple[str, ...]
    images: list[int]
    numbers: list[int]
    settings: list[int]
    roles: str  # the same, as part of a key


@functools.lru_cache(maxsize=4096)
def _binding(operator: Operator, keywords: tuple[str, ...], *types: type) -> _Binding | None:
    """The binding for arguments of these types, keywords last, or None if they do not fit."""
    count = len(types) - len(keywords)
    names = (*operator.positional[:count], *keywords)
    if len(set(names)) != len(types) or operator.positional[0] not in names:
        return None
    kinds = dict(zip(names, types, strict=True))
    first, *extra_inputs = *operator.images, *operator.array_inputs
    images = [first, *(name for name in extra_inputs if kinds.get(name, NoneType) is not NoneType)]
    numbers = [name for name in operator.numbers if _is_number(kinds.get(name, NoneType))]
    settings = [name for name in names if name not in images + numbers]
    roles = images, numbers, settings
    places = ([names.index(name) for name in each] for each in roles)
    return _Binding(names, next(places), next(places), next(places), repr(roles))


def _is_number(kind: type) -> bool:
    return kind in (int, float) or issubclass(kind, np.integer | np.floating)


def call(operator: Operator, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    values = (*args, *kwargs.values())
    binding = _binding(operator, tuple(kwargs), *map(type, values))
    if binding is None:
        return operator.body(*args, **kwargs)  # Python words the error best
    value_at, choice = values.__getitem__, current_choice()
    images, numbers = [*map(value_at, binding.images)], [*map(value_at, binding.numbers)]
    try:
        key = operator, choice, binding.roles, *map(key_of, map(value_at, binding.settings))
    except NoKey:
        key = None
    try:
        if planned := calls.planned(key, images):
            return planned(images, numbers)
        return _place_and_run(operator, binding, values, choice, key)
    except Refusal:
        with named(operator.name):
            raise


def warn(message: str) -> None:
    """At the line of the user's own code."""
    frame, level = sys._getframe(1), 2
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("gpuops."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def _place_and_run(
    operator: Operator, binding: _Binding, values: Sequence[Any], choice: Choice, key: Hashable
) -> Any:
    names = binding.names
    first, *others = binding.images
    arguments = dict(zip(names, values, strict=True))
    for wraps, delegate in DELEGATES:
        if any(type(values[at]) is not np.ndarray and wraps(values[at]) for at in binding.images):
            found = delegate(operator, arguments)
            if found is not NotImplemented:
                return found
    image, backend, restore = place(values[first], choice.name, names[first])
    images = [image, *(place_beside(values[at], backend, names[at]) for at in others)]

    def function(arrays: Sequence[Array], numbers: Sequence[Any]) -> calls.Described:
        given = zip((*binding.images, *binding.numbers), (*arrays, *numbers), strict=True)
        settings = {names[at]: values[at] for at in binding.settings}
        traced = {names[at]: value for at, value in given}
        return calls.Described(result_of(operator, settings | traced))

    caution = operator.caution and operator.caution(
        {**operator.defaults, **arguments, names[first]: image}
    )
    if caution and key:
        key = key, caution  # so that a repeated call comes this way again
    target = Target.of(backend, choice.kernels, restore)
    if operator.is_unforeseen and operator.is_unforeseen(image):
        target = target._replace(fuser=None)
    result, _ = calls.run(target, function, key, images, [values[at] for at in binding.numbers])
    if caution:
        warn(f"{operator.name}: {caution}")
    return result


def _check_extra_inputs(operator: Operator, arguments: dict[str, Any]) -> None:
    first = operator.positional[0]
    shape = tuple(arguments[first].shape)
    for name in operator.extra_inputs:
        own = shape if arguments.get(name) is None else tuple(arguments[name].shape)
        if own != shape:
            raise BadValue(f"{name} must have the shape of {first}, {shape}, not {own}")


def _layout(operator: Operator, image: Array, axes: Any) -> Layout | None:
    count = len(checked_axes(axes, image.ndim))
    if operator.two_or_three_axes and count not in (2, 3):
        raise BadValue(
            f"it takes two or three filtered axes, not {count} of shape {tuple(image.shape)}; "
            "axes= chooses them"
        )
    if not operator.stacked:
        return None
    layout = layout_of(image, axes)
    if operator.planar:
        layout.check_planar(image.shape)
    return layout


def result_of(operator: Operator, arguments: dict[str, Any], gaps: Array = None) -> Any:
    """Run an operator on images of the backend in use, or traced ones, in the caller's layout.

    `gaps` is for an operator that declares how it goes around them.
    """
    first = operator.positional[0]
    arguments, image = dict(arguments), arguments[first]
    if type(image) is Traced:
        image.graph.caller = operator.name
    layout = None
    if not operator.broadcasts:
        _check_extra_inputs(operator, arguments)
        layout = _layout(operator, image, arguments.get("axes"))
    dtype = arguments.get("dtype")
    if dtype is not None:
        dtype = arguments["dtype"] = checked_dtype("dtype", dtype)
        if operator.widens and computed_dtype(dtype) == FLOAT64:
            arguments[first] = converted(image, FLOAT64)
    if arguments.get("mode") == "constant":
        cval = checks.pixel_value("cval", arguments.get("cval", 0))
        representable("cval", cval, working_dtype(dtype_of(arguments[first]), dtype))
    for name in operator.images:
        if layout and arguments.get(name) is not None:
            arguments[name] = stacked(arguments[name], layout)

    def finish(array: Array) -> Array:
        if type(array) is Indices and layout:
            return stack_channels([unstacked(each, layout) for each in array.stacks], 0)
        array = saturated(array, dtype)
        if layout is None:
            return array
        return (unstacked_measure if operator.result == "measure" else unstacked)(array, layout)

    if gaps is None:
        return each_result(finish, operator.body(**arguments))
    assert operator.around_gaps and layout
    stacks = arguments.pop(first), stacked(gaps, layout)
    return each_result(finish, operator.around_gaps(operator.body, *stacks, **arguments))
