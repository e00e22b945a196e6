"""Gives the body of a loop a plan of its own, so that the loop's plan does not grow with its count.

The loop itself is an opaque function. Each round then costs the host only its launches, and its
scratch is given back before the next round begins.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

from gpuops.core.arrays import Array
from gpuops.graph.keys import NoKey, key_of
from gpuops.graph.nodes import graph_of
from gpuops.runtime import calls
from gpuops.runtime.context import current_target

F = TypeVar("F", bound=Callable[..., Any])


def _as_it_is(array: Array) -> Array:
    return array


def planned(function: F) -> F:
    """Mark a function that is written like an operator's body, and that opaque code calls often.

    Its arguments by position are arrays, or None. Those by keyword choose the plan.
    """

    @functools.wraps(function)
    def call(*arrays: Array, **settings: Any) -> Any:
        if graph_of(arrays) or current_target().fuser is None:
            return function(*arrays, **settings)
        target = current_target()
        places = tuple(at for at, array in enumerate(arrays) if array is not None)
        key: Hashable
        try:
            key = function, target.backend, target.kernels, places, key_of([*settings.items()])
        except NoKey:
            key = None

        def traced(given: Sequence[Array], _: object) -> calls.Described:
            by_place = dict(zip(places, given, strict=True))
            return calls.Described(function(*map(by_place.get, range(len(arrays))), **settings))

        given = [arrays[at] for at in places]
        return calls.run(target._replace(restore=_as_it_is), traced, key, given).result

    return call  # type: ignore[return-value]
