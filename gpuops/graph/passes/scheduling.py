"""Orders the work behind some loops into as few passes over memory as it can.

A loop joins the kernel before it, as that stores, if nothing else needs the kernel's own result.
Otherwise it joins the kernel after it, as that loads. Only what can do neither is a pass by itself.
"""

import collections
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpuops.graph.expressions.loops import Loop


@dataclass(eq=False, slots=True)
class Pending:
    """The result of a primitive whose launches have yet to be placed."""

    primitive: str
    stacks: tuple[Loop, ...]
    shape: tuple[int, ...]  # of each of them, and without their channels
    channels: int
    arguments: tuple[object, ...]
    dtype: np.dtype[Any]
    size: int
    halo: int | None  # along the first filtered axis, if it has one
    depth: int  # the longest chain of pending calls that ends in this one


def pending_in(loop: Loop) -> list[Pending]:
    return [operand.value for operand in loop.operands if type(operand.value) is Pending]


@dataclass(eq=False, slots=True)
class Stored:
    """Stands for the result of a loop, in the passes after the one that computes it."""

    dtype: np.dtype[Any]
    size: int


class Pass(NamedTuple):
    target: Pending | Stored
    loads: tuple[Loop, ...]  # without a call, the one loop to run
    call: Pending | None = None
    store: Loop | None = None  # reads the call's result among its operands

    @property
    def loops(self) -> tuple[Loop, ...]:
        return (*self.loads, self.store) if self.store else self.loads


class PassOrder:
    def __init__(self, wanted: Sequence[Loop]) -> None:
        self.passes: list[Pass] = []
        self._uses: collections.Counter[Pending] = collections.Counter()
        self._done: set[Pending] = set()
        for loop in wanted:
            self._count_uses(loop)
        self.results = [self._stored(loop) for loop in wanted]

    def _count_uses(self, loop: Loop) -> None:
        for pending in pending_in(loop):
            self._uses[pending] += 1
            if self._uses[pending] == 1:
                for stack in pending.stacks:
                    self._count_uses(stack)

    def _host(self, loop: Loop) -> Pending | None:
        """A pending call that can run `loop` as it stores its result, if there is one."""
        if not loop.is_elementwise:
            return None
        for operand, read in zip(loop.operands[::-1], loop.expression.reads[::-1], strict=True):
            is_free = type(operand.value) is Pending and self._uses[operand.value] == 1
            if is_free and read.channels == 1:
                return operand.value
        return None

    def _add_call(self, call: Pending, target: Pending | Stored, store: Loop | None) -> None:
        loads = tuple([self._loaded(stack) for stack in call.stacks])
        self.passes.append(Pass(target, loads, call, store))

    def _add_operands(self, loop: Loop, but: Pending | None = None) -> None:
        for pending in pending_in(loop):
            if pending is not but and pending not in self._done:
                self._done.add(pending)
                self._add_call(pending, pending, None)

    def _stored(self, loop: Loop) -> Pending | Stored:
        if loop.is_copy and pending_in(loop):
            self._add_operands(loop)
            return loop.operands[0].value
        target = Stored(loop.dtype, loop.size)
        host = self._host(loop)
        self._add_operands(loop, but=host)
        if host:
            self._add_call(host, target, loop)
        else:
            self.passes.append(Pass(target, (loop,)))
        return target

    def _loaded(self, loop: Loop) -> Loop:
        if loop.is_elementwise and (loop.is_copy or not self._host(loop)):
            self._add_operands(loop)
            return loop
        return Loop.over(self._stored(loop))
