"""What lies outside an image."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

from gpuops.core import checks
from gpuops.core.arrays import Array, beside, dtype_of, full, namespace
from gpuops.core.dtypes import Number, representable

LinearMode: TypeAlias = Literal["reflect", "mirror", "nearest", "wrap", "constant"]
Mode: TypeAlias = Literal["reflect", "mirror", "nearest", "wrap", "constant", "ignore"]
AreaMode: TypeAlias = Literal["ignore", "constant"]
SignalMode: TypeAlias = Literal["ignore", "constant", "nearest", "wrap"]
MODES: tuple[str, ...] = get_args(Mode)
LINEAR_MODES: tuple[str, ...] = get_args(LinearMode)
AREA_MODES: tuple[str, ...] = get_args(AreaMode)
SIGNAL_MODES: tuple[str, ...] = get_args(SignalMode)
OUTSIDE = -1


class Border(NamedTuple):
    mode: str
    cval: Number = 0

    def ignoring_as(self, value: Number) -> "Border":
        """Replace "ignore" by a constant that never wins a comparison."""
        return Border("constant", value) if self.mode == "ignore" else self


IGNORE = Border("ignore")


def computing_border(mode: str, cval: Number, modes: Sequence[str] = LINEAR_MODES) -> Border:
    checks.choice("mode", mode, modes)
    cval = checks.pixel_value("cval", cval)
    return Border(mode, float(cval) if mode == "constant" else 0.0)


def selecting_border(image: Array, mode: str, cval: Number, modes: Sequence[str] = MODES) -> Border:
    """A border whose `cval` may end up in the result, and so must fit the image's dtype."""
    checks.choice("mode", mode, modes)
    cval = checks.pixel_value("cval", cval)
    return Border(mode, representable("cval", cval, dtype_of(image)) if mode == "constant" else 0)


def source_indices(length: int, before: int, after: int, mode: str) -> NDArray[np.int64]:
    """For each position of an extended axis, the index that it copies, or OUTSIDE."""
    return fold(np.arange(-before, length + after, dtype=np.int64), length, mode)


def fold(index: Array, length: int, mode: str) -> Array:
    """Map any integer positions to the indices that they copy, or to OUTSIDE."""
    xp = namespace(index)
    if mode == "nearest":
        return xp.minimum(xp.maximum(index, full(index, 0)), full(index, length - 1))
    if mode == "wrap":
        return index % length
    if mode in ("constant", "ignore"):
        return xp.where((index >= 0) & (index < length), index, full(index, OUTSIDE))
    repeats_edge = int(mode == "reflect")
    period = max(2 * (length - 1 + repeats_edge), 1)
    index = index % period
    return xp.where(index < length, index, period - repeats_edge - index)


def extended(stack: Array, before: Sequence[int], after: Sequence[int], border: Border) -> Array:
    """`stack` with its trailing axes extended. "ignore" is filled like "constant"."""
    xp = namespace(stack)
    first = stack.ndim - len(before)
    for axis, widths in enumerate(zip(before, after, strict=True), first):
        if not any(widths):
            continue
        if border.mode in ("constant", "ignore"):
            shapes = ((*stack.shape[:axis], width, *stack.shape[axis + 1 :]) for width in widths)
            head, tail = (full(stack, _fill(stack, border.cval), shape) for shape in shapes)
        else:
            length = stack.shape[axis]
            ends = np.arange(-widths[0], 0), np.arange(length, length + widths[1])
            sources = (beside(stack, fold(end, length, border.mode)) for end in ends)
            head, tail = (xp.take(stack, indices, axis=axis) for indices in sources)
        stack = xp.concat([head, stack, tail], axis=axis)
    return stack


def _fill(stack: Array, value: Number) -> Any:
    return bool(value) if dtype_of(stack).kind == "b" else value
