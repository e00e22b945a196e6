"""`Image`: pixels with named axes and with what they mean, as a file holds them."""

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.placement import clean_host_array, is_other_librarys
from gpuops.core import checks, limits, unit_names
from gpuops.core.arrays import Array
from gpuops.core.dtypes import DTypeLike, white_of
from gpuops.core.errors import BadValue, FileFault, named
from gpuops.core.host.forking import loading
from gpuops.io import display
from gpuops.io.axes import checked_letters, guessed, shown_letters
from gpuops.io.calibration import spacing_of
from gpuops.io.picture import Picture, Scale
from gpuops.tiling import regions

_SHOWN_SIDE = 768


def _picture(pixels: Array, axes: str | None) -> Picture:
    values = checks.host_array("pixels", pixels) if is_other_librarys(pixels) else pixels
    values = clean_host_array(values, "pixels")
    if values.ndim == 0 or values.size == 0:
        raise BadValue(f"pixels must be an array with some values, not shape {values.shape}")
    letters = checked_letters(axes) or guessed(values.shape)
    if len(letters) != values.ndim:
        raise BadValue(f"axes names {len(letters)} axes, but the pixels have shape {values.shape}")
    if letters.endswith("C") and "S" not in letters:
        letters = letters.replace("C", "S")
    is_rgb = letters.endswith("S") and values.shape[-1] == 3
    return Picture(values, letters, axes is not None, colours="rgb" if is_rgb else None)


def _significant_bits(value_range: tuple[float, float], dtype: np.dtype[Any]) -> int | None:
    black, white = checks.interval("value_range", value_range)
    if (black, white) == (0, white_of(dtype)):
        return None
    bits = math.log2(max(white, 0) + 1)
    if black or dtype.kind != "u" or not bits.is_integer() or white > white_of(dtype):
        raise BadValue(
            "value_range must be that of some bits of unsigned integers, such as (0, 4095), "
            f"not {value_range}"
        )
    return int(bits)


class Image(np.lib.mixins.NDArrayOperatorsMixin):
    """Pixels with named `axes`, a `spacing` in some `unit`, a `value_range` and named `channels`.

    `gpuops.read` gives one, whose pixels are read when they are needed. An operator or a pipeline
    gives another, with the pixels that the command would write. `np.asarray` takes it, and
    arithmetic on it gives a bare array.

    >>> image = gpuops.Image(np.ones((4, 6), "uint8"), "YX", spacing=0.5, unit="um")
    >>> gpuops.resize(image, scale=0.5)
    <Image YX (2, 3) uint8, 1 x 1 µm>
    """

    def __init__(
        self,
        pixels: Array,
        axes: str | None = None,
        *,
        spacing: checks.PerAxis[float] | None = None,
        unit: str | None = None,
        value_range: tuple[float, float] | None = None,
        channels: Sequence[str] = (),
    ) -> None:
        with named("Image"):
            picture = _picture(pixels, axes)
            if (spacing is None) != (unit is None):
                raise BadValue("give spacing and unit together, such as spacing=0.5, unit='um'")
            if spacing is not None:
                letters = [letter for letter in picture.axes if letter in "ZYX"]
                steps = checks.per_axis(
                    "spacing", spacing, len(letters), checks.real, *limits.SPACING
                )
                scales = [Scale(step, unit_names.symbol(unit)) for step in steps]
                picture = picture.but(scales=dict(zip(letters, scales, strict=True)))
            if value_range is not None:
                picture = picture.but(bits=_significant_bits(value_range, picture.dtype))
            if isinstance(channels, str) or len(channels) not in (0, picture.channels):
                raise BadValue(
                    f"channels must list {picture.channels} name(s), not {checks.shown(channels)}"
                )
            if channels:
                picture = picture.but(channel_names=tuple(map(str, channels)), colours=None)
        self._hold(picture)

    def _hold(
        self,
        picture: Picture,
        format_name: str | None = None,
        notes: Sequence[str] = (),
        needs: object = None,
    ) -> "Image":
        """`needs` is what must stay alive for its pixels to be read."""
        self._picture, self._format_name, self._needs = picture, format_name, needs
        #: On what was guessed, changed or dropped as it was read or made.
        self.notes = tuple(dict.fromkeys(notes))
        return self

    @classmethod
    def _of(
        cls, picture: Picture, format_name: str | None, notes: Sequence[str], needs: object
    ) -> "Image":
        return cls.__new__(cls)._hold(picture, format_name, notes, needs)

    def __reduce__(self) -> tuple[Any, ...]:
        picture = self._picture.but(reduced=()).with_layers(regions.loaded)
        return Image._of, (picture, self._format_name, self.notes, None)

    @property
    def axes(self) -> str:
        """A letter for each axis, such as "ZCYX"."""
        return shown_letters(self._picture.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self._picture.pixels.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._picture.dtype

    @property
    def spacing(self) -> tuple[float, ...]:
        """The pixel size along its axes of Z, Y and X: 1 without a `unit`, NaN if unknown."""
        steps, unit = spacing_of(self._picture)
        return tuple(steps.get(at, math.nan if unit else 1.0) for at in self.axes if at in "ZYX")

    @property
    def unit(self) -> str | None:
        return spacing_of(self._picture)[1]

    @property
    def value_range(self) -> tuple[float, float]:
        """The values of black and white."""
        return 0, self._picture.white

    @property
    def channels(self) -> tuple[str, ...]:
        """The names of the channels, if they have any."""
        return self._picture.channel_names

    def _read(self, region: regions.Region) -> NDArray[Any]:
        try:
            return self._picture.pixels[region]
        except FileFault as fault:
            raise ValueError(f"Image: {fault}") from None

    def __array__(self, dtype: DTypeLike = None, copy: bool | None = None) -> NDArray[Any]:
        pixels = self._picture.pixels
        values = self._read(regions.everything(self.shape))
        # A file's decoder may keep what it gave, which a change must not reach.
        is_kept = not isinstance(pixels, np.ndarray) and not values.flags.owndata
        return np.array(values, dtype, copy=True if is_kept else copy)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if any(isinstance(each, Image) for each in options.get("out", ())):
            raise TypeError("an Image cannot be changed; write image = image + 1")
        arrays = (np.asarray(each) if isinstance(each, Image) else each for each in operands)
        return getattr(ufunc, method)(*arrays, **options)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        """Index it like an array. Only what numbers and slices choose is read."""
        entries = key if isinstance(key, tuple) else (key,)
        if len(entries) > self.ndim or not all(type(each) in (int, slice) for each in entries):
            return np.asarray(self)[key]
        region, within = list(regions.everything(self.shape)), list(entries)
        for axis, entry in enumerate(entries):
            chosen = range(self.shape[axis])[entry]
            if isinstance(chosen, int):
                region[axis], within[axis] = slice(chosen, chosen + 1), 0
            elif chosen and chosen.step > 0:
                region[axis], within[axis] = (
                    slice(chosen[0], chosen[-1] + 1),
                    slice(None, None, chosen.step),
                )
        return np.array(self._read(tuple(region)))[tuple(within)]

    def __repr__(self) -> str:
        steps = " x ".join(f"{step:g}" for step in self.spacing)
        size = f", {steps} {self.unit}" if self.unit else ""
        names = f", channels {', '.join(self.channels)}" if self.channels else ""
        return f"<Image {self.axes} {self.shape} {self.dtype}{size}{names}>"

    def _repr_png_(self) -> bytes:
        """For notebooks: its middle plane."""
        return png_bytes(display.thumbnail(self._picture, _SHOWN_SIDE))


def png_bytes(colours: NDArray[np.uint8]) -> bytes:
    with loading():
        import PIL.Image

    with io.BytesIO() as file:
        PIL.Image.fromarray(colours).save(file, "PNG")
        return file.getvalue()
