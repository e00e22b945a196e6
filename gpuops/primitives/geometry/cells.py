"""The cells between each two by two pixels of planar images."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.core.arrays import Array, flat, gather, namespace
from gpuops.runtime.context import active_backend


def chosen_cells(
    stack: Array, keys: Array, is_chosen: Callable[..., Array]
) -> tuple[NDArray[np.int64], list[NDArray[Any]]]:
    """The chosen cells on the host: the flat index of each one's first pixel, and its four values.

    `is_chosen` gets the four pixels of `keys`, which has the stack's shape, in raster order.
    """
    xp, (_, height, width) = namespace(stack), stack.shape
    line, steps = flat(keys), (0, 1, width, width + 1)
    count = line.shape[0] - steps[-1]
    firsts = xp.nonzero(is_chosen(*(line[step : step + count] for step in steps)))[0]
    values = [gather(stack, firsts + step) for step in steps]
    cells, *corners = active_backend()._download_all([firsts, *values])
    # Four pixels that begin in the last row or column do not lie side by side.
    is_cell = (cells % width < width - 1) & (cells // width % height < height - 1)
    return cells[is_cell].astype(np.int64), [each[is_cell] for each in corners]
