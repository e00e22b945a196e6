"""Single passes over a forest of pulses, in which every parent comes after its children.

Arrays with an entry for each pulse have one more at the end for the base, which index -1 finds.
"""

from gpuops.backends.cpu.jit.compiling import Input, Writable, inlined, kernel


@kernel
def sum_down(parent: Input, values: Writable) -> None:
    """Add to each value those of its ancestors."""
    for pulse in range(len(parent) - 1, -1, -1):
        values[pulse] += values[parent[pulse]]


@kernel
def sum_changes_down(parent: Input, weights: Input, levels: Input, values: Writable) -> None:
    """Sum weighted heights from `values[-1]` down, and keep levels exact where nothing changed."""
    for pulse in range(len(parent) - 1, -1, -1):
        above, weight = parent[pulse], weights[pulse]
        if weight == 1 and values[above] == levels[above]:
            values[pulse] = levels[pulse]
        else:
            values[pulse] = values[above] + (
                weight * (levels[pulse] - levels[above]) if weight else 0
            )


@kernel
def find_paths(parent: Input, area: Input, heads: Writable) -> None:
    """Cut the forest into paths, each through children with over half their parent's area.

    A way up then changes path only a logarithmic number of times.
    """
    for pulse in range(len(parent) - 1, -1, -1):
        above = parent[pulse]
        heads[pulse] = heads[above] if above >= 0 and 2 * area[pulse] > area[above] else pulse


@inlined
def _common_ancestor(parent: Input, heads: Input, a: int, b: int) -> int:
    while a >= 0 and b >= 0 and heads[a] != heads[b]:
        a, b = (parent[heads[a]], b) if heads[a] < heads[b] else (a, parent[heads[b]])
    return max(a, b) if a >= 0 and b >= 0 else -1


@kernel
def mark_crossings(leaf: Input, parent: Input, heads: Input, marks: Writable) -> None:
    """Mark neighbours along the middle axis, so that `sum_up` counts the pairs a pulse parts."""
    for outer in range(leaf.shape[0]):
        for index in range(leaf.shape[1] - 1):
            for inner in range(leaf.shape[2]):
                a, b = leaf[outer, index, inner], leaf[outer, index + 1, inner]
                if a != b:
                    marks[a] += 1
                    marks[b] += 1
                    marks[_common_ancestor(parent, heads, a, b)] -= 2


@kernel
def sum_up(parent: Input, values: Writable) -> None:
    """Add to each value those of its descendants."""
    for pulse in range(len(parent)):
        values[parent[pulse]] += values[pulse]
