"""`FileFormat`: how another package adds a format."""

import dataclasses
import re
from collections.abc import Callable, Sequence

from gpuops.core import checks, dtypes
from gpuops.core.docstrings import documented
from gpuops.core.errors import BadType, BadValue, named
from gpuops.io.image import Image

ENTRY_POINT_GROUP = "gpuops.formats"


@dataclasses.dataclass(frozen=True)
class FileFormat:
    """A format for `read`, `write` and all jobs, whose files are known by their `suffixes`.

    `read(path)` gives an `Image`, or a list if the file has several. `write(path, image)` fills a
    file that is renamed afterwards, with pixels of one of `dtypes`. Without `write`, results are
    TIFF. Pass it to `register_format`, or name it in an entry point of the group "gpuops.formats".
    """

    name: str
    suffixes: Sequence[str]
    read: Callable[[str], Image | Sequence[Image]]
    write: Callable[[str, Image], object] | None = None
    dtypes: Sequence[str] = dtypes.NAMES

    def __post_init__(self) -> None:
        with named("FileFormat"):
            suffixes = () if isinstance(self.suffixes, str) else self.suffixes
            if not (suffixes and all(re.fullmatch(r"(\.[\w-]+)+", each) for each in suffixes)):
                raise BadValue(f"suffixes must be a list such as ['.abc'], not {self.suffixes!r}")
            for dtype in self.dtypes:
                checks.choice("dtypes", dtype, list(dtypes.NAMES))


registered: dict[str, FileFormat] = {}


@documented()
def register_format(format: FileFormat) -> None:
    """Add a format to this process. The built-in ones keep their names and suffixes.

    Parameters
    ----------
    format
        Its name, its suffixes and its functions.

    Returns
    -------
    None
        Files with its suffixes can then be read.

    See Also
    --------
    FileFormat, read

    Examples
    --------
    >>> def read(path):
    ...     return gpuops.Image(np.loadtxt(path), "YX")
    >>> gpuops.register_format(gpuops.FileFormat("text", [".pixels"], read))
    >>> np.savetxt("a.pixels", np.eye(3))
    >>> gpuops.read("a.pixels").shape
    (3, 3)
    """
    if not isinstance(format, FileFormat):
        with named("register_format"):
            raise BadType(f"format must be a FileFormat, not {checks.shown(format)}")
    registered[format.name] = format
