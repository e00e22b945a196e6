"""An image file's content, whatever its format."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray


class FileFault(Exception):
    """Why one file cannot be read, or its result cannot be stored."""


class Page(NamedTuple):
    pixels: NDArray[Any]  # rows, columns, and channels if there are several
    alpha: NDArray[Any] | None = None

    @staticmethod
    def with_alpha_last(samples: NDArray[Any]) -> "Page":
        return Page(
            samples[..., 0] if samples.shape[-1] == 2 else samples[..., :-1], samples[..., -1]
        )

    @property
    def channels(self) -> int:
        return math.prod(self.pixels.shape[2:])

    @property
    def samples(self) -> NDArray[Any]:
        """With alpha as the last channel."""
        return (
            np.ascontiguousarray(self.pixels)
            if self.alpha is None
            else np.dstack([self.pixels, self.alpha])
        )

    def upright(self, orientation: int | None) -> "Page":
        """As displayed, given an EXIF or TIFF orientation."""

        def turned(array: NDArray[Any]) -> NDArray[Any]:
            array = array.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else array
            array = array[::-1] if orientation in (3, 4, 7, 8) else array
            return array[:, ::-1] if orientation in (2, 3, 6, 7) else array

        return Page(turned(self.pixels), None if self.alpha is None else turned(self.alpha))


@dataclasses.dataclass(frozen=True)
class Picture:
    pages: list[Page]
    dpi: tuple[float, float] | None = None
    profile: bytes | None = None  # ICC
    exif: bytes | None = None  # without an orientation, since pages are upright
    is_cmyk: bool = False
    is_stack: bool = False  # whether a .npy file has an axis for pages, even if for one
    # By format, what only that format keeps.
    native: dict[str, Any] = dataclasses.field(default_factory=dict)


class Format(NamedTuple):
    name: str
    suffixes: tuple[str, ...]
    read: Callable[[str, int], Picture]  # from a path and the most pixels allowed
    write: Callable[[BinaryIO, Picture], None]
    dtypes: tuple[str, ...]
    channels: tuple[int, ...] | None = (1, 3)  # None for any number
    holds_alpha: bool = True
    holds_pages: bool = False
    holds_cmyk: bool = False
    is_lossy: bool = False


def check_pixels(count: int, most: int) -> None:
    if count > most:
        raise FileFault(
            f"it has {count:,} pixels, more than the limit of {most:,}; see --max-pixels"
        )


def turned_dpi(dpi: Sequence[float] | None, orientation: int | None) -> tuple[float, float] | None:
    if not dpi or not all(0 < float(value) < 1e7 for value in dpi):
        return None
    across, down = map(float, dpi)
    return (down, across) if orientation in (5, 6, 7, 8) else (across, down)
