"""Writing a file so that it is either whole or absent."""

import contextlib
import os
from collections.abc import Iterator
from typing import BinaryIO, TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]
PARTIAL_SUFFIX = ".gpuops-part"


@contextlib.contextmanager
def atomically(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` if the block ends well."""
    partial = os.path.join(os.path.dirname(path), f".{os.urandom(8).hex()}{PARTIAL_SUFFIX}")
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())  # or a power cut could leave the new name on an empty file
        os.replace(partial, path)
    except OSError as error:
        if error.filename == partial:
            raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
        raise
    finally:
        with contextlib.suppress(OSError):
            os.remove(partial)
