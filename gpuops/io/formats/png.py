"""PNG. imagecodecs keeps the full depth and is fast; the chunks around the pixels are ours."""

import io
import itertools
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray

from gpuops.core.errors import FileFault
from gpuops.core.host.storage import atomically
from gpuops.io import units
from gpuops.io.formats import stills
from gpuops.io.formats.base import Format, Reading, one_plane
from gpuops.io.picture import Note, Picture

Chunk = tuple[bytes, bytes]

_HEADER_END = 33
_TEXT, _COLOUR = (b"tEXt", b"zTXt", b"iTXt"), (b"gAMA", b"cHRM", b"sRGB", b"cICP")
_XMP_START = b"XML:com.adobe.xmp\0"
_SAMPLES = {0: 1, 2: 3, 4: 2, 6: 4}  # by colour type


def _chunks(path: str) -> Iterator[Chunk]:
    """All chunks but those of the pixels. Notes may follow the pixels too."""
    with open(path, "rb") as file:
        file.seek(8)
        kind = b""
        while kind != b"IEND":
            if len(head := file.read(8)) < 8:
                raise FileFault("it is truncated")
            size, kind = struct.unpack(">I4s", head)
            if kind not in (b"IDAT", b"fdAT"):
                yield kind, file.read(min(size, Path(path).stat().st_size))
                size = 0
            file.seek(size + 4, io.SEEK_CUR)


def _xmp_in(body: bytes) -> bytes:
    is_compressed = body[len(_XMP_START)]
    text = body[len(_XMP_START) + 2 :].split(b"\0", 2)[2]
    return zlib.decompressobj().decompress(text, 2**26) if is_compressed else text


def _notes(chunks: list[Chunk]) -> dict[str, Note]:
    xmp = [each for each in chunks if each[0] == b"iTXt" and each[1].startswith(_XMP_START)]
    return {
        "PNG text": Note([each for each in chunks if each[0] in _TEXT and each not in xmp]),
        "PNG colour space": Note([each for each in chunks if each[0] in _COLOUR]),
        "XMP": Note(_xmp_in(xmp[0][1]) if xmp else None),
    }


def _read(reading: Reading) -> list[Picture]:
    image = stills.opened(reading, "PNG")
    chunks = list(_chunks(reading.path))
    by_kind = dict(chunks)
    image.info["exif"] = by_kind.get(b"eXIf")
    is_clear = b"tRNS" in by_kind
    if image.mode == "P" or (image.mode == "1" and not is_clear) or b"acTL" in by_kind:
        return [stills.by_pillow(reading, image, notes=_notes(chunks))]
    depth, colour_type = by_kind[b"IHDR"][8:10]
    samples = _SAMPLES[colour_type] + (is_clear and colour_type < 4)
    shape = (image.height, image.width, samples) if samples > 1 else (image.height, image.width)
    pixels = reading.whole(
        shape,
        np.uint16 if depth == 16 else np.uint8,
        lambda: imagecodecs.png_decode(Path(reading.path).read_bytes()),
    )
    return [stills.described(pixels, "YXS"[: len(shape)], image.info, notes=_notes(chunks))]


def _encoded(picture: Picture, samples: NDArray[Any]) -> bytes | bytearray:
    has_palette = picture.palette is not None and samples.dtype == np.uint8 and samples.ndim == 2
    if samples.dtype != np.bool_ and not has_palette:
        # The usual choice for speed, and within a tenth of the best size for photographs.
        fast = imagecodecs.PNG
        return imagecodecs.png_encode(
            samples, level=1, strategy=fast.STRATEGY.RLE, filter=fast.FILTER.UP
        )
    stills.as_pillow(picture, samples).save(buffer := io.BytesIO(), "PNG")
    return buffer.getvalue()


def _chunks_for(picture: Picture) -> dict[str, list[Chunk]]:
    found = {name: picture.note(name) or [] for name in ("PNG text", "PNG colour space")}
    density = units.density_in("m", picture.scales)
    if density and all(100 <= each < 2**31 for each in density):
        found["pixel size"] = [(b"pHYs", struct.pack(">IIB", *map(round, density), 1))]
    if profile := picture.note("colour profile"):
        found["colour profile"] = [(b"iCCP", b"ICC profile\0\0" + zlib.compress(profile))]
    if exif := picture.note("Exif"):
        found["Exif"] = [(b"eXIf", exif)]
    if xmp := picture.note("XMP"):
        found["XMP"] = [(b"iTXt", _XMP_START + bytes(4) + xmp)]
    if comment := picture.note("comment"):
        found["comment"] = [(b"tEXt", b"Comment\0" + comment.replace(b"\0", b""))]
    return found


def _write(path: str, pictures: list[Picture]) -> set[str]:
    picture, samples = one_plane(pictures, "PNG")
    data = memoryview(_encoded(picture, samples))
    chunks = _chunks_for(picture)
    with atomically(path) as file:
        file.write(data[:_HEADER_END])
        for kind, body in itertools.chain.from_iterable(chunks.values()):
            check = struct.pack(">I", zlib.crc32(kind + body))
            file.write(struct.pack(">I4s", len(body), kind) + body + check)
        file.write(data[_HEADER_END:])
    has_palette = samples.dtype == np.uint8 and samples.ndim == 2
    return {*chunks, "palette"} if has_palette else set(chunks)


PNG = Format("png", (".png", ".apng"), _read, _write, ("bool", "uint8", "uint16"), (b"\x89PNG",))
