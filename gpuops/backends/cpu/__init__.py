"""NumPy arrays, with Numba kernels that run on the package's own threads."""

import functools
import sys
from collections.abc import Mapping

import numpy as np

from gpuops.backends.base import Backend, Kernel, LazyKernels
from gpuops.backends.cpu.channels import in_c_order
from gpuops.backends.cpu.jit import has_llvm, numba_fault
from gpuops.backends.cpu.jit.threads import get_num_threads
from gpuops.backends.fusing import Fuser
from gpuops.core.arrays import Array
from gpuops.core.errors import Decline
from gpuops.core.forking import loading

_KERNELS = LazyKernels(
    __name__,
    {
        "connected.areas": "area_filter",
        "connected.chains": "order_links",
        "connected.components": "border_components label select_components",
        "connected.equal_values": "label_values",
        "connected.paths": "count_steps drain",
        "connected.pulses": "decompose peel",
        "connected.reconstruction": "reconstruct",
        "connected.thinning": "thin",
        "connected.trees": "grow_tree nearest_kept paint total_up",
        "filters.bilateral": "bilateral",
        "filters.correlation": "correlate correlate_separable",
        "filters.deviation": "deviation",
        "filters.fourier": "correlate_circularly scale_spectrum weigh_rows",
        "filters.patches": "patch_means",
        "filters.recurrences": "blend_in_turn clamp_in_turn",
        "filters.variation": "chambolle_rounds",
        "geometry.contours": "trace_contours",
        "geometry.distance": "distance distance_to_others",
        "geometry.envelopes": "lower_envelope",
        "geometry.resizing": "interpolate pick resample resize resize_part",
        "geometry.warping": "sample_at transform warp",
        "selection.directional": "suppress_along gradient_ridges",
        "selection.extremum": "extremum suppress",
        "selection.masks": "probe_mask probe_mask_within",
        "selection.peaks": "first_of_peaks",
        "selection.rank": "rank",
        "selection.weighted": "weighted_median",
        "statistics.clahe": "blend_tables clipped_shares",
        "statistics.histograms": "histogram count_values",
        "statistics.label_statistics": "tally_places tally_samples",
        "statistics.percentiles": "quantiles count_up_to",
        "statistics.thresholds": "read_threshold split_classes split_histogram",
        "statistics.window_histograms": "commonest entropy",
    },
)
_WORTH_A_LOOP = 2**18  # elements to reorder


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

    def _device_names(self) -> list[str]:
        return [f"CPU, {get_num_threads()} thread(s)"]

    def _fuser(self) -> Fuser | None:
        return _loaded_fuser()

    def compact(self, array: Array) -> Array:
        if array.flags.c_contiguous:
            return np.asarray(array)
        fuser = _loaded_fuser() if array.size >= _WORTH_A_LOOP else None
        return in_c_order(array, fuser) if fuser else super().compact(array)


@functools.cache
def _loaded_fuser() -> Fuser | None:
    if not has_llvm():
        return None
    with loading():
        from gpuops.backends.cpu.fusing import FUSER

    return FUSER


def _decline(*_: object) -> None:
    raise Decline(numba_fault())
