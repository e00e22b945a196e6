"""`read` and `write`. The formats are loaded when one of them is first called."""

from gpuops.core.arrays import Array
from gpuops.core.docstrings import documented
from gpuops.core.dtypes import DTypeLike
from gpuops.core.errors import named
from gpuops.core.host.forking import loading
from gpuops.core.host.storage import PathLike
from gpuops.io.image import Image
from gpuops.jobs.parameters import SHARED


@documented(SHARED)
def read(
    path: PathLike,
    *,
    axes: str | None = None,
    series: int | None = None,
    indices: bool = False,
    stack: str | None = None,
) -> Image:
    """Open a file, a store, a DICOM folder or a URL. Its pixels are read when they are needed.

    Parameters
    ----------
    path : path
        What to open.
    series
        Which of several images in one file, by default the first.

    Returns
    -------
    Image
        The pixels, with their axes, calibration and metadata.

    See Also
    --------
    write, Pipeline.run

    Examples
    --------
    >>> gpuops.write("ramp.png", np.uint8([[0, 9], [18, 27]]))
    []
    >>> gpuops.read("ramp.png").axes
    'YX'
    """
    with loading():
        from gpuops.jobs import images

    with named("read"):
        return images.read(path, axes, series, indices, stack=stack)


@documented()
def write(path: PathLike, image: Image | Array, *, dtype: DTypeLike = None) -> list[str]:
    """Write an `Image` or an array in the format of the name, in place of any file of that name.

    It keeps its dtype if the format has that, unless `dtype` is given. It warns if values were
    rounded or clipped.

    Parameters
    ----------
    path : path
        The file's name, whose suffix chooses the format.
    image
        What to write.
    dtype : dtype
        The dtype to write in.

    Returns
    -------
    list of str
        Notes on what the file could not keep.

    See Also
    --------
    read, Pipeline.run

    Examples
    --------
    >>> gpuops.write("ramp.tif", np.uint16([[0, 900], [1800, 2700]]))
    []
    """
    with loading():
        from gpuops.jobs import images

    with named("write"):
        return images.write(path, image, dtype)
