"""Cuts an array into chunks that fit a budget: whole images if possible, else tiles with a halo."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuops.core.arrays import Array
from gpuops.pipelines.planning import Needs
from gpuops.pipelines.regions import Region, everything

Box: TypeAlias = tuple[range, ...]


def chunk_elements(sides: list[int], needs: Needs) -> int:
    """With the halo."""
    return math.prod(
        min(side + 2 * (halo or 0), n)
        for side, halo, n in zip(sides, needs.halo, needs.shape, strict=True)
    )


def _is_worth_cutting(side: int, halo: int, length: int) -> bool:
    # Below a quarter of the halo, a tile gets hardly smaller and the work far larger.
    return side > max(halo // 4, 1) and 2 * halo + 1 < length


def chunk_shape(sides: list[int], needs: Needs, elements: int) -> list[int]:
    """The largest sides that fit `elements`, or else the smallest that are worth running."""
    sides = list(sides)
    halos = {axis: halo for axis, halo in enumerate(needs.halo) if halo is not None}
    for axis in (axis for axis, halo in halos.items() if halo == 0):
        others = chunk_elements(sides, needs) // sides[axis]
        sides[axis] = min(max(elements // others, needs.grain[axis]), sides[axis])
    while chunk_elements(sides, needs) > elements:
        cuttable = [a for a in halos if _is_worth_cutting(sides[a], halos[a], needs.shape[a])]
        if not cuttable:
            break
        # A cut wastes the halo on both sides, and the rest of the stored blocks that it meets.
        cheapest = max(cuttable, key=lambda a: sides[a] / (2 * halos[a] + needs.grain[a]))
        sides[cheapest] -= max(sides[cheapest] // 8, 1)
    for axis, grain in enumerate(needs.grain):
        if grain < sides[axis] < needs.shape[axis]:
            sides[axis] -= sides[axis] % grain
    return sides


def whole(needs: Needs) -> Box:
    return tuple(map(range, needs.shape))


def whole_shape(box: Box, needs: Needs, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of the whole result, from the `shape` of one chunk's."""
    lengths = list(shape)
    for axis, origin in enumerate(needs.origins[: len(shape)]):
        if origin is not None and len(box[origin]) < needs.shape[origin]:
            lengths[axis] = needs.shape[origin]
    return tuple(lengths)


def split(box: Box, sides: list[int]) -> Iterator[Box]:
    pieces = (
        [span[at : at + side] for at in range(0, len(span), side)]
        for span, side in zip(box, sides, strict=True)
    )
    return itertools.product(*pieces)


def _sources(span: range, halo: int, length: int, wraps: bool) -> tuple[list[slice], int]:
    """The stretches that a tile reads along one axis, and where `span` starts in them.

    What wraps around is put where it lies in the image: at the far end. The tile then has the
    image's own two borders, and each step finds there what its mode expects.
    """
    start = span.start - halo
    stop = span.stop + halo
    if wraps and stop - start >= length:
        return [slice(0, length)], span.start
    if wraps and start < 0:
        return [slice(0, stop), slice(length + start, length)], span.start
    if wraps and stop > length:
        return [slice(0, stop - length), slice(start, length)], stop - length + halo
    return [slice(max(start, 0), min(stop, length))], min(span.start, halo)


def _layout(box: Box, needs: Needs) -> list[tuple[list[slice], int]]:
    return [
        _sources(span, halo or 0, n, needs.wraps)
        for span, halo, n in zip(box, needs.halo, needs.shape, strict=True)
    ]


def read(
    array: Array, box: Box, needs: Needs, take: Callable[[Array], Array] = np.asarray
) -> Array:
    """A box with its halo, from anything that can be sliced."""
    stretches = [found for found, _ in _layout(box, needs)]

    def joined(chosen: tuple[slice, ...]) -> NDArray[Any]:
        if len(chosen) == len(stretches):
            return take(array[chosen])
        parts = [joined((*chosen, stretch)) for stretch in stretches[len(chosen)]]
        return np.concatenate(parts, axis=len(chosen)) if len(parts) > 1 else parts[0]

    return joined(())


def elements_in(box: Box) -> int:
    return math.prod(map(len, box))


def placement(box: Box, needs: Needs, shape: tuple[int, ...]) -> tuple[Region, Region]:
    """Which part of a chunk's result of `shape` counts, and where in the whole result it goes."""
    layout = _layout(box, needs)
    kept = list(everything(shape))
    target = list(kept)
    for axis, origin in enumerate(needs.origins[: len(shape)]):
        if origin is not None and len(box[origin]) < needs.shape[origin]:
            span, (_, start) = box[origin], layout[origin]
            kept[axis] = slice(start, start + len(span))
            target[axis] = slice(span.start, span.stop)
    return tuple(kept), tuple(target)
