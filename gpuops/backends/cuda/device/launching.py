"""Compiles and launches kernels."""

import array
import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import cupy
import numpy as np

from gpuops.backends.buffers import Buffer, Instruction, Scalar, Slots, buffers_in, program_of
from gpuops.backends.cuda.device.arguments import Struct, c_type, pointer, struct
from gpuops.backends.cuda.device.sources import source_text
from gpuops.core.arrays import Array
from gpuops.core.compiler_note import compiling
from gpuops.core.errors import Decline
from gpuops.core.rounding import ceil_div

OPTIONS = ("--std=c++17",)
WARP = 32
THREADS = 256
SHARED_BYTES = 48 * 1024
# The most elements, padding included, that one launch indexes. The rest of int32 is for overhang.
MOST_ELEMENTS = 2**31 - 2**25
_WORD = 8

TemplateArgument: TypeAlias = np.dtype[Any] | bool | int | str


@functools.lru_cache(maxsize=1024)
def _function(file: str, expression: str, generated: str, device: int) -> cupy.RawKernel:
    module = cupy.RawModule(
        code=source_text(file) + generated, options=OPTIONS, name_expressions=[expression]
    )
    with compiling():
        return module.get_function(expression)


def _word(argument: TemplateArgument) -> str:
    if isinstance(argument, np.dtype):
        return c_type(argument)
    return str(argument).lower() if isinstance(argument, bool) else str(argument)


class _Launch:
    """A kernel with its arguments, packed once as the driver takes them.

    CuPy would convert each argument in each call, which for a struct takes as long as a launch.
    The words are the address of each argument, followed by the arguments themselves.
    """

    def __init__(
        self, kernel: cupy.RawKernel, sizes: tuple[int, int, int], arguments: Sequence[Struct]
    ) -> None:
        blocks, threads, shared = sizes
        self._kernel = kernel  # which keeps its module loaded
        self._head = kernel.kernel.ptr, blocks, 1, 1, threads, 1, 1, shared
        self._device = cupy.cuda.runtime.getDevice()
        self._words = array.array("Q", bytes(_WORD * len(arguments)))
        starts = []
        for argument in arguments:
            starts.append(len(self._words) * _WORD)
            self._words.frombytes(argument.data + bytes(-len(argument.data) % _WORD))
        # Arguments that never change are read from these words, and the others from a copy.
        self._changing: list[tuple[int, int]] = []
        self._addresses: list[tuple[int, int, int]] = []  # a word, a slot and an offset
        self._numbers: list[tuple[int, int]] = []  # a byte and a slot
        for number, (argument, start) in enumerate(zip(arguments, starts, strict=True)):
            self._words[number] = self._words.buffer_info()[0] + start
            buffers = [
                (start + at, each) for at, each in argument.arrays if isinstance(each, Buffer)
            ]
            self._changing += [(number, start)] if buffers else []
            for at, buffer in buffers:
                if type(buffer) is Scalar:
                    self._numbers.append((at, buffer.storage.slot))
                else:
                    self._addresses.append((at // _WORD, buffer.storage.slot, buffer.offset))

    def __call__(self, slots: Slots) -> None:
        words = self._words[:]
        first = words.buffer_info()[0]
        for number, start in self._changing:
            words[number] = first + start
        for word, slot, offset in self._addresses:
            words[word] = slots[slot].data.ptr + offset
        for at, slot in self._numbers:
            data = slots[slot].tobytes()
            memoryview(words).cast("B")[at : at + len(data)] = data
        cupy.cuda.runtime.setDevice(self._device)  # a new thread has no context until then
        cupy.cuda.driver.launchKernel(*self._head, cupy.cuda.get_current_stream().ptr, first, 0)


def _as_struct(argument: Any) -> Struct:
    if isinstance(argument, Buffer | cupy.ndarray):
        return pointer(argument)
    return struct(np.bool_(argument) if type(argument) is bool else argument)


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
        packed = [_as_struct(argument) for argument in arguments]
        launch = _Launch(function, (blocks, threads, shared), packed)
        arrays = [each for argument in packed for _, each in argument.arrays]
        if program := program_of(*arrays):
            tables = [each for each in arrays if not isinstance(each, Buffer)]
            program.tables |= {each.data.ptr: each for each in tables}
            program.instructions.append(Instruction(launch, list(buffers_in(arrays))))
        else:
            launch([])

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
