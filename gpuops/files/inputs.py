"""Opens an input for a job: small ones are read at once, and large ones later in parts."""

import contextlib
from typing import NamedTuple

from gpuops.files import axes, colours, formats
from gpuops.files.formats.base import Reading
from gpuops.files.picture import FileFault, Picture
from gpuops.files.task import Task
from gpuops.pipelines import regions


class Input(NamedTuple):
    pictures: list[Picture]
    reading: Reading  # still open, if the pictures are not loaded
    size: int  # of the pixels, in bytes
    is_loaded: bool


def _prepared(picture: Picture, task: Task, keeps_cmyk: bool, remarks: list[str]) -> Picture:
    picture = axes.settled(picture, task.axes, task.volume, remarks)
    if picture.palette is not None and not task.indices:
        remarks.append("its palette became colours; --indices works on the classes, and keeps it")
        if picture.no_data is not None:
            remarks.append("dropped: its no-data value")
        picture = colours.without_palette(picture)
    if picture.mask is not None:
        remarks.append("pixels under its mask were filtered like the others")
    needs_rgb = any(step.settings.get("channel_axis") is not None for step in task.steps)
    if picture.colours == "cmyk" and (needs_rgb or not keeps_cmyk):
        remarks.append("its CMYK colours became RGB")
        picture = colours.without_cmyk(picture)
    return picture


def opened(path: str, task: Task, keeps_cmyk: bool) -> Input:
    with contextlib.ExitStack() as unless_large:
        reading = unless_large.enter_context(Reading(path, task.max_pixels))
        found = formats.read(reading)
        is_loose = not any(picture.names_axes or picture.name for picture in found)
        if task.volume and len(found) > 1 and is_loose:
            raise FileFault("its pages differ in shape or dtype, so they form no volume")
        pictures = [_prepared(picture, task, keeps_cmyk, reading.remarks) for picture in found]
        size = sum(regions.byte_size(picture.pixels) for picture in pictures)
        if size > task.most_loaded:
            unless_large.pop_all()
            return Input(pictures, reading, size, False)
        return Input([each.with_layers(regions.loaded) for each in pictures], reading, size, True)
