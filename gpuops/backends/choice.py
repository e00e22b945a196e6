"""Which backend the caller asked for: in a block, for the process or in the environment."""

import contextlib
import functools
import os
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Literal, NamedTuple, TypeAlias

from gpuops.backends.registry import get_backend

KernelPolicy: TypeAlias = bool | Literal["require"]


class Choice(NamedTuple):
    name: str | None
    kernels: KernelPolicy = True


_in_block: ContextVar[Choice | None] = ContextVar("gpuops_choice", default=None)
_for_process: Choice | None = None


@functools.cache
def _from_environment(text: str | None) -> Choice:
    return Choice((text or "").strip().lower() or None)


def current_choice() -> Choice:
    chosen = _in_block.get() or _for_process
    return chosen or _from_environment(os.environ.get("GPUOPS_BACKEND"))


def _checked(name: str | None, kernels: KernelPolicy) -> Choice:
    if not isinstance(kernels, bool) and kernels != "require":
        raise ValueError(f"kernels must be True, False or 'require', not {kernels!r}")
    if name is not None:
        get_backend(name)
    return Choice(name, kernels)


@contextlib.contextmanager
def choosing(choice: Choice) -> Iterator[None]:
    """Unchecked, for a choice that is passed on to workers, whose backends may be missing here."""
    token = _in_block.set(choice)
    try:
        yield
    finally:
        _in_block.reset(token)


@contextlib.contextmanager
def use_backend(name: str | None, kernels: KernelPolicy = True) -> Iterator[None]:
    """Run operators on one backend, in this thread or task only.

    `name` is "numpy", "cupy", "cupy:1", "auto", a plug-in's name, or None for wherever each array
    lives. `kernels=False` runs the portable definitions alone; "require" raises `BackendError`
    where a kernel declines.
    """
    with choosing(_checked(name, kernels)):
        yield


def set_backend(name: str | None, kernels: KernelPolicy = True) -> None:
    """Set the default of this process, in place of `GPUOPS_BACKEND`. See `use_backend`."""
    global _for_process
    _for_process = _checked(name, kernels)
