"""The one declaration of each operator, and what happens around every operator's body.

A body sees a stack on the chosen backend: one batch axis, then the filtered axes in the order of
`axes`. An operator that a body calls works on that stack as it is. Placement, `axes=`, `dtype=`
and the operator's name in errors are handled here, once.
"""

import functools
import inspect
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, ParamSpec, TypeAlias, TypeVar

import numpy as np

from gpuops.backends.base import Backend
from gpuops.backends.choice import current_choice
from gpuops.backends.dispatch import Run, running
from gpuops.backends.placement import place, place_beside
from gpuops.core.arrays import Array, astype, copied
from gpuops.core.dtypes import FLOAT64, checked_dtype, computed_dtype
from gpuops.core.errors import BadValue, named
from gpuops.core.layout import Layout, checked_axes
from gpuops.operators import replay

P = ParamSpec("P")
R = TypeVar("R")
Arguments: TypeAlias = Mapping[str, Any]
# From all arguments and the number of filtered axes to the reach along each, or None for no bound.
Halo: TypeAlias = Callable[[Arguments, int], int | Sequence[int] | None]

# "exact" results are equal on all backends, "computed" ones agree within the tolerance, and
# "decided" ones are yes-or-no answers that rest on computed values.
Values: TypeAlias = Literal["exact", "computed", "decided"]
Result: TypeAlias = Literal["image", "images", "measure", "other"]

OPERATORS: dict[str, "Operator"] = {}

_SHARED_PARAMETERS = {
    "size": "The window's side: one number, or one for each filtered axis.",
    "footprint": "A boolean window, in place of a box.",
    "connectivity": "How many coordinates may differ between neighbours.",
    "value_range": "Black and white: by default the dtype's for uint8 and uint16, else (0, 1).",
    "nan_policy": '"propagate" spreads NaN to the windows that hold it; "omit" leaves it out.',
    "axes": "The filtered axes, by default all. Each index of the others is an image of its own.",
    "mode": "What lies outside the image.",
    "cval": 'The value outside, if mode is "constant".',
    "dtype": "The result's dtype. Values are rounded half to even, and saturate.",
}


@dataclass(frozen=True)
class Operator:
    """What dispatch, pipelines, tiling, conformance and the manual know of an operator."""

    name: str
    body: Callable[..., Any]
    values: Values
    result: Result
    halo: Halo | None  # None if a pixel's result depends on the whole image
    primitives: tuple[str, ...]
    planar: bool
    companions: tuple[str, ...]  # further arguments that are images of the same shape
    stacked: bool  # False if the body takes and returns arrays in the caller's layout
    widens: bool  # whether to compute in float64 from the start if `dtype` needs that
    moves_pixels: bool  # whether a file's alpha channel must go along
    unitless: bool  # whether results are angles or shares, which rounding would destroy

    @functools.cached_property
    def signature(self) -> inspect.Signature:
        return inspect.signature(self.body)

    @functools.cached_property
    def positional(self) -> tuple[str, ...]:
        parameters = self.signature.parameters.values()
        return tuple(p.name for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD)

    @property
    def function(self) -> Callable[..., Any]:
        """The public function."""
        return getattr(sys.modules[self.body.__module__], self.body.__name__)

    @property
    def summary(self) -> str:
        return (self.body.__doc__ or "").partition("\n")[0]

    @property
    def usage(self) -> str:
        """The signature without its annotations."""
        bare = [p.replace(annotation=p.empty) for p in self.signature.parameters.values()]
        return f"{self.name}{inspect.Signature(bare)}"

    @property
    def chains(self) -> bool:
        """Whether it maps one image to one image, and so can be a step of a pipeline."""
        parameters = self.signature.parameters
        return self.result == "image" and all(
            parameters[c].default is None for c in self.companions
        )

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if running.get():
            return self.body(*args, **kwargs)
        choice = current_choice()
        key = (
            replay.key_of(self.name, args, kwargs, choice)
            if self.primitives and not self.companions
            else None
        )
        if known := replay.replays.get(key):
            return known(args[0])
        arguments = dict(zip(self.positional, args, strict=False), **kwargs)
        first = self.positional[0]
        if len(arguments) != len(args) + len(kwargs) or first not in arguments:
            return self.body(*args, **kwargs)  # Python words the error best
        with named(self.name), np.errstate(all="ignore"):
            image, backend, restore = place(arguments[first], choice.name, first)
            token = running.set(run := Run(backend, choice.kernels, restore))
            try:
                with backend.activate():
                    arguments[first] = image
                    for name in self.companions:
                        if arguments.get(name) is not None:
                            arguments[name] = place_beside(arguments[name], backend, name)
                            _check_same_shape(name, arguments[name], first, image)
                    result = self._evaluate(arguments, backend)
                    if key:
                        replay.remember(key, args[0], run, result)
                    return _each_array(lambda array: _plain(restore(array)), result)
            finally:
                running.reset(token)
                run.only_kernel_call = None

    def _evaluate(self, arguments: dict[str, Any], backend: Backend) -> Any:
        first, compact = self.positional[0], backend.compact
        layout = self._layout(arguments[first].shape, arguments.get("axes"))
        dtype = arguments.get("dtype")
        if dtype is not None:
            dtype = arguments["dtype"] = checked_dtype("dtype", dtype)
            if self.widens and computed_dtype(dtype) == FLOAT64:
                arguments[first] = astype(arguments[first], FLOAT64)
        if layout:
            for name in (first, *self.companions):
                if arguments.get(name) is not None:
                    arguments[name] = layout.stack(arguments[name], compact)

        def finish(array: Array) -> Array:
            if dtype is not None:
                array = backend.cast(array, dtype)
            if _is_view(array, arguments[first]):
                array = copied(array)
            if layout:
                is_measure = self.result == "measure"
                array = layout.unstack_measure(array) if is_measure else layout.unstack(array)
            return compact(array)

        return _each_array(finish, self.body(**arguments))

    def _layout(self, shape: tuple[int, ...], axes: Any) -> Layout | None:
        if not self.stacked:
            checked_axes(axes, len(shape))
            return None
        layout = Layout.of(shape, axes)
        if self.planar and len(layout.axes) != 2:
            raise BadValue(
                f"this operator is planar, but {len(layout.axes)} axes of shape {tuple(shape)} are "
                "filtered; name the two of each image with axes="
            )
        return layout


def _check_same_shape(name: str, array: Array, first: str, image: Array) -> None:
    if tuple(array.shape) != tuple(image.shape):
        raise BadValue(
            f"{name} must have the shape of {first}, {tuple(image.shape)}, not {tuple(array.shape)}"
        )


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


def _documented(declared: Operator) -> str:
    shared = [name for name in _SHARED_PARAMETERS if name in declared.signature.parameters]
    lines = [f"{name}: {_SHARED_PARAMETERS[name]}" for name in shared]
    return "\n".join([inspect.cleandoc(declared.body.__doc__ or ""), "", *lines])


def operator(
    values: Values,
    *,
    halo: Halo | None = None,
    primitives: str = "",
    result: Result = "image",
    planar: bool = False,
    companions: tuple[str, ...] = (),
    stacked: bool = True,
    widens: bool | None = None,
    moves_pixels: bool = False,
    unitless: bool = False,
    prefix: str = "",
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Declare a public operator. See `Operator` for the fields."""

    def declare(body: Callable[P, R]) -> Callable[P, R]:
        declared = OPERATORS[prefix + body.__name__] = Operator(
            prefix + body.__name__, body, values, result, halo, tuple(primitives.split()), planar,
            companions, stacked, values == "computed" if widens is None else widens, moves_pixels,
            unitless,
        )  # fmt: skip

        @functools.wraps(body)
        def public(*args: P.args, **kwargs: P.kwargs) -> R:
            return declared(*args, **kwargs)

        public.__doc__ = _documented(declared)
        public.__dict__["_operator"] = declared
        return public

    return declare


def declaration_of(function: Any) -> Operator | None:
    """The declaration behind a public operator. A user's wrapper around one has none."""
    declared = getattr(function, "_operator", None)
    return declared if declared and function.__wrapped__ is declared.body else None
