"""The bins from which a threshold is chosen, for dtypes with too many values to count each.

An image that a 16-bit integer could hold, after a shift and a scaling by a power of two, gets a bin
for each value. So the same pixels give the same mask in any dtype. Others get 256 equal bins.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.dispatch import active_backend, refuse_traced
from gpuops.backends.evaluation import evaluated
from gpuops.core.arrays import Array
from gpuops.core.dtypes import computed_dtype
from gpuops.primitives.distribution import GRID_STEPS, Distribution

BINS = 256


class Bins(NamedTuple):
    """Each field has a value for each image."""

    first: NDArray[np.float64]  # the lower edge of the first
    width: NDArray[np.float64]
    needed: NDArray[np.float64]  # how many
    most: NDArray[np.float64]  # the greatest value

    def edges(self, count: int) -> NDArray[np.float64]:
        edges = self.first[:, None] + self.width[:, None] * np.arange(count + 1.0)
        edges[:, -1] = np.maximum(edges[:, -1], self.most)
        return edges


def downloaded(values: Array) -> NDArray[np.float64]:
    return active_backend().download(evaluated(values)).astype(np.float64)


def _units(
    whole: Distribution, dtype: np.dtype[Any], least: NDArray[Any], most: NDArray[Any]
) -> NDArray[np.float64]:
    """The greatest power of two that divides all differences of values; 0 if it is too fine."""
    span = most - least
    if dtype.kind != "f" and (span < GRID_STEPS).all():
        return np.ones_like(span)
    real = computed_dtype(dtype)
    step = np.exp2(np.ceil(np.log2(span / (GRID_STEPS - 1))))
    is_sound = (step >= np.finfo(real).smallest_normal) & np.isfinite(step)
    step = np.where(is_sound, step, 1)
    units = downloaded(whole.grain(least.astype(real), step.astype(real))) * step * is_sound
    return units if dtype.kind == "f" else np.where(span < GRID_STEPS, 1, units)


def bins_for(
    whole: Distribution, dtype: np.dtype[Any], seeks_modes: bool
) -> tuple[Bins, NDArray[np.bool_]]:
    """And for each image, whether each bin holds one value."""
    refuse_traced()
    least, most = (np.nan_to_num(downloaded(end), posinf=0, neginf=0) for end in whole.ends())
    unit, origin = _units(whole, dtype, least, most), least
    if seeks_modes:  # which are smoothed in the bins of a byte
        origin = np.where(least < 0, -128 * unit, 0)
        unit = unit * ((origin <= least) & (most < origin + BINS * unit))
    elif dtype.kind == "f":  # so that a threshold can lie between few values
        unit = np.minimum(unit, np.exp2(np.ceil(np.log2((most - least) / (BINS - 1)))))
    is_exact = (unit > 0) & (most > least)
    bins = Bins(
        np.where(is_exact, origin - unit / 2, least),
        np.where(is_exact, unit, most / BINS - least / BINS),
        np.where(is_exact, np.maximum((most - origin) / unit + 1, BINS), BINS),
        most,
    )
    return bins, is_exact
