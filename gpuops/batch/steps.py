"""One step of a pipeline: an operator with its arguments, or a function of the user's."""

import functools
import inspect
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpuops.core import checks
from gpuops.core.arrays import Array, namespace
from gpuops.core.errors import BadType, BadValue, suggestion
from gpuops.core.layout import Layout
from gpuops.operators.declaration import Operator, declaration_of

_MOST_VALUES_SHOWN = 256


class Step(NamedTuple):
    function: Callable[..., Array]
    arguments: dict[str, Any]

    @staticmethod
    def of(function: Any) -> "Step":
        if not callable(function):
            hint = "; Pipeline.parse takes text" if isinstance(function, str) else ""
            raise BadType(
                f"a step must be a function of an image, not {checks.shown(function)}{hint}"
            )
        step = Step(function, {})
        if isinstance(function, functools.partial) and declaration_of(function.func):
            if function.args:
                raise BadType(
                    f"give the arguments of {function.func.__name__} by keyword, since the image "
                    "comes first"
                )
            step = Step(function.func, dict(function.keywords))
        if step.operator:
            _check_arguments(step.operator, step.arguments)
        return step

    @property
    def operator(self) -> Operator | None:
        return declaration_of(self.function)

    @property
    def name(self) -> str:
        inner = getattr(self.function, "func", self.function)
        return (
            self.operator.name
            if self.operator
            else getattr(inner, "__name__", type(inner).__name__)
        )

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments with their defaults."""
        parameters = self.operator.signature.parameters.values() if self.operator else ()
        return {p.name: p.default for p in parameters if p.default is not p.empty} | self.arguments

    def with_arguments(self, **changes: Any) -> "Step":
        return Step(self.function, self.arguments | changes)

    def __call__(self, array: Array, axes: tuple[int, ...] | None) -> Array:
        if self.operator:
            return self.function(array, **{"axes": axes} | self.arguments)
        if axes is not None and _takes_axes(self.function):
            return self._checked(self.function(array, axes=axes))
        layout = Layout.of(array.shape, axes)
        if not layout.batch_shape or 0 in array.shape:
            return self._checked(self.function(array))
        stack = layout.stack(array, lambda view: view)
        images = [self._checked(self.function(stack[i, ...])) for i in range(stack.shape[0])]
        return layout.unstack(namespace(array).stack(images))

    def _checked(self, result: Any) -> Array:
        if not hasattr(result, "shape"):
            raise TypeError(
                f"the step {self.name} must return an array, not {checks.shown(result)}"
            )
        return result

    def axes_after(
        self, axes: tuple[int, ...] | None, ndim: int, new_ndim: int
    ) -> tuple[int, ...] | None:
        """Where the filtered axes are once this step has run, since it may drop a channel axis."""
        dropped = self.dropped_axis(ndim, new_ndim)
        if axes is None or dropped is None:
            return axes
        return tuple(axis - (axis > dropped) for axis in axes if axis != dropped)

    def dropped_axis(self, ndim: int, new_ndim: int) -> int | None:
        return self.settings.get("channel_axis", -1) % ndim if new_ndim < ndim else None

    def __str__(self) -> str:
        """The same text for the same work, which is what `resume` compares."""
        if not self.operator:
            return _text(self.function)
        parameters = self.operator.signature.parameters.values()
        texts = {
            p.name: _text(self.arguments[p.name]) for p in parameters if p.name in self.arguments
        }
        defaults = {p.name: _text(p.default) for p in parameters if p.default is not p.empty}
        given = (f"{name}={text}" for name, text in texts.items() if text != defaults.get(name))
        return f"{self.name}({', '.join(given)})"


def _check_arguments(operator: Operator, arguments: dict[str, Any]) -> None:
    if not operator.chains:
        raise BadValue(
            f"{operator.name} does not map one image to one image, so it cannot be a step"
        )
    _, *parameters = operator.signature.parameters.values()
    names = [p.name for p in parameters if p.name not in operator.companions]
    for name in arguments:
        if name not in names:
            raise BadType(
                f"{operator.name} has no argument {name!r}; it takes "
                f"{', '.join(names)}.{suggestion(name, names)}"
            )
    missing = [p.name for p in parameters if p.default is p.empty and p.name not in arguments]
    if missing:
        raise BadType(f"{operator.name} needs a value for {' and '.join(missing)}")


def _takes_axes(function: Callable[..., Any]) -> bool:
    try:
        return "axes" in inspect.signature(function).parameters
    except (TypeError, ValueError):  # many built-in functions have no signature
        return False


def _text(value: Any) -> str:
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(_text, value))}]"
    if isinstance(value, np.dtype) or (isinstance(value, type) and issubclass(value, np.generic)):
        return repr(np.dtype(value).name)
    if hasattr(value, "shape"):
        array = checks.host_array("an argument", value)
        if array.size <= _MOST_VALUES_SHOWN:
            return repr(
                (
                    array.astype(np.uint8) if array.ndim and array.dtype == np.bool_ else array
                ).tolist()
            )
        return f"<{array.dtype} {array.shape} {_digest(array.tobytes())}>"
    if isinstance(value, functools.partial):
        parts = [
            _text(value.func),
            *map(_text, value.args),
            *(f"{k}={_text(v)}" for k, v in value.keywords.items()),
        ]
        return f"partial({', '.join(parts)})"
    if inspect.isfunction(value):
        captured = [cell.cell_contents for cell in value.__closure__ or ()]
        constants = (
            *value.__code__.co_consts,
            *value.__code__.co_names,
            *(value.__defaults__ or ()),
            *captured,
        )
        plain = [c for c in constants if isinstance(c, int | float | str | tuple)]
        return f"<{value.__qualname__} {_digest(value.__code__.co_code + repr(plain).encode())}>"
    return re.sub(r" at 0x\w+", "", repr(value))  # an address differs in every process


def _digest(data: bytes) -> str:
    import hashlib  # slow to load, and seldom needed

    return hashlib.sha256(data).hexdigest()[:12]
