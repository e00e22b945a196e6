"""CuPy arrays, with a launcher for each of the CUDA kernels."""

import os
from types import ModuleType

from gpuops.backends.base import Backend
from gpuops.core.errors import BackendError
from gpuops.core.host.forking import loading

_INSTALL = (
    'install it from the gpuops checkout: pip install ".[cuda13]", or ".[cuda12]" for older drivers'
)
_FORKED = 'it does not survive a fork, so start workers with multiprocessing\'s "spawn"'
_INITIALIZATION_ERROR = 3
_OLDEST_FOR_CUDA_12 = 50
_started_in: set[int] = set()  # the process, once it has used CUDA


def _do_without_unwritable_cache() -> None:
    """CuPy raises, on import or on compiling, if it cannot write to its cache folder."""
    folder = os.environ.get("CUPY_CACHE_DIR", os.path.expanduser("~/.cupy/kernel_cache"))
    nearest = os.path.abspath(folder)
    while not os.path.exists(nearest):
        nearest = os.path.dirname(nearest)
    if not (os.path.isdir(nearest) and os.access(nearest, os.W_OK)):
        os.environ.update(CUPY_CACHE_IN_MEMORY="1", CUPY_CACHE_DIR=os.path.abspath(os.sep))


def _device_count(cupy: ModuleType) -> int:
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except cupy.cuda.runtime.CUDARuntimeError as error:
        if error.status == _INITIALIZATION_ERROR:
            raise BackendError(f"CUDA does not start ({error}); {_FORKED}") from None
        raise BackendError(
            f"no usable CUDA device, or no NVIDIA driver ({error}); check nvidia-smi"
        ) from None
    _started_in.add(os.getpid())
    return count


def _oldest_compiled_for(cupy: ModuleType) -> int:
    try:
        return min(cupy.cuda.nvrtc.getSupportedArchs())
    except Exception as error:  # each CuPy release reports a missing library in its own way
        raise BackendError(f"CUDA's compiler does not load ({error}); {_INSTALL}") from None


def _check_age(cupy: ModuleType, number: int) -> None:
    capability, oldest = (
        int(cupy.cuda.Device(number).compute_capability),
        _oldest_compiled_for(cupy),
    )
    if capability < oldest:
        advice = 'uninstall CuPy, and from the gpuops checkout: pip install ".[cuda12]"'
        raise BackendError(
            f"device {number} has compute capability {capability / 10}, but this CUDA compiles for "
            f"{oldest / 10} and newer; "
            + (advice if capability >= _OLDEST_FOR_CUDA_12 else "no version of CuPy can use it")
        )


def _library() -> ModuleType:
    if _started_in - {os.getpid()}:
        raise BackendError(f"CUDA was in use before this process began; {_FORKED}")
    _do_without_unwritable_cache()
    try:
        with loading():
            import cupy
    except ModuleNotFoundError as missing:
        if missing.name != "cupy":
            raise
        raise BackendError(f"CuPy is not installed; {_INSTALL}") from None
    return cupy


def usable_devices() -> list[int]:
    """The devices that this CUDA can compile for. If there is none, the first tells why."""
    cupy = _library()
    numbers = range(_device_count(cupy))
    oldest = _oldest_compiled_for(cupy)
    return [n for n in numbers if int(cupy.cuda.Device(n).compute_capability) >= oldest] or [0]


def load(*devices: int) -> Backend:
    """The backend of some devices, or of whichever is current at each call."""
    cupy = _library()
    count = _device_count(cupy)
    for number in devices or [cupy.cuda.runtime.getDevice()]:
        if number >= count:
            raise BackendError(f"there is no CUDA device {number}: {count} found; check nvidia-smi")
        _check_age(cupy, number)
    with loading():
        from gpuops.backends.cuda.backend import CupyBackend

    return CupyBackend(devices)
