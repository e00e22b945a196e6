"""The interface that every backend, built in or plugged in, implements."""

import contextlib
import importlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.fusing import Fuser
from gpuops.core.arrays import Array
from gpuops.core.dtypes import saturating_cast
from gpuops.core.errors import Decline
from gpuops.core.host.forking import loading

Kernel: TypeAlias = Callable[..., Any]
_NOTHING_TO_DO = contextlib.nullcontext()


class Backend:
    """An array library, a device and a table of kernels.

    As it stands this class computes on NumPy arrays. `kernels` maps the name of a primitive to a
    function with the arguments of its portable definition. A subclass for other arrays overrides
    `owns`, `upload` and `download`, and the rest as it needs.
    """

    #: Exceptions after which `Pipeline.map` tries again with smaller chunks.
    out_of_memory: tuple[type[BaseException], ...] = (MemoryError,)
    #: Whether the device is a simulation, so that its timings mean nothing.
    simulated = False
    #: Whether `gpuops check` fails if a kernel declines one of its cases.
    is_complete = False
    #: How many chunks `stream` keeps in memory at once.
    chunks_in_flight = 1
    _device_count = 1  # that a job spreads its chunks over
    _device_faults: tuple[type[Exception], ...] = ()  # after which no further chunk would succeed
    _most_plan_bytes = 2**27  # of the constants that cached plans may keep
    _empty: Callable[..., Array] = staticmethod(np.empty)
    _host_empty: Callable[..., NDArray[Any]] = staticmethod(np.empty)  # for what is to be uploaded

    def __init__(self, name: str, kernels: Mapping[str, Kernel] | None = None) -> None:
        self.name = name
        self._kernels = kernels or {}

    def __repr__(self) -> str:
        return f"<gpuops backend {self.name}>"

    @property
    def kernels(self) -> Mapping[str, Kernel]:
        return self._kernels

    @property
    def _is_device(self) -> bool:
        """Whether arrays must be taken to it."""
        return type(self).upload is not Backend.upload

    def _fuser(self) -> Fuser | None:
        """What fuses pointwise code.

        Only the built-in backends have one; others run it as written.
        """
        return None

    def _download_all(self, arrays: Sequence[Array]) -> list[NDArray[Any]]:
        """Download several arrays, with one wait for the device."""
        return [self.download(array) for array in arrays]

    def _resident(self, array: NDArray[Any]) -> Array:
        """Host values on the device, for a plan to keep and for any stream to read."""
        return array

    def _keep_if_captured(self, plan: object) -> None:
        """A graph that the user captures may run a plan's launches at any later time."""

    def _release(self) -> None:
        """Give back the memory that was kept for further chunks."""

    def _lanes(self) -> list["Lane"]:
        """The lanes for one job, whose chunks take them in turn."""
        return [Lane(self)]

    def _is_staged(self, array: NDArray[Any]) -> bool:
        """Whether a lane can upload it as it is."""
        return True

    def _device_names(self) -> list[str]:
        """The names of the devices that a job would use."""
        return []

    def describe(self) -> str:
        """One line about the device, for `gpuops info`."""
        return f"kernels for {', '.join(self.kernels) or 'no primitive'}"

    def owns(self, array: Array) -> bool:
        """Whether `array` can be computed on as it is."""
        return isinstance(array, np.ndarray)

    def upload(self, array: NDArray[Any]) -> Array:
        return array

    def download(self, array: Array) -> NDArray[Any]:
        return np.asarray(array)

    def activate(self) -> AbstractContextManager[Any]:
        """A context in which new arrays and launches go to this backend's device."""
        return _NOTHING_TO_DO

    def synchronize(self) -> None:
        """Wait for the work that was started on the device."""

    def compact(self, array: Array) -> Array:
        """`array` in C order, if the library has such a notion."""
        return np.asarray(array, order="C") if isinstance(array, np.ndarray) else array

    def cast(self, array: Array, dtype: np.dtype[Any]) -> Array:
        """Round half to even and saturate."""
        return saturating_cast(array, dtype)

    def comparable(self, array: Array) -> Array:
        """An array whose comparisons on this device are those of the true values of `array`."""
        return array

    def free_memory(self) -> int | None:
        """Bytes that a batch may use on the device, or None to take the default for the host."""
        return None

    def stream(
        self, function: Callable[[Array], Array], chunks: Iterable[NDArray[Any]]
    ) -> Iterator[NDArray[Any]]:
        """Yield `function` of each host chunk, in order. Each is valid until the next."""
        for chunk in chunks:
            with self.activate():
                result = self.download(function(self.upload(chunk)))
            yield result


class Lane:
    """Takes one chunk at a time through a backend. This one works in the caller's thread."""

    has_thread = False
    device = 0

    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    def entered(self) -> AbstractContextManager[Any]:
        return self._backend.activate()

    def upload(self, parts: Sequence[NDArray[Any]]) -> Array:
        """Joined along their first axis. They must live until the lane has been waited for."""
        return self._backend.upload(parts[0] if len(parts) == 1 else np.concatenate(parts))

    def wait(self) -> None:
        self._backend.synchronize()

    def wait_for_caller(self) -> None:
        """Start nothing more until the device has done what the calling thread has queued."""

    def close(self) -> None:
        """Give back the memory that was kept for further chunks."""


class LazyKernels(Mapping[str, Kernel]):
    """A table that imports each kernel's module when the kernel is first asked for."""

    def __init__(self, package: str, modules: Mapping[str, str]) -> None:
        """Each key is a module of `package`; its value lists the kernels in it."""
        self._homes = {
            name: f"{package}.{module}"
            for module, names in modules.items()
            for name in names.split()
        }
        self._found: dict[str, Kernel] = {}

    def __getitem__(self, name: str) -> Kernel:
        if name not in self._found:
            with loading():
                self._found[name] = getattr(importlib.import_module(self._homes[name]), name)
        return self._found[name]

    def __contains__(self, name: object) -> bool:
        return name in self._homes

    def __iter__(self) -> Iterator[str]:
        return iter(self._homes)

    def __len__(self) -> int:
        return len(self._homes)


def volume_shape(shape: tuple[int, ...]) -> tuple[int, int, int]:
    """An image's shape as (depth, height, width), which is what the built-in kernels index."""
    if len(shape) > 3:
        raise Decline(f"the kernel filters up to 3 axes, not {len(shape)}")
    depth, height, width = (1, 1, *shape)[-3:]
    return depth, height, width
