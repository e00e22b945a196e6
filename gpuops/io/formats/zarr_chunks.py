"""Reads and writes the chunk files of a plainly stored Zarr array, on the package's threads.

The library's own way, through an event loop, takes longer than the decoding does. It still reads
the description and names the files, and it serves for shards, filters and other codecs.
"""

import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu.jit.threads import mapped
from gpuops.core.host.forking import loading
from gpuops.tiling import regions
from gpuops.tiling.regions import Region

_COMPRESSORS = ("zstd", "blosc", "gzip", "zlib", "lz4")
_STEPS_PER_BYTE = 16  # that compressing takes


class ChunkFiles(NamedTuple):
    folder: str
    sides: tuple[int, ...]
    stored_dtype: np.dtype[Any]
    fill_value: Any  # of a chunk without a file
    compressor: Any  # of numcodecs, or None
    name_of: Callable[[tuple[int, ...]], str]

    def _path(self, chunk: Region) -> str:
        place = tuple(span.start // side for span, side in zip(chunk, self.sides, strict=True))
        return os.path.join(self.folder, *self.name_of(place).split("/"))

    def read(self, chunk: Region) -> NDArray[Any]:
        """Read one chunk. At the array's far ends, that is only a part of its file."""
        wanted, native = regions.sides_of(chunk), self.stored_dtype.newbyteorder("=")
        try:
            with open(self._path(chunk), "rb", buffering=0) as file:
                data = file.read()
        except FileNotFoundError:
            return np.full(wanted, self.fill_value or 0, native)
        data = self.compressor.decode(data) if self.compressor else data
        values = np.frombuffer(data, self.stored_dtype).reshape(self.sides)
        return values[regions.everything(wanted)].astype(native, copy=False)

    def _write_chunk(self, strip: Region, values: NDArray[Any], chunk: Region) -> None:
        whole = np.zeros(self.sides, self.stored_dtype)
        whole[regions.everything(regions.sides_of(chunk))] = values[regions.relative(chunk, strip)]
        if self.fill_value == 0 and whole.view(np.uint8).max() == 0:
            return
        path = self._path(chunk)
        os.makedirs(os.path.dirname(path), exist_ok=True)
        with open(path, "wb") as file:
            file.write(self.compressor.encode(whole) if self.compressor else whole.data)

    def write(self, strip: Region, values: NDArray[Any]) -> None:
        """Write a strip of whole chunks of a new array."""
        write_chunk = functools.partial(self._write_chunk, strip, values)
        mapped(write_chunk, list(regions.cut(strip, self.sides)), _STEPS_PER_BYTE * values.nbytes)


def _encoding(array: Any) -> tuple[np.dtype[Any], Any] | None:
    """The stored dtype and the compressor, if there is no more to it."""
    facts = array.metadata
    if facts.zarr_format == 2:
        is_known = facts.compressor is None or facts.compressor.codec_id in _COMPRESSORS
        is_plain = is_known and facts.order == "C" and not facts.filters
        return (array.dtype, facts.compressor) if is_plain else None
    first, *others = (codec.to_dict() for codec in facts.codecs)
    names = [each["name"] for each in others]
    if first["name"] != "bytes" or names not in ([], ["zstd"], ["blosc"], ["gzip"]):
        return None
    with loading():
        import numcodecs

    is_big_endian = first.get("configuration", {}).get("endian") == "big"
    compressor = numcodecs.get_codec({"id": names[0]}) if names else None
    return array.dtype.newbyteorder(">" if is_big_endian else "<"), compressor


def chunk_files(array: Any) -> ChunkFiles | None:
    """An array's chunk files, or None unless it is plainly stored in a folder."""
    root, encoding = getattr(array.store, "root", None), _encoding(array)
    if not (root and encoding):
        return None
    (dtype, compressor), fill_value = encoding, array.fill_value
    folder, name_of = os.path.join(root, array.path), array.metadata.encode_chunk_key
    return ChunkFiles(folder, array.chunks, dtype, fill_value, compressor, name_of)
