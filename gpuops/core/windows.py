"""Hashable descriptions of windows, weights and neighbourhoods."""

import functools
import itertools
import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuops.core import checks, limits
from gpuops.core.borders import Border
from gpuops.core.errors import BadType, BadValue

# The weights along one axis of a separable filter. Tap j of n reads offset j - n // 2.
Factor: TypeAlias = tuple[float, ...]
IDENTITY: Factor = (1.0,)


class Window(NamedTuple):
    """The samples that a pixel sees: tap j along an axis reads offset j - before."""

    shape: tuple[int, ...]
    before: tuple[int, ...]
    bits: bytes | None = None  # one byte per tap; None for a full box

    @staticmethod
    def box(shape: tuple[int, ...]) -> "Window":
        return Window(shape, tuple([side // 2 for side in shape]))

    @staticmethod
    def of_mask(mask: NDArray[np.bool_]) -> "Window":
        return Window.box(mask.shape)._replace(bits=None if mask.all() else mask.tobytes())

    @property
    def after(self) -> tuple[int, ...]:
        return tuple(side - 1 - at for side, at in zip(self.shape, self.before, strict=True))

    @property
    def is_box(self) -> bool:
        return self.bits is None

    @property
    def taps(self) -> int:
        return math.prod(self.shape) if self.bits is None else self.bits.count(1)

    @property
    def mask(self) -> NDArray[np.bool_]:
        if self.bits is None:
            return np.broadcast_to(True, self.shape)
        return np.frombuffer(self.bits, np.bool_).reshape(self.shape)

    @property
    def holds_centre(self) -> bool:
        return self.is_box or bool(self.mask[self.before])

    def mirrored(self) -> "Window":
        return Window(self.shape, self.after, self.bits and self.bits[::-1])

    def along(self, axis: int) -> "Window":
        """The line that a box has along one axis."""
        shape = tuple(side if at == axis else 1 for at, side in enumerate(self.shape))
        before = tuple(side if at == axis else 0 for at, side in enumerate(self.before))
        return Window(shape, before)

    def parts(self) -> list["Window"]:
        """Windows to take one after another: a box's lines, and else the window itself."""
        lines = [self.along(axis) for axis, side in enumerate(self.shape) if side > 1]
        return lines if self.is_box and lines else [self]

    def in_three_axes(self) -> "Window":
        missing = 3 - len(self.shape)
        return Window((1,) * missing + self.shape, (0,) * missing + self.before, self.bits)

    def upright(self) -> "Window":
        """For three axes and a single row, the same taps as a single column."""
        return Window(
            (self.shape[0], self.shape[2], 1), (self.before[0], self.before[2], 0), self.bits
        )


class Weights(NamedTuple):
    """A correlation kernel. Taps of weight zero are not part of its window."""

    shape: tuple[int, ...]
    data: bytes

    @staticmethod
    def of(values: NDArray[Any]) -> "Weights":
        return Weights(values.shape, values.astype(np.float64).tobytes())

    @property
    def values(self) -> NDArray[np.float64]:
        return np.frombuffer(self.data, np.float64).reshape(self.shape)


def is_derivative(factor: Factor) -> bool:
    """Whether its weights add up to 0, but for their rounding."""
    return abs(math.fsum(factor)) <= 2.0**-50 * math.fsum(map(abs, factor))


@functools.lru_cache(maxsize=256)
def is_long_derivative(factor: Factor) -> bool:
    """Whether to sum differences from the centre, so that a constant gives exactly 0.

    Three weights that are powers of two do so anyway.
    """
    is_plain = len(factor) <= 3 and all(abs(math.frexp(weight)[0]) in (0, 0.5) for weight in factor)
    return len(factor) % 2 == 1 and is_derivative(factor) and not is_plain


def border_after(factor: Factor, border: Border) -> Border:
    """What lies outside once the extended image has been filtered by `factor`."""
    if not border.cval:
        return border
    # A long derivative sums differences, which are 0 unless the value is NaN or infinite.
    cval = border.cval - border.cval if is_long_derivative(factor) else border.cval
    return border._replace(cval=sum(weight * cval for weight in factor if weight))


def check_taps(name: str, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > limits.WINDOW_TAPS or max(shape, default=0) > limits.WINDOW_SIDE:
        raise BadValue(
            f"{name} must span at most {limits.WINDOW_TAPS} samples, and "
            f"{limits.WINDOW_SIDE} along an axis, not {shape}"
        )


def window_array(name: str, value: Any, ndim: int) -> NDArray[Any]:
    """Weights or a footprint, with one axis for each filtered axis."""
    array = checks.host_array(name, value)
    if array.ndim != ndim or array.size == 0:
        for_volumes = ", and disk(radius, ndim=3) is a ball" * ((array.ndim, ndim) == (2, 3))
        raise BadValue(
            f"{name} must be a non-empty array with {ndim} axes, one for each filtered axis, "
            f"not shape {array.shape}; axes= chooses which axes are filtered{for_volumes}"
        )
    check_taps(name, array.shape)
    return array


def checked_window(ndim: int, size: Any, footprint: Any, default: int | None = None) -> Window:
    """The window that `size` or `footprint` describes."""
    if footprint is None:
        size = default if size is None else size
        if size is None:
            raise BadValue("give either size or footprint")
        if getattr(size, "dtype", None) == np.bool_ and size.ndim:
            raise BadType("size must be whole numbers; name a footprint, as in footprint=disk(3)")
        return Window.box(
            checks.per_axis("size", size, ndim, checks.integer, 1, limits.WINDOW_SIDE)
        )
    if size is not None:
        raise BadValue(f"give either size or footprint, not both (size is {checks.shown(size)})")
    array = window_array("footprint", footprint, ndim)
    mask = array != 0
    if not np.array_equal(mask, array):
        raise BadValue("footprint must hold only True and False, or 1 and 0")
    if not mask.any():
        raise BadValue("footprint must hold at least one True")
    return Window.of_mask(mask)


def checked_odd_sides(name: str, size: Any, ndim: int) -> tuple[int, ...]:
    sides = checks.per_axis(name, size, ndim, checks.integer, 1, limits.WINDOW_SIDE)
    if not all(side % 2 for side in sides):
        raise BadValue(f"{name} must be odd, so that it has a centre, not {checks.shown(size)}")
    return sides


def checked_connectivity(connectivity: Any, ndim: int) -> int:
    return checks.integer("connectivity", connectivity, 1, ndim)


@functools.cache
def neighbours(ndim: int, connectivity: int) -> tuple[tuple[int, ...], ...]:
    """Steps that change at most `connectivity` coordinates, in raster order."""
    steps = itertools.product((-1, 0, 1), repeat=ndim)
    return tuple(step for step in steps if 0 < sum(map(abs, step)) <= connectivity)


def neighbour_window(ndim: int, connectivity: int) -> Window:
    """A pixel's neighbours, without the pixel."""
    mask = np.zeros((3,) * ndim, np.bool_)
    mask[tuple(np.transpose(neighbours(ndim, connectivity)) + 1)] = True
    return Window.of_mask(mask)


def flat_offsets(positions: Any, shape: tuple[int, ...]) -> NDArray[np.int64]:
    """Rows of coordinates as offsets in a C-ordered array of `shape`."""
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    return np.reshape(np.asarray(positions, np.int64), (-1, len(shape))) @ np.array(strides)


def runs(mask: NDArray[np.bool_]) -> NDArray[np.int64]:
    """The unbroken runs along the last axis, one row each: first position, then length."""
    changes = np.argwhere(np.diff(mask, axis=-1, prepend=False, append=False))
    starts, stops = changes[::2], changes[1::2]
    return np.column_stack([starts, stops[:, -1] - starts[:, -1]])


def edges(mask: NDArray[np.bool_], axis: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The positions that enter and leave a window when it moves one step along `axis`."""
    changes = np.diff(mask.astype(np.int8), axis=axis, prepend=np.int8(0), append=np.int8(0))
    return np.argwhere(changes < 0), np.argwhere(changes > 0)
