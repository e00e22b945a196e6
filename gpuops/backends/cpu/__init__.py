"""NumPy arrays, with Numba kernels that run on the package's own threads."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpuops.backends.base import Backend, Kernel, LazyKernels
from gpuops.backends.cpu.machine import numba_fault
from gpuops.backends.cpu.machine.threads import get_num_threads, in_parallel
from gpuops.core.arrays import Array
from gpuops.core.dtypes import saturating_cast
from gpuops.core.errors import Decline

_KERNELS = LazyKernels(
    __name__,
    areas="area_filter",
    bilateral="bilateral",
    components="label select_components",
    correlation="correlate correlate_separable",
    directional="suppress_along gradient_ridges",
    distance="distance",
    extremum="extremum suppress",
    pulses="peel",
    rank="rank",
    sampling="histogram resample warp",
)
_WORTH_A_KERNEL = 2**18  # elements to reorder or cast
_BLOCK = 2**17


class NumpyBackend(Backend):
    is_complete = True

    def __init__(self) -> None:
        super().__init__("numpy")

    @property
    def kernels(self) -> Mapping[str, Kernel]:
        return dict.fromkeys(_KERNELS, _decline) if numba_fault() else _KERNELS

    def describe(self) -> str:
        if fault := numba_fault():
            return f"CPU, portable definitions only, since {fault}"
        return f"CPU, {get_num_threads()} threads, Numba {sys.modules['numba'].__version__}"

    def compact(self, array: Array) -> Array:
        if array.size >= _WORTH_A_KERNEL and not array.flags.c_contiguous and not numba_fault():
            from gpuops.backends.cpu.channels import in_c_order

            return in_c_order(array)
        return super().compact(array)

    def cast(self, array: Array, dtype: np.dtype[Any]) -> Array:
        """In blocks, so that the several steps of a cast stay in the cache."""
        if array.size < _WORTH_A_KERNEL or array.dtype == dtype:
            return saturating_cast(array, dtype)
        source = array.ravel()
        result = np.empty(array.size, dtype)

        def cast_blocks(first: int, last: int) -> None:
            with np.errstate(all="ignore"):
                for at in range(first * _BLOCK, last * _BLOCK, _BLOCK):
                    result[at : at + _BLOCK] = saturating_cast(source[at : at + _BLOCK], dtype)

        in_parallel(cast_blocks, -(-array.size // _BLOCK), 4 * array.size)
        return result.reshape(array.shape)


def _decline(*_: object) -> None:
    raise Decline(numba_fault())
