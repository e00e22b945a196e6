"""Selection networks: straight-line min and max steps that find one rank in small windows.

A network serves a block of neighbouring outputs. The samples that all their windows share are
sorted once; each half of the block then merges in what it alone shares, and so on down to single
outputs (Adams 2021). Values that can no longer be the wanted rank are dropped on the way.
The CPU and the CUDA kernels are both made from the result.
"""

import functools
import itertools
from typing import NamedTuple, TypeAlias

import numpy as np

from gpuops.core.windows import Window

Cell: TypeAlias = tuple[int, ...]


class Network(NamedTuple):
    """Min and max steps on numbered values: first the inputs, then the result of each step."""

    inputs: tuple[Cell, ...]  # positions within the block's windows
    steps: tuple[tuple[str, int, int], ...]  # ("min" or "max", value, value)
    outputs: tuple[int, ...]  # in raster order of the block


class _Builder:
    def __init__(self, window: Window, rank: int, block: Cell) -> None:
        taps = np.argwhere(window.mask)
        self.rank, self.taps = rank, len(taps)
        # For a minimum or a maximum, one value stands for any list.
        self.only = {0: "min", self.taps - 1: "max"}.get(rank)
        self.seen_by = {
            output: frozenset(map(tuple, (taps + output).tolist()))
            for output in itertools.product(*map(range, block))
        }
        self.cells = sorted(frozenset().union(*self.seen_by.values()))
        self.number = {cell: index for index, cell in enumerate(self.cells)}
        self.steps: dict[tuple[str, int, int], int] = {}
        self.results: dict[Cell, int] = {}

    def step(self, kind: str, a: int, b: int) -> int:
        # Asking for a step twice gives the same value, which is what shares work between outputs.
        key = (kind, min(a, b), max(a, b))
        return self.steps.setdefault(key, len(self.cells) + len(self.steps))

    def merge(self, a: list[int], b: list[int]) -> list[int]:
        """Batcher's odd-even merge, for any two lengths."""
        if not a or not b:
            return a or b
        if self.only:
            return [self.step(self.only, a[0], b[0])]
        if len(a) == len(b) == 1:
            return [self.step("min", a[0], b[0]), self.step("max", a[0], b[0])]
        even = self.merge(a[::2], b[::2])
        odd = self.merge(a[1::2], b[1::2])
        pairs = min(len(odd), len(even) - 1)
        middle = [value for i in range(pairs) for value in self.merge([odd[i]], [even[i + 1]])]
        return [even[0], *middle, *odd[pairs:], *even[pairs + 1 :]]

    def sort(self, cells: list[Cell]) -> list[int]:
        """Sort row by row, so that other outputs find the same rows already sorted."""
        if len(cells) <= 1:
            return [self.number[cell] for cell in cells]
        first, second = _halves(cells)
        return self.merge(self.sort(first), self.sort(second))

    def select(
        self, outputs: list[Cell], merged: frozenset[Cell], candidates: list[int], below: int
    ) -> None:
        shared = frozenset.intersection(*(self.seen_by[output] for output in outputs))
        candidates = self.merge(candidates, self.sort(sorted(shared - merged)))
        unseen = self.taps - len(shared)
        wanted = self.rank - below
        too_low = 0 if self.only else max(wanted - unseen, 0)
        candidates = candidates[too_low : wanted + 1]
        if len(outputs) == 1:
            self.results[outputs[0]] = candidates[0]
            return
        for half in _halves(outputs):
            self.select(half, shared, candidates, below + too_low)

    def pruned(self) -> Network:
        """The network with only the steps that an output needs."""
        live = set(self.results.values())
        for (_, a, b), value in reversed(self.steps.items()):
            if value in live:
                live.update((a, b))
        kept = {value: step for step, value in self.steps.items() if value in live}
        renamed = {value: new for new, value in enumerate([*range(len(self.cells)), *kept])}
        steps = tuple((kind, renamed[a], renamed[b]) for kind, a, b in kept.values())
        outputs = tuple(renamed[self.results[output]] for output in self.seen_by)
        return Network(tuple(self.cells), steps, outputs)


def _halves(cells: list[Cell]) -> tuple[list[Cell], list[Cell]]:
    """Split sorted cells along the first axis on which they differ."""
    axis = next(at for at, (a, b) in enumerate(zip(cells[0], cells[-1], strict=True)) if a != b)
    levels = sorted({cell[axis] for cell in cells})
    cut = levels[len(levels) // 2]
    return [c for c in cells if c[axis] < cut], [c for c in cells if c[axis] >= cut]


def rows_to_share(height: int) -> int:
    """How many outputs in a column share the most work, for a window of this height."""
    power_of_two = 2 ** (height - 1).bit_length()
    return min(power_of_two // 2 if height > 5 else power_of_two, 16)


@functools.lru_cache(maxsize=128)
def selection_network(window: Window, rank: int, block: Cell) -> Network:
    """The network that finds `rank` in `window` for each output of a block."""
    builder = _Builder(window, rank, block)
    builder.select(list(builder.seen_by), frozenset(), [], 0)
    return builder.pruned()
