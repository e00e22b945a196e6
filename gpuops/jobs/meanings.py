"""What a picture means to the steps."""

import math

import numpy as np

from gpuops.core.layout import checked_axes
from gpuops.graph.meaning import FILES, Meaning, ValueKind
from gpuops.io.calibration import spacing_of
from gpuops.io.picture import Picture
from gpuops.jobs.task import Task
from gpuops.pipelines.chain import Known
from gpuops.tiling import regions
from gpuops.tiling.regions import Pixels


def _kind(picture: Picture) -> ValueKind:
    if picture.dtype.kind == "b":
        return "mask"
    return picture.kind if picture.palette is None else "classes"


def meaning_of(picture: Picture, number: int, task: Task) -> Meaning:
    """The meaning of a picture as the input of that number, in a stack of files."""
    spacing, unit = spacing_of(picture)
    no_data, wanted = picture.no_data, task.filtered or ("ZYX" if task.volume else "YX")
    if not isinstance(wanted, str):
        wanted = "".join(picture.axes[at] for at in checked_axes(wanted, len(picture.axes)))
    return Meaning(
        axes=FILES + picture.axes,
        filtered="".join(letter for letter in wanted if letter in picture.axes),
        kind=_kind(picture),
        white=picture.white,
        is_in_range=picture.dtype.kind in "bu" and not picture.bits,
        is_file=True,
        source=number,
        depth=picture.dtype,
        bits=picture.bits,
        channel_names=picture.channel_names,
        value_scale=picture.value_scale,
        # Any NaN becomes the one object `math.nan`, which equals itself within a key.
        no_data=no_data if no_data == no_data else math.nan,
        spacing=tuple(spacing.items()),
        unit=unit,
        lacks_depth=task.volume and "Z" not in picture.axes,
    )


def given_to_steps(picture: Picture, number: int, task: Task) -> tuple[Known, list[Pixels]]:
    """What is known of a picture, and its pixels and any gaps, each as a stack of one file."""
    gaps = picture.gaps()
    if isinstance(gaps, np.ndarray) and picture.no_data is None and not gaps.any():
        gaps = None
    layers = [each for each in (picture.pixels, gaps) if each is not None]
    stacks = [regions.arranged(each, picture.axes, FILES + picture.axes) for each in layers]
    return Known(meaning_of(picture, number, task), gaps is not None), stacks
