"""The backend of a CUDA device."""

import contextlib
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray

from gpuops.backends.base import Backend, Lane, LazyKernels
from gpuops.backends.cuda.device.lanes import IN_FLIGHT, StreamLane, release_idle
from gpuops.backends.cuda.device.memory import free_bytes, is_pinned, pinned_empty, resident
from gpuops.backends.cuda.fusing import FUSER
from gpuops.backends.fusing import Fuser
from gpuops.core.arrays import Array

_KERNELS = LazyKernels(
    __package__,
    {
        "connected.components": "border_components label label_values select_components",
        "connected.openings": "area_filter reconstruct",
        "connected.paths": "count_steps drain",
        "connected.pulses": "decompose peel",
        "connected.runs": "list_runs",
        "connected.thinning": "thin",
        "connected.trees": "grow_tree total_up",
        "filters.bilateral": "bilateral",
        "filters.correlation": "box_sums correlate correlate_separable",
        "filters.denoising": "chambolle_rounds patch_means",
        "filters.recurrences": "blend_in_turn clamp_in_turn",
        "geometry.distance": "distance",
        "geometry.envelopes": "lower_envelope",
        "geometry.sampling": "interpolate pick resample resize resize_part",
        "geometry.warping": "sample_at transform warp",
        "selection.directional": "suppress_along gradient_ridges",
        "selection.extremum": "extremum suppress",
        "selection.masks": "probe_mask probe_mask_within",
        "selection.rank": "rank",
        "statistics.clahe": "blend_tables",
        "statistics.histograms": "count_in_bins count_values histogram",
        "statistics.label_statistics": "tally_places tally_samples",
        "statistics.thresholds": (
            "between_modes read_threshold split_bins split_classes split_histogram"
        ),
        "statistics.windows": "commonest deviation entropy weighted_median",
    },
)
_signed_magnitude = cupy.ElementwiseKernel(
    "int32 bits", "int32 key", "key = bits < 0 ? -(bits & 0x7fffffff) : bits", "gpuops_comparable"
)
_MEMORY_PER_PLAN_BYTE = 64
_captured: set[object] = set()  # the plans whose tables must never be freed


def _name_of(device: int) -> str:
    facts = cupy.cuda.runtime.getDeviceProperties(device)
    return f"{device}: {facts['name'].decode()}, {facts['totalGlobalMem'] / 2**30:.1f} GiB"


class CupyBackend(Backend):
    is_complete = True
    chunks_in_flight = IN_FLIGHT
    _device_faults = (cupy.cuda.runtime.CUDARuntimeError, cupy.cuda.driver.CUDADriverError)
    _empty = staticmethod(cupy.empty)
    _host_empty = staticmethod(pinned_empty)

    def __init__(self, devices: tuple[int, ...]) -> None:
        """Unless there is just one, operators run on the current device, and chunks on all."""
        super().__init__(f"cupy:{'+'.join(map(str, devices))}" if devices else "cupy", _KERNELS)
        self._devices = devices
        self._device = devices[0] if len(devices) == 1 else None
        self._device_count = max(len(devices), 1)
        self.simulated = "simulated" in self.describe()
        memory = cupy.cuda.runtime.getDeviceProperties(self._number)["totalGlobalMem"]
        self._most_plan_bytes = memory // _MEMORY_PER_PLAN_BYTE

    @property
    def _number(self) -> int:
        return cupy.cuda.runtime.getDevice() if self._device is None else self._device

    def _fuser(self) -> Fuser:
        return FUSER

    def _resident(self, array: NDArray[Any]) -> Array:
        return resident(array)

    def _keep_if_captured(self, plan: object) -> None:
        stream = cupy.cuda.get_current_stream()
        if stream.ptr and stream.is_capturing():
            _captured.add(plan)

    def describe(self) -> str:
        numbers = (
            range(cupy.cuda.runtime.getDeviceCount()) if self._device is None else [self._device]
        )
        return f"CuPy {cupy.__version__}; device " + "; device ".join(map(_name_of, numbers))

    def owns(self, array: Array) -> bool:
        return isinstance(array, cupy.ndarray) and array.device.id == self._number

    def activate(self) -> AbstractContextManager[Any]:
        return contextlib.nullcontext() if self._device is None else cupy.cuda.Device(self._device)

    def upload(self, array: NDArray[Any]) -> Array:
        with self.activate():
            return cupy.asarray(np.asarray(array, order="C"))

    def download(self, array: Array) -> NDArray[Any]:
        with array.device:
            return array.get()

    def _download_all(self, arrays: Sequence[Array]) -> list[NDArray[Any]]:
        with self.activate():
            pinned = [pinned_empty(array.shape, array.dtype) for array in arrays]
            for array, out in zip(arrays, pinned, strict=True):
                array.get(out=out, blocking=False)
            cupy.cuda.get_current_stream().synchronize()
        return pinned

    def synchronize(self) -> None:
        cupy.cuda.Device(self._number).synchronize()

    def compact(self, array: Array) -> Array:
        return array if array.flags.c_contiguous else array.copy(order="C")

    def comparable(self, array: Array) -> Array:
        # CuPy compiles float32 comparisons with subnormals flushed to zero.
        return _signed_magnitude(array.view(np.int32)) if array.dtype == np.float32 else array

    def free_memory(self) -> int:
        def on(number: int) -> int:
            with cupy.cuda.Device(number):
                return free_bytes()

        return min(map(on, self._devices or [self._number]))

    def _release(self) -> None:
        release_idle()

    def _lanes(self) -> list[Lane]:
        devices = self._devices or [self._number]
        return [StreamLane(self, device) for _ in range(IN_FLIGHT) for device in devices]

    def _is_staged(self, array: NDArray[Any]) -> bool:
        return array.flags.c_contiguous and is_pinned(array)

    def _device_names(self) -> list[str]:
        return list(map(_name_of, self._devices or [self._number]))
