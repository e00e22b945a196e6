"""NumPy arrays, with compiled kernels that run on the package's own threads."""

import functools
import importlib
import itertools
import sys
from collections.abc import Iterator, Mapping
from types import ModuleType

import numpy as np

from gpuops.backends.base import Backend, Kernel, LazyKernels
from gpuops.backends.cpu.jit import has_llvm, numba_fault
from gpuops.backends.cpu.jit.threads import get_num_threads
from gpuops.backends.fusing import Fuser
from gpuops.core.arrays import Array
from gpuops.core.errors import Decline
from gpuops.core.host.forking import loading

# These are written in vectors, so a call that needs no other does not wait for Numba to load.
_LLVM_KERNELS = LazyKernels(
    __name__,
    {
        "connected.components": "border_components label select_components",
        "filters.box_sums": "box_sums",
        "filters.correlation": "correlate correlate_separable",
        "filters.fourier": "correlate_circularly scale_spectrum weigh_rows",
        "filters.overlap_save": "correlate_by_fft",
        "geometry.resizing": "interpolate pick resample resize resize_part",
        "geometry.warping": "sample_at transform warp",
        "selection.extremum": "extremum suppress",
        "selection.masks": "probe_mask probe_mask_within",
        "selection.rank": "rank",
        "statistics.projections": "combine_rows",
    },
)
_NUMBA_KERNELS = LazyKernels(
    __name__,
    {
        "connected.areas": "area_filter",
        "connected.chains": "order_links",
        "connected.equal_values": "label_values",
        "connected.paths": "count_steps drain",
        "connected.pulses": "decompose peel",
        "connected.reconstruction": "reconstruct",
        "connected.thinning": "thin",
        "connected.trees": "grow_tree nearest_kept paint total_up",
        "filters.bilateral": "bilateral",
        "filters.deviation": "deviation",
        "filters.patches": "patch_means",
        "filters.recurrences": "blend_in_turn clamp_in_turn",
        "filters.variation": "chambolle_rounds",
        "geometry.contours": "trace_contours",
        "geometry.distance": "distance distance_to_others",
        "geometry.envelopes": "lower_envelope",
        "selection.directional": "suppress_along gradient_ridges",
        "selection.peaks": "first_of_peaks",
        "selection.weighted": "weighted_median",
        "statistics.clahe": "blend_tables clipped_shares",
        "statistics.histograms": "histogram count_values",
        "statistics.label_statistics": "tally_places tally_samples",
        "statistics.percentiles": "quantiles count_up_to",
        "statistics.thresholds": "read_threshold split_classes split_histogram",
        "statistics.window_histograms": "commonest entropy",
    },
)
_WORTH_A_LOOP = 2**15  # elements to reorder


class _Kernels(Mapping[str, Kernel]):
    """The CPU's kernels by name. One whose compiler does not work declines every call."""

    def __getitem__(self, name: str) -> Kernel:
        if name in _LLVM_KERNELS:
            return _LLVM_KERNELS[name] if has_llvm() else _decline
        if name not in _NUMBA_KERNELS:
            raise KeyError(name)
        return _decline if numba_fault() else _NUMBA_KERNELS[name]

    def __iter__(self) -> Iterator[str]:
        return itertools.chain(_LLVM_KERNELS, _NUMBA_KERNELS)

    def __len__(self) -> int:
        return len(_LLVM_KERNELS) + len(_NUMBA_KERNELS)


class NumpyBackend(Backend):
    is_complete = True

    def __init__(self) -> None:
        super().__init__("numpy", _Kernels())

    def describe(self) -> str:
        if fault := numba_fault():
            return f"CPU, with portable definitions for many steps, since {fault}"
        return f"CPU, {get_num_threads()} threads, Numba {sys.modules['numba'].__version__}"

    def _device_names(self) -> list[str]:
        return [f"CPU, {get_num_threads()} thread(s)"]

    def _fuser(self) -> Fuser | None:
        return _loaded_fuser()

    def compact(self, array: Array) -> Array:
        if array.flags.c_contiguous:
            return np.asarray(array)
        if array.size < _WORTH_A_LOOP or not has_llvm():
            return super().compact(array)
        return _strided().in_c_order(array)


@functools.cache
def _strided() -> ModuleType:
    with loading():
        return importlib.import_module("gpuops.backends.cpu.strided")


@functools.cache
def _loaded_fuser() -> Fuser | None:
    if not has_llvm():
        return None
    with loading():
        from gpuops.backends.cpu.fusing import FUSER

    return FUSER


def _decline(*_: object) -> None:
    raise Decline(numba_fault())
