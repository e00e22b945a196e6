"""Which backend the caller asked for: in a block, for the process or in the environment."""

import contextlib
import functools
import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Any, Literal, NamedTuple, TypeAlias

from gpuops.backends.registry import get_backend
from gpuops.core import checks
from gpuops.core.docstrings import documented
from gpuops.core.errors import BadValue
from gpuops.core.host.environment import reader_of
from gpuops.core.host.forking import loading

KernelPolicy: TypeAlias = bool | Literal["require"]
Devices: TypeAlias = Literal["all"] | Sequence[int] | None


class Choice(NamedTuple):
    name: str | None
    kernels: KernelPolicy = True


_in_block: ContextVar[Choice | None] = ContextVar("gpuops_choice", default=None)
_for_process: Choice | None = None
_variable = reader_of("GPUOPS_BACKEND")


@functools.cache
def _from_environment(text: str | bytes | None) -> Choice:
    return Choice(os.fsdecode(text or "").strip().lower() or None)


def current_choice() -> Choice:
    return _in_block.get() or _for_process or _from_environment(_variable())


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
@documented()
def use_backend(name: str | None, kernels: KernelPolicy = True) -> Iterator[None]:
    """Run operators on one backend, in this thread or task only.

    Parameters
    ----------
    name
        "numpy", "cupy", "cupy:1", "auto", a plug-in's name, or None for wherever each array lives.
    kernels
        False runs the portable definitions alone. "require" raises `BackendError` where a kernel
        declines.

    Returns
    -------
    context manager
        The choice holds within its block.

    See Also
    --------
    set_backend, available_backends, explain

    Examples
    --------
    >>> with gpuops.use_backend("auto"):
    ...     gpuops.erosion([3, 1, 2, 5], 3)
    array([1, 1, 1, 2])
    """
    with choosing(_checked(name, kernels)):
        yield


@documented()
def set_backend(name: str | None, kernels: KernelPolicy = True) -> None:
    """Set the default of this process, in place of `GPUOPS_BACKEND`.

    Parameters
    ----------
    name
        "numpy", "cupy", "cupy:1", "auto", a plug-in's name, or None for wherever each array lives.
    kernels
        As for `use_backend`.

    Returns
    -------
    None
        The choice holds outside any `use_backend`.

    See Also
    --------
    use_backend, available_backends

    Examples
    --------
    >>> gpuops.set_backend("numpy")
    >>> gpuops.set_backend(None)
    """
    global _for_process
    _for_process = _checked(name, kernels)


def on_devices(devices: Devices, has_client: bool) -> AbstractContextManager[None]:
    """Choose a backend that spreads chunks over the GPUs that `devices=` names."""
    if devices is None:
        return contextlib.nullcontext()
    chosen = current_choice()
    if has_client:
        raise BadValue("give either devices or a cluster, whose workers each take their own GPU")
    if (chosen.name or "auto").partition(":")[0] not in ("auto", "cupy"):
        raise BadValue(f"devices are CUDA GPUs, but the backend {chosen.name!r} is chosen")
    if isinstance(devices, str):
        with loading():
            from gpuops.backends.cuda import usable_devices

        checks.choice("devices", devices, ["all"])
        devices = usable_devices()
    listed: Any = devices if checks.is_sequence(devices) else [devices]
    numbers = [checks.integer("each of devices", number, 0) for number in listed]
    if not numbers or len(set(numbers)) < len(numbers):
        raise BadValue(f"devices must name at least one GPU, and each only once, not {devices}")
    return use_backend(f"cupy:{'+'.join(map(str, numbers))}", chosen.kernels)
