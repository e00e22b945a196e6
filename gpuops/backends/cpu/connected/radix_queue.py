"""A priority queue of pixels, least key first, in which no new key is less than the last one out.

An entry waits in the bucket of the highest byte in which its key differs from that last key. When
that bucket's turn comes, its entries are dealt into lower ones. So each moves once for each byte.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu.jit.compiling import Writable, inlined, unsigned
from gpuops.backends.cpu.jit.lanes import count_bits

NONE = -1
_PIXEL, _NEXT = range(2)  # the columns of `entries`
_BUCKETS = 8 * 256
# `heads` holds each bucket's first entry, then the first entry given back, and the number made.
_SPARE, _MADE = _BUCKETS, _BUCKETS + 1
# `marks` holds a bit for each bucket that is in use, and then the last key.
_LAST = _BUCKETS // 64

Queue = tuple[Writable, Writable, Writable, Writable]  # keys, entries, heads, marks


def new_queue(room: int, dtype: np.dtype[Any]) -> tuple[NDArray[Any], ...]:
    entries = np.empty((room, 2), np.int32 if room < 2**31 else np.int64)
    heads = np.full(_MADE + 1, NONE, np.int64)
    return np.empty(room, dtype), entries, heads, np.zeros(_LAST + 1, np.uint64)


@inlined
def restart(queue: Queue) -> None:
    """Make an empty queue ready for use again."""
    _, _, heads, marks = queue
    heads[_SPARE], heads[_MADE], marks[_LAST] = NONE, 0, 0


@inlined
def _put_in_bucket(queue: Queue, entry: int) -> None:
    keys, entries, heads, marks = queue
    key = unsigned(keys[unsigned(entry)])
    place = unsigned(0)
    for byte in range(1, keys.itemsize):
        place += unsigned((key ^ marks[_LAST]) >> unsigned(8 * byte) != 0)
    bucket = place << unsigned(8) | key >> (place << unsigned(3)) & unsigned(255)
    entries[unsigned(entry), _NEXT], heads[bucket] = heads[bucket], entry
    marks[bucket >> unsigned(6)] |= unsigned(1) << (bucket & unsigned(63))


@inlined
def push(queue: Queue, key: Any, pixel: int) -> None:
    keys, entries, heads, _ = queue
    entry = heads[_SPARE]
    if entry == NONE:
        entry = heads[_MADE]
        heads[_MADE] += 1
    else:
        heads[_SPARE] = entries[unsigned(entry), _NEXT]
    keys[unsigned(entry)], entries[unsigned(entry), _PIXEL] = key, pixel
    _put_in_bucket(queue, entry)


@inlined
def _first_bucket(marks: Writable) -> int:
    for word in range(_LAST):
        if marks[word]:
            return 64 * word + count_bits(~marks[word] & (marks[word] - unsigned(1)))
    return NONE


@inlined
def pop(queue: Queue) -> tuple[int, Any]:
    """A pixel and its key, or NONE if there is none."""
    keys, entries, heads, marks = queue
    while heads[marks[_LAST] & unsigned(255)] == NONE:
        emptied = marks[_LAST] & unsigned(255)
        marks[emptied >> unsigned(6)] &= ~(unsigned(1) << (emptied & unsigned(63)))
        bucket = _first_bucket(marks)
        if bucket == NONE:
            return NONE, keys[0]
        entry = heads[bucket]
        least = keys[unsigned(entry)]
        while bucket > 255 and entry != NONE:
            least, entry = min(least, keys[unsigned(entry)]), entries[unsigned(entry), _NEXT]
        marks[_LAST] = least
        if bucket > 255:
            entry, heads[bucket] = heads[bucket], NONE
            marks[bucket >> 6] &= ~(unsigned(1) << unsigned(bucket & 63))
            while entry != NONE:
                following = entries[unsigned(entry), _NEXT]
                _put_in_bucket(queue, entry)
                entry = following
    current = marks[_LAST] & unsigned(255)
    taken = unsigned(heads[current])
    heads[current] = entries[taken, _NEXT]
    entries[taken, _NEXT], heads[_SPARE] = heads[_SPARE], taken
    return entries[taken, _PIXEL], keys[taken]
