"""What happens around every operator's body.

A body sees a stack on the chosen backend: one batch axis, then the filtered axes in the order of
`axes`. An operator that a body calls works on that stack as it is. Placement, `axes=`, `dtype=`
and the operator's name in errors are handled here, once.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuops.backends.base import Backend
from gpuops.backends.choice import current_choice
from gpuops.backends.dispatch import Run, running
from gpuops.backends.placement import place, place_beside
from gpuops.core.arrays import Array, astype, copied
from gpuops.core.dtypes import FLOAT64, checked_dtype, computed_dtype
from gpuops.core.errors import BadValue, named
from gpuops.core.layout import Axes, Layout, checked_axes
from gpuops.declaration import replay
from gpuops.declaration.record import Operator


def call(operator: Operator, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    if running.get():
        return operator.body(*args, **kwargs)
    choice = current_choice()
    key = None
    if operator.primitives and not operator.companions:
        key = replay.key_of(operator.name, args, kwargs, choice)
    if known := replay.replays.get(key):
        return known(args[0])

    arguments = dict(zip(operator.positional, args, strict=False), **kwargs)
    first = operator.positional[0]
    if len(arguments) != len(args) + len(kwargs) or first not in arguments:
        return operator.body(*args, **kwargs)  # Python words the error best
    with named(operator.name), np.errstate(all="ignore"):
        arguments[first], backend, restore = place(arguments[first], choice.name, first)
        run = Run(backend, choice.kernels, restore)
        token = running.set(run)
        try:
            with backend.activate():
                _place_companions(operator, arguments, backend)
                result = _evaluate(operator, arguments, backend)
                if key:
                    replay.remember(key, args[0], run, result)
                return _each_array(lambda array: _plain(restore(array)), result)
        finally:
            running.reset(token)
            run.only_kernel_call = None


def _place_companions(operator: Operator, arguments: dict[str, Any], backend: Backend) -> None:
    first = operator.positional[0]
    shape = tuple(arguments[first].shape)
    for name in operator.companions:
        if arguments.get(name) is None:
            continue
        arguments[name] = place_beside(arguments[name], backend, name)
        if tuple(arguments[name].shape) != shape:
            raise BadValue(
                f"{name} must have the shape of {first}, {shape}, "
                f"not {tuple(arguments[name].shape)}"
            )


def _layout(operator: Operator, shape: tuple[int, ...], axes: Axes) -> Layout | None:
    if not operator.stacked:
        checked_axes(axes, len(shape))
        return None
    layout = Layout.of(shape, axes)
    if operator.planar and len(layout.axes) != 2:
        raise BadValue(
            f"this operator is planar, but {len(layout.axes)} axes of shape {tuple(shape)} are "
            "filtered; name the two of each image with axes="
        )
    return layout


def _evaluate(operator: Operator, arguments: dict[str, Any], backend: Backend) -> Any:
    first = operator.positional[0]
    layout = _layout(operator, arguments[first].shape, arguments.get("axes"))
    dtype = arguments.get("dtype")
    if dtype is not None:
        dtype = arguments["dtype"] = checked_dtype("dtype", dtype)
        if operator.widens and computed_dtype(dtype) == FLOAT64:
            arguments[first] = astype(arguments[first], FLOAT64)
    if layout:
        for name in operator.images:
            if arguments.get(name) is not None:
                arguments[name] = layout.stack(arguments[name], backend.compact)

    def finish(array: Array) -> Array:
        if dtype is not None:
            array = backend.cast(array, dtype)
        if _is_view(array, arguments[first]):
            array = copied(array)
        if layout:
            is_measure = operator.result == "measure"
            array = layout.unstack_measure(array) if is_measure else layout.unstack(array)
        return backend.compact(array)

    return _each_array(finish, operator.body(**arguments))


def _is_view(array: Array, image: Array) -> bool:
    """A result must be the caller's to change, even if the operator had nothing to do."""
    if isinstance(array, np.ndarray):
        return np.may_share_memory(array, image)
    return array is image


def _plain(array: Array) -> Array:
    return array[()] if type(array) is np.ndarray and array.ndim == 0 else array


def _each_array(change: Callable[[Array], Array], result: Any) -> Any:
    if isinstance(result, tuple | list):
        items = [_each_array(change, item) for item in result]
        return getattr(result, "_make", type(result))(items)
    return change(result) if hasattr(result, "dtype") else result
