"""Launches fused loops: one kernel to store, and at most two to reduce."""

from collections.abc import Sequence

import cupy

from gpuops.backends.cuda.device.arguments import divisor
from gpuops.backends.cuda.device.bodies import body_fields, body_text
from gpuops.backends.cuda.device.launching import THREADS, Kernel
from gpuops.backends.flows import Fuser, Reduction
from gpuops.core.arrays import Array
from gpuops.core.rounding import ceil_div
from gpuops.fusion.loops import Loop, side_by_side

_PER_BLOCK = 8 * THREADS  # as in loops.cu
# Enough to fill any card several times over, and few enough for one block to finish.
_MOST_REDUCING_BLOCKS = _PER_BLOCK


class CudaFuser(Fuser):
    mixing = frozenset({"correlate_separable", "pick", "resize", "warp"})
    flowing = inlining = mixing | {"bilateral", "correlate", "distance", "extremum", "suppress"}

    def loads_within(self, primitive: str, load: Loop) -> bool:
        """Picking one channel at a time would waste the others' share of each sector."""
        return primitive in self.inlining and all(
            each.channels == 1 for each in load.expression.reads
        )

    def store(self, loop: Loop, plane: int | None = None) -> Array:
        length = plane or max(loop.row_lengths, default=loop.positions)
        result = cupy.empty(loop.size, loop.dtype)
        blocks = ceil_div(length, _PER_BLOCK)
        kernel = Kernel(
            "loops.cu", "store_loop", ("Body", bool(plane)), body_text("Body", loop.expression)
        )
        kernel.on_blocks(
            loop.positions // length * blocks, body_fields(loop, length), divisor(blocks), result
        )
        return result

    def reduce(self, loop: Loop, length: int, kinds: Sequence[Reduction]) -> list[Array]:
        rows = loop.positions // length
        blocks = min(ceil_div(length, _PER_BLOCK), ceil_div(_MOST_REDUCING_BLOCKS, rows))
        result = cupy.empty((len(kinds), rows * blocks), loop.dtype)
        template = ("Body", *(kind.upper() for kind in kinds))
        kernel = Kernel("loops.cu", "reduce_loop", template, body_text("Body", loop.expression))
        kernel.on_blocks(rows * blocks, body_fields(loop, length), divisor(blocks), result)
        if blocks == 1:
            return list(result)
        return self.reduce(side_by_side([Loop.over(partial) for partial in result]), blocks, kinds)


FUSER = CudaFuser()
