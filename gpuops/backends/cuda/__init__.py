"""CuPy arrays, with a launcher for each of the CUDA kernels."""

import os

from gpuops.backends.base import Backend
from gpuops.core.errors import BackendError

_INSTALL = (
    'install it from the gpuops checkout: pip install ".[cuda13]", or ".[cuda12]" for older drivers'
)


def _do_without_unwritable_cache() -> None:
    """CuPy raises, on import or on compiling, if it cannot write to its cache folder."""
    folder = os.environ.get("CUPY_CACHE_DIR", os.path.expanduser("~/.cupy/kernel_cache"))
    nearest = os.path.abspath(folder)
    while not os.path.exists(nearest):
        nearest = os.path.dirname(nearest)
    if not (os.path.isdir(nearest) and os.access(nearest, os.W_OK)):
        os.environ.update(CUPY_CACHE_IN_MEMORY="1", CUPY_CACHE_DIR=os.path.abspath(os.sep))


def load(device: int | None) -> Backend:
    """The backend of one device, or of whichever is current at each call."""
    _do_without_unwritable_cache()
    try:
        import cupy
    except ModuleNotFoundError as missing:
        if missing.name != "cupy":
            raise
        raise BackendError(f"CuPy is not installed; {_INSTALL}") from None
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except cupy.cuda.runtime.CUDARuntimeError as error:
        raise BackendError(
            f"no usable CUDA device, or no NVIDIA driver ({error}); check nvidia-smi"
        ) from None
    if (device or 0) >= count:
        raise BackendError(
            f"there is no CUDA device {device or 0}: {count} found; check nvidia-smi"
        )
    try:
        cupy.cuda.nvrtc.getVersion()
    except Exception as error:  # each CuPy release reports a missing library in its own way
        raise BackendError(f"CUDA's compiler does not load ({error}); {_INSTALL}") from None
    from gpuops.backends.cuda.backend import CupyBackend

    return CupyBackend(device)
