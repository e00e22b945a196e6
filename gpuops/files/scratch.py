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

from gpuops.core.storage import PARTIAL_SUFFIX
from gpuops.files.picture import FileFault
from gpuops.files.raw import Shared, raw_array
from gpuops.pipelines import regions
from gpuops.pipelines.regions import Lazy, Pixels, Region


class Scratch(contextlib.ExitStack):
    """Its files have no name, so nothing is left of them however the process ends."""

    def __init__(self, folder: str, most_in_memory: int) -> None:
        super().__init__()
        self._folder = folder
        self._most_in_memory = most_in_memory

    def held(
        self,
        shape: tuple[int, ...],
        dtype: np.dtype[Any],
        parts: Iterable[tuple[Region, NDArray[Any]]],
    ) -> Pixels:
        size = math.prod(shape) * dtype.itemsize
        if size > self._most_in_memory:
            return self._on_disk(shape, dtype, parts, size)
        values = np.empty(shape, dtype)
        for region, part in parts:
            values[region] = part
        return values

    def _on_disk(
        self,
        shape: tuple[int, ...],
        dtype: np.dtype[Any],
        parts: Iterable[tuple[Region, NDArray[Any]]],
        size: int,
    ) -> Lazy:
        os.makedirs(self._folder, exist_ok=True)
        if size > (free := shutil.disk_usage(self._folder).free):
            raise FileFault(
                f"its result needs {size / 1e9:.3g} GB on the output's disk while it is made, but "
                f"{free / 1e9:.3g} GB are free"
            )
        with contextlib.ExitStack() as unless_whole:
            file = unless_whole.enter_context(
                tempfile.TemporaryFile(dir=self._folder, prefix=".", suffix=PARTIAL_SUFFIX)
            )
            shared, stored = Shared(file), []
            for region, part in parts:
                stored.append((region, raw_array(shared, file.tell(), part.shape, dtype)))
                file.write(np.ascontiguousarray(part).data)
            self.push(unless_whole.pop_all())
        return regions.from_parts(shape, dtype, stored)
