"""Recurrences along one axis."""

import math

import numpy as np

from gpuops.backends.cuda.device.arguments import Struct, c_type, codec_for, extent, pointer, struct
from gpuops.backends.cuda.device.launching import Kernel, groups, pixels
from gpuops.backends.cuda.device.memory import contiguous, empty
from gpuops.core.arrays import Array
from gpuops.core.rounding import ceil_div

_SHORTEST_PIECE = 32


def _follow(name: str, fields: Struct, stack: Array, axis: int) -> None:
    """The pieces depend on a line's length alone, so that a batch is rounded as its images are."""
    length, outer = stack.shape[axis], math.prod(stack.shape[:axis])
    piece = max(math.isqrt(length), _SHORTEST_PIECE)
    pieces = ceil_div(length, piece), math.prod(stack.shape[axis + 1 :])
    lines, threads = struct(extent(outer, *pieces), length, piece), outer * math.prod(pieces)
    composed = empty(stack, (threads, 2), np.float64) if length > piece else None
    if composed is not None:
        Kernel("recurrences.cu", "compose_pieces", (name,))(threads, fields, lines, composed)
    Kernel("recurrences.cu", "follow_pieces", (name,))(threads, fields, lines, pointer(composed))


def clamp_in_turn(stack: Array, low: Array, high: Array, axis: int) -> Array:
    result, codec = empty(stack, stack.shape, stack.dtype), codec_for(stack.dtype)
    for *sources, target in groups(pixels(stack), *map(contiguous, (stack, low, high)), result):
        fields = struct(*map(pointer, sources), codec.fields, pointer(target))
        _follow(f"Clamping<{codec.name}>", fields, target, axis)
    return result


def blend_in_turn(stack: Array, alpha: float, axis: int) -> Array:
    result = empty(stack, stack.shape, stack.dtype)
    for source, target in groups(pixels(stack), contiguous(stack), result):
        fields = struct(pointer(source), np.float64(alpha), pointer(target))
        _follow(f"Blending<{c_type(stack.dtype)}>", fields, target, axis)
    return result
