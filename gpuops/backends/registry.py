"""The backends that exist, by name."""

import os
import sys
from collections.abc import Callable
from typing import TypeAlias

from gpuops.backends.base import Backend
from gpuops.core.docstrings import documented
from gpuops.core.errors import BackendError, suggestion
from gpuops.core.host import forking  # noqa: F401  # it must be in place before the first call
from gpuops.core.host.forking import loading

ENTRY_POINT_GROUP = "gpuops.backends"
# Called with no argument, or with a device number for a name such as "cupy:1".
Factory: TypeAlias = Callable[..., Backend]


def _numpy() -> Backend:
    with loading():
        from gpuops.backends.cpu import NumpyBackend

    return NumpyBackend()


def _cupy(*devices: int) -> Backend:
    with loading():
        from gpuops.backends.cuda import load

    return load(*devices)


_factories: dict[str, Factory] = {}
_loaded: dict[str, Backend] = {}
_gpu_faults: dict[int, str | None] = {}  # by process


def _forget_devices() -> None:
    """A forked child cannot use its parent's GPU, and loading it again says so."""
    for name in [name for name in _loaded if name.partition(":")[0] == "cupy"]:
        del _loaded[name]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_devices)


@documented()
def register_backend(name: str, factory: Factory) -> None:
    """Make a backend available by `name`. It is built when it is first needed.

    Parameters
    ----------
    name
        What `use_backend` is to call it.
    factory
        A function that returns the `Backend`.

    Returns
    -------
    None
        The backend can then be chosen.

    See Also
    --------
    use_backend, Backend

    Examples
    --------
    >>> gpuops.register_backend("plain", lambda: gpuops.Backend("plain"))
    >>> "plain" in gpuops.available_backends()
    True
    """
    if not isinstance(name, str) or not name.replace("-", "_").isidentifier() or name == "auto":
        raise ValueError(f"register_backend: name must be a word other than 'auto', not {name!r}")
    if not callable(factory):
        raise TypeError(f"register_backend: factory must be callable, not {factory!r}")
    if name in _factories:
        raise ValueError(f"register_backend: the name {name!r} is taken")
    _factories[name] = factory


register_backend("numpy", _numpy)
register_backend("cupy", _cupy)


def backend_names() -> list[str]:
    """Every registered or installed backend, working or not."""
    with loading():
        from importlib import metadata

    for entry in metadata.entry_points(group=ENTRY_POINT_GROUP):
        _factories.setdefault(entry.name, lambda *device, entry=entry: entry.load()(*device))
    return list(_factories)


def get_backend(name: str) -> Backend:
    """The backend called `name`. Raises `BackendError`, with the reason, if it cannot run."""
    if not isinstance(name, str):
        raise TypeError(f"a backend is chosen by name, such as 'numpy' or 'cupy', not {name!r}")
    if name in _loaded:
        return _loaded[name]
    if name == "auto":
        return get_backend("numpy" if why_no_gpu() else "cupy")
    family, colon, device = name.partition(":")
    if family not in _factories and family not in backend_names():
        names = [*_factories, "auto"]
        raise BackendError(
            f"there is no backend {name!r}; choose from "
            f"{', '.join(names)}.{suggestion(name, names)}"
        )
    numbers = device.split("+") if colon else []  # several come from `devices=`
    if not all(number.isdecimal() for number in numbers):
        raise BackendError(f"backend {name!r} must end in a device number, as in '{family}:0'")
    try:
        with loading():  # a plug-in is imported here
            backend = _factories[family](*map(int, numbers))
        if not isinstance(backend, Backend):
            raise TypeError(f"its factory returned {backend!r}, not a gpuops.Backend")
    except Exception as error:  # a broken installation may raise anything
        reason = error if isinstance(error, BackendError) else f"{type(error).__name__}: {error}"
        raise BackendError(f"backend {name!r} cannot run: {reason}") from error
    return _loaded.setdefault(name, backend)


def fault_of(name: str) -> str | None:
    """Why that backend cannot run, if it cannot."""
    try:
        get_backend(name)
    except BackendError as error:
        return str(error).removeprefix(f"backend {name!r} cannot run: ")
    return None


def why_no_gpu() -> str | None:
    """Why "auto" takes the CPU, if it does."""
    process = os.getpid()
    if process not in _gpu_faults:
        _gpu_faults[process] = fault_of("cupy")
    return _gpu_faults[process]


def available_backends() -> list[str]:
    """The names of the backends that can run here.

    Returns
    -------
    list of str
        Such as "numpy" and "cupy".

    See Also
    --------
    use_backend, register_backend

    Examples
    --------
    >>> "numpy" in gpuops.available_backends()
    True
    """
    return [name for name in backend_names() if not fault_of(name)]


def is_cupy(array: object) -> bool:
    cupy = sys.modules.get("cupy")
    return isinstance(array, getattr(cupy, "ndarray", ()))
