"""One step of a pipeline: an operator with its arguments, or a function of the user's."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpuops.core import checks
from gpuops.core.arrays import Array, namespace
from gpuops.core.errors import BadType, BadValue, suggestion
from gpuops.core.layout import Layout
from gpuops.declaration.record import Operator, declaration_of
from gpuops.pipelines.wording import text_of
from gpuops.primitives.distribution import Distribution


class Step(NamedTuple):
    function: Callable[..., Array]
    arguments: dict[str, Any]
    known: Distribution | None = None  # of the whole images, for a step that is given tiles

    @staticmethod
    def of(function: object) -> "Step":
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

    @staticmethod
    def local(function: Callable[..., Array]) -> "Step":
        """For a function of the package's own that looks at no other pixel, and keeps the dtype."""
        function.__dict__.update(halo=0, _keeps_form=True)
        return Step(function, {})

    @property
    def operator(self) -> Operator | None:
        return declaration_of(self.function)

    @property
    def name(self) -> str:
        if self.operator:
            return self.operator.name
        inner = getattr(self.function, "func", self.function)
        return getattr(inner, "__name__", type(inner).__name__)

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments with their defaults."""
        return {**self.operator.defaults, **self.arguments} if self.operator else self.arguments

    @property
    def companions(self) -> dict[str, Array]:
        """The further images that it was given."""
        names = self.operator.companions if self.operator else ()
        return {name: self.arguments[name] for name in names if self.settings[name] is not None}

    @property
    def is_foreseen(self) -> bool:
        """Whether a rehearsal tells the shape and dtype of its result."""
        return bool(self.operator) or hasattr(self.function, "_keeps_form")

    @property
    def drops_axis(self) -> bool:
        return bool(self.operator and (self.operator.drops_axis or self.operator.drops_colour))

    @property
    def whole_axis(self) -> Any:
        """One that it reads all of, apart from the filtered ones. It has not been checked."""
        is_named = self.operator and self.operator.drops_axis
        return self.settings.get("axis" if is_named else "channel_axis")

    @property
    def may_wrap(self) -> bool:
        """Whether one edge of the image may read the other, as a user's function might."""
        if not self.operator:
            return bool(np.any(getattr(self.function, "halo", 1)))
        return self.settings.get("mode") == "wrap"

    def with_arguments(self, **changes: object) -> "Step":
        return self._replace(arguments=self.arguments | changes)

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

    def _checked(self, result: object) -> Array:
        if not hasattr(result, "shape"):
            raise TypeError(
                f"the step {self.name} must return an array, not {checks.shown(result)}"
            )
        return result

    def axes_after(
        self, axes: tuple[int, ...] | None, ndim: int, new_ndim: int
    ) -> tuple[int, ...] | None:
        """Where the filtered axes are once this step has run, since it may drop an axis."""
        dropped = self.dropped_axis(ndim, new_ndim)
        if axes is None or dropped is None:
            return axes
        return tuple(axis - (axis > dropped) for axis in axes if axis != dropped)

    def dropped_axis(self, ndim: int, new_ndim: int) -> int | None:
        if new_ndim >= ndim:
            return None
        return (-1 if self.whole_axis is None else self.whole_axis) % ndim

    def __str__(self) -> str:
        """The same text for the same work, which is what `resume` compares."""
        if not self.operator:
            return text_of(self.function)
        defaults = {name: text_of(value) for name, value in self.operator.defaults.items()}
        given = []
        for name in self.operator.signature.parameters:
            if name in self.arguments and text_of(self.arguments[name]) != defaults.get(name):
                given.append(f"{name}={text_of(self.arguments[name])}")
        return f"{self.name}({', '.join(given)})"


def _check_arguments(operator: Operator, arguments: dict[str, Any]) -> None:
    has_images = all(name in operator.defaults or name in arguments for name in operator.companions)
    if operator.result != "image" or not has_images:
        raise BadValue(
            f"{operator.name} does not map one image to one image, so it cannot be a step"
        )
    _, *parameters = operator.signature.parameters.values()
    names = [p.name for p in parameters]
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
