"""Runs a node that chooses or numbers components on images that do not fit, tile by tile."""

import functools
import tempfile
import threading
import weakref
from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

from gpuops.core.arrays import Array
from gpuops.graph.nodes import Node
from gpuops.graph.rules import ArraySpec, Components
from gpuops.tiling import regions
from gpuops.tiling.engines import Engine, Piece, Work
from gpuops.tiling.regions import Packed, Region
from gpuops.tiling.runs import Runs
from gpuops.tiling.stitching import Stitcher, Summary, summary_of
from gpuops.tiling.tiles import Bounds, Tile, boxes_of, cuts_of

FINISHING_BYTES = 32  # for each pixel: its label, and at worst a run of its own
_SPOOLED_BYTES = 2**23


class _Spool:
    """Bytes that wait in a file without a name once they are many."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_SPOOLED_BYTES)  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def kept(self, data: bytes) -> Callable[[], bytes]:
        start = self._file.seek(0, 2)
        return functools.partial(self._read, start, self._file.write(data))

    def _read(self, start: int, count: int) -> bytes:
        with self._lock:
            self._file.seek(start)
            return self._file.read(count)


def _summary(
    rule: Components, sides: tuple[int, ...], tile: Tile, pieces: list[Piece]
) -> tuple[Region, Summary]:
    """The region and the summary of a tile, which may reach one pixel beyond its `sides`."""
    mask, *marker = pieces
    region = tuple(
        slice(span.start, min(span.stop, span.start + side))
        for span, side in zip(mask.region, sides, strict=True)
    )
    members = ~mask.values if rule.of_background else mask.values
    marks = marker[0].values if marker else None
    return region, summary_of(members, marks, rule, region, mask.whole_shape)


def _painted(
    sides: tuple[int, ...], table: NDArray[Any], packed: bytes, region: Region
) -> NDArray[Any]:
    return Runs.unpacked(packed).painted(sides, region, table)


def result_of(node: Node, work: Work, engine: Engine) -> Array:
    """The node's result, to be read by region. The work gives the node's inputs."""
    rule, (result,) = node.rule.region, node.outputs
    assert isinstance(rule, Components)
    sides, overlap = engine.budget.sides(work.demand), int(rule.connectivity > 1 or rule.by_value)

    def wider(box: Bounds) -> Bounds:
        return {
            each: range(span.start, min(span.stop + overlap, each.length))
            for each, span in box.items()
        }

    boxes = map(wider, boxes_of(cuts_of(work.tiling.everything, sides)))
    axes = zip(work.tiling.axes[result], result.shape, strict=True)
    by_axis = tuple(sides.get(axis[0], length) if axis else length for axis, length in axes)
    stitcher, spool, kept = Stitcher(result.shape), _Spool(), []
    for region, summary in engine.each(work, functools.partial(_summary, rule, by_axis), boxes):
        stitcher.add(region, summary)
        kept.append((region, spool.kept(summary.packed)))
    parts = [
        Packed(region, runs, functools.partial(_painted, regions.sides_of(region), table))
        for (region, runs), table in zip(kept, stitcher.tables(rule), strict=True)
    ]
    return engine.assembled(ArraySpec.of(result), parts)
