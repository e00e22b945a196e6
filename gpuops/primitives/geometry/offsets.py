"""The offset at which two images correlate best."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.core.arrays import (
    Array,
    arange,
    astype,
    beside,
    dtype_of,
    full,
    namespace,
    rows,
)
from gpuops.core.dtypes import FLOAT64, computed_dtype
from gpuops.graph.rules import WHOLE_IMAGE, ArraySpec, Rule, whole_image_rule
from gpuops.primitives.statistics.moments import finite_summary
from gpuops.runtime.context import refuse_traced
from gpuops.runtime.operations import primitive
from gpuops.runtime.pointwise import pointwise, scaled
from gpuops.runtime.reductions import reduced
from gpuops.runtime.views import each_image

_PIXELS_AT_ONCE = 2**24
_FINEST_IN_FLOAT32 = 20  # steps to a pixel, beyond which a broad peak is too flat for it


@primitive(lambda stack, others: whole_image_rule(stack, scratch_bytes=32), composed=True)
def correlate_circularly(stack: Array, others: Array) -> Array:
    """At each offset, the mean product of an image, rolled that far, with the other image.

    Both are floats. There are as many `others` as images, or fewer, which then take turns.
    """
    xp, shape, axes = namespace(stack), tuple(stack.shape[1:]), tuple(range(1 - stack.ndim, 0))
    own = xp.fft.rfftn(xp.reshape(stack, (-1, *others.shape)), axes=axes, norm="ortho")
    spectrum = xp.conj(own) * xp.fft.rfftn(others, axes=axes, norm="ortho")
    means = xp.fft.irfftn(spectrum, s=shape, axes=axes)
    return astype(xp.reshape(means, stack.shape), dtype_of(stack))


def _weighing(stack: Array, weights: Array) -> Rule:
    shape = stack.shape[2], weights.shape[2]
    return Rule(ArraySpec.per_image(stack, dtype_of(stack), *shape), WHOLE_IMAGE)


@primitive(_weighing, composed=True)
def weigh_rows(stack: Array, weights: Array) -> Array:
    """`stack.mT @ weights`, for few columns of weights. CuPy's own would need cuBLAS installed."""
    xp = namespace(stack)
    columns = (weights[:, :, at : at + 1] for at in range(weights.shape[2]))
    return xp.stack([xp.sum(stack * column, axis=1) for column in columns], axis=-1)


class Centred(NamedTuple):
    """A stack less each image's mean, and over its extent, so that no product overflows."""

    deviations: Array
    mean: Array  # over the extent too
    extent: Array  # from the least finite value to the greatest

    def part(self, images: slice) -> "Centred":
        return Centred(*(each[images, ...] for each in self))


@pointwise
def _deviation(stack: Array, mean: Array, scale: Array, dtype: np.dtype[Any]) -> Array:
    xp = namespace(stack)
    found = astype((astype(stack, FLOAT64) - mean) * scale, dtype)
    return xp.where(xp.isfinite(found), found, full(found, 0))


def centred(stack: Array, upsample: int, *others: Array) -> Centred:
    """A stack in the dtype needed to compare it with the others. What is not finite becomes 0."""
    dtype = np.result_type(*(computed_dtype(dtype_of(each)) for each in (stack, *others)))
    dtype = FLOAT64 if upsample > _FINEST_IN_FLOAT32 else dtype
    _, mean, extent, scale = finite_summary(stack)
    deviations = _deviation(stack, each_image(mean, stack), each_image(scale, stack), dtype)
    return Centred(deviations, scaled(mean, scale), extent)


@functools.lru_cache(maxsize=16)
def _between_samples(length: int, upsample: int) -> NDArray[np.float64]:
    """The weights that interpolate a periodic signal: a row for each step near sample 0."""
    count = math.ceil(1.5 * upsample)
    steps = (np.arange(count) - count // 2) / upsample
    return np.fft.irfft(np.exp(-2j * np.pi * steps[:, None] * np.fft.rfftfreq(length)), length)


def _unravelled(index: Array, shape: tuple[int, ...]) -> list[Array]:
    return [index // math.prod(shape[axis + 1 :]) % side for axis, side in enumerate(shape)]


def _refined(surface: Array, peak: list[Array], sign: Array, upsample: int) -> list[Array]:
    """How many steps beside each whole peak the surface is highest, when times `sign`."""
    xp, images, shape = namespace(surface), surface.shape[0], tuple(surface.shape[1:])
    for length, at in zip(shape, peak, strict=True):
        table = beside(surface, _between_samples(length, upsample).T, dtype_of(surface))
        samples = (arange(at, 0, length)[None, :] - at[:, None]) % length
        weights = xp.reshape(
            xp.take(table, xp.reshape(samples, (-1,)), axis=0), (images, length, -1)
        )
        surface = weigh_rows(xp.reshape(surface, (images, length, -1)), weights)
    count = surface.shape[-1]
    best = xp.argmax(rows(surface) * astype(sign, dtype_of(surface))[:, None], axis=1)
    steps = _unravelled(astype(best, np.int64), (count,) * len(shape))
    return [(step - count // 2) * int(side > 1) for step, side in zip(steps, shape, strict=True)]


def _offsets(images: Centred, references: Centred, upsample: int) -> Array:
    xp, shape = namespace(images.mean), tuple(images.deviations.shape[1:])
    surface = correlate_circularly(images.deviations, references.deviations)
    # The peak is the greatest magnitude once the means are back, as they would have swamped it.
    level = xp.reshape(
        xp.reshape(images.mean, (-1, references.mean.shape[0])) * references.mean, (-1,)
    )
    least, most = (astype(each, FLOAT64) for each in reduced(("min", surface), ("max", surface)))
    is_trough = xp.abs(least + level) > xp.abs(most + level)
    index = xp.where(is_trough, xp.argmin(rows(surface), axis=1), xp.argmax(rows(surface), axis=1))
    peak = _unravelled(astype(index, np.int64), shape)
    steps = [
        xp.where(at > n // 2, at - n, at) * upsample for at, n in zip(peak, shape, strict=True)
    ]
    if upsample > 1:
        fine = _refined(surface, peak, 1 - 2 * astype(is_trough, FLOAT64), upsample)
        steps = [whole + more for whole, more in zip(steps, fine, strict=True)]
    offsets = astype(xp.stack(steps, axis=1), FLOAT64) / upsample
    return xp.where((most > least)[:, None], offsets, full(offsets, 0))


def best_offsets(images: Centred, references: Centred, upsample: int) -> Array:
    """A row of offsets for each image. There are as many references, or fewer, which take turns."""
    refuse_traced()
    (count, *shape), turns = images.deviations.shape, references.mean.shape[0]
    if count == 0:
        return full(images.mean, 0, (0, len(shape)))
    step = max(_PIXELS_AT_ONCE // math.prod(shape), 1)
    step = step if turns == count else max(step // turns, 1) * turns
    parts = [slice(at, min(at + step, count)) for at in range(0, count, step)]
    found = [
        _offsets(images.part(at), references.part(at) if turns == count else references, upsample)
        for at in parts
    ]
    return namespace(images.mean).concat(found)
