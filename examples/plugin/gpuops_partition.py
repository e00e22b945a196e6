"""A backend with one kernel: rank filters by `numpy.partition`.

Every other primitive, and every call that the kernel declines, takes the portable definition.
"""

from typing import Any

import numpy as np

import gpuops

_PAD_MODES = {"reflect": "symmetric", "mirror": "reflect", "nearest": "edge", "wrap": "wrap"}


def rank(stack: Any, window: Any, index: int, border: Any, omit_nan: bool) -> Any:
    if border.mode not in _PAD_MODES:
        raise gpuops.Decline(f"numpy.pad is not used for mode {border.mode}")
    if np.isnan(stack).any():
        raise gpuops.Decline("the image holds NaN")
    widths = [(0, 0), *zip(window.before, window.after, strict=True)]
    padded = np.pad(stack, widths, _PAD_MODES[border.mode])
    windows = np.lib.stride_tricks.sliding_window_view(
        padded, window.shape, tuple(range(1, stack.ndim))
    )
    return np.partition(windows[..., window.mask], index)[..., index]


def backend() -> gpuops.Backend:
    return gpuops.Backend("partition", {"rank": rank})
