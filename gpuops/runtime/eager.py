"""Makes the results of eager code the caller's own, as those of a plan are."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuops.backends.registry import is_cupy
from gpuops.core.arrays import Array, copied
from gpuops.graph.rules import each_result
from gpuops.runtime.context import compact


def _is_view(array: Array, image: Array) -> bool:
    if isinstance(array, np.ndarray):
        return np.may_share_memory(array, image)
    if is_cupy(array):
        return array.data.mem is image.data.mem
    return array is image


def owned(result: Any, images: Sequence[Array]) -> Any:
    """Copy any result that is a view of an input, since results are the caller's to change."""

    def own(array: Array) -> Array:
        if not hasattr(array, "dtype"):
            return array
        return compact(copied(array) if any(_is_view(array, each) for each in images) else array)

    return each_result(own, result)
