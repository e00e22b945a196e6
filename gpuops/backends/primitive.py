"""Declares primitives: portable definitions that a backend may replace by a kernel."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from gpuops.backends.dispatch import PRIMITIVES, Primitive, current_run, run_primitive
from gpuops.backends.evaluation import all_evaluated
from gpuops.backends.pointwise import loop_of
from gpuops.core.arrays import Array
from gpuops.core.borders import Border
from gpuops.core.windows import Window
from gpuops.fusion.deferred import Deferred, Outline, Pending
from gpuops.fusion.loops import Loop

P = ParamSpec("P")
R = TypeVar("R")
# Keeps the walks over a graph far from Python's limit on recursion.
_LONGEST_CHAIN = 24


def reach_of(window: Window, border: Border) -> int | None:
    """For an `Outline`."""
    return None if border.mode == "wrap" else max(window.before[0], window.after[0])


def _deferred(
    name: str, outline: Callable[..., Outline], count: int, args: tuple[Any, ...]
) -> Array:
    stacks, arguments = args[:count], args[count:]
    waiting = [stack for stack in stacks if type(stack) is Deferred]
    depth = max([stack.depth for stack in waiting], default=0)
    channels = max([stack.channels for stack in waiting], default=1)
    if depth >= _LONGEST_CHAIN or (count > 1 and channels > 1):
        return _deferred(name, outline, count, (*all_evaluated(*stacks), *arguments))
    whole = outline(*args)
    images = whole.shape[0] // channels
    pending = Pending(
        primitive=name,
        stacks=tuple(map(loop_of, stacks)),
        shape=(images, *stacks[0].shape[1:]),
        channels=channels,
        arguments=arguments,
        outline=whole._replace(shape=(images, *whole.shape[1:])),
        depth=depth + 1,
    )
    return Deferred(Loop.over(pending), whole.shape, channels)


def primitive(
    *,
    if_empty: Callable[..., Any] | None = None,
    composed: bool = False,
    outline: Callable[..., Outline] | None = None,
    stacks: int = 1,
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Declare a portable definition that a backend may replace by a kernel of the same name.

    Its first argument is a stack. Neither it nor a kernel sees an empty one: `if_empty` then
    gives the result, which by default is that stack. A `composed` definition does its work
    through other primitives and the array library, so running it is no fallback. With an
    `outline`, which tells from the same arguments what the result will be like, a call can be
    deferred; the first `stacks` arguments may then be deferred too.
    """

    def declare(portable: Callable[P, R]) -> Callable[P, R]:
        name = portable.__name__
        PRIMITIVES[name] = Primitive(portable, composed)

        @functools.wraps(portable)
        def dispatch(*args: Any) -> Any:
            if args[0].shape[0] == 0:
                return if_empty(*args) if if_empty else args[0]
            run = current_run()
            if not run.defers:
                return run_primitive(name, *args)
            if outline:
                return _deferred(name, outline, stacks, args)
            return run_primitive(name, *all_evaluated(*args))

        return dispatch  # type: ignore[return-value]

    return declare
