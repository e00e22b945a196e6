"""A Python function of images as a recipe."""

import contextlib
import functools
import importlib
import inspect
import sys
import traceback
import types
from collections.abc import Callable, Hashable, Iterator
from typing import Any, SupportsIndex

from gpuops.core import checks
from gpuops.core.errors import BadType, Refusal, at_line
from gpuops.graph.keys import key_of
from gpuops.graph.rules import each_result
from gpuops.pipelines.dependencies import Dependencies, names_read_by
from gpuops.pipelines.fingerprint import text_of
from gpuops.pipelines.steps import Recipe
from gpuops.pipelines.traced_images import TracedImage
from gpuops.pipelines.values import Scope, Value

_PLAIN = (int, float, str, bool, type(None))


class _Same:
    """Wraps an object as a key that equals only that of the very same object."""

    def __init__(self, held: object) -> None:
        self._held = held

    def __hash__(self) -> int:
        return id(self._held)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other._held is self._held


def _key_of_global(value: object) -> Hashable:
    if isinstance(value, _PLAIN):
        return key_of(value)
    if type(value) in (list, tuple, dict) and len(value) <= 64:  # type: ignore[arg-type]
        items: Any = value.items() if isinstance(value, dict) else value
        return tuple(map(_key_of_global, items))
    return _Same(value)


class Compiled(Recipe):
    def __init__(self, function: Callable[..., Any]) -> None:
        if not isinstance(function, types.FunctionType):
            raise BadType(f"it takes a function of images, not {checks.shown(function)}")
        self.function, self.name = function, function.__name__
        parameters = inspect.signature(function).parameters.values()
        self._settings = {p.name: p.default for p in parameters if p.kind == p.KEYWORD_ONLY}
        images = [p for p in parameters if p.kind != p.KEYWORD_ONLY]
        for each in images:
            if (
                each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
                or each.default is not each.empty
            ):
                raise BadType(
                    f"{each} of {self.name} must be one image without a default; settings stand "
                    "after a *, as in def cells(image, *, sigma=2)"
                )
        if not images:
            raise BadType(f"{self.name} must take at least one image, by position")
        self.inputs = tuple(each.name for each in images)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        """Pickle finds a function by its name, which the decorator has given to the pipeline."""
        place = self.function.__module__, self.function.__qualname__
        pipeline = getattr(sys.modules.get(place[0]), place[1], None)
        if place[0] != "__main__" and getattr(pipeline, "__wrapped__", None) is self.function:
            return _compiled_at, place
        return Compiled, (self.function,)

    @functools.cached_property
    def _globals_read(self) -> list[str]:
        """The globals that the function reads, but for modules, whose contents hardly change."""
        known = self.function.__globals__
        names = names_read_by(self.function.__code__)
        return [name for name in names if name in known and not inspect.ismodule(known[name])]

    def key(self) -> Hashable:
        """The function and all that it reads, so that it is traced anew when that changes."""
        read = [self.function.__globals__.get(name) for name in self._globals_read]
        for cell in self.function.__closure__ or ():
            with contextlib.suppress(ValueError):  # not yet assigned
                read.append(cell.cell_contents)
        return self.function, *map(_key_of_global, read)

    def text(self, settings: dict[str, Any]) -> str:
        given = (f"{name}={text_of(value)}" for name, value in (self._settings | settings).items())
        digest = Dependencies(self.function).digest
        return f"<{self.name} {digest}>({', '.join([*self.inputs, *given])})"

    @property
    def settings(self) -> tuple[str, ...]:
        return tuple(self._settings)

    @contextlib.contextmanager
    def _lines_in_errors(self) -> Iterator[None]:
        try:
            yield
        except (ValueError, TypeError) as error:
            frames = traceback.walk_tb(error.__traceback__)
            lines = [line for frame, line in frames if frame.f_code is self.function.__code__]
            if lines and (isinstance(error, Refusal) or type(error) in (ValueError, TypeError)):
                with at_line(f"{lines[0]} of {self.name}"):
                    raise
            raise

    def evaluate(self, image: Value, scope: Scope, **settings: Any) -> Any:
        meaning = image.meaning
        if "axes" in self._settings and meaning.filtered:
            numbers = tuple(map(meaning.own_axes.index, meaning.filtered))
            settings = {"axes": meaning.filtered if meaning.is_file else numbers} | settings
        others = (scope.inputs[name] for name in self.inputs[1:])
        with self._lines_in_errors():
            result = self.function(
                *(TracedImage(each, scope) for each in (image, *others)), **settings
            )

        def value_of(found: object) -> Value:
            if not isinstance(found, TracedImage):
                raise BadType(
                    f"{self.name} must return an image, or a tuple or dict of them, not "
                    f"{checks.shown(found)}"
                )
            return found.value

        found = each_result(value_of, result)
        if not found:
            raise BadType(f"{self.name} must return at least one image")
        return found


def _compiled_at(module: str, name: str) -> Compiled:
    return Compiled(getattr(importlib.import_module(module), name).__wrapped__)
