"""Writing a file or a folder so that it is either whole or absent."""

import contextlib
import os
from collections.abc import Iterator
from typing import BinaryIO, TypeAlias

from gpuops.core.host.forking import loading

PathLike: TypeAlias = str | os.PathLike[str]
PARTIAL_SUFFIX = ".gpuops-part"


def _beside(path: PathLike) -> str:
    return os.path.join(os.path.dirname(path), f".{os.urandom(8).hex()}{PARTIAL_SUFFIX}")


@contextlib.contextmanager
def atomically(path: PathLike, beside: PathLike | None = None) -> Iterator[BinaryIO]:
    """A file that becomes `path` if the block ends well. Until then it may lie `beside` another."""
    partial = _beside(beside or path)
    try:
        with open(partial, "x+b") as file:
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


@contextlib.contextmanager
def folder_atomically(path: PathLike) -> Iterator[str]:
    """A folder that takes the place of `path` if the block ends well."""
    with loading():
        import shutil

    partial, replaced = _beside(path), _beside(path)
    try:
        os.mkdir(partial)
        yield partial
        for parent, _, names in os.walk(partial):
            for name in names:
                with open(os.path.join(parent, name), "r+b") as file:
                    os.fsync(file.fileno())
        if os.path.islink(path) or os.path.isfile(path):
            os.remove(path)
        elif os.path.isdir(path):
            os.rename(path, replaced)
        os.rename(partial, path)
    finally:
        if os.path.isdir(replaced) and not os.path.lexists(path):
            os.rename(replaced, path)
        for left in (partial, replaced):
            shutil.rmtree(left, ignore_errors=True)
