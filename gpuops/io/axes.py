"""Gives a picture's axes their meaning where the file leaves it open."""

import re
from collections.abc import Sequence

from gpuops.backends.fusing import MOST_CHANNELS
from gpuops.core import checks
from gpuops.core.errors import BadType, BadValue, FileFault
from gpuops.graph.meaning import BATCH_LETTERS
from gpuops.io.picture import Picture


def checked_letters(axes: object) -> str | None:
    if axes is None:
        return None
    if not isinstance(axes, str):
        raise BadType(f"axes must be letters such as 'ZCYX', not {checks.shown(axes)}")
    letters = re.sub(r"[\s,]", "", axes).upper()
    is_sound = re.fullmatch("[A-Z]+", letters) and len(set(letters)) == len(letters)
    if not (is_sound and "X" in letters and ("Y" in letters or "Z" not in letters)):
        raise BadValue(
            "axes must have a different letter for each axis of a file, with Y and X among them, "
            f"such as 'ZCYX', not {checks.shown(axes)}"
        )
    return letters


def guessed(shape: Sequence[int]) -> str:
    """Letters for a bare array. A short last axis holds samples, and those before Y are a batch."""
    if len(shape) <= 2:
        return "YX"[-len(shape) :]
    has_samples = shape[-1] <= MOST_CHANNELS or (len(shape) > 3 and shape[-1] < min(shape[-3:-1]))
    image = "YXS" if has_samples else "YX"
    if len(shape) > len(BATCH_LETTERS):
        raise FileFault(f"it has {len(shape)} axes, which is more than an image can have")
    return BATCH_LETTERS[: len(shape) - len(image)] + image


def shown_letters(axes: str) -> str:
    return axes.replace("S", "S" if "C" in axes else "C")


def _told(picture: Picture, letters: str, remarks: list[str]) -> Picture:
    if picture.names_axes:
        if shown_letters(letters) != shown_letters(picture.axes):
            remarks.append(f"--axes was not used, since the file names them: {picture.axes}")
        return picture
    if len(letters) != len(picture.axes):
        raise FileFault(
            f"--axes {letters} names {len(letters)} axes, but its shape is {picture.pixels.shape}"
        )
    if (
        picture.alpha is not None
        and "S" in picture.axes
        and letters[picture.axes.index("S")] not in "CS"
    ):
        picture = picture.but(pixels=picture.samples(picture.axes), alpha=None)
    is_colour = picture.colours and letters[picture.axes.index("S")] in "CS"
    if letters.endswith("C") and "S" not in letters:
        letters = letters.replace("C", "S")
    picture = picture.but(storage={**picture.storage, "told axes": letters})
    return picture.renamed(letters).but(
        names_axes=True, colours=picture.colours if is_colour else None
    )


def _with_depth(picture: Picture, remarks: list[str]) -> Picture:
    """For --volume, take the last batch axis as Z, if the file names none."""
    batch = [letter for letter in picture.axes if letter in BATCH_LETTERS]
    if "Z" not in picture.axes and batch and not picture.names_axes:
        return picture.renamed(picture.axes.replace(batch[-1], "Z"))
    if "Z" not in picture.axes:
        remarks.append(
            f"it has the axes {shown_letters(picture.axes)} and no Z, so --volume did nothing"
        )
    return picture


def settled(picture: Picture, letters: str | None, volume: bool, remarks: list[str]) -> Picture:
    if letters:
        picture = _told(picture, letters, remarks)
    if volume:
        picture = _with_depth(picture, remarks)
    is_open = len(picture.axes) > picture.storage.get("sure axes", 2)
    if is_open and not picture.names_axes:
        remarks.append(
            f"its axes were taken as {shown_letters(picture.axes)}, and filtered along "
            f"{'ZYX' if volume and 'Z' in picture.axes else 'YX'}; --axes names them"
        )
    if picture.storage.get("is bare"):  # three samples are shown as colours, in any format
        return picture.but(colours="rgb" if picture.length("S") == 3 else None)
    return picture.arranged(picture.axes.replace("S", "") + "S") if "S" in picture.axes else picture
