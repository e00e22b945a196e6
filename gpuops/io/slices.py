"""Several files that are one input: numbered slices, or a DICOM series."""

from collections.abc import Sequence
from typing import Any


class Slices(str):
    """The path of the first file, by which reports and records name them all."""

    members: tuple[str, ...]
    #: The axis that they lie along. None if their headers tell.
    letter: str | None

    def __new__(cls, members: Sequence[str], letter: str | None = None) -> "Slices":
        path = super().__new__(cls, members[0])
        path.members, path.letter = tuple(members), letter
        return path

    def __reduce__(self) -> tuple[Any, ...]:
        return Slices, (self.members, self.letter)


def files_of(path: str) -> tuple[str, ...]:
    return path.members if isinstance(path, Slices) else (path,)
