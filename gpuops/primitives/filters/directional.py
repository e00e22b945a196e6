"""Suppression of everything but the ridges of a planar image."""

import math

import numpy as np

from gpuops.core.arrays import (
    Array,
    crop,
    full,
    namespace,
)
from gpuops.core.borders import IGNORE, Border, extended
from gpuops.core.dtypes import is_float
from gpuops.core.plans import SECTOR_STEPS, SECTORS_PER_RADIAN, TAN_SECTOR_EDGE
from gpuops.graph.rules import (
    ArraySpec,
    Neighbourhood,
    Rule,
    halo_rule,
)
from gpuops.primitives.lengths import length
from gpuops.primitives.order import ordered
from gpuops.runtime.operations import primitive


def _along(magnitude: Array, direction: Array, border: Border) -> Rule:
    return Rule(ArraySpec.of(magnitude), Neighbourhood((1, 1), border.mode == "wrap"))


@primitive(_along)
def suppress_along(magnitude: Array, direction: Array, border: Border) -> Array:
    """Keep what beats its two neighbours along `direction`, a float32 or float64 angle."""
    xp = namespace(magnitude)
    sector = xp.round(direction * SECTORS_PER_RADIAN) % 4
    result = _ridges(magnitude, sector, border)
    if is_float(magnitude):
        result = xp.where(xp.isnan(sector), full(result, math.nan), result)
    return result


@primitive(lambda down, right: halo_rule(down, 1), fused_inputs=2)
def gradient_ridges(down: Array, right: Array) -> Array:
    """The length of a gradient where that is a ridge along the gradient, else 0. Never NaN."""
    xp = namespace(down)
    diagonal = xp.where((down > 0) == (right > 0), full(down, 1), full(down, 3))
    sector = xp.where(xp.abs(right) <= TAN_SECTOR_EDGE * xp.abs(down), full(down, 2), diagonal)
    sector = xp.where(xp.abs(down) <= TAN_SECTOR_EDGE * xp.abs(right), full(down, 0), sector)
    result = _ridges(length(down, right), sector, IGNORE)
    return xp.where(xp.isnan(result), full(result, 0), result)


def _ridges(magnitude: Array, sector: Array, border: Border) -> Array:
    xp = namespace(magnitude)
    shape = magnitude.shape[1:]
    padded = extended(magnitude, (1, 1), (1, 1), border)
    everywhere = full(magnitude, False, (1, *shape), np.bool_)
    absent = extended(everywhere, (1, 1), (1, 1), Border("constant", border.mode == "ignore"))
    keys = ordered(padded)
    own = ordered(magnitude)
    result = xp.zeros_like(magnitude)
    for number, (row, column) in enumerate(SECTOR_STEPS):
        earlier = (1 - row, 1 - column)
        later = (1 + row, 1 + column)
        # Strict on one side only, so that exactly one of two equal maxima stays.
        stays = (own > crop(keys, earlier, shape)) | crop(absent, earlier, shape)
        stays = stays & ((own >= crop(keys, later, shape)) | crop(absent, later, shape))
        result = xp.where(stays & (sector == number), magnitude, result)
        if is_float(magnitude):
            nan = xp.isnan(crop(padded, earlier, shape)) | xp.isnan(crop(padded, later, shape))
            nan = (nan | xp.isnan(magnitude)) & (sector == number)
            result = xp.where(nan, full(result, math.nan), result)
    return result
