"""Reads what Pillow and imagecodecs decode whole. Pillow gives the headers and the notes."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageFile, ImageMode

from gpuops.core.errors import FileFault
from gpuops.io import units
from gpuops.io.formats.base import Reading, check_room
from gpuops.io.picture import Note, Picture
from gpuops.tiling.regions import Pixels

_ORIENTATION = 0x0112
IPTC_RESOURCE = 0x0404
EXIF_PREFIX = b"Exif\0\0"
_PLAIN_MODES = ("1", "L", "LA", "RGB", "RGBA", "CMYK", "P", "I", "F")
# Pillow has no plug-in for these, or narrows their samples to 8 bits.
DECODERS = {
    "jpeg2k": ".jp2 .j2k .j2c .jpc .jpf .jpx .jph .jhc",
    "avif": ".avif",
    "jpegxl": ".jxl",
    "jpegxr": ".jxr .hdp .wdp",
    "jpegls": ".jls",
    "ljpeg": ".ljp .ljpg",
    "rgbe": ".hdr .rgbe",
}
PILLOW_SUFFIXES = (
    ".gif .pbm .pgm .ppm .pnm .pfm .tga .pcx .dcx .qoi .sgi .rgb .rgba .bw .ras .psd .dds .dib "
    ".ico .im .msp .pcd .xbm .xpm .blp .mpo"
)


def opened(reading: Reading, name: str) -> ImageFile.ImageFile:
    """Open a file by Pillow's plug-in itself, which skips Pillow's global limit on pixels."""
    Image.preinit()
    if name not in Image.OPEN:
        Image.init()
    plugin: Any = Image.OPEN[name][0]
    image = reading.enter_context(plugin(reading.path))
    reading.check_pixels(image.width * image.height * _frames(image), is_whole=True)
    return image


def _frames(image: Image.Image) -> int:
    """The number of frames. Previews, layers and further views do not count."""
    return 1 if image.format in ("MPO", "PSD") else getattr(image, "n_frames", 1)


def _exif(block: bytes | None) -> tuple[int, bytes | None]:
    """The orientation in an Exif block, and the block without it."""
    exif = Image.Exif()
    try:
        exif.load(block or b"")
        orientation = exif.pop(_ORIENTATION, 1)
        rest = block if orientation == 1 else exif.tobytes()
        return orientation, rest.removeprefix(EXIF_PREFIX) if rest and len(exif) else None
    except Exception:  # damaged notes are no reason to give up the pixels
        return 1, None


def described(pixels: Pixels, axes: str, info: dict[Any, Any], **fields: Any) -> Picture:
    """A picture with what Pillow tells of it. Of two or four samples, the last is alpha."""
    orientation, exif = _exif(info.get("exif"))
    is_default = info.get("jfif_unit") == 0 and info.get("dpi") == (72, 72)  # Pillow makes that up
    notes = {
        "colour profile": Note(info.get("icc_profile"), ("channels",)),
        "Exif": Note(exif),
        "XMP": Note(info.get("xmp")),
        "IPTC": Note(info.get("photoshop", {}).get(IPTC_RESOURCE)),
        "comment": Note(info.get("comment")),
        **fields.pop("notes", {}),
    }
    picture = Picture(
        pixels,
        axes,
        scales=units.scales_from_density(None if is_default else info.get("dpi"), "in"),
        notes={name: note for name, note in notes.items() if note.value},
        **fields,
    )
    if picture.channels in (2, 4) and not picture.colours:
        picture = picture.with_alpha_parted()
    return picture.but(
        colours=picture.colours or ("rgb" if picture.channels == 3 else None)
    ).upright(orientation)


def palette_of(image: Image.Image) -> NDArray[np.uint8]:
    assert image.palette is not None
    blank = Image.new("P", (1, 1))
    blank.putpalette(image.palette.palette, image.palette.rawmode or image.palette.mode)
    colours = np.array(blank.getpalette(None), np.uint8).reshape(-1, len(blank.palette.mode))  # type: ignore[union-attr]
    clear = image.info.get("transparency")
    if clear is None or colours.shape[1] == 4:
        return colours
    alpha = bytes([255] * clear + [0]) if isinstance(clear, int) else clear
    return np.column_stack(
        [colours, list(alpha.ljust(len(colours), b"\xff")[: len(colours)])]
    ).astype(np.uint8)


def _decoded(image: Image.Image, mode: str, frames: int) -> NDArray[Any]:
    def frame(number: int) -> NDArray[Any]:
        if frames > 1:
            image.seek(number)
        samples = np.asarray(image if image.mode == mode else image.convert(mode))
        return samples.view(np.uint8) != 0 if samples.dtype == np.bool_ else samples

    samples = np.stack(list(map(frame, range(frames)))) if frames > 1 else frame(0)
    return samples.astype(samples.dtype.newbyteorder("="), copy=False)


def by_pillow(reading: Reading, image: Image.Image, **fields: Any) -> Picture:
    frames, mode = _frames(image), image.mode
    if not (mode in _PLAIN_MODES or mode.startswith("I;16")) or (mode == "P" and frames > 1):
        mode = "RGBA" if image.has_transparency_data else "RGB"
    if image.format in ("MPO", "PSD") and getattr(image, "n_frames", 1) > 1:
        reading.remarks.append("dropped: its further views or layers")
    facts = ImageMode.getmode(mode)
    lengths = {"T": frames, "Y": image.height, "X": image.width, "S": len(facts.bands)}
    axes = "".join(letter for letter, n in lengths.items() if n > 1 or letter in "YX")
    decode = functools.partial(_decoded, image, mode, frames)
    dtype = np.dtype(facts.typestr).newbyteorder("=")
    pixels = reading.whole([lengths[letter] for letter in axes], dtype, decode)
    palette = palette_of(image) if mode == "P" else None
    colours = "cmyk" if mode == "CMYK" else None
    return described(pixels, axes, image.info, palette=palette, colours=colours, **fields)


def from_decoder(samples: NDArray[Any], info: dict[Any, Any], **fields: Any) -> Picture:
    has_samples = samples.ndim > 3 or (samples.ndim == 3 and samples.shape[-1] <= 4)
    axes = ("TYXS" if has_samples else "TYX")[-samples.ndim :]
    return described(samples, axes, info, **fields)


def _netpbm(reading: Reading, image: Any) -> Picture:
    """Read Netpbm here, as Pillow scales samples by the file's white and narrows deep colours."""
    codec, _, offset, arguments = image.tile[0]
    white = arguments[-1] if codec.startswith("ppm") and image.mode != "1" else None
    if not isinstance(white, int):
        white = 65535 if image.mode == "I" else 255
    if white == 255:
        return by_pillow(reading, image)
    shape = (image.height, image.width, 3) if image.mode == "RGB" else (image.height, image.width)
    dtype = np.min_scalar_type(white)

    def decode() -> NDArray[Any]:
        if codec == "ppm_plain":
            return np.array(Path(reading.path).read_bytes()[offset:].split(), dtype)
        count = int(np.prod(shape))
        return np.fromfile(reading.path, dtype.newbyteorder(">"), count, offset=offset).astype(
            dtype
        )

    bits = white.bit_length() if white.bit_length() % 8 else None
    pixels = reading.whole(shape, dtype, decode)
    return described(pixels, "YXS"[: len(shape)], {}, bits=bits, is_packed=bool(bits))


def _by_codec(reading: Reading, codec: str, name: str | None) -> Picture:
    info: dict[Any, Any] = {}
    if name:  # Pillow knows the size, so that a huge picture is refused before it is decoded
        image = opened(reading, name)
        check_room(2 * image.width * image.height * len(image.getbands()))
        info = image.info
    decode: Callable[[bytes], NDArray[Any]] = getattr(imagecodecs, f"{codec}_decode")
    picture = from_decoder(decode(Path(reading.path).read_bytes()), info)
    reading.check_pixels(picture.pixel_count, is_whole=True)
    return picture


def read_other(reading: Reading) -> list[Picture]:
    """Read a file of a format that is not written."""
    suffix = Path(reading.path).suffix.lower()
    name = Image.registered_extensions().get(suffix)
    for codec, suffixes in DECODERS.items():
        if suffix in suffixes.split():
            return [_by_codec(reading, codec, name if name in ("JPEG2000", "AVIF") else None)]
    if name is None:
        raise FileFault("it is no image of a supported format")
    image = opened(reading, "JPEG" if name == "MPO" else name)
    return [_netpbm(reading, image) if name == "PPM" else by_pillow(reading, image)]


def as_pillow(picture: Picture, samples: NDArray[Any]) -> Image.Image:
    if picture.colours == "cmyk":
        return Image.frombytes("CMYK", samples.shape[1::-1], samples)
    image = Image.fromarray(samples)
    if picture.palette is not None and image.mode == "L":
        palette = picture.palette[:256] >> 8 * (picture.palette.itemsize - 1)
        image.putpalette(palette.astype(np.uint8).tobytes(), "RGBA"[: palette.shape[1]])
    return image
