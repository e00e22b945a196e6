"""SciPy's windows for minima, maxima and ranks, as ours."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.core.arrays import Array, dtype_of
from gpuops.core.borders import Border
from gpuops.core.dtypes import FLOAT64, extremes
from gpuops.core.layout import Layout
from gpuops.core.windows import Window
from gpuops.ndimage.arguments import (
    Along,
    border_of,
    centre_of,
    filtered_axes,
    on_host,
    window_along,
)
from gpuops.ndimage.handing_over import NotCovered
from gpuops.ndimage.running import truncated
from gpuops.operators.declaration.calling import warn
from gpuops.primitives.filters.elements import Element
from gpuops.runtime.pointwise import converted
from gpuops.runtime.views import stacked, unstacked


def for_selecting(image: Array, window: Window, border: Border) -> tuple[Layout, Element]:
    """A stack and its window.

    A `cval` that the image's dtype cannot hold is compared in float64.
    """
    layout, own = Layout.of(image.shape, filtered_axes(image.shape, window.shape)), dtype_of(image)
    least, most = extremes(own)
    fits = own.kind == "f" or (least <= border.cval <= most and border.cval == int(border.cval))
    stack = converted(stacked(image, layout), own if fits else FLOAT64)
    border = border._replace(cval=dtype_of(stack).type(border.cval).item())
    return layout, Element(stack, window_along(window, layout.axes), None, border)


def _wrapped(values: Any, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Values cast as C does it, with wrapping."""
    with np.errstate(all="ignore"):
        return np.asarray(values).astype(dtype if dtype.kind == "f" else np.int64).astype(dtype)


class Probing(NamedTuple):
    """The window of an erosion, with all axes of the array. A box may be several, for its modes."""

    parts: tuple[tuple[Window, Border], ...]
    heights: NDArray[Any] | None = None

    @staticmethod
    def of_box(along: Along, size: Any, mode: Any, cval: float, origin: Any) -> "Probing":
        given = along.spread("size", size, 1), along.spread("origin", origin, 0)
        shape = tuple(max(int(side), 1) for side in given[0])
        before = tuple(
            centre_of(side, at) if side > 1 else 0 for side, at in zip(shape, given[1], strict=True)
        )
        box = Window(shape, before)
        borders = [border_of(each, cval) for each in along.each("mode", mode)]
        if len(set(borders)) == 1:
            return Probing(((box, borders[0]),))
        return Probing(tuple(zip(map(box.along, along.axes), borders, strict=True)))

    @staticmethod
    def of(
        input: Array,
        size: Any,
        footprint: Any,
        structure: Any,
        mode: Any,
        cval: float,
        origin: Any,
        axes: Any,
    ) -> "Probing":
        along = Along.of(input, axes)
        if footprint is None and structure is None:
            if size is None:
                raise RuntimeError("give either size or footprint")
            return Probing.of_box(along, size, mode, cval, origin)
        if footprint is None:
            size, footprint = None, np.ones(np.shape(structure))
        flags = checked_footprint(size, footprint)
        if structure is None and flags.all():
            return Probing.of_box(along, flags.shape, mode, cval, origin)
        mask = along.expanded("footprint", flags)
        window = Window.of_mask(mask)._replace(before=along.centre(mask.shape, origin))
        # With such a window, SciPy computes in the input's own dtype.
        border = border_of(mode, cval)
        border = border._replace(cval=_wrapped(border.cval, input.dtype).item())
        if structure is None:
            return Probing(((window, border),))
        heights = along.expanded("structure", structure)
        if heights.shape != mask.shape or input.dtype.kind == "b" or not np.isfinite(heights).all():
            raise NotCovered("a structure that is not finite, for bools, or unlike the footprint")
        return Probing(((window, border),), _wrapped(heights, input.dtype.newbyteorder("=")))

    def mirrored(self) -> "Probing":
        return Probing(tuple((window.mirrored(), border) for window, border in self.parts))

    def applied(self, image: Array, dilate: bool, dtype: np.dtype[Any]) -> Array:
        for window, border in self.parts:
            layout, element = for_selecting(image, window, border)
            if self.heights is not None:
                element = element._replace(heights=self.heights.reshape(element.window.shape))
            image = truncated(unstacked(element.probe(dilate), layout), dtype)
        return truncated(image, dtype)


def checked_footprint(size: Any, footprint: Any) -> NDArray[np.bool_]:
    if size is not None:
        warn("ignoring size because footprint is set")
    flags = on_host(footprint) != 0
    if flags.size == 0:
        raise RuntimeError("footprint must not be empty")
    if not flags.any():
        raise ValueError("footprint must hold at least one True")
    return flags
