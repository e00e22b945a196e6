"""Removes small pulses on the pixels themselves, one size after another.

Once the smaller ones are gone, only a flat zone of exactly the present size can be a peak or a pit,
and a new one only arises where a pulse was removed. So each is noted at its first pixel, and
flooded when its turn comes. They come in raster order, which is kind to the cache.
"""

from typing import Any, NamedTuple

from gpuops.backends.cpu.jit.compiling import Input, Writable, helper, inlined, kernel, unsigned
from gpuops.backends.cpu.jit.lanes import count_bits, prefetch_line
from gpuops.backends.shared.grids import BLOCKED, OFFSET

NONE = -1
LARGEST = 127  # `due` has a byte for twice a size, plus 1 for a pit
_PEAK, _PIT = range(2)
_AHEAD = 4
_EACH_BYTE = unsigned(0x0101010101010101)
_LOW_BITS = unsigned(0x7F7F7F7F7F7F7F7F)


class Setting(NamedTuple):
    most: int
    seen: int  # a spare bit of the walls, which marks the pixels of the zone being flooded
    outer_walls: int  # those beyond which a level lies
    outside: Any


@helper
def _flood(
    keys: Writable, walls: Writable, steps: Input, setting: Setting, members: Writable
) -> tuple[int, int, Any]:
    """Flood the zone of `members[0]`. Returns its size, its kind and the nearest level around it.

    The kind is NONE, and the flood is cut short, if it is no small extremum.
    """
    own = below = above = keys[unsigned(members[0])]
    done, count = 0, 1
    walls[unsigned(members[0])] |= setting.seen
    is_small = True
    while done < count and is_small and (below == own or above == own):
        pixel = members[unsigned(done)]
        blocking = walls[unsigned(pixel)]
        done += 1
        for step in range(len(steps)):
            is_blocked = blocking & steps[step, BLOCKED] != 0
            other = unsigned(pixel + (0 if is_blocked else steps[step, OFFSET]))
            key = keys[other]
            below = key if (key < own) & ((below == own) | (key > below)) else below
            above = key if (key > own) & ((above == own) | (key < above)) else above
            is_new = (key == own) & (walls[other] & setting.seen == 0)
            walls[other] |= setting.seen * is_new
            members[unsigned(count)] = other
            count += is_new
        is_small = count <= setting.most
        if blocking & setting.outer_walls:
            key = setting.outside
            below = key if key < own and (below == own or key > below) else below
            above = key if key > own and (above == own or key < above) else above
            is_small &= key != own
    for member in range(count):
        walls[unsigned(members[member])] ^= setting.seen
    if not is_small or (below == own) == (above == own):
        return count, NONE, own
    return (count, _PIT, above) if below == own else (count, _PEAK, below)


@inlined
def _note(
    keys: Writable,
    walls: Writable,
    steps: Input,
    setting: Setting,
    members: Writable,
    due: Writable,
) -> None:
    size, kind, _ = _flood(keys, walls, steps, setting, members)
    if kind != NONE:
        first = members[0]
        for member in range(size):
            first = min(first, members[member])
        due[unsigned(first)] = 2 * size + kind


@inlined
def _note_all(
    keys: Writable,
    walls: Writable,
    steps: Input,
    setting: Setting,
    members: Writable,
    due: Writable,
) -> None:
    for pixel in range(len(keys)):
        has_lower = has_higher = has_earlier = False
        for step in range(len(steps)):
            is_blocked = walls[pixel] & steps[step, BLOCKED] != 0
            key = keys[unsigned(pixel + (0 if is_blocked else steps[step, OFFSET]))]
            has_lower |= key < keys[pixel]
            has_higher |= key > keys[pixel]
            has_earlier |= (key == keys[pixel]) & (not is_blocked) & (steps[step, OFFSET] < 0)
        if not (has_earlier | (has_lower & has_higher)):
            members[0] = pixel
            _note(keys, walls, steps, setting, members, due)


@inlined
def _due_at(words: Input, size: int, found: Writable) -> int:
    """The pits and peaks of one size. Looks at eight bytes of `due` at a time."""
    count = 0
    for word in range(len(words)):
        others = (words[word] ^ _EACH_BYTE * unsigned(2 * size)) & ~_EACH_BYTE
        matches = ~(((others & _LOW_BITS) + _LOW_BITS) | others | _LOW_BITS)
        while matches:
            place = count_bits(~matches & (matches - unsigned(1))) >> 3
            found[unsigned(count)] = 8 * word + place
            count += 1
            matches &= matches - unsigned(1)
    return count


@inlined
def _cover(pixels: Writable, pulse: int, leaf: Writable, top: Writable, parent: Writable) -> None:
    for pixel in pixels:
        inner, top[unsigned(pixel)] = top[unsigned(pixel)], pulse
        if inner == NONE:
            leaf[unsigned(pixel)] = pulse
        else:
            parent[unsigned(inner)] = pulse


@kernel
def hang_under(zone: Input, enclosing: Input, top: Input, leaf: Writable, parent: Writable) -> None:
    """Give the pixels and pulses that have none the large pulse that encloses their zone."""
    for pixel in range(len(zone)):
        if top[pixel] == NONE:
            leaf[pixel] = enclosing[unsigned(zone[pixel])]
        else:
            parent[unsigned(top[pixel])] = enclosing[unsigned(zone[pixel])]


@kernel
def remove_pulses(
    keys: Writable,
    walls: Writable,
    steps: Input,
    setting: Setting,
    width: int,
    pits_first: Input,
    due: Writable,
    words: Input,
    waiting: Writable,
    members: Writable,
    leaf: Writable,
    top: Writable,
    area: Writable,
    level: Writable,
    parent: Writable,
) -> int:
    """`pits_first` has an entry for each size, and `words` is a view of `due`, which starts as 0.

    If the last five have room, it records the pulses, and for each pixel the first and the latest
    that holds it. Returns their number.
    """
    _note_all(keys, walls, steps, setting, members, due)
    count = 0
    for size in range(1, setting.most + 1):
        entries = _due_at(words, size, waiting)
        for half in range(2):
            kind = _PIT if pits_first[size - 1] != half else _PEAK
            for entry in range(entries):
                coming = waiting[unsigned(min(entry + _AHEAD, entries - 1))]
                if size > 2 and due[unsigned(coming)] & 1 == kind:
                    for line in range(-1, 2 + min(size // 4, 8)):
                        prefetch_line(keys, coming + line * width)
                        prefetch_line(walls, coming + line * width)
                        prefetch_line(top, (coming + line * width) * (len(top) > 0))
                members[0] = waiting[entry]
                if due[unsigned(members[0])] != 2 * size + kind:
                    continue
                found, found_kind, nearest = _flood(keys, walls, steps, setting, members)
                if found != size or found_kind != kind:
                    continue
                if len(top):
                    area[count], level[count] = size, keys[unsigned(members[0])]
                    _cover(members[:size], count, leaf, top, parent)
                for member in range(size):
                    keys[unsigned(members[member])] = nearest
                count += 1
                _note(keys, walls, steps, setting, members, due)
    return count
