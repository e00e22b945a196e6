"""Measurements of labelled regions."""

import math

import numpy as np

from gpuops.backends.primitive import primitive
from gpuops.core.arrays import (
    Array,
    astype,
    flat,
    full,
    gather,
    namespace,
)
from gpuops.core.plans import Regions


@primitive(if_empty=lambda stack: [], composed=True)
def measure_regions(stack: Array) -> list[Regions]:
    """For each image of labels, none of which is negative."""
    return [_measure(stack[index, ...]) for index in range(stack.shape[0])]


def _measure(labels: Array) -> Regions:
    xp = namespace(labels)
    pixels = astype(xp.nonzero(flat(labels))[0], np.int64)
    if pixels.shape[0] == 0:
        box = (0, 2 * labels.ndim)
        centre = (0, labels.ndim)
        return Regions(
            full(labels, 0, (0,)), pixels, full(pixels, 0, box), full(pixels, 0, centre, np.float64)
        )
    pixels = gather(pixels, xp.argsort(gather(labels, pixels), stable=True))
    owners = gather(labels, pixels)
    is_new = xp.concat([full(labels, True, (1,), np.bool_), owners[1:] != owners[:-1]])
    row = xp.cumulative_sum(astype(is_new, np.int64))
    starts = astype(xp.nonzero(is_new)[0], np.int64)
    lasts = xp.concat([starts[1:], full(starts, pixels.shape[0], (1,))]) - 1
    area = lasts - starts + 1
    lows = []
    highs = []
    centres = []
    for axis, length in enumerate(labels.shape):
        position = pixels // math.prod(labels.shape[axis + 1 :]) % length
        rising = xp.sort(row * length + position, stable=False) % length
        sums = xp.cumulative_sum(rising)
        lows.append(gather(rising, starts))
        highs.append(gather(rising, lasts) + 1)
        total = gather(sums, lasts) - gather(sums, starts) + lows[-1]
        centres.append(astype(total, np.float64) / astype(area, np.float64))
    return Regions(
        gather(owners, starts), area, xp.stack(lows + highs, axis=1), xp.stack(centres, axis=1)
    )
