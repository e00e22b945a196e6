"""What a format offers."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.core import limits
from gpuops.core.errors import FileFault
from gpuops.core.host.memory import free_host_memory
from gpuops.io.picture import Picture
from gpuops.tiling import regions
from gpuops.tiling.raw import row_chunks
from gpuops.tiling.regions import Lazy

# A picture that is decoded whole is there at once with its result and with that as a file.
_COPIES_OF_WHOLE = 3
_SURELY_FREE_BYTES = 2**26


class Reading(contextlib.ExitStack):
    """One input. Its pictures can be read until this is closed."""

    def __init__(self, path: str, most_pixels: int | None = None) -> None:
        super().__init__()
        self.path = path
        self.most_pixels = most_pixels
        self.remarks: list[str] = []  # on what was left out or guessed

    def check_pixels(self, count: int, is_whole: bool = False) -> None:
        most = self.most_pixels or (limits.FILE_PIXELS if is_whole else count)
        if count > most:
            raise FileFault(
                f"it has {count:,} pixels, more than the limit of {most:,}; see --max-pixels"
            )

    def whole(self, shape: Sequence[int], dtype: Any, decode: Callable[[], NDArray[Any]]) -> Lazy:
        """Pixels that can only be decoded whole. That happens when the first of them is read."""
        check_room(math.prod(shape) * np.dtype(dtype).itemsize)
        decoded = functools.cache(lambda: decode().reshape(shape))
        self.callback(decoded.cache_clear)
        return Lazy(shape, dtype, lambda region: decoded()[region], row_chunks(tuple(shape)))


@contextlib.contextmanager
def decoding(part: str | None = None) -> Iterator[None]:
    """Turn a decoder's error into a file's fault.

    `part` names what is read, if that is no pixels.
    """
    try:
        yield
    except (FileFault, MemoryError, ImportError):
        raise
    except Exception as error:  # each decoder has its own exceptions
        detail = str(error) or type(error).__name__
        cause = f"its {part} is damaged ({detail})" if part else f"it cannot be read: {detail}"
        raise FileFault(cause) from error


def check_room(size: int) -> None:
    if size > _SURELY_FREE_BYTES and _COPIES_OF_WHOLE * size > (free := free_host_memory()):
        raise FileFault(
            f"it can only be decoded whole, which with its result takes about "
            f"{_COPIES_OF_WHOLE * size / 1e9:.3g} GB, but {free / 1e9:.3g} GB are free; tiled TIFF "
            "and Zarr are read in parts"
        )


class Format(NamedTuple):
    """A file format. `write` returns the names of the meanings that the file then holds."""

    name: str
    suffixes: tuple[str, ...]
    read: Callable[[Reading], list[Picture]]
    write: Callable[[str, list[Picture]], set[str]] | None = None
    dtypes: tuple[str, ...] = ()
    #: Its files have one of these at `signature_at`. Without any, a file's name is believed.
    signatures: tuple[bytes, ...] = ()
    signature_at: int = 0
    #: If it is only read, the format of its results.
    written_as: str = "tiff"
    #: Whether it is for looking at. Masks are then black and white, and not 0 and 1.
    is_shown: bool = True
    is_lossy: bool = False
    holds_alpha: bool = True
    holds_cmyk: bool = False
    holds_bits: bool = False
    holds_no_data: bool = False
    holds_pyramids: bool = False

    @property
    def title(self) -> str:
        return self.name.upper()

    def save(self, path: str, pictures: list[Picture]) -> set[str]:
        assert self.write, "outputs are named after a format that is written"
        return self.write(path, pictures)

    def recognises(self, head: bytes) -> bool:
        return head.startswith(self.signatures, self.signature_at)


def only_picture(pictures: list[Picture], title: str) -> Picture:
    if len(pictures) > 1:
        raise FileFault(f"{title} cannot hold its {len(pictures)} images; use --format tiff")
    return pictures[0]


def one_plane(pictures: list[Picture], title: str) -> tuple[Picture, NDArray[Any]]:
    """The only picture and its rows, columns and samples, for a format that holds no more."""
    picture = only_picture(pictures, title)
    if picture.planes > 1:
        raise FileFault(f"{title} cannot hold its {picture.planes} pages; use --format tiff")
    if "Y" not in picture.axes or picture.channels not in (
        1,
        4 if picture.colours == "cmyk" else 3,
    ):
        raise FileFault(
            f"{title} cannot hold a result of shape {picture.pixels.shape}; use --format npy"
        )
    if picture.channel_axis == "C":
        picture = picture.renamed(picture.axes.replace("C", "S"))
    samples = picture.samples("YXS")
    check_room(regions.byte_size(samples) // 2)
    values = np.ascontiguousarray(regions.loaded(samples))
    return picture, values[..., 0] if values.shape[2] == 1 else values
