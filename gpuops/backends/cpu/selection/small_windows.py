"""Ranks, extrema and suppression in small windows, in one pass from the image to the result.

An assembled network compares the values as they are. It reads the image's rows in place, and only
their ends are first copied with their borders. It knows nothing of NaN, but tells if it met one.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.base import volume_shape
from gpuops.backends.buffers import when_running
from gpuops.backends.cpu.jit.assembly import assemble
from gpuops.backends.cpu.jit.parallel_for import ARGUMENTS, Block, parallel_for, unpacked
from gpuops.backends.cpu.jit.target import REGISTER_BYTES
from gpuops.backends.cpu.jit.vectors import BOOL, INT64, Memory, Routine, Variable
from gpuops.backends.cpu.launching import empty
from gpuops.backends.cpu.rows import Axis, axis_blocks, copy_extended, row_start
from gpuops.backends.shared.networks import rows_to_share
from gpuops.core.borders import OUTSIDE, Border
from gpuops.core.rounding import ceil_div, round_up
from gpuops.core.windows import Window

_WORTH_ASSEMBLING = ((49, 2**12), (125, 2**21))  # (most taps, least pixels)
_MOST_NETWORKS = 256  # machine code is never freed
# An extremum is so cheap that more rows only collide in the cache, if the width is a power of two.
_MOST_ROWS_OF_EXTREMA = 4
_SEGMENT_BYTES = 2**13
_networks: dict[tuple[Any, ...], int] = {}


class _Plan(NamedTuple):
    """A unit is a block of rows, in one segment of one plane."""

    planes: Any  # this and the next two are axes
    rows: Any
    columns: Any
    network: Any
    block_rows: Any
    segments: Any
    left_end: Any  # this and the next are the widths that are copied
    right_end: Any
    pitch: Any  # of the copies
    blank: Any  # a segment of the constant outside


class _Call(NamedTuple):
    plan: Any
    source: Any
    saw_nan: Any  # a flag for each unit


@functools.cache
def _code(bits: np.dtype[Any], is_constant: bool) -> int:
    routine = Routine(ARGUMENTS)
    block, first, last, scratch, result = routine.arguments
    call = unpacked(block, _Call)
    plan = unpacked(call.plan, _Plan)
    planes, rows, columns = axes = [unpacked(axis, Axis) for axis in plan[:3]]
    height, width = rows.before + plan.block_rows + rows.after, columns.length
    count = (planes.before + 1 + planes.after) * height
    starts = Memory(scratch, INT64)
    addresses = starts + count
    copies = Memory((addresses + count).address, bits)
    outside = Memory(plan.blank, bits).load(0) if is_constant else None
    blocks = (rows.length + plan.block_rows - 1) / plan.block_rows

    with routine.count(first, last) as unit:
        # The last block overlaps the one before.
        top = (unit % blocks * plan.block_rows).at_most(rows.length - plan.block_rows)
        plane, segment = unit / blocks / plan.segments, unit / blocks % plan.segments
        image, z = plane / planes.length, plane % planes.length
        with routine.count(0, planes.before + 1 + planes.after) as k, routine.count(0, height) as j:
            start = row_start(axes, image, z - planes.before + k, top - rows.before + j)
            starts.store(k * height + j, start)
        outputs = Memory(result, bits) + (plane * rows.length + top) * width
        left, right = (width * at / plan.segments for at in (segment, segment + 1))
        inner = left.at_least(plan.left_end), right.at_most(width - plan.right_end)
        saw_nan = Variable(routine.constant(0, INT64))
        with routine.count(0, 3) as third:
            start = (third == 0).where(left, (third == 1).where(*inner))
            stop = (third == 2).where(right, (third == 0).where(*inner))
            span = start - columns.before, stop + columns.after
            with routine.when(start < stop):
                with routine.count(0, count) as number:
                    row = Memory(call.source, bits) + starts.load(number)
                    is_outside, copy = starts.load(number) == OUTSIDE, copies + number * plan.pitch
                    with routine.when(third != 1):
                        copy_extended(columns, row, is_outside, span, copy, outside)
                    in_place = is_outside.where(plan.blank, (row + span[0]).address)
                    addresses.store(number, (third == 1).where(in_place, copy.address))
                target = (outputs + start).address
                met = routine.call_at(plan.network, addresses.address, target, width, stop - start)
                saw_nan.set(saw_nan.get() | met)
        Memory(call.saw_nan, BOOL).store(unit, saw_nan.get() != 0)
    return routine.finished()


def _network(*arguments: Any) -> int | None:
    if arguments not in _networks and len(_networks) < _MOST_NETWORKS:
        _networks[arguments] = assemble(*arguments)
    return _networks.get(arguments)


class _Planned(NamedTuple):
    plan: Block
    units: int  # for each image
    scratch_bytes: int


@functools.lru_cache(maxsize=128)
def _planned(
    shape: tuple[int, ...],
    window: Window,
    index: int,
    mode: str,
    cval: bytes,
    channels: int,
    dtype: np.dtype[Any],
    suppress: bool,
) -> _Planned | None:
    depth, height, width = volume_shape(shape)
    window, lanes, width = (
        window.in_three_axes(),
        REGISTER_BYTES // dtype.itemsize,
        width * channels,
    )
    rows = min(rows_to_share(window.shape[1]), 1 << height.bit_length() - 1)
    if index in (0, window.taps - 1):
        rows = min(rows, _MOST_ROWS_OF_EXTREMA)
    if width < lanes or not (network := _network(window, index, rows, channels, dtype, suppress)):
        return None
    ends = [round_up(side[2] * channels, lanes) for side in (window.before, window.after)]
    least = sum(ends) + lanes  # so that the middle fills a register too
    ends = ends if width >= least else [width, 0]
    segments = max(width // max(_SEGMENT_BYTES // dtype.itemsize, least), 1)
    halo = (window.shape[2] - 1) * channels
    pitch = round_up(max(ends) + halo, lanes) + lanes
    blank = np.full(ceil_div(width, segments) + halo, np.frombuffer(cval, dtype)[0])
    axes = axis_blocks(shape, window, mode, channels)
    plan = _Plan(*axes, network, rows, segments, *ends, pitch, blank)  # type: ignore[call-arg]
    count = window.shape[0] * (window.shape[1] + rows - 1)
    room = count * (2 * INT64.itemsize + pitch * dtype.itemsize)
    return _Planned(Block(*plan), depth * segments * ceil_div(height, rows), room)


class Selected(NamedTuple):
    result: NDArray[Any]
    saw_nan: NDArray[np.bool_]

    def mended(
        self, mend: Callable[[NDArray[Any], NDArray[Any]], None], stack: NDArray[Any]
    ) -> Any:
        """The result, after `mend(stack, result)` if the stack holds NaN."""
        if stack.dtype.kind == "f":
            when_running(_mend_if_nan, self.saw_nan, mend, stack, self.result)
        return self.result


def _mend_if_nan(saw_nan: NDArray[np.bool_], mend: Callable[..., None], *arrays: object) -> None:
    if np.count_nonzero(saw_nan):
        mend(*arrays)


def select_in_registers(
    stack: NDArray[Any],
    channels: int,
    window: Window,
    index: int,
    border: Border,
    suppress: bool = False,
) -> Selected | None:
    """Select by a network, or give None if none suits. Under "ignore", the rim is left wrong."""
    if stack.dtype == np.float16 or border.cval != border.cval:
        return None
    volume_shape(window.shape)  # declines more than three axes
    if not any(
        1 < window.taps <= most and stack.size >= least for most, least in _WORTH_ASSEMBLING
    ):
        return None
    shape, cval = stack.shape[1 : 1 + len(window.shape)], stack.dtype.type(border.cval).tobytes()
    planned = _planned(shape, window, index, border.mode, cval, channels, stack.dtype, suppress)
    if planned is None:
        return None
    units = len(stack) * planned.units
    selected = Selected(empty(stack, stack.shape, stack.dtype), empty(stack, units, np.bool_))
    parallel_for(
        _code(np.dtype(f"u{stack.itemsize}"), border.mode in ("constant", "ignore")),
        Block(*_Call(planned.plan, stack.ravel(), selected.saw_nan)),
        selected.result,
        units,
        stack.nbytes * (window.taps + 8) // 32,
        scratch_bytes=planned.scratch_bytes,
    )
    return selected
