"""What a compiled function sees in place of an array."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

from gpuops.core.dtypes import NAMES, DTypeLike, checked_dtype
from gpuops.core.errors import BadType
from gpuops.graph.rules import each_result
from gpuops.operators.declaration.calling import DELEGATES
from gpuops.operators.declaration.record import Operator
from gpuops.pipelines import arithmetic
from gpuops.pipelines.applying import applied
from gpuops.pipelines.arguments import letters_for
from gpuops.pipelines.chain import through
from gpuops.pipelines.indexing import indexed
from gpuops.pipelines.steps import Step
from gpuops.pipelines.values import Scope, Value, captured


def _value_of(given: Any) -> Any:
    return given.value if type(given) is TracedImage else given


def _computed(name: str, function: Callable[..., Value], *operands: Any) -> "TracedImage":
    scope = next(each.scope for each in operands if type(each) is TracedImage)
    return TracedImage(scope.step(name, lambda: function(*map(_value_of, operands))), scope)


def _elementwise(ufunc: np.ufunc, *operands: Any) -> "TracedImage":
    return _computed(ufunc.__name__, functools.partial(arithmetic.elementwise, ufunc), *operands)


def _method(ufunc: np.ufunc) -> Callable[..., "TracedImage"]:
    return lambda *operands: _elementwise(ufunc, *operands)


def _methods(ufunc: np.ufunc) -> tuple[Callable[..., "TracedImage"], ...]:
    """A ufunc as two methods: for the image on the left, and on the right."""
    return _method(ufunc), lambda image, other: _elementwise(ufunc, other, image)


def _clip(
    image: Any, min: Any = None, max: Any = None, a_min: Any = None, a_max: Any = None
) -> Any:
    """`np.clip`, which knows each limit by two names."""
    for ufunc, limit in (
        (np.maximum, min),
        (np.maximum, a_min),
        (np.minimum, max),
        (np.minimum, a_max),
    ):
        image = image if limit is None else ufunc(image, limit)
    return image


def _round(image: "TracedImage", decimals: int = 0) -> "TracedImage":
    if decimals:
        raise BadType("a traced image is rounded to whole numbers only")
    return _elementwise(np.rint, image) if image.dtype.kind == "f" else image


def _full_like(image: "TracedImage", fill_value: Any, dtype: DTypeLike = None) -> "TracedImage":
    number = np.dtype(dtype or image.dtype).type(fill_value)
    return _computed("full_like", arithmetic.where, image, number, number)


# By their names in NumPy and in the array API.
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "where": functools.partial(_computed, "where", arithmetic.where),
    "clip": _clip,
    "round": _round,
    "around": _round,
    "astype": lambda image, dtype, copy=True: image.astype(dtype),
    "full_like": _full_like,
    "zeros_like": lambda image, dtype=None: _full_like(image, 0, dtype),
    "ones_like": lambda image, dtype=None: _full_like(image, 1, dtype),
    "real": lambda image: image,
    "shape": lambda image: image.shape,
    "ndim": lambda image: image.ndim,
}


def _refuse(name: str) -> NoReturn:
    raise BadType(
        f"a traced image has no {name}; it takes the operators of gpuops and of Python, ufuncs, "
        "where and basic indexing"
    )


class _Namespace:
    """The elementwise part of the array API."""

    __name__ = __name__

    def __getattr__(self, name: str) -> Any:
        found = _FUNCTIONS.get(name) or getattr(np, name)
        if name in _FUNCTIONS or name in NAMES or isinstance(found, np.ufunc | float):
            return found
        return _refuse(f"function {name}")


class TracedImage:
    """An image with a shape and a dtype, but no values yet."""

    __slots__ = ("scope", "value")

    def __init__(self, value: Value, scope: Scope) -> None:
        self.value = value
        self.scope = scope

    def __repr__(self) -> str:
        return f"<traced {self.dtype} image of shape {self.shape}>"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.own_shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.value.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> "TracedImage":
        return TracedImage(indexed(self.value, key, self.scope), self.scope)

    def __setitem__(self, key: Any, value: Any) -> NoReturn:
        raise BadType("a traced image cannot be changed; where(mask, new, old) makes another")

    def __getattr__(self, name: str) -> NoReturn:
        if name in ("max", "min", "mean", "std", "sum", "any", "all"):
            _refuse(f"{name}, which would mix the images of a batch")
        raise AttributeError(f"a traced image has no attribute {name!r}")

    def astype(self, dtype: DTypeLike, copy: bool = True) -> "TracedImage":
        return _computed("astype", arithmetic.cast, self, checked_dtype("dtype", dtype))

    def copy(self) -> "TracedImage":
        return self

    clip = _clip
    round = _round

    def _refuse_reading(self, *_: object, **__: object) -> NoReturn:
        raise BadType(
            f"{self!r} has no values yet, so nothing can read it or branch on it; use where, and "
            "& and | for masks"
        )

    __array__ = __bool__ = __float__ = __int__ = __index__ = item = _refuse_reading

    def __array_namespace__(self, api_version: str | None = None) -> _Namespace:
        return _Namespace()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            _refuse(f"{ufunc.__name__} with {', '.join(options) or method}")
        return _elementwise(ufunc, *operands)

    def __array_function__(
        self, function: Any, types: object, arguments: Sequence[Any], keywords: dict[str, Any]
    ) -> Any:
        if function.__name__ not in _FUNCTIONS:
            _refuse(f"function {function.__name__}")
        return _FUNCTIONS[function.__name__](*arguments, **keywords)

    __add__, __radd__ = _methods(np.add)
    __sub__, __rsub__ = _methods(np.subtract)
    __mul__, __rmul__ = _methods(np.multiply)
    __truediv__, __rtruediv__ = _methods(np.divide)
    __floordiv__, __rfloordiv__ = _methods(np.floor_divide)
    __mod__, __rmod__ = _methods(np.remainder)
    __pow__, __rpow__ = _methods(np.power)
    __and__, __rand__ = _methods(np.bitwise_and)
    __or__, __ror__ = _methods(np.bitwise_or)
    __xor__, __rxor__ = _methods(np.bitwise_xor)
    __lshift__, __rlshift__ = _methods(np.left_shift)
    __rshift__, __rrshift__ = _methods(np.right_shift)
    __lt__, __gt__ = _methods(np.less)
    __le__, __ge__ = _methods(np.less_equal)
    __eq__ = _method(np.equal)  # type: ignore[assignment]
    __ne__ = _method(np.not_equal)  # type: ignore[assignment]
    __neg__ = _method(np.negative)
    __pos__ = _method(np.positive)
    __abs__ = _method(np.absolute)
    __invert__ = _method(np.invert)


def inline(steps: Sequence[Step], names: Sequence[str], images: Sequence[Any], axes: Any) -> Any:
    """Trace a pipeline that a compiled function calls. A function among its steps is traced too."""
    outer = next(each for each in images if type(each) is TracedImage)
    values = [
        each.value if type(each) is TracedImage else captured(each, outer.value, name)
        for name, each in zip(names, images, strict=True)
    ]
    scope = dataclasses.replace(outer.scope, inputs=dict(zip(names, values, strict=True)), made={})
    result = values[0]
    if axes is not None:
        result = result.but(
            meaning=result.meaning._replace(filtered=letters_for("axes", axes, result.meaning))
        )
    for step in steps:
        if step.is_foreseen:
            result = through([step], result, scope)
        else:
            result = _value_of(step.function(TracedImage(result, scope)))
    filtered = values[0].meaning.filtered

    def outside(value: Value) -> TracedImage:
        meaning = value.meaning._replace(filtered=filtered).with_axes(value.meaning.axes)
        return TracedImage(value.but(meaning=meaning), outer.scope)

    return each_result(outside, result)


def _call(operator: Operator, arguments: dict[str, Any]) -> Any:
    scope = next(each.scope for each in arguments.values() if type(each) is TracedImage)
    if operator.name == "binarize" and type(arguments.get("threshold")) is TracedImage:
        return arguments["image"] > arguments["threshold"]
    given = {
        name: _value_of(each) if name in operator.images else each
        for name, each in arguments.items()
        if name != "axes" or each is not None
    }
    return each_result(lambda value: TracedImage(value, scope), applied(operator, given, scope))


DELEGATES.append((lambda image: type(image) is TracedImage, _call))
