"""The decorator that declares an operator, and makes a public function of its body."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ParamSpec, TypeVar

from gpuops.core.docstrings import completed
from gpuops.operators.declaration.calling import call
from gpuops.operators.declaration.examples import Example
from gpuops.operators.declaration.parameters import SHARED
from gpuops.operators.declaration.record import (
    OPERATORS,
    Caution,
    Content,
    Gain,
    GapRule,
    Motion,
    Operator,
    RangeUse,
    Result,
    Units,
    Values,
)

P = ParamSpec("P")
R = TypeVar("R")


def operator(
    values: Values,
    *,
    result: Result = "image",
    takes: Content = "tones",
    units: Units = "tones",
    extra_inputs: Mapping[str, Content] | None = None,
    broadcasts: bool = False,
    array_inputs: str = "",
    per_image: Mapping[str, int] | None = None,
    examples: Sequence[Example] = ({},),
    trials: Mapping[str, Sequence[object]] | None = None,
    planar: bool = False,
    two_or_three_axes: bool = False,
    stacked: bool = True,
    numbers: str = "",
    widens: bool | None = None,
    motion: Motion | None = None,
    range_use: RangeUse | None = None,
    drops_colour: bool = False,
    drops_axis: bool = False,
    adds_first_axis: bool = False,
    gain: Gain | None = None,
    keeps_range: bool = False,
    keeps_labels: bool = False,
    around_gaps: GapRule | None = None,
    caution: Caution | None = None,
    is_unforeseen: Callable[[Any], bool] | None = None,
    prefix: str = "",
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Declare a public operator. See `Operator` for the fields."""

    def declare(body: Callable[P, R]) -> Callable[P, R]:
        declared = Operator(
            name=prefix + body.__name__,
            body=body,
            values=values,
            result=result,
            takes=takes,
            units=units,
            extra_inputs=extra_inputs or {},
            broadcasts=broadcasts,
            array_inputs=tuple(array_inputs.split()),
            per_image=per_image or {},
            examples=examples,
            trials=trials or {},
            planar=planar,
            two_or_three_axes=two_or_three_axes,
            stacked=stacked,
            numbers=tuple(numbers.split()),
            widens=values == "computed" if widens is None else widens,
            motion=motion,
            range_use=range_use,
            drops_colour=drops_colour,
            drops_axis=drops_axis,
            adds_first_axis=adds_first_axis,
            gain=gain,
            keeps_range=keeps_range,
            keeps_labels=keeps_labels,
            around_gaps=around_gaps,
            caution=caution,
            is_unforeseen=is_unforeseen,
        )
        OPERATORS[declared.name] = declared

        @functools.wraps(body)
        def public(*args: P.args, **kwargs: P.kwargs) -> R:
            return call(declared, args, kwargs)

        public.__doc__ = completed(body, SHARED)
        public.__dict__["_operator"] = declared
        return public

    return declare
