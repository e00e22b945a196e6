"""The backend that the running call computes on."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from gpuops.backends.base import Backend
from gpuops.backends.choice import KernelPolicy
from gpuops.backends.fusing import Fuser
from gpuops.backends.placement import ForeignBackend, is_traced
from gpuops.backends.registry import get_backend
from gpuops.core.arrays import Array
from gpuops.core.errors import BadType


class Target(NamedTuple):
    """The user's choice of backend, as it applies to one call."""

    backend: Backend
    kernels: KernelPolicy
    restore: Callable[[Array], Array]  # from the backend's arrays to the caller's
    fuser: Fuser | None  # None if pointwise functions run as they are written

    @staticmethod
    def of(backend: Backend, kernels: KernelPolicy, restore: Callable[[Array], Array]) -> "Target":
        return Target(backend, kernels, restore, backend._fuser() if kernels else None)


in_use: ContextVar[Target | None] = ContextVar("gpuops_backend_in_use", default=None)


@contextlib.contextmanager
def computing_on(target: Target) -> Iterator[None]:
    """Lets code call primitives and pointwise functions on the target's arrays."""
    token = in_use.set(target)
    try:
        with target.backend.activate(), np.errstate(all="ignore"):
            yield
    finally:
        in_use.reset(token)


def on_host() -> contextlib.AbstractContextManager[None]:
    return computing_on(Target.of(get_backend("numpy"), True, np.asarray))


def unfused(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a portable definition, which hands pointwise functions views of any layout."""
    token = in_use.set(current_target()._replace(fuser=None))
    try:
        return function(*arguments)
    finally:
        in_use.reset(token)


def current_target() -> Target:
    target = in_use.get()
    assert target is not None, "primitives run only inside an operator"
    return target


def active_backend() -> Backend:
    return current_target().backend


def compact(array: Array) -> Array:
    return active_backend().compact(array)


def may_read_values() -> bool:
    """Whether pixel values can be read, which they cannot under JAX's tracing or autograd."""
    target = in_use.get()
    return target is None or not is_traced(target.backend)


def has_long_integers() -> bool:
    """Whether sums in int64 are sure to have 64 bits, which in JAX they may not."""
    target = in_use.get()
    return target is None or not isinstance(target.backend, ForeignBackend)


def refuse_traced() -> None:
    """Refuse JAX's tracing and autograd, in a step whose shapes or loops depend on the pixels."""
    if not may_read_values():
        raise BadType(
            "this operator can be neither differentiated nor traced, since its steps depend on "
            "the pixel values; detach the tensor, or call it outside jax.jit"
        )
