"""Arrays that have not been computed yet."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpuops.fusion.loops import Loop


class Outline(NamedTuple):
    """What a primitive's result will be like, known without running it."""

    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    # How far a result looks along the first filtered axis, or None if there is no bound.
    reach: int | None


@dataclass(eq=False, slots=True)
class Pending:
    """The result of a primitive that has yet to run."""

    primitive: str
    stacks: tuple[Loop, ...]
    shape: tuple[int, ...]  # of each of them, and without their channels
    channels: int
    arguments: tuple[object, ...]
    outline: Outline
    depth: int  # the longest chain of pending calls that ends in this one

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.outline.dtype

    @property
    def size(self) -> int:
        return math.prod(self.outline.shape) * self.channels


def pending_in(loop: Loop) -> list[Pending]:
    return [operand.value for operand in loop.operands if type(operand.value) is Pending]


@dataclass(frozen=True, slots=True)
class Deferred:
    """Has a shape and a dtype. Only pointwise functions, reductions and primitives take it.

    A stack may have `channels`: that many images in a row then lie interleaved, as the caller's
    colours do, so that no pass is spent on parting them.
    """

    loop: Loop
    shape: tuple[int, ...]
    channels: int = 1

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.loop.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def depth(self) -> int:
        return max([pending.depth for pending in pending_in(self.loop)], default=0)
