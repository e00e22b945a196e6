"""Compiles and launches kernels, and packs the arguments that geometry.cuh and keys.cuh declare."""

import functools
import math
import re
from collections.abc import Iterable
from importlib import resources
from typing import Any, NamedTuple

import cupy
import numpy as np
from numpy.typing import NDArray

from gpuops.backends.base import volume_shape
from gpuops.backends.keys import codec_of
from gpuops.core.arrays import Array
from gpuops.core.borders import MODES
from gpuops.core.dtypes import Number
from gpuops.core.errors import Decline

OPTIONS = ("--std=c++17",)
THREADS = 256
SHARED_BYTES = 48 * 1024
# The most elements, padding included, that one launch indexes. The rest of int32 is for overhang.
MOST_ELEMENTS = 2**31 - 2**25

_C_TYPES = {
    "b1": "unsigned char", "u1": "unsigned char", "i1": "signed char", "u2": "unsigned short",
    "i2": "short", "u4": "unsigned", "i4": "int", "u8": "unsigned long long", "i8": "long long",
    "f4": "float", "f8": "double",
}  # fmt: skip


def source_text(file: str) -> str:
    """A kernel file with its headers pasted in, since CuPy's cache would miss their changes."""
    seen = set()

    def pasted(name: str) -> str:
        if name in seen:
            return ""
        seen.add(name)
        text = resources.files("gpuops").joinpath("kernels", name).read_text("utf-8")
        return re.sub(
            r'#include "(.*)"', lambda found: pasted(found[1]), text.replace("#pragma once", "")
        )

    return pasted(file)


@functools.lru_cache(maxsize=1024)
def _function(file: str, expression: str, generated: str, device: int) -> Any:
    module = cupy.RawModule(
        code=source_text(file) + generated, options=OPTIONS, name_expressions=[expression]
    )
    return module.get_function(expression)


def c_type(dtype: np.dtype[Any]) -> str:
    return _C_TYPES[f"{dtype.kind}{dtype.itemsize}"]


class Kernel(NamedTuple):
    """A function of a kernel file, with its template arguments and any code generated for it."""

    file: str
    name: str
    template: tuple[Any, ...] = ()
    generated: str = ""

    @property
    def expression(self) -> str:
        words = [
            c_type(a)
            if isinstance(a, np.dtype)
            else str(a).lower()
            if isinstance(a, bool)
            else str(a)
            for a in self.template
        ]
        return f"{self.name}<{', '.join(words)}>" if words else self.name

    def on_blocks(
        self, blocks: int, *arguments: Any, threads: int = THREADS, shared: int = 0
    ) -> None:
        """Launch on the current device and stream. Python integers are passed as int."""
        function = _function(
            self.file, self.expression, self.generated, cupy.cuda.runtime.getDevice()
        )
        packed = tuple(
            np.int32(a) if type(a) is int else np.bool_(a) if type(a) is bool else a
            for a in arguments
        )
        function((blocks,), (threads,), packed, shared_mem=shared)

    def __call__(self, threads: int, *arguments: Any) -> None:
        self.on_blocks(ceil_div(threads, THREADS), *arguments)


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def struct(*fields: Any) -> NDArray[np.void]:
    """A C struct, to pass by value. Fields are Python integers, NumPy scalars or such structs."""
    data, alignment = b"", 4
    for field in fields:
        value = np.asarray(field, np.int32 if isinstance(field, int) else None)
        own = value.dtype.metadata["alignment"] if value.dtype.metadata else value.itemsize
        data, alignment = data + bytes(-len(data) % own) + value.tobytes(), max(alignment, own)
    data += bytes(-len(data) % alignment)
    return np.frombuffer(data, np.dtype(f"V{len(data)}", metadata={"alignment": alignment}))


@functools.lru_cache(maxsize=1024)
def divisor(value: int) -> NDArray[np.void]:
    """Division by multiplication (Granlund and Montgomery 1994)."""
    shift = (value - 1).bit_length()
    return struct(value, np.uint32(2**32 * (2**shift - value) // value + 1), shift)


@functools.lru_cache(maxsize=1024)
def extent(images: int, *sides: int) -> NDArray[np.void]:
    return struct(images * math.prod(sides), *map(divisor, volume_shape(sides)))


@functools.lru_cache(maxsize=1024)
def volume(shape: tuple[int, ...], mode: str) -> NDArray[np.void]:
    return struct(*volume_shape(shape), MODES.index(mode))


class Codec(NamedTuple):
    name: str
    fields: NDArray[np.void]


@functools.lru_cache(maxsize=256)
def codec_for(dtype: np.dtype[Any], cval: Number = 0, reverse: bool = False) -> Codec:
    codec, key = codec_of(dtype, cval, reverse), np.uint64 if dtype.itemsize == 8 else np.uint32
    name = f"{'Float' if dtype.kind == 'f' else 'Integer'}Codec<{c_type(codec.flip.dtype)}>"
    return Codec(name, struct(key(codec.flip), key(codec.outside)))


def as_samples(stack: Array) -> Array:
    """In C order, and in a dtype that a kernel can convert to a float."""
    return cupy.ascontiguousarray(stack, np.float32 if stack.dtype == np.float16 else None)


@functools.lru_cache(maxsize=256)
def _resident(data: bytes, device: int, stream: int) -> Array:
    array = cupy.asarray(np.frombuffer(data or b"\0", np.uint8))
    cupy.cuda.get_current_stream().synchronize()
    return array


def table(values: NDArray[Any]) -> Array:
    """Host values on the device. Small tables stay there, so that repeated calls copy nothing.

    Each stream has its own copy, since the pool reuses memory in the order of one stream only.
    """
    upload = _resident if values.nbytes <= 2**16 else _resident.__wrapped__
    return upload(
        values.tobytes(), cupy.cuda.runtime.getDevice(), cupy.cuda.get_current_stream().ptr
    )


def groups(cells_per_image: int, *stacks: Array) -> Iterable[tuple[Array, ...]]:
    """The stacks, cut alike into as few parts as keep every index of a launch within int32."""
    step = MOST_ELEMENTS // cells_per_image
    if step == 0:
        raise Decline("an image with its border has too many elements for 32-bit indices")
    if len(stacks[0]) <= step:
        return [stacks]
    return [
        tuple(stack[at : at + step] for stack in stacks) for at in range(0, len(stacks[0]), step)
    ]


def pixels(stack: Array) -> int:
    return math.prod(stack.shape[1:])
