"""The formats of other packages, which know `Image` and nothing of pictures."""

import functools
import warnings
from collections.abc import Sequence

from gpuops.core.errors import FileFault
from gpuops.core.host.forking import loading
from gpuops.core.host.storage import atomically
from gpuops.io import file_formats
from gpuops.io.file_formats import FileFormat
from gpuops.io.formats.base import Format, Reading, only_picture
from gpuops.io.formats.npy import with_alpha_as_channel
from gpuops.io.image import Image
from gpuops.io.picture import Picture

# All that an `Image` shows.
_HELD = {"names of the axes", "pixel size", "channel names", "number of significant bits"}


def _read(given: FileFormat, reading: Reading) -> list[Picture]:
    found = given.read(reading.path)
    images = list(found) if isinstance(found, Sequence) else [found]
    if not (images and all(isinstance(each, Image) for each in images)):
        raise FileFault(f"the format {given.name} has given no gpuops.Image for it")
    return [each._picture for each in images]


def _write(given: FileFormat, path: str, pictures: list[Picture]) -> set[str]:
    assert given.write
    picture = with_alpha_as_channel(only_picture(pictures, given.name.upper()))
    with atomically(path) as file:
        given.write(file.name, Image._of(picture, None, (), None))
    return _HELD


def _adapted(given: FileFormat) -> Format:
    suffixes = tuple(each.lower() for each in given.suffixes)
    read, write = functools.partial(_read, given), functools.partial(_write, given)
    own_write = write if given.write else None
    return Format(
        given.name.lower(), suffixes, read, own_write, tuple(given.dtypes), is_shown=False
    )


@functools.cache
def _load_entry_points() -> None:
    with loading():
        from importlib import metadata

        for entry in metadata.entry_points(group=file_formats.ENTRY_POINT_GROUP):
            try:
                file_formats.register_format(entry.load())
            except Exception as error:  # a broken package must not stop jobs on other formats
                warnings.warn(f"the format {entry.name} cannot be loaded: {error}", stacklevel=1)


def installed() -> list[Format]:
    _load_entry_points()
    return list(map(_adapted, file_formats.registered.values()))
