"""Thinning from a list of the pixels whose neighbourhood has changed since they were last tested.

An image is copied into a frame of zeros. Each of its pixels is a byte: a bit for the mask, and one
for each direction in which the pixel is yet to be tested. It is listed while it has any of those.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.base import volume_shape
from gpuops.backends.cpu.jit.compiling import (
    Input,
    Writable,
    flat_input,
    helper,
    inlined,
    kernel,
    signed,
    unsigned,
)
from gpuops.backends.cpu.launching import empty, launch
from gpuops.core import topology
from gpuops.core.rounding import ceil_div
from gpuops.core.topology import FACES, FACES_AND_EDGES, NEIGHBOURS, NOT_LAST

_IN_MASK = 0x80
_PLANE_CODES = 2**9


class _Frame(NamedTuple):
    depth: int
    height: int
    width: int
    pitch: int
    plane: int  # from one plane to the next; 0 for a planar image, which has no frame above it
    untested: int  # a pixel that waits for all directions


@functools.cache
def _simple_in_plane() -> NDArray[np.bool_]:
    return topology.is_simple(np.arange(_PLANE_CODES) << 9)


@inlined
def _moved(cells: int, not_last: int, stride: int) -> int:
    return (cells & not_last) << stride | cells >> stride & not_last


@inlined
def _are_joined(wanted: int, allowed: int, through_corners: bool) -> bool:
    reached, before = wanted & -wanted, 0
    while reached & wanted != wanted and reached != before:
        before = reached
        reached |= _moved(before, NOT_LAST[2], 1)
        reached |= _moved(reached if through_corners else before, NOT_LAST[1], 3)
        reached |= _moved(reached if through_corners else before, NOT_LAST[0], 9)
        reached &= allowed
    return reached & wanted == wanted


@inlined
def _plane_code(pixels: Writable, at: int, pitch: int) -> int:
    code = 0
    for y in range(3):
        for x in range(3):
            code |= signed(pixels[unsigned(at + (y - 1) * pitch + x - 1)] >> 7) << 3 * y + x
    return code


@inlined
def _code(pixels: Writable, at: int, frame: _Frame) -> int:
    code = _plane_code(pixels, at, frame.pitch) << 9
    if frame.plane:
        code |= _plane_code(pixels, at - frame.plane, frame.pitch)
        code |= _plane_code(pixels, at + frame.plane, frame.pitch) << 18
    return code


@inlined
def _is_simple(code: int, frame: _Frame, in_plane: Input) -> bool:
    if not frame.plane:
        return in_plane[unsigned(code >> 9)]
    others, background = code & NEIGHBOURS, ~code & FACES_AND_EDGES
    is_one_object = others != 0 and _are_joined(others, others, True)
    return is_one_object and _are_joined(background & FACES, background, False)


@inlined
def _row_start(frame: _Frame, z: int, y: int) -> int:
    return (z + 1) * frame.plane + (y + 1) * frame.pitch + 1


@helper
def _start(image: Input, frame: _Frame, pixels: Writable, listed: Writable) -> int:
    """Copy the image, and list its pixels that have background at a face."""
    pixels[:] = 0
    for row in range(frame.depth * frame.height):
        source = image[row * frame.width :]
        target = pixels[_row_start(frame, row // frame.height, row % frame.height) :]
        for x in range(frame.width):
            target[x] = _IN_MASK if source[x] else 0
    count, pitch, plane = 0, unsigned(frame.pitch), unsigned(frame.plane)
    for number in range(_row_start(frame, 0, 0), len(pixels) - _row_start(frame, 0, 0) + 1):
        at = unsigned(number)
        if pixels[at]:
            faces = pixels[unsigned(number - 1)] & pixels[unsigned(number + 1)]
            faces &= pixels[at - pitch] & pixels[at + pitch]
            if not faces & pixels[at - plane] & pixels[at + plane]:
                pixels[at], listed[count] = frame.untested, at
                count += 1
    return count


@inlined
def _subfield(at: Any, axis: int, frame: _Frame) -> int:
    index = type(at)  # whose division is the faster if it has 32 bits
    row = signed(at // index(frame.pitch))
    z, y, x = 1, row, signed(at) - row * frame.pitch
    if frame.plane:
        z = signed(at // index(frame.plane))
        y = row - z * (frame.height + 2)
    first, second = y if axis == 0 else z, y if axis == 2 else x
    return (~first & 1) * 2 + (~second & 1)  # the frame shifts each by one


# The next loops write every pixel to a list, and count only those that belong there. A branch
# would often be mispredicted.


@helper
def _take_border(
    pixels: Writable, listed: Writable, count: int, bit: int, ahead: int, border: Writable
) -> tuple[int, int]:
    """How many pixels stay listed, and how many wait for this direction and face the background."""
    kept = found = 0
    for number in range(count):
        at = listed[unsigned(number)]
        state = pixels[at]
        pixels[at] = state & ~bit
        listed[unsigned(kept)] = border[unsigned(found)] = at
        kept += state & ~bit > _IN_MASK
        found += (state & bit != 0) & (pixels[unsigned(signed(at) + ahead)] == 0)
    return kept, found


@helper
def _sort_candidates(
    pixels: Writable, frame: _Frame, axis: int, border: Writable, lists: Writable, sizes: Writable
) -> None:
    sizes[:] = 0
    for number in range(len(border)):
        at = border[number]
        others = _code(pixels, signed(at), frame) & NEIGHBOURS
        subfield = unsigned(_subfield(at, axis, frame))
        lists[subfield, unsigned(sizes[subfield])] = at
        sizes[subfield] += others & (others - 1) != 0


@helper
def _keep_simple(pixels: Writable, frame: _Frame, in_plane: Input, candidates: Writable) -> int:
    kept = 0
    for number in range(len(candidates)):
        at = candidates[unsigned(kept)] = candidates[number]
        kept += _is_simple(_code(pixels, signed(at), frame), frame, in_plane)
    return kept


@helper
def _remove(pixels: Writable, frame: _Frame, gone: Writable, listed: Writable, count: int) -> int:
    """Clear the pixels that are `gone`, and list their neighbours to be tested again."""
    for number in range(len(gone)):
        pixels[gone[number]] = 0
        for z in range(3 if frame.plane else 1):
            corner = signed(gone[number]) + (z - 1) * frame.plane - frame.pitch - 1
            for y in range(3):
                for x in range(3):
                    other = unsigned(corner + y * frame.pitch + x)
                    state = pixels[other]
                    listed[unsigned(count)] = other
                    count += state == _IN_MASK
                    pixels[other] = (state >> 7) * frame.untested
    return count


@kernel
def _thin(
    first: int,
    last: int,
    images: Input,
    frame: _Frame,
    directions: Input,
    in_plane: Input,
    result: Writable,
    pixels: Writable,
    listed: Writable,
    border: Writable,
    candidates: Writable,
    sizes: Writable,
) -> None:
    for image in range(first, last):
        count, turn = _start(images[image], frame, pixels, listed), 0
        while count:
            axis, ahead = directions[turn, 0], directions[turn, 1]
            count, found = _take_border(pixels, listed, count, 1 << turn, ahead, border)
            _sort_candidates(pixels, frame, axis, border[:found], candidates, sizes)
            for subfield in range(len(candidates)):
                own = candidates[subfield]
                simple = _keep_simple(pixels, frame, in_plane, own[: sizes[subfield]])
                count = _remove(pixels, frame, own[:simple], listed, count)
            turn = (turn + 1) % len(directions)
        for row in range(frame.depth * frame.height):
            source = pixels[_row_start(frame, row // frame.height, row % frame.height) :]
            target = result[image, row * frame.width :]
            for x in range(frame.width):
                target[x] = source[x] >> 7


def thin(stack: NDArray[np.bool_]) -> NDArray[np.bool_]:
    ndim, shape = stack.ndim - 1, volume_shape(stack.shape[1:])
    pitch, cells = shape[2] + 2, math.prod(side + 2 for side in stack.shape[1:])
    strides = pitch * (shape[1] + 2) * (ndim == 3), pitch, 1
    directions = [(axis, side * strides[axis]) for axis, side in topology.thinning_directions(ndim)]
    frame = _Frame(*shape, pitch, strides[0], _IN_MASK | 2 ** len(directions) - 1)
    index = np.uint32 if cells < 2**32 else np.uint64
    # Of two neighbours along any axis, at most one is a candidate of a given subfield.
    most_candidates = math.prod(ceil_div(side, 2) for side in shape)

    def scratch() -> tuple[NDArray[Any], ...]:
        subfields = 2 ** (ndim - 1)
        shapes = cells, subfields * most_candidates + 1, (subfields, most_candidates + 1)
        lists = (np.empty(each, index) for each in shapes)
        return np.empty(cells, np.uint8), *lists, np.empty(subfields, np.int64)

    result = empty(stack, stack.shape, np.bool_)
    images, rows = (flat_input(each).reshape(len(stack), -1) for each in (stack, result))
    tables = np.array(directions), _simple_in_plane()
    launch(_thin, len(stack), 40 * stack.size, images, frame, *tables, rows, scratch=scratch)
    return result
