"""What the built-in backends offer for fusion, and what their kernels get in place of a stack."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from gpuops.core.arrays import Array
from gpuops.graph.expressions.loops import Loop, Operand, side_by_side
from gpuops.graph.passes.scheduling import Stored

MOST_CHANNELS = 4  # that stay interleaved
Reduction: TypeAlias = Literal["sum", "min", "max"]


class Fuser:
    """Turns loops into one backend's machine code."""

    #: Whether launches return before they are done, so that reading a value means waiting.
    is_asynchronous = False
    #: Of the largest array in a strip, for a backend that gains by strips that fit its cache.
    strip_bytes: int | None = None
    #: The primitives whose kernels can prepare their launches on buffers.
    prepared: frozenset[str] = frozenset()
    #: Those of them that take a `FusedStack`.
    taking_fused: frozenset[str] = frozenset()
    #: Those of them that take interleaved channels.
    taking_channels: frozenset[str] = frozenset()
    #: Those of them that run its store within their own loops.
    storing_within: frozenset[str] = frozenset()

    def loads_within(self, primitive: str, load: Loop) -> bool:
        return primitive in self.storing_within

    def store(self, loop: Loop, plane: int | None = None) -> Array:
        """The loop's elements as a flat array.

        With a `plane`, each output has that many positions to itself before the next follows.
        """
        raise NotImplementedError

    def reduce(self, loop: Loop, length: int, kinds: Sequence[Reduction]) -> list[Array]:
        """For each output, a value for each row of `length` positions."""
        raise NotImplementedError

    def threads(self) -> int:
        """How many strips are computed at once."""
        return 1

    def spread(self, task: Callable[[int, int], None], strips: int, work: int) -> None:
        """Call `task(first, last)` on ranges that cover the strips, each on one thread."""
        raise NotImplementedError

    def planes(self, loop: Loop, channels: int, pixels: int) -> Array:
        """The elements of a loop with interleaved channels, as one plane after another."""
        grouped = loop.in_groups_of(channels) or Loop.over(self.store(loop)).in_groups_of(channels)
        assert grouped is not None, "a loop over one array can take any groups"
        return self.store(grouped, pixels)

    def interleaved(self, planes: Array, channels: int, pixels: int) -> Array:
        """The inverse of `planes`."""
        return self.store(side_by_side(channels_of_planes(planes, channels, pixels)))


def channels_of_planes(planes: Array, channels: int, pixels: int) -> list[Loop]:
    operands = (Operand(planes, pixels, channels * pixels, at * pixels) for at in range(channels))
    return [Loop.reading("element", operand, planes.size // channels) for operand in operands]


class FusedStack(NamedTuple):
    """A stack that is computed as a kernel loads it, and what becomes of each value it stores."""

    fuser: Fuser
    shape: tuple[int, ...]
    channels: int  # interleaved, as if on a last axis that `shape` leaves out
    load: Loop
    store: Loop | None = None
    own: int = 0  # the operand of `store` that is the kernel's value

    @staticmethod
    def of(stack: "Array | FusedStack", fuser: Fuser) -> "FusedStack":
        if isinstance(stack, FusedStack):
            return stack
        return FusedStack(fuser, stack.shape, 1, Loop.over(stack.ravel()))

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.load.dtype

    @property
    def size(self) -> int:
        return self.load.size

    def stored_dtype(self, own: np.dtype[Any]) -> np.dtype[Any]:
        return self.store.dtype if self.store else own

    def array_shape(self, image_shape: Sequence[int] | None = None) -> tuple[int, ...]:
        """The array's shape for images of that shape, with the channels if there are several."""
        shape = (self.shape[0], *(image_shape or self.shape[1:]))
        return (*shape, self.channels) if self.channels > 1 else shape

    def storing(self, own: np.dtype[Any], size: int) -> Loop:
        """The store, or one that only copies the kernel's values."""
        return self.store or Loop.over(Stored(own, size))

    def before_conversion(self) -> "FusedStack":
        """The stack without a last cast to the computed dtype, for a kernel that converts it."""
        if self.load.is_cast_to_computed:
            return self._replace(load=Loop.over(self.load.operands[0].value))
        return self

    def without_store(self) -> "FusedStack":
        return self._replace(store=None, own=0)

    def continued(self, array: Array) -> "FusedStack":
        """The stack for a later pass of the same kernel, which reads what an earlier one wrote."""
        return self._replace(load=Loop.over(array))

    def samples(self) -> Array:
        """The stack in memory, for a kernel that cannot compute it on the way."""
        values = self.load.operands[0].value if self.load.is_copy else self.fuser.store(self.load)
        return values.reshape(self.array_shape())

    def finished(self, result: Array) -> Array:
        """The store as a pass of its own, for a kernel that cannot do it on the way."""
        if self.store is None:
            return result
        own = id(self.store.operands[self.own].value)
        return self.fuser.store(self.store.with_values({own: result})).reshape(result.shape)

    def in_planes(self, kernel: Callable[["FusedStack"], Array]) -> Array:
        """Run a kernel that takes no channels."""
        if self.channels == 1:
            return kernel(self)
        images, *image_shape = self.shape
        planes = self.fuser.planes(self.load, self.channels, math.prod(image_shape))
        planar = self.continued(planes)._replace(
            shape=(images * self.channels, *image_shape), channels=1
        )
        # A store that reads no other array does not mind the order of the elements.
        reads = self.store.expression.reads if self.store else ()
        stores_first = sum(read.kind == "element" for read in reads) == 1
        result = kernel(planar if stores_first else planar.without_store())
        mixed = self.fuser.interleaved(result.ravel(), self.channels, math.prod(result.shape[1:]))
        mixed = mixed.reshape(self.array_shape(result.shape[1:]))
        return mixed if stores_first else self.finished(mixed)

    def by_planes(self, kernel: Callable[[Array], Array]) -> Array:
        """Run a kernel that takes nothing but a plain stack."""
        return self.in_planes(lambda fused: fused.finished(kernel(fused.samples())))
