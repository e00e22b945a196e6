"""Brings a caller's array to the chosen backend, and results back to the caller's kind of array."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.base import Backend
from gpuops.backends.registry import get_backend, is_cupy
from gpuops.core import checks
from gpuops.core.arrays import Array, beside, device_of
from gpuops.core.dtypes import SUPPORTED, checked_dtype
from gpuops.core.errors import BadType, BadValue

_DLPACK_CPU, _DLPACK_CUDA = 1, 2


class ForeignBackend(Backend):
    """The portable definitions, run by the library of an array that kernels cannot take."""

    def __init__(self, like: Array, traced: bool) -> None:
        super().__init__(type(like).__module__.partition(".")[0])
        self.traced = traced
        self._like = like

    def owns(self, array: Array) -> bool:
        library = type(array).__module__.partition(".")[0]
        return library == self.name and device_of(array) == device_of(self._like)

    def upload(self, array: NDArray[Any]) -> Array:
        return beside(self._like, array)

    def download(self, array: Array) -> NDArray[Any]:
        return np.asarray(array.cpu() if hasattr(array, "cpu") else np.from_dlpack(array))


def is_traced(backend: Backend) -> bool:
    """Whether values may be unknown, or must stay within a gradient's record."""
    return isinstance(backend, ForeignBackend) and backend.traced


def is_other_librarys(array: Any) -> bool:
    """Whether `array` is in the memory of CuPy, PyTorch, JAX or the like."""
    return hasattr(array, "__dlpack__") and not isinstance(array, np.ndarray)


class Placed(NamedTuple):
    array: Array
    backend: Backend
    restore: Callable[[Array], Array]


def _unchanged(array: Array) -> Array:
    return array


def place(value: Any, choice: str | None, name: str = "image") -> Placed:
    """`value` as an array of the backend called `choice`, or of its own if that is None."""
    if choice is not None and not isinstance(value, np.ndarray) and get_backend(choice).owns(value):
        checked_dtype(f"the dtype of {name}", value.dtype)
        return Placed(value, get_backend(choice), _unchanged)
    at_home = _at_home(value, name)
    if choice is None or is_traced(at_home.backend):
        return at_home
    if choice in ("auto", "cupy") and is_cupy(at_home.array):
        return at_home
    return _moved(at_home, get_backend(choice))


def place_beside(value: Any, backend: Backend, name: str) -> Array:
    """A second image of a call, on the backend of the first."""
    at_home = _at_home(value, name)
    if is_traced(at_home.backend):
        if not is_traced(backend):
            raise BadType(f"{name} is traced or requires gradients, so the image must be too")
        return value
    return _moved(at_home, backend).array


def _moved(placed: Placed, target: Backend) -> Placed:
    array, home, restore = placed
    if target.owns(array):
        return Placed(array, target, restore)

    def bring_back(result: Array) -> Array:
        return restore(home.upload(target.download(result)))

    return Placed(target.upload(home.download(array)), target, bring_back)


def _at_home(value: Any, name: str) -> Placed:
    if type(value) is np.ndarray and value.dtype in SUPPORTED and value.flags.aligned:
        return Placed(value, get_backend("numpy"), _unchanged)
    if is_cupy(value):
        checked_dtype(f"the dtype of {name}", value.dtype)
        return Placed(value, get_backend(f"cupy:{value.device.id}"), _unchanged)
    torch = sys.modules.get("torch")
    jax = sys.modules.get("jax")
    if torch and isinstance(value, torch.Tensor):
        traced = checks.is_traced(value)
        plain = value if traced else value.detach().resolve_neg()
        return _through_dlpack(plain, name, traced, torch.from_dlpack)
    if jax and isinstance(value, jax.Array):
        return _through_dlpack(value, name, checks.is_traced(value), _to_jax(value))
    if hasattr(value, "__array_namespace__") and not isinstance(value, np.ndarray | np.generic):
        checked_dtype(f"the dtype of {name}", value.dtype)
        return Placed(value, ForeignBackend(value, traced=False), _unchanged)
    return Placed(clean_host_array(value, name), get_backend("numpy"), _unchanged)


def _to_jax(like: Array) -> Callable[[Array], Array]:
    jax = sys.modules["jax"]

    def convert(result: Array) -> Array:
        if is_cupy(result):
            return jax.dlpack.from_dlpack(result)
        return jax.device_put(result, next(iter(like.devices())))

    return convert


def _through_dlpack(
    value: Array, name: str, traced: bool, restore: Callable[[Array], Array]
) -> Placed:
    checked_dtype(f"the dtype of {name}", value.dtype)
    kind, number = (None, 0) if traced else value.__dlpack_device__()
    if kind == _DLPACK_CPU:
        return Placed(np.from_dlpack(value), get_backend("numpy"), restore)
    if kind == _DLPACK_CUDA:
        backend = get_backend(f"cupy:{number}")
        # Each side of DLPack makes its current stream wait for the other's.
        with backend.activate():
            return Placed(sys.modules["cupy"].from_dlpack(value), backend, restore)
    return Placed(value, ForeignBackend(value, traced), _unchanged)


def refuse_masked(value: Any, name: str) -> None:
    masked = sys.modules.get("numpy.ma")
    # A Dask array's `_meta` is a sample of its chunks.
    if masked and isinstance(getattr(value, "_meta", value), masked.MaskedArray):
        raise BadType(
            f"{name} is a masked array, whose mask would be lost; "
            "pass .filled(value), or .filled(nan) with nan_policy='omit'"
        )


def clean_host_array(value: Any, name: str = "image") -> NDArray[Any]:
    """A NumPy array that is aligned, in native byte order and of a supported dtype."""
    if hasattr(value, "__dask_graph__"):  # converting it would drop a mask unseen
        value = value.compute()
    refuse_masked(value, name)
    if isinstance(value, list | tuple):
        for item in value:
            refuse_masked(item, name)
    if isinstance(value, str | bytes) or value is None:
        raise BadType(f"{name} must be an array, not {checks.shown(value)}")
    try:
        array = np.asarray(value)
    except ValueError:
        raise BadValue(f"{name} must be rectangular, not {checks.shown(value)}") from None
    return np.require(array, checked_dtype(f"the dtype of {name}", array.dtype), "A")
