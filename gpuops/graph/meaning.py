"""What a value of a pipeline is, besides its shape and dtype."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuops.core.arrays import Array

# "differences" are tones less other tones, "coverage" is a mask that was blurred, and "classes" are
# a palette's indices. "measures" may be rounded with a note, but "angles" would not survive that.
ValueKind: TypeAlias = Literal[
    "tones", "differences", "mask", "coverage", "labels", "classes", "measures", "angles"
]

FILES = "#"  # the letter of a first axis, along which images that are alike are stacked
# For the axes of a file that have no name, and for those of a bare array.
BATCH_LETTERS = "IJKLMNOPQRUVW"
BARE_LETTERS = "".join(map(chr, range(0x100, 0x180)))


def channel_axis_of(axes: str) -> str | None:
    return next((letter for letter in "SC" if letter in axes), None)


def unused_letters(axes: str) -> str:
    return "".join(letter for letter in BATCH_LETTERS if letter not in axes)


class ValueScale(NamedTuple):
    """A stored number stands for number * scale + offset. Each is one, or one per channel."""

    scales: tuple[float, ...]
    offsets: tuple[float, ...]
    units: tuple[str, ...]

    @staticmethod
    def of(channels: list[tuple[float, float, str]]) -> "ValueScale":
        return ValueScale(
            *zip(*(channels[:1] if len(set(channels)) == 1 else channels), strict=True)
        )

    def of_channel(self, number: int) -> "ValueScale":
        return ValueScale.of([list(zip(*self, strict=True))[number % len(self.scales)]])

    def with_offsets_times(self, gain: float) -> "ValueScale":
        return self._replace(offsets=tuple(offset * gain + 0.0 for offset in self.offsets))


@dataclass(frozen=True, eq=False)
class Move:
    """How a step moved the pixels."""

    name: str
    letters: str  # of the axes that it moved them along
    old_shape: tuple[int, ...]
    new_shape: tuple[int, ...]
    #: From a new pixel's index, followed by 1, to the place in the old image that the pixel shows.
    #: An entry is NaN if no one number is true of all pixels and images.
    matrix: NDArray[np.float64]
    #: Does the same to another image, given that, its axes and the arguments that are to differ.
    repeat: Callable[..., Array]


class Meaning(NamedTuple):
    axes: str  # a letter for each
    filtered: str | None  # None stands for all, whichever there are
    kind: ValueKind = "tones"
    white: float | None = None
    is_in_range: bool = False  # whether all values are sure to lie from 0 to white
    #: Why it is not known which axes are filtered, if a user's function has left that open.
    doubt: str | None = None

    #: These are known only of what comes from a file or an `Image`.
    is_file: bool = False
    source: int = 0  # the input whose metadata the result keeps
    depth: np.dtype[Any] = np.dtype(np.uint8)  # that tones are to be written in
    bits: int | None = None
    named_dtype: np.dtype[Any] | None = None  # that the last step was asked for
    own_dtype: np.dtype[Any] | None = None  # if the values are floats only to hold NaN in the gaps
    is_changed: bool = False  # whether a value means something else than in the file
    mixes_colours: bool = False
    channel_names: tuple[str, ...] = ()
    value_scale: ValueScale | None = None
    #: If there is one, gaps are NaN to the filters. Other gaps, as under a mask, keep their values.
    no_data: float | None = None
    spacing: tuple[tuple[str, float], ...] = ()  # by letter
    unit: str | None = None
    lacks_depth: bool = False  # whether Z was to be filtered, but there is none
    moves: tuple[Move, ...] = ()

    @property
    def is_tones(self) -> bool:
        return self.kind in ("tones", "differences")

    @property
    def own_axes(self) -> str:
        """The axes that the user sees and counts, which leaves out that of stacked files."""
        return self.axes.removeprefix(FILES)

    @property
    def image_axes(self) -> str:
        return self.own_axes if self.filtered is None else self.filtered

    def numbers(self, letters: str) -> tuple[int, ...]:
        return tuple(map(self.axes.index, letters))

    @property
    def filtered_numbers(self) -> tuple[int, ...] | None:
        is_all = self.filtered is None and FILES not in self.axes
        return None if is_all else self.numbers(self.image_axes)

    def free_letters(self) -> str:
        """The letters left for new axes. For a file, the first is that of a pixel's samples."""
        offered = "S" + BATCH_LETTERS if self.is_file else BARE_LETTERS
        return "".join(letter for letter in offered if letter not in self.axes)

    def with_axes(self, axes: str) -> "Meaning":
        """The same meaning after a step that dropped some axes or added new ones."""
        filtered = self.filtered and "".join(letter for letter in self.filtered if letter in axes)
        return self._replace(axes=axes, filtered=filtered)

    def with_other_channels(self) -> "Meaning":
        """The same meaning after a step whose channels are no longer the file's."""
        is_shared = self.value_scale and len(self.value_scale.scales) == 1
        scale = self.value_scale if is_shared else None
        return self._replace(mixes_colours=True, channel_names=(), value_scale=scale)
