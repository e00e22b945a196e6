"""The pulse transform's main loop, after the Roadmaker's algorithm (Laurie 2011).

Flat zones are the nodes of a graph. The smallest peak or pit moves to the level of its nearest
neighbour and merges with it, which is one pulse. Neighbours never change order, so an edge keeps
its direction until its two ends merge.

Finding the nearest neighbour must not rescan a large zone's border. So each edge lies in a heap of
one of its ends, its owner, keyed by the level of the other end, which keeps it on a watch list.
Before a zone moves it takes over the edges that it watches. Then it owns all of its edges, and no
other heap holds its level. A zone that moves again pays only for what changed around it.
"""

from gpuops.backends.cpu.jit.compiling import Input, Writable, helper, inlined, kernel, unsigned
from gpuops.backends.cpu.jit.lanes import prefetch_line

NONE = -1
# A link of `_BESIDE - pulse` stands for whatever will enclose that pulse.
_BESIDE = -2
# Columns of `zones`. The two sides of a zone are 0 for its lower neighbours and 1 for its higher.
# `_LATEST` is the place in `links` of the pulse that last merged the zone, or else its own.
_PARENT, _LEVEL, _HEAP, _EDGES, _WATCHED, _LATEST = 0, 1, 2, 4, 6, 7
# Columns of `edges`. The heaps are pairing heaps; `_BACK` is the left sibling, or else the parent.
_OWNER, _OTHER, _KEY, _CHILD, _SIBLING, _BACK, _NEXT_WATCHED = range(7)
COLUMNS = 8  # so that no row lies in two cache lines


@inlined
def _ask_for(table: Writable, row: int) -> None:
    """Nearly all the time goes into waiting for memory, so rows are asked for as soon as known."""
    prefetch_line(table, row * COLUMNS)


@inlined
def _find(zones: Writable, cell: int) -> int:
    """A root holds minus its zone's size in place of a parent."""
    root, above = cell, zones[unsigned(cell), _PARENT]
    while above >= 0:
        further = zones[unsigned(above), _PARENT]
        if further >= 0:
            zones[unsigned(root), _PARENT] = further
        root, above = above, further
    return root


@inlined
def _meld(edges: Writable, a: int, b: int) -> int:
    if a == NONE or b == NONE:
        return max(a, b)
    if edges[unsigned(b), _KEY] < edges[unsigned(a), _KEY]:
        a, b = b, a
    child = edges[unsigned(a), _CHILD]
    edges[unsigned(b), _SIBLING] = child
    edges[unsigned(b), _BACK] = a
    edges[unsigned(a), _CHILD] = b
    if child != NONE:
        edges[unsigned(child), _BACK] = b
    return a


@helper
def _melded(edges: Writable, child: int) -> int:
    """One heap from a list of siblings: in pairs from the left, then the pairs from the right."""
    pairs = heap = NONE
    while child != NONE:
        second = edges[unsigned(child), _SIBLING]
        following = NONE if second == NONE else edges[unsigned(second), _SIBLING]
        pair = _meld(edges, child, second)
        edges[unsigned(pair), _SIBLING], pairs, child = pairs, pair, following
    while pairs != NONE:
        following = edges[unsigned(pairs), _SIBLING]
        heap = _meld(edges, heap, pairs)
        pairs = following
    return heap


@inlined
def _without(edges: Writable, heap: int, edge: int) -> int:
    """The heap that remains when `edge` is taken out."""
    below = _melded(edges, edges[unsigned(edge), _CHILD])
    if edge == heap:
        return below
    # What was below it is no less than its parent, and so can take its place.
    back, sibling = edges[unsigned(edge), _BACK], edges[unsigned(edge), _SIBLING]
    successor = sibling if below == NONE else below
    edges[unsigned(back), _CHILD if edges[unsigned(back), _CHILD] == edge else _SIBLING] = successor
    if below != NONE:
        edges[unsigned(below), _BACK], edges[unsigned(below), _SIBLING] = back, sibling
    if sibling != NONE:
        edges[unsigned(sibling), _BACK] = back if below == NONE else below
    return heap


@inlined
def _splice(links: Writable, a: int, b: int) -> int:
    """Join two circular lists, each known by any of its members."""
    if a != NONE and b != NONE:
        links[unsigned(a)], links[unsigned(b)] = links[unsigned(b)], links[unsigned(a)]
    return max(a, b)


@inlined
def _own(zones: Writable, edges: Writable, edge: int, owner: int, other: int) -> None:
    level = zones[unsigned(other), _LEVEL]
    side = int(level > zones[unsigned(owner), _LEVEL])
    row = edges[unsigned(edge)]
    row[_OWNER], row[_OTHER], row[_KEY] = owner, other, level if side else ~level  # nearest first
    row[_CHILD], row[_NEXT_WATCHED] = NONE, edge
    zones[unsigned(owner), _HEAP + side] = _meld(edges, zones[unsigned(owner), _HEAP + side], edge)
    _splice(edges[:, _NEXT_WATCHED], zones[unsigned(other), _WATCHED], edge)
    zones[unsigned(other), _WATCHED] = edge  # so that a repeat of this edge finds it


@inlined
def _count(zones: Writable, zone: int, side: int, neighbour: int, change: int) -> None:
    zones[unsigned(zone), _EDGES + side] += change
    zones[unsigned(neighbour), _EDGES + 1 - side] += change


@inlined
def _unite(zones: Writable, edges: Writable, a: int, b: int) -> int:
    """Merge two zones at the level of `b`."""
    level = zones[unsigned(b), _LEVEL]
    if zones[unsigned(b), _PARENT] < zones[unsigned(a), _PARENT]:
        a, b = b, a
    kept, gone = zones[unsigned(a)], zones[unsigned(b)]
    kept[_PARENT], kept[_LEVEL], gone[_PARENT] = kept[_PARENT] + gone[_PARENT], level, a
    for side in range(2):
        kept[_HEAP + side] = _meld(edges, kept[_HEAP + side], gone[_HEAP + side])
        kept[_EDGES + side] += gone[_EDGES + side]
    kept[_WATCHED] = _splice(edges[:, _NEXT_WATCHED], kept[_WATCHED], gone[_WATCHED])
    return a


@kernel
def connect(
    levels: Input, sizes: Input, pairs: Input, zones: Writable, edges: Writable, links: Writable
) -> None:
    """Zones that touch have different levels, except that some may be level with the outside."""
    outside = len(zones) - 1
    for zone in range(len(zones)):
        for column in range(COLUMNS):
            zones[zone, column] = NONE
        zones[zone, _PARENT], zones[zone, _LEVEL] = -sizes[zone], levels[zone]
        zones[zone, _EDGES] = zones[zone, _EDGES + 1] = 0
        zones[zone, _LATEST], links[zone] = zone, NONE
    for edge in range(len(pairs)):
        own = max(pairs[edge, 0], pairs[edge, 1])
        if min(pairs[edge, 0], pairs[edge, 1]) < 0 and levels[own] == levels[outside]:
            a, b = _find(zones, own), _find(zones, outside)
            if a != b:
                _unite(zones, edges, a, b)
    for edge in range(len(pairs)):
        a = _find(zones, outside if pairs[edge, 0] < 0 else pairs[edge, 0])
        b = _find(zones, outside if pairs[edge, 1] < 0 else pairs[edge, 1])
        if a != b:
            _own(zones, edges, edge, a, b)
            _count(zones, a, int(zones[unsigned(b), _LEVEL] > zones[unsigned(a), _LEVEL]), b, 1)


@helper
def _take_over(zones: Writable, edges: Writable, zone: int, side: int) -> None:
    """Own every watched edge of an extremum whose neighbours all lie on `side`; drop repeats."""
    first = edge = zones[unsigned(zone), _WATCHED]
    zones[unsigned(zone), _WATCHED] = NONE
    while edge != NONE:
        following = edges[unsigned(edge), _NEXT_WATCHED]
        _ask_for(edges, edges[unsigned(following), _NEXT_WATCHED])
        _ask_for(zones, edges[unsigned(following), _OWNER])
        for link in (_CHILD, _SIBLING, _BACK):
            _ask_for(edges, edges[unsigned(following), link])
        if edges[unsigned(edge), _OWNER] != NONE:
            owner = _find(zones, edges[unsigned(edge), _OWNER])
            heap = _HEAP + 1 - side
            zones[unsigned(owner), heap] = _without(edges, zones[unsigned(owner), heap], edge)
            newest = zones[unsigned(owner), _WATCHED]
            if newest != NONE and edges[unsigned(newest), _OWNER] == zone:
                _count(zones, zone, side, owner, -1)
            else:
                _own(zones, edges, edge, zone, owner)
        edge = NONE if following == first else following


@helper
def _merge_with_nearest(
    zones: Writable, edges: Writable, links: Writable, zone: int, side: int, pulse: int
) -> int:
    # Take all the nearest edges out first, since merging brings in the neighbours' heaps.
    taken = last = edge = zones[unsigned(zone), _HEAP + side]
    nearest, others = edges[unsigned(edge), _KEY], NONE
    edges[unsigned(edge), _SIBLING] = NONE
    while edge != NONE:  # they are the top of the heap, and join this list as they are found
        _ask_for(zones, edges[unsigned(edge), _OTHER])
        child, edges[unsigned(edge), _OWNER] = edges[unsigned(edge), _CHILD], NONE
        while child != NONE:
            following = edges[unsigned(child), _SIBLING]
            if edges[unsigned(child), _KEY] == nearest:
                _ask_for(edges, edges[unsigned(child), _CHILD])
                edges[unsigned(child), _SIBLING] = NONE
                edges[unsigned(last), _SIBLING] = child
                last = child
            else:
                edges[unsigned(child), _SIBLING], others = others, child
            child = following
        edge = edges[unsigned(edge), _SIBLING]
    zones[unsigned(zone), _HEAP + side] = _melded(edges, others)
    while taken != NONE:
        neighbour = _find(zones, edges[unsigned(taken), _OTHER])
        _count(zones, zone, side, neighbour, -1)
        if neighbour != zone:
            links[unsigned(zones[unsigned(neighbour), _LATEST])] = _BESIDE - pulse
            zone = _unite(zones, edges, zone, neighbour)
        taken = edges[unsigned(taken), _SIBLING]
    return zone


@inlined
def _turn(zones: Writable, zone: int, pits_first: bool, alternates: bool) -> int:
    """When a zone is due: twice its size, plus 1 if its kind goes second. NONE if no extremum."""
    size = -zones[unsigned(zone), _PARENT]
    is_pit = zones[unsigned(zone), _EDGES] == 0
    if size < 0 or is_pit == (zones[unsigned(zone), _EDGES + 1] == 0):
        return NONE
    return 2 * size + int(is_pit != (pits_first != (alternates and size % 2 == 0)))


@inlined
def _look_ahead(zones: Writable, edges: Writable, queue: Writable, entry: int) -> None:
    """Ask for the next zone's edges, for the zone after that, and for the entry after that."""
    if entry != NONE:
        for column in (_HEAP, _HEAP + 1, _WATCHED):
            _ask_for(edges, zones[queue[entry, 0], column])
        if queue[entry, 1] != NONE:
            _ask_for(zones, queue[queue[entry, 1], 0])
            _ask_for(queue, queue[queue[entry, 1], 1])


@kernel
def flatten(
    zones: Writable,
    edges: Writable,
    links: Writable,
    anchor: int,
    pits_first: bool,
    alternates: bool,
    due: Writable,
    queue: Writable,
    pulses: Writable,
) -> int:
    """Remove every extremum whose turn is within `due`, which starts as all NONE.

    Writes (area, level) of each pulse and returns their number. `links` gets what encloses each
    zone and, after the zones, each pulse. The zone of `anchor`, if that is not NONE, never moves.
    """
    count = entries = 0
    for zone in range(len(zones) - 1, -1, -1):
        turn = _turn(zones, zone, pits_first, alternates)
        if 0 <= turn < len(due):
            queue[entries, 0], queue[entries, 1], due[turn] = zone, due[turn], entries
            entries += 1
    for turn in range(len(due)):
        while due[turn] != NONE:
            entry = due[turn]
            zone, due[turn] = queue[entry, 0], queue[entry, 1]
            _look_ahead(zones, edges, queue, due[turn])
            if _turn(zones, zone, pits_first, alternates) != turn or (
                anchor != NONE and zone == _find(zones, anchor)
            ):
                continue
            side = int(zones[zone, _EDGES] == 0)
            pulses[count, 0], pulses[count, 1] = turn // 2, zones[zone, _LEVEL]
            links[zones[zone, _LATEST]], links[len(zones) + count] = count, NONE
            _take_over(zones, edges, zone, side)
            zone = _merge_with_nearest(zones, edges, links, zone, side, count)
            zones[zone, _LATEST] = len(zones) + count
            count += 1
            later = _turn(zones, zone, pits_first, alternates)
            if 0 <= later < len(due):
                queue[entry, 0], queue[entry, 1], due[later] = zone, due[later], entry
    return count


@kernel
def finish(zones: Writable, links: Writable, levels: Writable) -> None:
    """Write each zone's final level, and turn each link into its enclosing pulse, or NONE."""
    for place in range(len(links) - 1, -1, -1):
        if links[place] <= _BESIDE:
            links[place] = links[len(zones) + _BESIDE - links[place]]
    for zone in range(len(zones)):
        levels[zone] = zones[unsigned(_find(zones, zone)), _LEVEL]
