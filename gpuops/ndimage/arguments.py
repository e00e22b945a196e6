"""SciPy's ways with axes, borders, windows and `output`, and its types of error."""

import operator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.fusing import MOST_CHANNELS
from gpuops.backends.registry import is_cupy
from gpuops.core import checks
from gpuops.core.arrays import Array
from gpuops.core.borders import Border
from gpuops.core.windows import Window
from gpuops.ndimage.handing_over import NotCovered, check_dtype

_MODES = {
    "reflect": "reflect",
    "grid-mirror": "reflect",
    "mirror": "mirror",
    "nearest": "nearest",
    "wrap": "wrap",
    "grid-wrap": "wrap",
    "constant": "constant",
    "grid-constant": "constant",
}
_MOST_KERNEL_AXES = 3


def checked_mode(mode: Any) -> str:
    """Our name for one of SciPy's modes, as filters understand it."""
    if not isinstance(mode, str):
        raise RuntimeError("A sequence of modes is not supported by a filter that is not separable")
    if mode not in _MODES:
        raise RuntimeError(f"boundary mode not supported: {mode!r} is none of {', '.join(_MODES)}")
    return _MODES[mode]


def checked_cval(cval: Any) -> int | float:
    if np.iscomplexobj(cval):
        raise NotCovered("a complex cval")
    return checks.pixel_value("cval", cval)


def border_of(mode: Any, cval: Any) -> Border:
    mode, cval = checked_mode(mode), checked_cval(cval)
    return Border(mode, cval if mode == "constant" else 0)


def on_host(value: Any) -> NDArray[Any]:
    array = value.get() if is_cupy(value) else np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise NotCovered(f"a parameter of the dtype {array.dtype}")
    return array


def one_each(name: str, value: Any, count: int) -> list[Any]:
    given = value.tolist() if is_cupy(value) else value
    if isinstance(given, str) or not np.iterable(given):
        return [given] * count
    values = list(given)
    if len(values) != count:
        # Other projects' tests look for SciPy's words.
        raise RuntimeError(
            f"{name}: a sequence argument must have length equal to input rank, "
            f"which is {count} and not {len(values)}"
        )
    return values


def checked_axis(axis: int, ndim: int) -> int:
    return np.lib.array_utils.normalize_axis_index(axis, ndim)


class Along(NamedTuple):
    """The axes that a call names."""

    axes: tuple[int, ...]
    ndim: int

    @staticmethod
    def of(array: Array, axes: Any) -> "Along":
        if axes is None:
            return Along(tuple(range(array.ndim)), array.ndim)
        if not (np.isscalar(axes) or np.iterable(axes)):
            raise ValueError(f"axes must be an integer, iterable of integers, or None, not {axes}")
        given: Any = axes if np.iterable(axes) else [axes]
        listed = list(map(operator.index, given))
        if not all(-array.ndim <= axis < array.ndim for axis in listed):
            raise ValueError(f"axes {listed} is out of range for {array.ndim} axes")
        numbers = tuple(axis % array.ndim for axis in listed)
        if len(set(numbers)) < len(numbers):
            raise ValueError(f"axes must be unique, not {listed}")
        return Along(numbers, array.ndim)

    def each(self, name: str, value: Any) -> list[Any]:
        return one_each(name, value, len(self.axes))

    def spread(self, name: str, value: Any, otherwise: Any) -> list[Any]:
        """A value for every axis of the array."""
        by_axis = dict(zip(self.axes, self.each(name, value), strict=True))
        return [by_axis.get(axis, otherwise) for axis in range(self.ndim)]

    def expanded(self, name: str, value: Any) -> NDArray[Any]:
        """Weights or a footprint, with every axis of the array."""
        array = on_host(value)
        if array.ndim != len(self.axes) or array.size == 0:
            rank = array.ndim if array.size else 0
            raise RuntimeError(f"{name}.ndim ({rank}) must match len(axes) ({len(self.axes)})")
        return np.expand_dims(array, [at for at in range(self.ndim) if at not in self.axes])

    def centre(self, shape: tuple[int, ...], origin: Any) -> tuple[int, ...]:
        """The tap on the pixel, along each axis.

        With all named, SciPy takes origins in the array's order.
        """
        is_all = len(self.axes) == self.ndim
        origins = self.each("origin", origin) if is_all else self.spread("origin", origin, 0)
        return tuple(map(centre_of, shape, origins))


def centre_of(side: int, origin: int) -> int:
    """The tap that lies on the pixel."""
    centre = side // 2 + operator.index(origin)
    if not 0 <= centre < side:
        raise ValueError(f"invalid origin {origin}: it lies outside a window of {side}")
    return centre


def axes_around(shape: tuple[int, ...], used: list[int]) -> tuple[int, ...]:
    """The axes to filter, in order to work along some without reordering the array."""
    used = used or [len(shape) - 1]
    has_channels = used[-1] == len(shape) - 2 and shape[-1] <= MOST_CHANNELS
    in_place = range(used[0], len(shape) - has_channels)
    return tuple(in_place if len(in_place) <= _MOST_KERNEL_AXES else used)


def filtered_axes(shape: tuple[int, ...], sides: Any) -> tuple[int, ...]:
    """The axes to filter for a window with those sides."""
    return axes_around(shape, [axis for axis, side in enumerate(sides) if side > 1])


def check_kernel_axes(count: int) -> None:
    if count > _MOST_KERNEL_AXES:
        raise NotCovered(f"work along {count} axes at once")


def window_along(window: Window, axes: tuple[int, ...]) -> Window:
    """A window along some axes alone. Its side must be 1 along all others."""
    check_kernel_axes(len(axes))
    shape, before = (tuple(each[axis] for axis in axes) for each in window[:2])
    return Window(shape, before, window.bits)


class Output(NamedTuple):
    """What `output` asks for: a dtype, and perhaps an array to fill."""

    dtype: np.dtype[Any]
    array: Array | None = None

    @staticmethod
    def of(output: Any, dtype: Any, shape: tuple[int, ...]) -> "Output":
        """Read SciPy's `output` argument, whose default is `dtype`."""
        if output is None or isinstance(output, type | np.dtype | str):
            found = Output(np.dtype(dtype if output is None else output))
            if isinstance(output, str) and found.dtype.kind not in "iufc":
                raise RuntimeError(f"output must have numeric dtype, not {output!r}")
        else:
            array = output if is_cupy(output) else np.asarray(output)
            if array.shape != shape:
                raise RuntimeError(f"output shape not correct: {array.shape} should be {shape}")
            found = Output(array.dtype, array)
        check_dtype(found.dtype)
        return found._replace(dtype=found.dtype.newbyteorder("="))

    def given(self, result: Array) -> Array:
        """Hand a result over. It is in memory of its own, so the array to fill may be the input."""
        if self.array is None:
            return result
        self.array[...] = result
        return self.array


def is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) or is_cupy(value)
