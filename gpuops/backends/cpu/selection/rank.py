"""Rank filters: an assembled network for small windows, and else a kernel on keys."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu.fusing import FUSER
from gpuops.backends.cpu.jit import module_with_numba
from gpuops.backends.cpu.selection.extremum import extremes
from gpuops.backends.cpu.selection.small_windows import select_in_registers
from gpuops.backends.fusing import FusedStack
from gpuops.core.arrays import Array
from gpuops.core.borders import Border
from gpuops.core.windows import Window


def rank(
    stack: NDArray[Any] | FusedStack, window: Window, index: int, border: Border, omit_nan: bool
) -> NDArray[Any]:
    fused, setting = FusedStack.of(stack, FUSER), (window, index, border, omit_nan)
    if not (omit_nan or border.mode == "ignore"):
        fused = fused.continued(samples := fused.samples())

        def spread_nan(samples: Array, result: Array) -> None:
            result[np.isnan(extremes(samples, channels, window, border, True))] = np.nan

        channels = fused.channels
        if selected := select_in_registers(samples, channels, window, index, border):
            return fused.finished(selected.mended(spread_nan, samples))
    on_keys = module_with_numba("selection.rank_of_keys")
    return fused.by_planes(functools.partial(on_keys.in_planes, setting))
