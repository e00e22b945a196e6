"""Opens an input for a job: small ones are read at once, and large ones later in parts."""

import collections
import contextlib
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

from numpy.typing import NDArray

from gpuops.core.errors import FileFault
from gpuops.io import axes, colours, formats
from gpuops.io.formats.base import Reading
from gpuops.io.picture import Picture
from gpuops.jobs.task import Paths, Task
from gpuops.tiling import regions

Load: TypeAlias = Callable[[regions.Pixels], NDArray[Any]]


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
        remarks.append("pixels under its mask were filtered like the others, but are in no object")
    if picture.colours == "cmyk" and (task.needs_rgb or not keeps_cmyk):
        remarks.append("its CMYK colours became RGB")
        picture = colours.without_cmyk(picture)
    return picture


def opened(path: str, task: Task, keeps_cmyk: bool, load: Load | None) -> Input:
    """Open an input, and load it with `load` if it is small. With None, only its header is read."""
    with contextlib.ExitStack() as unless_large:
        reading = unless_large.enter_context(Reading(path, task.max_pixels))
        found = formats.read(reading)
        is_loose = not any(picture.names_axes or picture.name for picture in found)
        if task.volume and len(found) > 1 and is_loose:
            raise FileFault("its pages differ in shape or dtype, so they form no volume")
        pictures = [_prepared(picture, task, keeps_cmyk, reading.remarks) for picture in found]
        size = sum(regions.byte_size(picture.pixels) for picture in pictures)
        if size > task.most_loaded or not load:
            unless_large.pop_all()
            return Input(pictures, reading, size, False)
        return Input([each.with_layers(load) for each in pictures], reading, size, True)


class Opened(NamedTuple):
    """An input with its partners."""

    files: list[Input]

    @property
    def size(self) -> int:
        return sum(each.size for each in self.files)

    @property
    def is_loaded(self) -> bool:
        return all(each.is_loaded for each in self.files)

    def sources(self) -> list[list[Picture]]:
        """For each picture of the first file, it and its partners'.

        A partner's only one serves all.
        """
        count = len(self.files[0].pictures)
        for each in self.files:
            if len(each.pictures) not in (1, count):
                raise FileFault(
                    f"it has {count} image(s), but {each.reading.path!r} has {len(each.pictures)}"
                )
        return [
            [each.pictures[at % len(each.pictures)] for each in self.files] for at in range(count)
        ]

    def close(self) -> None:
        for each in self.files:
            each.reading.close()


class Opener:
    """Opens the inputs of one job. A small partner that several share is read only once."""

    def __init__(self, task: Task, files: Sequence[Paths], load: Load | None) -> None:
        self._task, self._load = task, load
        counts = collections.Counter(path for paths in files for path in paths.partners)
        self._shared: dict[str, Input | None] = {
            path: None for path, n in counts.items() if n == len(files)
        }
        self._lock = threading.Lock()

    def _partner(self, path: str, keeps_cmyk: bool) -> Input:
        with self._lock if path in self._shared else contextlib.nullcontext():
            if shared := self._shared.get(path):
                return shared._replace(size=0)
            try:
                found = opened(path, self._task, keeps_cmyk, self._load)
            except FileFault as fault:
                raise FileFault(f"{path}: {fault}") from None
            if path in self._shared and found.is_loaded:
                self._shared[path] = found
            return found

    def __call__(self, paths: Paths, keeps_cmyk: bool) -> Opened:
        found = Opened([opened(paths.input, self._task, keeps_cmyk, self._load)])
        try:
            for path in paths.partners:
                found.files.append(self._partner(path, keeps_cmyk))
        except BaseException:
            found.close()
            raise
        return found
