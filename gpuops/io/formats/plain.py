"""JPEG, BMP and WebP, through Pillow."""

import struct
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np

from gpuops.core.host.storage import atomically
from gpuops.core.rounding import ceil_div
from gpuops.io import units
from gpuops.io.formats import stills
from gpuops.io.formats.base import Format, Reading, one_plane
from gpuops.io.picture import Picture

_JPEG_QUALITY = 95
_LONGEST_JPEG_NOTE = 65_000
_OPTIONS = {"colour profile": "icc_profile", "Exif": "exif", "XMP": "xmp", "comment": "comment"}


def _save(
    path: str, picture: Picture, samples: Any, name: str, notes: set[str], **options: Any
) -> set[str]:
    options |= {_OPTIONS[each]: picture.note(each) for each in notes & picture.notes.keys()}
    if "exif" in options:
        options["exif"] = stills.EXIF_PREFIX + options["exif"]
    density = units.density_in("in", picture.scales)
    if density and name != "WEBP" and all(1 <= each < 2**16 for each in density):
        options["dpi"] = density
        notes = notes | {"pixel size"}
    with atomically(path) as file:
        stills.as_pillow(picture, samples).save(file, name, **options)
    return notes


def _iptc_segment(data: bytes) -> bytes:
    resource = struct.pack(">4sHHI", b"8BIM", stills.IPTC_RESOURCE, 0, len(data))
    body = b"Photoshop 3.0\0" + resource + data + bytes(len(data) % 2)
    return struct.pack(">HH", 0xFFED, len(body) + 2) + body


def _write_jpeg(path: str, pictures: list[Picture]) -> set[str]:
    picture, samples = one_plane(pictures, "JPEG")
    short = {
        name
        for name in ("Exif", "XMP", "comment", "IPTC")
        if 0 < len(picture.note(name) or b"") <= _LONGEST_JPEG_NOTE
    }
    extra = _iptc_segment(picture.note("IPTC")) if "IPTC" in short else b""
    options = {"quality": _JPEG_QUALITY, "subsampling": 0, "extra": extra}
    notes = short - {"IPTC"} | {"colour profile"}
    return short | _save(path, picture.but(palette=None), samples, "JPEG", notes, **options)


def _write_webp(path: str, pictures: list[Picture]) -> set[str]:
    picture, samples = one_plane(pictures, "WebP")
    notes = {"Exif", "XMP"}
    if picture.channels > 1:  # it stores grey as RGB, which a grey profile misfits
        notes.add("colour profile")
    return _save(path, picture, samples, "WEBP", notes, lossless=True, exact=True, method=1)


def _write_bmp(path: str, pictures: list[Picture]) -> set[str]:
    picture, samples = one_plane(pictures, "BMP")
    if picture.alpha is None:
        return _save(path, picture, samples, "BMP", set()) | {"palette"}
    # Pillow would write a header that does not mention alpha.
    rgba = samples if picture.channels == 3 else samples[..., [0, 0, 0, 1]]
    data = bytearray(imagecodecs.bmp_encode(np.ascontiguousarray(rgba)))
    density = units.density_in("m", picture.scales)
    holds_size = density is not None and max(density) < 2**31
    if density and holds_size:
        struct.pack_into("<ii", data, 38, *map(round, density))
    with atomically(path) as file:
        file.write(data)
    return {"pixel size"} if holds_size else set()


def _from_bit_fields(reading: Reading) -> Picture:
    """Read a BMP with bit fields, of which Pillow knows only the usual layouts."""
    data = Path(reading.path).read_bytes()
    start, header, width, height, _, depth = struct.unpack_from("<IIiiHH", data, 10)
    masks = [each for each in struct.unpack_from(f"<{4 if header >= 56 else 3}I", data, 54) if each]
    reading.check_pixels(width * abs(height), is_whole=True)
    pitch = ceil_div(width * depth, 32) * 4
    words = np.ndarray((abs(height), width), f"<u{depth // 8}", data, start, (pitch, depth // 8))
    dtype = np.uint8 if max(mask.bit_count() for mask in masks) <= 8 else np.uint16
    shares = np.dstack([(words & mask) / mask for mask in masks])[:: -1 if height > 0 else 1]
    density = tuple(each * 0.0254 for each in struct.unpack_from("<ii", data, 38))
    return stills.from_decoder(
        np.rint(shares * np.iinfo(dtype).max).astype(dtype), {"dpi": density}
    )


def _read_bmp(reading: Reading) -> list[Picture]:
    try:
        image = stills.opened(reading, "BMP")
    except OSError as error:
        if "bitfields" not in str(error):
            raise
        return [_from_bit_fields(reading)]
    return [stills.by_pillow(reading, image)]


JPEG = Format(
    "jpeg",
    (".jpg", ".jpeg", ".jfif", ".jpe", ".jif"),
    lambda reading: [stills.by_pillow(reading, stills.opened(reading, "JPEG"))],
    _write_jpeg,
    ("uint8",),
    (b"\xff\xd8\xff",),
    is_lossy=True,
    holds_alpha=False,
    holds_cmyk=True,
)
BMP = Format("bmp", (".bmp",), _read_bmp, _write_bmp, ("bool", "uint8"), (b"BM",))
WEBP = Format(
    "webp",
    (".webp",),
    lambda reading: [stills.by_pillow(reading, stills.opened(reading, "WEBP"))],
    _write_webp,
    ("uint8",),
    (b"RIFF",),
)
