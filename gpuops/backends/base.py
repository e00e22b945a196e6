"""The interface that every backend, built in or plugged in, implements."""

import contextlib
import importlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.flows import Fuser
from gpuops.core.arrays import Array
from gpuops.core.dtypes import saturating_cast
from gpuops.core.errors import Decline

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
    _device_count = 1  # that `stream` spreads the chunks over

    def __init__(self, name: str, kernels: Mapping[str, Kernel] | None = None) -> None:
        self.name = name
        self._kernels = kernels or {}

    def __repr__(self) -> str:
        return f"<gpuops backend {self.name}>"

    @property
    def kernels(self) -> Mapping[str, Kernel]:
        return self._kernels

    def _fuser(self) -> Fuser | None:
        """Only the built-in backends fuse. For any other, pointwise code runs as it is written."""
        return None

    def _release(self) -> None:
        """Give back the memory that was kept for further chunks."""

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


class LazyKernels(Mapping[str, Kernel]):
    """A table that imports each kernel's module when the kernel is first asked for."""

    def __init__(self, package: str, **modules: str) -> None:
        """Each keyword is a module of `package`; its value lists the kernels in it."""
        self._homes = {
            name: f"{package}.{module}"
            for module, names in modules.items()
            for name in names.split()
        }
        self._found: dict[str, Kernel] = {}

    def __getitem__(self, name: str) -> Kernel:
        if name not in self._found:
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
