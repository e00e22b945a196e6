"""Compiles and launches kernels."""

import functools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

import cupy
import numpy as np

from gpuops.backends.cuda.device.arguments import c_type
from gpuops.backends.cuda.device.sources import source_text
from gpuops.core.arrays import Array
from gpuops.core.errors import Decline
from gpuops.core.rounding import ceil_div

OPTIONS = ("--std=c++17",)
WARP = 32
THREADS = 256
SHARED_BYTES = 48 * 1024
# The most elements, padding included, that one launch indexes. The rest of int32 is for overhang.
MOST_ELEMENTS = 2**31 - 2**25

TemplateArgument: TypeAlias = np.dtype[Any] | bool | int | str


@functools.lru_cache(maxsize=1024)
def _function(file: str, expression: str, generated: str, device: int) -> cupy.RawKernel:
    module = cupy.RawModule(
        code=source_text(file) + generated, options=OPTIONS, name_expressions=[expression]
    )
    return module.get_function(expression)


def _word(argument: TemplateArgument) -> str:
    if isinstance(argument, np.dtype):
        return c_type(argument)
    return str(argument).lower() if isinstance(argument, bool) else str(argument)


def _packed(argument: object) -> object:
    """CuPy would pass Python's integers as 64 bits."""
    if type(argument) is bool:
        return np.bool_(argument)
    return np.int32(argument) if type(argument) is int else argument


class Kernel(NamedTuple):
    """A function of a kernel file, with its template arguments and any code generated for it."""

    file: str
    name: str
    template: tuple[TemplateArgument, ...] = ()
    generated: str = ""

    @property
    def expression(self) -> str:
        words = [_word(argument) for argument in self.template]
        return f"{self.name}<{', '.join(words)}>" if words else self.name

    def on_blocks(
        self, blocks: int, *arguments: object, threads: int = THREADS, shared: int = 0
    ) -> None:
        """Launch on the current device and stream. Python integers are passed as int."""
        device = cupy.cuda.runtime.getDevice()
        function = _function(self.file, self.expression, self.generated, device)
        function((blocks,), (threads,), tuple(map(_packed, arguments)), shared_mem=shared)

    def __call__(self, threads: int, *arguments: object) -> None:
        self.on_blocks(ceil_div(threads, THREADS), *arguments)


def image_groups(cells_per_image: int, images: int) -> list[slice]:
    """As few groups as keep every index of a launch within int32."""
    step = MOST_ELEMENTS // cells_per_image
    if step == 0:
        raise Decline("an image with its border has too many elements for 32-bit indices")
    return [slice(at, min(at + step, images)) for at in range(0, images, step)]


def groups(cells_per_image: int, *stacks: Array) -> Iterable[tuple[Array, ...]]:
    """The stacks, cut alike into `image_groups`."""
    found = image_groups(cells_per_image, len(stacks[0]))
    return (
        [stacks]
        if len(found) == 1
        else [tuple(stack[images] for stack in stacks) for images in found]
    )


def pixels(stack: Array) -> int:
    return math.prod(stack.shape[1:])
