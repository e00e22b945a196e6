"""What a region's shape needs besides sums over its pixels: its outline, its hull and its holes."""

import functools
import itertools
import math
import operator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.core.arrays import Array, astype, crop, full, namespace
from gpuops.core.borders import Border, extended
from gpuops.core.ranges import spread_ranges
from gpuops.core.windows import neighbours
from gpuops.operators.measuring import hulls
from gpuops.primitives.statistics.label_statistics import tally_samples
from gpuops.primitives.statistics.regions import Numbering, list_runs
from gpuops.runtime.context import active_backend
from gpuops.runtime.pointwise import pointwise, total_of

_HALF_WORD = 2**32
# By a border pixel's neighbours on the border, 2 for each beside it and 10 for each at a corner:
# its length in halves, and in halves of a diagonal (Benkrid, Crookes and Benkrid 2000).
_OUTLINE = {(4, 6, 14, 16, 24, 26): (2, 0), (20, 32): (0, 2), (12, 22): (1, 1)}


@pointwise
def _on_border(own: Array, *beside: Array) -> Array:
    is_inner = total_of(*(astype(each == own, np.int32) for each in beside)) == len(beside)
    return namespace(own).where(is_inner, full(own, -1), own)


@pointwise
def _outline_lengths(own: Array, *around: Array) -> Array:
    """A pixel's straight and diagonal halves in one integer, so any order sums them exactly."""
    xp = namespace(own)
    same = [astype(each == own, np.int32) for each in around]
    code = 2 * total_of(*same[:4]) + 10 * total_of(*same[4:])
    length = full(own, 0, dtype=np.int64)
    for codes, (straight, diagonal) in _OUTLINE.items():
        packed = full(own, straight + diagonal * _HALF_WORD, dtype=np.int64)
        for each in codes:
            length = xp.where((code == each) & (own >= 0), packed, length)
    return length


def packed_outlines(numbering: Numbering) -> Array:
    def shifted(stack: Array, count: int) -> list[Array]:
        framed = extended(stack, (1, 1), (1, 1), Border("constant", -1))
        corners = (0, 1), (1, 0), (1, 2), (2, 1), (0, 0), (0, 2), (2, 0), (2, 2)
        return [stack, *(crop(framed, corner, stack.shape[1:]) for corner in corners[:count])]

    border = _on_border(*shifted(numbering.numbers, 4))
    lengths = _outline_lengths(*shifted(border, 8))
    return tally_samples(numbering.numbers, numbering.rows, lengths, None).total


def perimeters(packed: NDArray[Any]) -> NDArray[np.float64]:
    diagonal, straight = np.divmod(packed, _HALF_WORD)
    return (straight + math.sqrt(2) * diagonal) / 2


@functools.cache
def _earlier_steps(ndim: int) -> list[tuple[int, ...]]:
    return [step for step in neighbours(ndim, ndim) if step < (0,) * ndim]


@pointwise
def _euler_share(own: Array, *earlier: Array) -> Array:
    """The corners, edges, faces and so on of a pixel that no earlier one of its label has.

    Those of an even dimension count 1, and the others -1.
    """
    ndim = round(math.log(2 * len(earlier) + 1, 3))
    differs = dict(zip(_earlier_steps(ndim), (each != own for each in earlier), strict=True))
    share = full(own, 0)
    for cell in itertools.product((-1, 0, 1), repeat=ndim):
        sharing = itertools.product(*({0, side} for side in cell))
        is_new = functools.reduce(
            operator.and_, (differs[at] for at in sharing if at in differs), own == own
        )
        count = astype(is_new, np.int32)
        share = share - count if cell.count(0) % 2 else share + count
    return share


def euler_numbers(numbering: Numbering) -> Array:
    """The Euler number of each row, with pixels that touch at a corner as connected."""
    numbers, ndim = numbering.numbers, numbering.numbers.ndim - 1
    framed = extended(numbers, [1] * ndim, [1] * ndim, Border("constant", -1))
    earlier = (crop(framed, np.add(step, 1), numbers.shape[1:]) for step in _earlier_steps(ndim))
    return tally_samples(numbers, numbering.rows, _euler_share(numbers, *earlier), None).total


def _row_ends(numbering: Numbering, rows: NDArray[np.int64]) -> hulls.RowEnds:
    """The ends of the pixel rows of the regions in those `rows` of the numbering."""
    numbers = numbering.numbers
    _, height, width = numbers.shape
    starts, values = active_backend()._download_all(list_runs(numbers))
    order = np.argsort(starts)
    starts, values = starts[order].astype(np.int64), values[order]
    stops = np.r_[starts[1:], math.prod(numbers.shape)]
    starts, stops, values = (
        each[values >= numbering.rows.least] for each in (starts, stops, values)
    )
    # A run may go on from one line to the next, and even to the next image.
    run, line = spread_ranges(starts // width, (stops - 1) // width + 1)
    first, last = starts[run] - line * width, stops[run] - line * width - 1
    regions = np.full(numbering.rows.length, -1)
    regions[rows] = np.arange(len(rows))
    region = regions[line // height * numbering.rows.stride + values[run]]
    runs = region, line % height, np.maximum(first, 0), np.minimum(last, width - 1)
    return hulls.row_ends(*(each[region >= 0] for each in runs))


def of_hulls(
    numbering: Numbering, rows: NDArray[np.int64], spacing: tuple[float, ...] | None
) -> dict[str, NDArray[Any]]:
    """The fields of `Totals` for those rows. The diameter comes only with a spacing."""
    found: dict[str, NDArray[Any]] = {"hull": np.zeros((0, 1), np.int64)}
    found |= {"feret": np.zeros((0, 1))} if spacing else {}
    if len(rows):
        filled = hulls.convex(_row_ends(numbering, rows))
        found = {"hull": hulls.areas(filled)[:, None]}
        found |= {"feret": hulls.diameters(filled, spacing)[:, None]} if spacing else {}
    return found
