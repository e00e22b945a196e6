"""Runs a primitive: the active backend's kernel if it accepts, else the portable definition."""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple, ParamSpec, TypeVar

from gpuops.backends.base import Backend, Kernel
from gpuops.backends.choice import KernelPolicy
from gpuops.backends.placement import is_traced
from gpuops.core.arrays import Array
from gpuops.core.errors import BackendError, BadType, Decline

P = ParamSpec("P")
R = TypeVar("R")


class Step(NamedTuple):
    """How one call of a primitive ran."""

    primitive: str
    backend: str
    implementation: str  # "kernel", "portable", or "composed" of the steps that follow
    reason: str = ""

    def __str__(self) -> str:
        why = f" ({self.reason})" if self.reason else ""
        return f"{self.primitive}: {self.implementation} on {self.backend}{why}"


@dataclass(slots=True)
class Run:
    """The operator call in progress."""

    backend: Backend
    kernels: KernelPolicy
    restore: Callable[[Array], Array]  # from the backend's arrays to the caller's
    primitive_calls: int = 0
    only_kernel_call: tuple[Kernel, tuple[Any, ...], Any] | None = None  # with arguments and result
    read_values: bool = False  # whether the steps depended on the pixel values


running: ContextVar[Run | None] = ContextVar("gpuops_running", default=None)
recorded: ContextVar[list[Step] | None] = ContextVar("gpuops_recorded", default=None)
PRIMITIVES: dict[str, Callable[..., Any]] = {}


def current_run() -> Run:
    run = running.get()
    assert run is not None, "primitives run only inside an operator"
    return run


def active_backend() -> Backend:
    return current_run().backend


def compact(array: Array) -> Array:
    return current_run().backend.compact(array)


def may_read_values() -> bool:
    """Ask this before choosing a step by the pixel values."""
    run = current_run()
    run.read_values = True
    return not is_traced(run.backend)


def refuse_traced() -> None:
    """For steps whose shapes or loops depend on the pixel values."""
    if not may_read_values():
        raise BadType(
            "this operator can be neither differentiated nor traced, since its steps depend on "
            "the pixel values; detach the tensor, or call it outside jax.jit"
        )


def _record(*fields: str) -> None:
    steps = recorded.get()
    if steps is not None:
        steps.append(Step(*fields))


def primitive(
    *, if_empty: Callable[..., Any] | None = None, composed: bool = False
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Declare a portable definition that a backend may replace by a kernel of the same name.

    Its first argument is a stack. Neither it nor a kernel sees an empty one: `if_empty` then
    gives the result, which by default is that stack. A `composed` definition does its work
    through other primitives, so running it is no fallback.
    """

    def declare(portable: Callable[P, R]) -> Callable[P, R]:
        name = portable.__name__

        @functools.wraps(portable)
        def dispatch(*args: Any) -> Any:
            if args[0].shape[0] == 0:
                return if_empty(*args) if if_empty else args[0]
            run = current_run()
            backend, reason = run.backend, "kernels=False"
            run.primitive_calls += 1
            run.only_kernel_call = None  # a second call must not keep the first one's arrays alive
            if run.kernels:
                try:
                    kernel = backend.kernels.get(name)
                    if kernel is None:
                        raise Decline("the backend has no kernel for it")
                    result = kernel(*args)
                except Decline as decline:
                    reason = str(decline)
                else:
                    _record(name, backend.name, "kernel")
                    run.only_kernel_call = (
                        (kernel, args, result) if run.primitive_calls == 1 else None
                    )
                    return result
            if run.kernels == "require" and not composed:
                raise BackendError(f"{name} has no kernel to run on {backend.name}: {reason}")
            _record(name, backend.name, "composed" if composed else "portable", reason)
            return PRIMITIVES[name](*args)

        PRIMITIVES[name] = portable
        return dispatch  # type: ignore[return-value]

    return declare


class Explanation(tuple[Step, ...]):
    """The steps of a call, in order. Prints one to a line."""

    def __repr__(self) -> str:
        return "\n".join(map(str, self)) or "array API calls only"


def explain(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Explanation:
    """Run an operator or a pipeline, and tell which implementation each step took, and why.

    >>> gpuops.explain(gpuops.median_filter, np.zeros((4, 4), "uint8"), 3)
    rank: kernel on numpy
    """
    steps: list[Step] = []
    token = recorded.set(steps)
    try:
        function(*args, **kwargs)
    finally:
        recorded.reset(token)
    return Explanation(steps)
