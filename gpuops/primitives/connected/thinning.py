"""Thinning that keeps the topology."""

import itertools
from collections.abc import Callable

import numpy as np

from gpuops.core.arrays import Array, astype, beside, crop, flat, full, gather, namespace
from gpuops.core.borders import IGNORE, extended
from gpuops.core.topology import NEIGHBOURS, is_simple, thinning_directions
from gpuops.core.windows import flat_offsets
from gpuops.graph.rules import whole_image_rule
from gpuops.runtime.context import refuse_traced
from gpuops.runtime.operations import primitive


def _where_code(test: Callable[[Array], Array], volumes: Array, is_tested: Array) -> Array:
    """Those of the tested pixels whose neighbourhood's code passes the test."""
    xp, framed = namespace(volumes), extended(volumes, (1, 1, 1), (1, 1, 1), IGNORE)
    is_corner = flat(extended(is_tested, (0, 0, 0), (2, 2, 2), IGNORE))
    (corners,) = xp.nonzero(is_corner)
    if corners.shape[0] == 0:
        return is_tested
    cells = list(itertools.product(range(3), repeat=3))
    samples = gather(
        framed, corners[:, None] + beside(corners, flat_offsets(cells, framed.shape[1:]))
    )
    codes = xp.sum(
        astype(samples, np.int32) * beside(samples, 2 ** np.arange(27), np.int32), axis=1
    )
    verdicts = xp.concat([full(volumes, False, (1,)), test(codes)])
    passes = is_corner & gather(verdicts, xp.cumulative_sum(astype(is_corner, np.int64)))
    return crop(xp.reshape(passes, framed.shape), (0, 0, 0), volumes.shape[1:])


def _ends_no_line(codes: Array) -> Array:
    others = codes & NEIGHBOURS
    return others & (others - 1) != 0  # without the lowest set bit


def _thinned(volumes: Array, axis: int, side: int) -> Array:
    shape, framed = volumes.shape[1:], extended(volumes, (1, 1, 1), (1, 1, 1), IGNORE)
    ahead = crop(framed, [1 + side * (each == axis) for each in range(3)], shape)
    candidates = _where_code(_ends_no_line, volumes, volumes & ~ahead)
    first, second = (at for each, at in enumerate(np.ix_(*map(range, shape))) if each != axis)
    subfields = first % 2 * 2 + second % 2
    for subfield in np.unique(subfields):
        is_tested = candidates & beside(volumes, subfields == subfield)
        volumes = volumes & ~_where_code(is_simple, volumes, is_tested)
    return volumes


@primitive(lambda stack: whole_image_rule(stack, scratch_bytes=12))
def thin(stack: Array) -> Array:
    """Thin planes or volumes from each side in turn, until a whole round removes nothing.

    The candidates are the pixels that have background on that side, and end no line. They fall into
    subfields by the parity of their other coordinates, and one subfield after another loses its
    simple pixels. No two of those touch, so the order within a subfield does not matter.
    """
    refuse_traced()
    xp = namespace(stack)
    volumes = stack if stack.ndim == 4 else xp.expand_dims(stack, axis=1)
    while True:
        before = volumes
        for axis, side in thinning_directions(stack.ndim - 1):
            volumes = _thinned(volumes, axis, side)
        if not bool(xp.any(volumes != before)):
            return xp.reshape(volumes, stack.shape)
