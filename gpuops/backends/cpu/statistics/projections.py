"""Combines the rows of planes, a stretch of their columns at a time."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu.jit.parallel_for import ARGUMENTS, Block, parallel_for, unpacked
from gpuops.backends.cpu.jit.target import REGISTER_BYTES
from gpuops.backends.cpu.jit.vectors import Memory, Routine, Value
from gpuops.backends.cpu.launching import empty
from gpuops.core.errors import Decline
from gpuops.core.rounding import ceil_div

_STRETCH_BYTES = 2**13  # of the result, which stay in the first cache
_ROWS = 4  # that are read between a load and a store of the result

# A NaN, once it is the total, stays.
_COMBINED: dict[str, Callable[[Value, Value], Value]] = {
    "sum": lambda total, row: total + row,
    "min": lambda total, row: (row != row).where(row, row.at_most(total)),
    "max": lambda total, row: (row != row).where(row, row.at_least(total)),
}


class _Plan(NamedTuple):
    """A unit is a stretch of one plane."""

    source: Any
    height: Any
    width: Any
    stretches: Any


@functools.cache
def _code(sample: np.dtype[Any], kind: str, dtype: np.dtype[Any]) -> int:
    routine, lanes = Routine(ARGUMENTS), 2 * REGISTER_BYTES // dtype.itemsize
    block, first, last, _, result = routine.arguments
    source, height, width, stretches = unpacked(block, _Plan)
    with routine.count(first, last) as unit:
        plane = Memory(source, sample) + unit / stretches * height * width
        totals = Memory(result, dtype) + unit / stretches * width
        left, right = (width * (unit % stretches + at) / stretches for at in range(2))
        in_vectors = right - (right - left) % lanes

        def take_in(top: Value, rows: int, is_first: bool = False) -> None:
            for start, stop, count in ((left, in_vectors, lanes), (in_vectors, right, 1)):
                with routine.count(start, stop, count) as at:
                    found = [
                        plane.load((top + y) * width + at, count).astype(dtype) for y in range(rows)
                    ]
                    found = found if is_first else [totals.load(at, count), *found]
                    totals.store(at, functools.reduce(_COMBINED[kind], found))

        take_in(height * 0, 1, is_first=True)
        alone = (height - 1) % _ROWS + 1
        with routine.count(1, alone) as y:
            take_in(y, 1)
        with routine.count(alone, height, _ROWS) as y:
            take_in(y, _ROWS)
    return routine.finished()


def combine_rows(planes: NDArray[Any], kind: str, dtype: np.dtype[Any]) -> NDArray[Any]:
    images, height, width = planes.shape
    if width * dtype.itemsize < 2 * REGISTER_BYTES or planes.dtype in (np.float16, np.bool_):
        raise Decline("NumPy is as quick for short rows, masks and float16")
    stretches = max(ceil_div(width * dtype.itemsize, _STRETCH_BYTES), min(2, width // 256))
    result = empty(planes, (images, width), dtype)
    block = Block(*_Plan(planes.ravel(), height, width, stretches))
    code = _code(planes.dtype, kind, dtype)
    parallel_for(code, block, result, images * stretches, planes.nbytes // 2)
    return result
