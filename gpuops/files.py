"""`read` and `write`. The formats are loaded when one of them is first called."""

from gpuops.core.arrays import Array
from gpuops.core.dtypes import DTypeLike
from gpuops.core.errors import named
from gpuops.core.host.forking import loading
from gpuops.core.host.storage import PathLike
from gpuops.io.image import Image


def read(
    path: PathLike,
    *,
    axes: str | None = None,
    series: int | None = None,
    indices: bool = False,
    stack: str | None = None,
) -> Image:
    """Open a file, a store, a DICOM folder or a URL. Its pixels are read when they are needed.

    `axes`, such as "ZCYX", names the axes of a file that does not. `series` chooses among several
    images in one file. `indices` keeps a palette's classes, which else become colours. `stack`,
    "Z" or "T", takes the numbered files of a folder or a glob as slices along that axis.
    """
    with loading():
        from gpuops.jobs import images

    with named("read"):
        return images.read(path, axes, series, indices, stack=stack)


def write(path: PathLike, image: Image | Array, *, dtype: DTypeLike = None) -> list[str]:
    """Write an `Image` or an array in the format of the name, in place of any file of that name.

    It keeps its dtype if the format has that, unless `dtype` is given. Returns the notes on what
    the file could not keep, and warns if values were rounded or clipped.
    """
    with loading():
        from gpuops.jobs import images

    with named("write"):
        return images.write(path, image, dtype)
