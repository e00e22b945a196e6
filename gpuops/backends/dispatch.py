"""Runs a primitive: the active backend's kernel if it accepts, else the portable definition."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

from gpuops.backends.base import Backend, Kernel
from gpuops.backends.choice import KernelPolicy
from gpuops.backends.flows import Flow, Fuser
from gpuops.backends.placement import is_traced
from gpuops.backends.tape import spoil, taped
from gpuops.core.arrays import Array
from gpuops.core.errors import BackendError, BadType, Decline


class Step(NamedTuple):
    """How one call of a primitive ran, or which pointwise functions ran as one loop."""

    primitive: str
    backend: str
    implementation: str  # "kernel", "fused", "portable", or "composed" of the steps that follow
    reason: str = ""

    def __str__(self) -> str:
        why = f" ({self.reason})" if self.reason else ""
        return f"{self.primitive}: {self.implementation} on {self.backend}{why}"


class Primitive(NamedTuple):
    portable: Callable[..., Any]
    composed: bool


@dataclass(slots=True)
class Run:
    """The operator call in progress."""

    backend: Backend
    kernels: KernelPolicy
    restore: Callable[[Array], Array]  # from the backend's arrays to the caller's
    fuser: Fuser | None = None
    defers: bool = False  # whether pointwise functions and primitives may put off their work

    @contextlib.contextmanager
    def eagerly(self) -> Iterator[None]:
        """For code that works on arrays in memory, as the portable definitions do."""
        defers, self.defers = self.defers, False
        try:
            yield
        finally:
            self.defers = defers

    @contextlib.contextmanager
    def unfused(self) -> Iterator[None]:
        fuser, self.fuser = self.fuser, None
        try:
            with self.eagerly():
                yield
        finally:
            self.fuser = fuser


running: ContextVar[Run | None] = ContextVar("gpuops_running", default=None)
recorded: ContextVar[list[Step] | None] = ContextVar("gpuops_recorded", default=None)
PRIMITIVES: dict[str, Primitive] = {}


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
    spoil()
    return not is_traced(current_run().backend)


def refuse_traced() -> None:
    """For steps whose shapes or loops depend on the pixel values."""
    if not may_read_values():
        raise BadType(
            "this operator can be neither differentiated nor traced, since its steps depend on "
            "the pixel values; detach the tensor, or call it outside jax.jit"
        )


def note_step(*fields: str) -> None:
    steps = recorded.get()
    if steps is not None:
        steps.append(Step(*fields))


def run_primitive(name: str, stack: Array | Flow, *arguments: Any) -> Any:
    run = current_run()
    if isinstance(stack, Flow) and name not in stack.fuser.flowing:
        return stack.by_planes(lambda planes: run_primitive(name, planes, *arguments))
    if isinstance(stack, Flow) and stack.channels > 1 and name not in stack.fuser.mixing:
        return stack.in_planes(lambda planar: run_primitive(name, planar, *arguments))
    try:
        result = taped(_kernel(name, run), stack, *arguments)
    except Decline as decline:
        reason = str(decline)
    else:
        note_step(name, run.backend.name, "kernel")
        return result

    spoil()
    portable, composed = PRIMITIVES[name]
    if run.kernels == "require" and not composed:
        raise BackendError(f"{name} has no kernel to run on {run.backend.name}: {reason}")
    note_step(name, run.backend.name, "composed" if composed else "portable", reason)
    with run.eagerly() if composed else run.unfused():
        if isinstance(stack, Flow):
            return stack.by_planes(lambda planes: compact(portable(planes, *arguments)))
        return portable(stack, *arguments)


def _kernel(name: str, run: Run) -> Kernel:
    if not run.kernels:
        raise Decline("kernels=False")
    kernel = run.backend.kernels.get(name)
    if kernel is None:
        raise Decline("the backend has no kernel for it")
    return kernel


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
