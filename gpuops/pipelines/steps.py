"""One step of a pipeline: an operator with its arguments, a recipe, or a function of the user's."""

import abc
import dataclasses
import functools
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

from gpuops.core import checks
from gpuops.core.errors import BadType, BadValue, suggestion
from gpuops.graph.keys import key_of
from gpuops.operators.declaration.record import Operator, declaration_of
from gpuops.pipelines.fingerprint import text_of
from gpuops.pipelines.values import Scope, Value


class Recipe(abc.ABC):
    """A function of values, which can be traced."""

    name = "recipe"
    inputs: tuple[str, ...] = ("image",)
    #: Whether it gives a tile's result if it is evaluated on that tile alone.
    suits_tiles = False
    #: Whether its image may be the tuple or dict of values that the step before it gave.
    takes_all_results = False

    @abc.abstractmethod
    def evaluate(self, image: Value, scope: Scope, **settings: Any) -> Any:
        """A value, or a tuple or dict of them. Its other inputs are in the scope."""

    def key(self) -> Hashable:
        return self

    def text(self, settings: dict[str, Any]) -> str:
        """A text that is the same for the same work."""
        return self.name

    @property
    def settings(self) -> tuple[str, ...]:
        return ()

    def check_use(self, measured: tuple[str, ...] = ()) -> None:
        """Refuse an input that serves nothing, unless it is among those to be measured."""
        return None


@dataclasses.dataclass(frozen=True)
class Named:
    """An argument that stands for a value of that name."""

    name: str
    text: str

    def __repr__(self) -> str:
        return self.text


class Step(NamedTuple):
    function: Any
    arguments: dict[str, Any]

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
            check_chains(step.operator, step.arguments)
            check_arguments(step.operator, step.arguments)
        return step

    @property
    def operator(self) -> Operator | None:
        return declaration_of(self.function)

    @property
    def recipe(self) -> Recipe | None:
        return self.function if isinstance(self.function, Recipe) else None

    @property
    def name(self) -> str:
        if own := self.operator or self.recipe:
            return own.name
        inner = getattr(self.function, "func", self.function)
        return getattr(inner, "__name__", type(inner).__name__)

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments with their defaults."""
        return {**self.operator.defaults, **self.arguments} if self.operator else self.arguments

    @property
    def is_foreseen(self) -> bool:
        """Whether tracing tells the shape and dtype of its result."""
        return bool(self.operator or self.recipe)

    def key(self) -> Hashable:
        """A key for the step's plan. A function of the user's is in no plan, and so has none."""
        if not self.is_foreseen:
            return None
        keys = [each if type(each) is Named else key_of(each) for each in self.arguments.values()]
        return self.operator or self.function.key(), *self.arguments, *keys

    def with_arguments(self, **changes: object) -> "Step":
        return self._replace(arguments=self.arguments | changes)

    def arguments_in(self, values: Mapping[str, Value]) -> dict[str, Any]:
        return {
            name: values[each.name] if type(each) is Named else each
            for name, each in self.arguments.items()
        }

    def __str__(self) -> str:
        """The same text for the same work, which is what `resume` compares."""
        if self.recipe:
            return self.recipe.text(self.arguments)
        if not self.operator:
            return text_of(self.function)
        defaults = {name: text_of(value) for name, value in self.operator.defaults.items()}
        given = []
        for name in self.operator.signature.parameters:
            if name in self.arguments and text_of(self.arguments[name]) != defaults.get(name):
                given.append(f"{name}={text_of(self.arguments[name])}")
        return f"{self.name}({', '.join(given)})"


def check_chains(operator: Operator, arguments: dict[str, Any]) -> None:
    has_images = all(
        name in operator.defaults or name in arguments for name in operator.extra_inputs
    )
    if operator.result != "image" or not has_images:
        raise BadValue(
            f"{operator.name} does not map one image to one image, so it cannot be a step"
        )


def check_arguments(operator: Operator, arguments: dict[str, Any]) -> None:
    """Refuse unknown and missing arguments, of which the first image is not one."""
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
