"""Packs the kernel arguments that geometry.cuh and keys.cuh declare."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from gpuops.backends.base import volume_shape
from gpuops.backends.buffers import Buffer, Scalar
from gpuops.backends.shared.keys import codec_of
from gpuops.core.arrays import Array
from gpuops.core.borders import MODES

_C_TYPES = {
    "b1": "unsigned char",
    "u1": "unsigned char",
    "i1": "signed char",
    "u2": "unsigned short",
    "i2": "short",
    "u4": "unsigned",
    "i4": "int",
    "u8": "unsigned long long",
    "i8": "long long",
    "f4": "float",
    "f8": "double",
}


def c_type(dtype: np.dtype[Any]) -> str:
    return _C_TYPES[f"{dtype.kind}{dtype.itemsize}"]


class Struct(NamedTuple):
    """A C struct, to pass by value."""

    data: bytes
    alignment: int
    #: What its pointers point to, and the numbers that only a running plan knows, by their offsets.
    arrays: tuple[tuple[int, Array], ...] = ()


def struct(*fields: "int | np.generic | Scalar | Struct") -> Struct:
    """Python's integers become C's int."""
    data, alignment, arrays = b"", 4, []
    for field in fields:
        part = _as_struct(field)
        data += bytes(-len(data) % part.alignment)
        arrays += [(len(data) + offset, array) for offset, array in part.arrays]
        data += part.data
        alignment = max(alignment, part.alignment)
    return Struct(data + bytes(-len(data) % alignment), alignment, tuple(arrays))


def _as_struct(field: "int | np.generic | Scalar | Struct") -> Struct:
    if isinstance(field, Struct):
        return field
    if isinstance(field, Scalar):
        return Struct(bytes(field.itemsize), field.itemsize, ((0, field),))
    value = np.int32(field) if isinstance(field, int) else field
    return Struct(value.tobytes(), value.itemsize)


def pointer(array: Array | None) -> Struct:
    """An array's address as a field of a struct, which then keeps the array alive."""
    if array is None:
        return Struct(bytes(8), 8)
    address = 0 if isinstance(array, Buffer) else array.data.ptr
    return Struct(np.uint64(address).tobytes(), 8, ((0, array),))


@functools.lru_cache(maxsize=1024)
def divisor(value: int) -> Struct:
    """Division by multiplication (Granlund and Montgomery 1994)."""
    shift = (value - 1).bit_length()
    return struct(value, np.uint32(2**32 * (2**shift - value) // value + 1), shift)


@functools.lru_cache(maxsize=1024)
def extent(images: int, *sides: int) -> Struct:
    return struct(images * math.prod(sides), *map(divisor, volume_shape(sides)))


@functools.lru_cache(maxsize=1024)
def volume(shape: tuple[int, ...], mode: str) -> Struct:
    return struct(*volume_shape(shape), MODES.index(mode))


class Codec(NamedTuple):
    name: str
    fields: Struct


@functools.lru_cache(maxsize=256)
def codec_for(dtype: np.dtype[Any], cval: float = 0, reverse: bool = False) -> Codec:
    codec = codec_of(dtype, cval, reverse)
    key = np.uint64 if dtype.itemsize == 8 else np.uint32
    name = f"{'Float' if dtype.kind == 'f' else 'Integer'}Codec<{c_type(codec.flip.dtype)}>"
    return Codec(name, struct(key(codec.flip), key(codec.outside)))
