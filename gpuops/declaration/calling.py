"""What happens around every operator's body.

A body sees a stack on the chosen backend: one batch axis, then the filtered axes in the order of
`axes`. An operator that a body calls works on that stack as it is. Placement, `axes=`, `dtype=`
and the operator's name in errors are handled here, once.

The body of an operator that `fuses` may get and return deferred arrays. They are computed last, so
that the cast to `dtype`, and in a pipeline the following steps, join the same passes.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpuops.backends.base import Backend
from gpuops.backends.choice import Choice, KernelPolicy, current_choice
from gpuops.backends.dispatch import Run, compact, running
from gpuops.backends.evaluation import all_evaluated, evaluated
from gpuops.backends.placement import place, place_beside
from gpuops.backends.pointwise import converted, saturated
from gpuops.backends.registry import get_backend, is_cupy
from gpuops.backends.views import stacked, unstacked
from gpuops.core import checks
from gpuops.core.arrays import Array, copied, dtype_of
from gpuops.core.dtypes import FLOAT64, checked_dtype, computed_dtype, representable, working_dtype
from gpuops.core.errors import BadValue, named
from gpuops.core.layout import Axes, Layout, checked_axes
from gpuops.declaration.record import Operator
from gpuops.declaration.replay import replayed


def call(operator: Operator, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    if running.get():
        return operator.body(*args, **kwargs)
    arguments = dict(zip(operator.positional, args, strict=False), **kwargs)
    if len(arguments) != len(args) + len(kwargs) or operator.positional[0] not in arguments:
        return operator.body(*args, **kwargs)  # Python words the error best
    choice = current_choice()
    others = dict(arguments)
    images = [others.pop(name) for name in operator.images if others.get(name) is not None]
    result = replayed(
        lambda: _call(operator, arguments, choice), images, (operator.name, others), choice
    )
    return _each_array(_plain, result)


def _call(operator: Operator, arguments: dict[str, Any], choice: Choice) -> Any:
    first = operator.positional[0]
    with named(operator.name), np.errstate(all="ignore"):
        image, backend, restore = place(arguments[first], choice.name, first)
        arguments = arguments | {first: image}
        run = new_run(backend, choice.kernels, restore)
        token = running.set(run)
        try:
            with backend.activate():
                place_companions(operator, arguments, backend)
                return _each_array(restore, in_memory(result_of(operator, arguments, run), image))
        finally:
            running.reset(token)


def new_run(backend: Backend, kernels: KernelPolicy, restore: Callable[[Array], Array]) -> Run:
    return Run(backend, kernels, restore, backend._fuser() if kernels else None)


@contextlib.contextmanager
def resumed(run: Run) -> Iterator[None]:
    """Lets code outside of any operator, such as a result's methods, call primitives."""
    token = running.set(new_run(run.backend, run.kernels, run.restore))
    try:
        with run.backend.activate(), np.errstate(all="ignore"):
            yield
    finally:
        running.reset(token)


def on_host() -> contextlib.AbstractContextManager[None]:
    return resumed(Run(get_backend("numpy"), True, np.asarray))


def place_companions(operator: Operator, arguments: dict[str, Any], backend: Backend) -> None:
    first = operator.positional[0]
    shape = tuple(arguments[first].shape)
    for name in operator.companions:
        if arguments.get(name) is None:
            continue
        arguments[name] = place_beside(arguments[name], backend, name)
        own = tuple(arguments[name].shape)
        has_channels = operator.result == "table" and own[:-1] == shape and own[-1:] > (0,)
        if own != shape and not has_channels:
            raise BadValue(f"{name} must have the shape of {first}, {shape}, not {own}")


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


def result_of(operator: Operator, arguments: dict[str, Any], run: Run) -> Any:
    """From images on the run's backend to results in the caller's layout. Both may be deferred."""
    first = operator.positional[0]
    arguments = dict(arguments)
    layout = _layout(operator, arguments[first].shape, arguments.get("axes"))
    dtype = arguments.get("dtype")
    run.defers = run.fuser is not None
    if dtype is not None:
        dtype = arguments["dtype"] = checked_dtype("dtype", dtype)
        if operator.widens and computed_dtype(dtype) == FLOAT64:
            arguments[first] = converted(arguments[first], FLOAT64)
    if arguments.get("mode") == "constant":
        cval = checks.pixel_value("cval", arguments.get("cval", 0))
        representable("cval", cval, working_dtype(dtype_of(arguments[first]), dtype))
    for name in operator.images:
        if (image := arguments.get(name)) is not None:
            image = stacked(image, layout) if layout else image
            arguments[name] = image if operator.fuses else evaluated(image)
    with contextlib.nullcontext() if operator.fuses else run.eagerly():
        result = operator.body(**arguments)

    def finish(array: Array) -> Array:
        array = saturated(array, dtype)
        if layout is None:
            return array
        if operator.result == "measure":
            return layout.unstack_measure(evaluated(array))
        return unstacked(array, layout)

    return _each_array(finish, result)


def in_memory(result: Any, image: Array) -> Any:
    """Results are the caller's to change, even if the operator had nothing to do."""

    def own(array: Array) -> Array:
        return compact(copied(array) if _is_view(array, image) else array)

    if type(result) is tuple:
        result = tuple(all_evaluated(*result))
    return _each_array(own, evaluated(result))


def _is_view(array: Array, image: Array) -> bool:
    if isinstance(array, np.ndarray):
        return np.may_share_memory(array, image)
    if is_cupy(array):
        return array.data.mem is image.data.mem
    return array is image


def _plain(array: Array) -> Array:
    return array[()] if type(array) is np.ndarray and array.ndim == 0 else array


def _each_array(change: Callable[[Array], Array], result: Any) -> Any:
    if isinstance(result, dict):
        return {name: change(column) for name, column in result.items()}
    if isinstance(result, tuple | list):
        items = [_each_array(change, item) for item in result]
        return getattr(result, "_make", type(result))(items)
    return change(result) if hasattr(result, "dtype") else result
