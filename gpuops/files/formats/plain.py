"""PNG, JPEG, BMP and WebP. Pillow reads the headers; imagecodecs keeps the full depth."""

import dataclasses
import io
import struct
import zlib
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin, Image, JpegImagePlugin, PngImagePlugin, WebPImagePlugin

from gpuops.files.formats.picture import FileFault, Format, Page, Picture, check_pixels, turned_dpi

_ORIENTATION = 0x0112
_PNG_HEADER_END = 33
_PNG_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP")
_INCHES_PER_METRE = 1 / 0.0254
_JPEG_QUALITY = 95


def _described(image: Image.Image, page: Page, exif_block: bytes | None, **fields: Any) -> Picture:
    exif = Image.Exif()
    try:
        exif.load(exif_block or b"")
        orientation = exif.pop(_ORIENTATION, 1)
        exif_block = exif_block if orientation == 1 else exif.tobytes()
    except Exception:  # damaged notes are no reason to give up the pixels
        orientation, exif_block = 1, None
    dpi = turned_dpi(image.info.get("dpi"), orientation)
    return Picture(
        [page.upright(orientation)], dpi, image.info.get("icc_profile"), exif_block, **fields
    )


def _check_header(image: Image.Image, most_pixels: int) -> None:
    check_pixels(image.width * image.height, most_pixels)
    if (frames := getattr(image, "n_frames", 1)) > 1:
        raise FileFault(f"it is an animation of {frames} frames; save them as a TIFF first")


def _pillow_reader(opener: Callable[[str], Image.Image]) -> Callable[[str, int], Picture]:
    # Opening by class leaves out Pillow's own limit on pixels, which is global.
    def read(path: str, most_pixels: int) -> Picture:
        with opener(path) as image:
            _check_header(image, most_pixels)
            samples = np.asarray(image.convert("RGB") if image.mode == "P" else image)
            samples = samples.view(np.uint8) != 0 if samples.dtype == np.bool_ else samples
            page = Page.with_alpha_last(samples) if image.mode in ("LA", "RGBA") else Page(samples)
            return _described(image, page, image.info.get("exif"), is_cmyk=image.mode == "CMYK")

    return read


def _png_chunks(data: bytes) -> Iterator[tuple[bytes, memoryview]]:
    at, kind = 8, b""
    while kind != b"IEND":
        size = int.from_bytes(data[at : at + 4])
        kind = data[at + 4 : at + 8]
        if at + size + 12 > len(data):
            raise FileFault("it is truncated")
        yield kind, memoryview(data)[at + 8 : at + 8 + size]
        at += size + 12


def _read_png(path: str, most_pixels: int) -> Picture:
    with open(path, "rb") as file, PngImagePlugin.PngImageFile(file) as image:
        _check_header(image, most_pixels)
        file.seek(0)
        data = file.read()
    chunks = {
        kind: bytes(body)
        for kind, body in _png_chunks(data)
        if kind in (b"eXIf", *_PNG_COLOUR_CHUNKS)
    }
    samples = imagecodecs.png_decode(data)
    page = Page.with_alpha_last(samples) if samples.shape[2:] in ((2,), (4,)) else Page(samples)
    if image.mode == "1" and page.alpha is None:
        page = Page(samples != 0)
    return _described(image, page, chunks.pop(b"eXIf", None), native={"png": chunks})


def _write_png(file: BinaryIO, picture: Picture) -> None:
    samples, fast = picture.pages[0].samples, imagecodecs.PNG
    data: bytes | bytearray
    if samples.dtype == np.bool_:
        Image.fromarray(samples).save(buffer := io.BytesIO(), "PNG")
        data = buffer.getvalue()
    else:  # the usual choice for speed, and within a tenth of the best size for photographs
        data = imagecodecs.png_encode(
            samples, level=1, strategy=fast.STRATEGY.RLE, filter=fast.FILTER.UP
        )
    chunks = dict(picture.native.get("png", {}))
    if picture.dpi:
        chunks[b"pHYs"] = struct.pack(
            ">IIB", *(round(dpi * _INCHES_PER_METRE) for dpi in picture.dpi), 1
        )
    if picture.profile:
        chunks[b"iCCP"] = b"ICC profile\0\0" + zlib.compress(picture.profile)
    if picture.exif:
        chunks[b"eXIf"] = picture.exif.removeprefix(b"Exif\0\0")
    file.write(data[:_PNG_HEADER_END])
    for kind, body in chunks.items():
        file.write(
            struct.pack(">I4s", len(body), kind) + body + struct.pack(">I", zlib.crc32(kind + body))
        )
    file.write(memoryview(data)[_PNG_HEADER_END:])


def _save_with_pillow(file: BinaryIO, picture: Picture, name: str, **options: Any) -> None:
    samples = picture.pages[0].samples
    image = (
        Image.frombytes("CMYK", samples.shape[1::-1], samples)
        if picture.is_cmyk
        else Image.fromarray(samples)
    )
    exif = picture.exif and b"Exif\0\0" + picture.exif.removeprefix(b"Exif\0\0")
    notes = {"dpi": picture.dpi, "icc_profile": picture.profile, "exif": exif}
    image.save(file, name, **options, **{key: value for key, value in notes.items() if value})


def _write_jpeg(file: BinaryIO, picture: Picture) -> None:
    _save_with_pillow(file, picture, "JPEG", quality=_JPEG_QUALITY, subsampling=0)


def _write_webp(file: BinaryIO, picture: Picture) -> None:
    is_grey = picture.pages[0].channels == 1  # WebP stores it as RGB, which a grey profile misfits
    _save_with_pillow(
        file,
        dataclasses.replace(picture, profile=None) if is_grey else picture,
        "WEBP",
        lossless=True,
        exact=True,
        method=1,
    )


def _write_bmp(file: BinaryIO, picture: Picture) -> None:
    pixels, alpha = page = picture.pages[0]
    if alpha is None:
        _save_with_pillow(file, picture, "BMP")
        return
    # Pillow would write a header that does not mention alpha.
    data = bytearray(imagecodecs.bmp_encode(np.dstack([pixels] * (3 // page.channels) + [alpha])))
    if picture.dpi:
        struct.pack_into("<ii", data, 38, *(round(dpi * _INCHES_PER_METRE) for dpi in picture.dpi))
    file.write(data)


PNG = Format("png", (".png",), _read_png, _write_png, ("bool", "uint8", "uint16"))
JPEG = Format(
    "jpeg",
    (".jpg", ".jpeg"),
    _pillow_reader(JpegImagePlugin.JpegImageFile),
    _write_jpeg,
    ("uint8",),
    holds_alpha=False,
    holds_cmyk=True,
    is_lossy=True,
)
BMP = Format(
    "bmp", (".bmp",), _pillow_reader(BmpImagePlugin.BmpImageFile), _write_bmp, ("bool", "uint8")
)
WEBP = Format(
    "webp", (".webp",), _pillow_reader(WebPImagePlugin.WebPImageFile), _write_webp, ("uint8",)
)
