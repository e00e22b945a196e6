"""Resolves the paths of many files, each folder only once."""

import functools
import os


class RealPaths:
    """A cache of folders for one look at the file system. It does not notice later changes."""

    def __init__(self) -> None:
        self._real_folder = functools.cache(os.path.realpath)
        self._relative_folder = functools.cache(os.path.relpath)

    def entry(self, path: str) -> str:
        """The directory entry that writing to `path` replaces."""
        folder, name = os.path.split(path)
        return os.path.join(self._real_folder(folder), name)

    def resolved(self, path: str) -> str:
        is_plain = os.path.basename(path).strip(".") and not os.path.islink(path)
        return self.entry(path) if is_plain else os.path.realpath(path)

    def relative(self, path: str, start: str) -> str:
        """The path from `start`. One on another drive stays as it is."""
        folder, name = os.path.split(path)
        try:
            head = self._relative_folder(folder or os.curdir, start or os.curdir)
        except ValueError:
            return path
        return name if head == os.curdir else os.path.join(head, name)
