"""Room for results that wait to be written: memory if they are small, and else the output's disk.

Pieces arrive in the order that suits the steps, and leave in the order that the format needs.
"""

import contextlib
import math
import os
import shutil
import tempfile
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.core.errors import FileFault
from gpuops.core.host.storage import PARTIAL_SUFFIX
from gpuops.tiling import raw
from gpuops.tiling.engines import Piece
from gpuops.tiling.regions import Pixels, Region


class Scratch(contextlib.ExitStack):
    """Holds results.

    Its files have no name, so nothing is left of them however the process ends.
    """

    def __init__(self, folder: str, most_in_memory: int) -> None:
        super().__init__()
        self._folder = folder
        self._most_in_memory = most_in_memory

    def _room(
        self, shape: tuple[int, ...], dtype: np.dtype[Any], share: int
    ) -> NDArray[Any] | raw.Appender:
        size = math.prod(shape) * dtype.itemsize
        if size * share <= self._most_in_memory:
            return np.empty(shape, dtype)
        os.makedirs(self._folder, exist_ok=True)
        if size > (free := shutil.disk_usage(self._folder).free):
            raise FileFault(
                f"its result needs {size / 1e9:.3g} GB on the output's disk while it is made, but "
                f"{free / 1e9:.3g} GB are free"
            )
        file = tempfile.TemporaryFile(dir=self._folder, prefix=".", suffix=PARTIAL_SUFFIX)  # noqa: SIM115
        return raw.Appender(self.enter_context(file), shape, dtype)

    def all_held(self, pieces: Iterable[tuple[int, Piece]]) -> list[Pixels]:
        """Hold several arrays, whose pieces each come with their array's number."""
        rooms: dict[int, NDArray[Any] | raw.Appender] = {}
        for number, (region, values, shape) in pieces:
            if number not in rooms:
                rooms[number] = self._room(shape, values.dtype, len(rooms) + 1)
            rooms[number][region] = values
        found = (rooms[number] for number in sorted(rooms))
        return [each if isinstance(each, np.ndarray) else each.finished() for each in found]

    def held(self, shape: tuple[int, ...], parts: Iterable[tuple[Region, NDArray[Any]]]) -> Pixels:
        return self.all_held((0, Piece(region, values, shape)) for region, values in parts)[0]
