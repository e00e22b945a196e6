"""Launches fused loops: one kernel to store, and at most two to reduce."""

from collections.abc import Sequence

from gpuops.backends.cuda.device.arguments import divisor
from gpuops.backends.cuda.device.bodies import body_fields, body_text
from gpuops.backends.cuda.device.launching import THREADS, Kernel
from gpuops.backends.cuda.device.memory import empty
from gpuops.backends.fusing import Fuser, Reduction
from gpuops.core.arrays import Array
from gpuops.core.rounding import ceil_div
from gpuops.graph.expressions.loops import Loop, side_by_side

_PER_BLOCK = 8 * THREADS  # as in loops.cu
# Enough to fill any card several times over, and few enough for one block to finish.
_MOST_REDUCING_BLOCKS = _PER_BLOCK


class CudaFuser(Fuser):
    is_asynchronous = True
    taking_channels = frozenset(
        {
            "box_sums",
            "correlate_separable",
            "pick",
            "interpolate",
            "resize",
            "resize_part",
            "sample_at",
            "transform",
            "warp",
        }
    )
    taking_fused = storing_within = taking_channels | {
        "bilateral",
        "correlate",
        "deviation",
        "distance",
        "extremum",
        "patch_means",
        "probe_mask",
        "suppress",
    }
    prepared = taking_fused | {
        "area_filter",
        "between_modes",
        "blend_in_turn",
        "blend_tables",
        "border_components",
        "chambolle_rounds",
        "clamp_in_turn",
        "commonest",
        "count_in_bins",
        "count_values",
        "entropy",
        "gradient_ridges",
        "label",
        "label_values",
        "lower_envelope",
        "probe_mask_within",
        "rank",
        "read_threshold",
        "reconstruct",
        "select_components",
        "split_bins",
        "split_classes",
        "split_histogram",
        "suppress_along",
        "weighted_median",
    }

    def loads_within(self, primitive: str, load: Loop) -> bool:
        """Picking one channel at a time would waste the others' share of each sector."""
        return primitive in self.storing_within and all(
            each.channels == 1 for each in load.expression.reads
        )

    def store(self, loop: Loop, plane: int | None = None) -> Array:
        length = plane or max(loop.row_lengths, default=loop.positions)
        result = empty(loop, loop.size, loop.dtype)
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
        result = empty(loop, (len(kinds), rows * blocks), loop.dtype)
        template = ("Body", *(kind.upper() for kind in kinds))
        kernel = Kernel("loops.cu", "reduce_loop", template, body_text("Body", loop.expression))
        kernel.on_blocks(rows * blocks, body_fields(loop, length), divisor(blocks), result)
        if blocks == 1:
            return [result[at] for at in range(len(kinds))]
        partials = [Loop.over(result[at]) for at in range(len(kinds))]
        return self.reduce(side_by_side(partials), blocks, kinds)


FUSER = CudaFuser()
