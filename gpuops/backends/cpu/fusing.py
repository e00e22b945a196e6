"""Runs fused loops on the CPU's threads."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from numpy.typing import NDArray

from gpuops.backends.cpu.jit import loop_code
from gpuops.backends.cpu.jit.parallel_for import Block, parallel_for
from gpuops.backends.cpu.jit.threads import get_num_threads, in_parallel, on_one_thread
from gpuops.backends.cpu.launching import empty
from gpuops.backends.cpu.tables import tabled
from gpuops.backends.fusing import Fuser, Reduction
from gpuops.core.rounding import ceil_div
from gpuops.graph.expressions.loops import Loop, side_by_side

# Threads take whole blocks of positions, so that no two share a cache line of the result.
_BLOCK = 2**10


class Bound(NamedTuple):
    """A loop's machine code with its arguments."""

    code: int
    block: Block


def _block(loop: Loop, length: int, own: int | None) -> Block:
    words: list[int | NDArray[Any]] = [length]
    for number, (operand, read) in enumerate(
        zip(loop.operands, loop.expression.reads, strict=True)
    ):
        if number == own:
            words += 0, length
        else:
            start = operand.value.ravel()[operand.offset :] if operand.offset else operand.value
            words += loop_code.operand_words(start, read, operand.pitch_in(read, length))
    return Block(*words)


def bound(loop: Loop, own: int | None = None, plane: int | None = None) -> Bound:
    """A loop made ready to store. The operand `own` is read from wherever each call says."""
    length = plane or max(loop.row_lengths, default=loop.positions)
    if own is None:
        loop = tabled(loop, length)
    return Bound(loop_code.storing(loop.expression, own, bool(plane)), _block(loop, length, own))


def _work(loop: Loop) -> int:
    """A loop's work in cheap steps, of which one moves four bytes."""
    reads = (read for read in loop.expression.reads if read.kind == "element")
    moved = sum(read.dtype.itemsize * read.channels for read in reads)
    moved += loop.group * loop.dtype.itemsize
    return loop.positions * (moved + len(loop.expression.nodes) // 2) // 4


class CpuFuser(Fuser):
    storing_within = frozenset(
        {
            "box_sums",
            "correlate",
            "correlate_separable",
            "interpolate",
            "resize",
            "resize_part",
            "sample_at",
            "transform",
            "warp",
        }
    )
    taking_channels = storing_within | {"extremum", "suppress", "rank", "pick"}
    taking_fused = taking_channels | {"probe_mask"}
    prepared = taking_fused | {
        "bilateral",
        "blend_in_turn",
        "border_components",
        "chambolle_rounds",
        "clamp_in_turn",
        "commonest",
        "count_values",
        "deviation",
        "distance",
        "entropy",
        "gradient_ridges",
        "label",
        "lower_envelope",
        "patch_means",
        "probe_mask_within",
        "read_threshold",
        "select_components",
        "split_classes",
        "split_histogram",
        "suppress_along",
        "weighted_median",
    }
    strip_bytes = 2**21  # smaller strips spend too much of their time in Python

    def loads_within(self, primitive: str, load: Loop) -> bool:
        return primitive in self.storing_within and (load.is_copy or load.is_cast_to_computed)

    def store(self, loop: Loop, plane: int | None = None) -> NDArray[Any]:
        result = empty(loop, loop.size, loop.dtype)
        parallel_for(
            *bound(loop, plane=plane), result, loop.positions, _work(loop), multiple=_BLOCK
        )
        return result

    def reduce(self, loop: Loop, length: int, kinds: Sequence[Reduction]) -> list[NDArray[Any]]:
        code, dtypes = loop_code.reducing(loop.expression, tuple(kinds)), loop.expression.dtypes
        rows, pieces = loop.positions // length, ceil_div(length, loop_code.PIECE)
        results = [empty(loop, rows * pieces, dtype) for dtype in dtypes]
        block = Block(*_block(loop, length, None).items, *results)
        parallel_for(code, block, results[0], rows * pieces, _work(loop))
        if pieces == 1:
            return results
        return self.reduce(side_by_side([Loop.over(each) for each in results]), pieces, kinds)

    def threads(self) -> int:
        return get_num_threads()

    def spread(self, task: Callable[[int, int], None], strips: int, work: int) -> None:
        def alone(first: int, last: int) -> None:
            with on_one_thread():
                task(first, last)

        in_parallel(alone, strips, work)


FUSER = CpuFuser()
