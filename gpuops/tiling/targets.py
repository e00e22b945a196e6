"""Whether an `out` array can take a result without harm, and how it does."""

import sys
from typing import Any

import numpy as np

from gpuops.backends.placement import is_other_librarys, place, place_beside
from gpuops.core import checks
from gpuops.core.arrays import Array
from gpuops.core.errors import BadType, BadValue
from gpuops.tiling.overlap import overlap


def is_dask(array: Array) -> bool:
    return isinstance(array, getattr(sys.modules.get("dask.array"), "Array", ()))


def check_writable(out: Array, *inputs: Array) -> None:
    if not all(hasattr(out, name) for name in ("shape", "dtype", "__setitem__")):
        raise BadType(f"out must be an array to write to, not {checks.shown(out)}")
    if isinstance(out, np.ndarray) and not out.flags.writeable:
        raise BadValue("out is read-only")
    if any(out is array for array in inputs) or overlap(inputs, out):
        raise BadValue("out must not overlap the input, since later chunks would read results")


def check_holds(out: Array, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    if tuple(out.shape) != shape:
        raise BadValue(f"out must have the result's shape {shape}, not {tuple(out.shape)}")
    if not (np.can_cast(dtype, out.dtype) or dtype.kind == np.dtype(out.dtype).kind == "f"):
        raise BadType(
            f"out is {out.dtype}, which cannot hold the {dtype} result; end the pipeline with "
            f"convert('{out.dtype}') to round and clip"
        )


def assign(out: Array, region: Any, values: Array) -> None:
    """Write values into a region of `out`, wherever each of the two is."""
    if not is_other_librarys(out):
        out[region] = checks.host_array("the result", values)
        return
    _, backend, restore = place(out, None, "out")
    with backend.activate():
        out[region] = restore(place_beside(values, backend, "the result"))
        backend.synchronize()  # the memory of the values will serve other chunks
