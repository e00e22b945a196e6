"""Recurrences along one axis. Lines that lie side by side in memory take each step together."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu.jit.compiling import Input, Writable, inlined, kernel
from gpuops.backends.cpu.keys import bits_of, codec_for, decode, encode
from gpuops.backends.cpu.launching import empty, launch
from gpuops.backends.shared.keys import Codec
from gpuops.core.rounding import ceil_div

_LINES_TOGETHER = 1024


def _run(task: kernel, stack: NDArray[Any], axis: int, state: Any, *arguments: object) -> None:
    """Launch a kernel with the lines' length and step, then `arguments`. Its arrays are flat."""
    length, step = stack.shape[axis], math.prod(stack.shape[axis + 1 :])
    units = math.prod(stack.shape[:axis]) * ceil_div(step, _LINES_TOGETHER)
    scratch = lambda: (np.empty(_LINES_TOGETHER, state),)  # noqa: E731
    launch(task, units, 2 * stack.size, length, step, *arguments, scratch=scratch)


@inlined
def _lines(unit: int, length: int, step: int) -> tuple[int, int]:
    """Where the first line of a unit starts, and how many lines it has."""
    outer, part = divmod(unit, -(-step // _LINES_TOGETHER))
    skipped = part * _LINES_TOGETHER
    return outer * length * step + skipped, min(step - skipped, _LINES_TOGETHER)


@inlined
def _clamped(key: Any, low: Any, high: Any, codec: Codec) -> Any:
    """A key within its bounds. NaN has the greatest keys, so the upper bound must spare it."""
    raised = max(key, encode(low, codec))
    return raised if raised > codec.highest else min(raised, encode(high, codec))


@kernel
def _clamp(
    first: int,
    last: int,
    length: int,
    step: int,
    source: Input,
    low: Input,
    high: Input,
    codec: Codec,
    result: Writable,
    keys: Writable,
) -> None:
    for unit in range(first, last):
        start, count = _lines(unit, length, step)
        lows, highs, line = low[start:], high[start:], result[start:]
        if step == 1:
            key = encode(source[start], codec)
            for at in range(length):
                key = _clamped(key, lows[at], highs[at], codec)
                line[at] = decode(key, codec)
            continue
        for x in range(count):
            keys[x] = encode(source[start + x], codec)
        for _ in range(length):
            for x in range(count):
                key = keys[x] = _clamped(keys[x], lows[x], highs[x], codec)
                line[x] = decode(key, codec)
            lows, highs, line = lows[step:], highs[step:], line[step:]


def clamp_in_turn(
    stack: NDArray[Any], low: NDArray[Any], high: NDArray[Any], axis: int
) -> NDArray[Any]:
    result, codec = empty(stack, stack.shape, stack.dtype), codec_for(stack.dtype)
    arrays = map(bits_of, (stack, low, high))
    _run(_clamp, stack, axis, codec.flip.dtype, *arrays, codec, bits_of(result))
    return result


@kernel
def _blend(
    first: int,
    last: int,
    length: int,
    step: int,
    source: Input,
    alpha: float,
    result: Writable,
    sums: Writable,
) -> None:
    for unit in range(first, last):
        start, count = _lines(unit, length, step)
        samples, line = source[start:], result[start:]
        if step == 1:
            total = line[0] = np.float64(samples[0])
            for at in range(1, length):
                total = line[at] = alpha * total + (1 - alpha) * samples[at]
            continue
        for x in range(count):
            sums[x] = line[x] = samples[x]
        for _ in range(1, length):
            samples, line = samples[step:], line[step:]
            for x in range(count):
                sums[x] = line[x] = alpha * sums[x] + (1 - alpha) * samples[x]


def blend_in_turn(stack: NDArray[Any], alpha: float, axis: int) -> NDArray[Any]:
    result = empty(stack, stack.shape, stack.dtype)
    _run(_blend, stack, axis, np.float64, stack.ravel(), alpha, result.ravel())
    return result
