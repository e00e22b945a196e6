"""Whether an `out` array can take a result without harm."""

import sys
from typing import Any

import numpy as np

from gpuops.core import checks
from gpuops.core.arrays import Array
from gpuops.core.errors import BadType, BadValue


def is_dask(array: Array) -> bool:
    return isinstance(array, getattr(sys.modules.get("dask.array"), "Array", ()))


def _storage(array: Array) -> str | None:
    """The file or store behind a memory-mapped or Zarr array."""
    found = getattr(array, "filename", None) or getattr(array, "store_path", None)
    return None if found is None else str(found)


def _overlap(array: Array, out: Array) -> bool:
    if out is array:
        return True
    if _storage(out) and _storage(out) == _storage(array):
        return True
    in_memory = isinstance(array, np.ndarray) and isinstance(out, np.ndarray)
    return in_memory and np.shares_memory(array, out)


def check_writable(out: Array, array: Array) -> None:
    if not all(hasattr(out, name) for name in ("shape", "dtype", "__setitem__")):
        raise BadType(f"out must be an array to write to, not {checks.shown(out)}")
    if isinstance(out, np.ndarray) and not out.flags.writeable:
        raise BadValue("out is read-only")
    if _overlap(array, out):
        raise BadValue("out must not overlap the input, since later chunks would read results")


def check_holds(out: Array, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    if tuple(out.shape) != shape:
        raise BadValue(f"out must have the result's shape {shape}, not {tuple(out.shape)}")
    if not (np.can_cast(dtype, out.dtype) or dtype.kind == np.dtype(out.dtype).kind == "f"):
        raise BadType(
            f"out is {out.dtype}, which cannot hold the {dtype} result; end the pipeline with "
            f"convert('{out.dtype}') to round and clip"
        )
