"""What a file holds, whatever its format: arrays with named axes, and what they mean."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuops.core.dtypes import computed_dtype, white_of
from gpuops.graph.meaning import ValueKind, ValueScale, channel_axis_of
from gpuops.tiling import regions
from gpuops.tiling.regions import Pixels, Region

# Besides T, Z, Y and X, an axis is C for channels that are stored as planes, S for the samples of
# one pixel, or any other capital for a batch.

# What steps may change about a picture, and so make a note untrue.
Aspect: TypeAlias = Literal["geometry", "tones", "channels", "planes", "dtype"]
VALUE_SCALE = "scale, offset and unit of the values"
ORIGIN = "origin or direction of an axis"


class Scale(NamedTuple):
    """Along one axis: the step from pixel to pixel, and the first pixel's centre."""

    step: float
    unit: str | None = None
    origin: float = 0.0


class Place(NamedTuple):
    """Where a picture lies on a map, by a matrix or by some points."""

    matrix: NDArray[np.float64] | None  # from (column, row, 1) to the map's x and y
    points: NDArray[np.float64] | None  # rows of column, row, x, y and z
    centre: float  # the column and row of the first pixel's centre
    system: Mapping[int, Any]  # the GeoTIFF tags that define the coordinates
    unit: str | None


class Frame(NamedTuple):
    """Where a picture lies: a matrix from a pixel's (x, y, z, 1) to its format's coordinates."""

    name: str  # under which a report speaks of it
    matrix: NDArray[np.float64]


class Level(NamedTuple):
    """A step up a pyramid."""

    factors: Mapping[str, int]
    rounds_up: str  # the axes whose last block is kept though it is not whole

    @staticmethod
    def between(axes: str, larger: tuple[int, ...], smaller: tuple[int, ...]) -> "Level":
        sides = [each for each in zip(axes, larger, smaller, strict=True) if each[1] > each[2]]
        factors = {letter: max(round(old / new), 2) for letter, old, new in sides}
        return Level(factors, "".join(at for at, old, new in sides if new * factors[at] >= old))


class Note(NamedTuple):
    value: Any
    rests_on: tuple[Aspect, ...] = ()


@dataclasses.dataclass(frozen=True)
class Picture:
    pixels: Pixels
    axes: str
    #: False if the file leaves the meaning of its axes open.
    names_axes: bool = True
    name: str = ""  # within its file
    colours: Literal["rgb", "cmyk"] | None = None
    #: These two have the same axes as the pixels, with one channel.
    alpha: Pixels | None = None
    mask: Pixels | None = None
    #: The significant bits, if fewer than the dtype's. If packed, viewers scale them to white.
    bits: int | None = None
    is_packed: bool = False
    palette: NDArray[Any] | None = None  # a row of RGB or RGBA for each index
    scales: Mapping[str, Scale] = dataclasses.field(default_factory=dict)
    place: Place | None = None
    frame: Frame | None = None
    no_data: float | None = None
    kind: ValueKind = "tones"
    value_scale: ValueScale | None = None
    channel_names: tuple[str, ...] = ()
    well: tuple[str, ...] = ()  # on a plate: such as "B/10", and the field within it
    levels: tuple[Level, ...] = ()
    reduced: tuple["Picture", ...] = ()  # a picture for each level, once they have been made
    #: By the name under which a report speaks of each.
    notes: Mapping[str, Note] = dataclasses.field(default_factory=dict)
    #: How its format stored it, such as the compression. Another format may ignore this.
    storage: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def but(self, **changes: Any) -> "Picture":
        # A job does this a dozen times for each file, and `dataclasses.replace` is slow.
        other = object.__new__(Picture)
        vars(other).update(vars(self), **changes)
        return other

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.pixels.dtype

    @property
    def white(self) -> int:
        return 2**self.bits - 1 if self.bits else white_of(self.dtype)

    def length(self, letter: str) -> int:
        return self.pixels.shape[self.axes.index(letter)] if letter in self.axes else 1

    @property
    def channel_axis(self) -> str | None:
        return channel_axis_of(self.axes)

    @property
    def channels(self) -> int:
        return self.length(self.channel_axis) if self.channel_axis else 1

    @property
    def pixel_count(self) -> int:
        return math.prod(self.pixels.shape) // self.channels

    @property
    def planes(self) -> int:
        return self.pixel_count // (self.length("Y") * self.length("X"))

    def gaps(self) -> Pixels | None:
        """A mask of the pixels that are not valid: no-data, masked or fully transparent."""
        hiding = [layer for layer in (self.alpha, self.mask) if layer is not None]
        if self.no_data is None and not hiding:
            return None

        def read(region: Region) -> NDArray[np.bool_]:
            found = np.zeros(regions.sides_of(region), np.bool_)
            if self.no_data is not None:
                values = self.pixels[region]
                found = (values == self.no_data) | (values != values)
            for layer in hiding:
                found |= regions.broadcast_part(layer, region) == 0
            return found

        gaps = regions.Lazy(self.pixels.shape, np.bool_, read, regions.chunks_of(self.pixels))
        return regions.loaded(gaps) if isinstance(self.pixels, np.ndarray) else gaps

    def valid_pixels(self) -> Pixels:
        """The pixels, with NaN for no-data."""
        if self.no_data is None:
            return self.pixels
        nan = computed_dtype(self.dtype).type(np.nan)
        return regions.mapped(self.pixels, lambda v: np.where(v == self.no_data, nan, v))

    def note(self, name: str) -> Any:
        return self.notes[name].value if name in self.notes else None

    def with_layers(self, change: Callable[[Pixels], Pixels], **changes: Any) -> "Picture":
        """The same change to the pixels, the alpha and the mask."""
        alpha, mask = (None if each is None else change(each) for each in (self.alpha, self.mask))
        return self.but(pixels=change(self.pixels), alpha=alpha, mask=mask, **changes)

    def arranged(self, axes: str) -> "Picture":
        reduced = tuple(level.arranged(axes) for level in self.reduced)
        arrange = functools.partial(regions.arranged, axes=self.axes, wanted=axes)
        return self.with_layers(arrange, axes=axes, reduced=reduced)

    def renamed(self, axes: str) -> "Picture":
        """With other letters for the same axes."""
        letters = dict(zip(self.axes, axes, strict=True))
        scales = {letters.get(at, at): scale for at, scale in self.scales.items()}
        reduced = tuple(level.renamed(axes) for level in self.reduced)
        return self.but(axes=axes, scales=scales, reduced=reduced)

    def with_alpha_parted(self) -> "Picture":
        """The picture with its last sample taken out as alpha."""
        axis, whole = self.axes.index("S"), regions.everything(self.pixels.shape)
        last = self.length("S") - 1
        pixels, alpha = (
            regions.window(self.pixels, regions.with_span(whole, axis, span))
            for span in (slice(0, last), slice(last, last + 1))
        )
        parted = self.but(pixels=pixels, alpha=alpha)
        return parted.arranged(self.axes.replace("S", "")) if last == 1 else parted

    def samples(self, axes: str) -> Pixels:
        """The pixels with alpha as their last sample. `axes` must have an S if there is alpha."""
        picture = self.arranged(axes)
        if picture.alpha is None:
            return picture.pixels
        return regions.joined(picture.pixels, picture.alpha, axes.index("S"))

    def upright(self, orientation: int | None) -> "Picture":
        """The picture as it is displayed under an Exif or TIFF orientation."""
        picture = self
        if orientation in (5, 6, 7, 8):
            picture = self.renamed(self.axes.translate(str.maketrans("XY", "YX")))
            picture = picture.arranged(self.axes)
        for letter, flips in (("Y", (3, 4, 7, 8)), ("X", (2, 3, 6, 7))):
            if orientation in flips:
                flip = functools.partial(regions.flipped, axis=self.axes.index(letter))
                picture = picture.with_layers(flip)
        return picture

    def meanings(self) -> set[str]:
        """The names of all that a format may be unable to hold."""
        named = [at for at in self.axes if at in "TZC" and self.length(at) > 1]
        has_own_names = self.names_axes and "told axes" not in self.storage
        present = {
            "names of the axes": has_own_names and named and self.planes > 1,
            "pixel size": self.scales,
            ORIGIN: any(scale.origin or scale.step < 0 for scale in self.scales.values()),
            "place on the map": self.place,
            "no-data value": self.no_data is not None,
            VALUE_SCALE: self.value_scale,
            "channel names": self.channel_names,
            "pyramid": self.levels,
            "mask": self.mask is not None,
            "palette": self.palette is not None,
            "number of significant bits": self.bits,
        }
        names = {name for name, is_present in present.items() if is_present} | set(self.notes)
        return names | {self.frame.name} if self.frame else names
