"""Decides whether a call runs here, or goes to SciPy or to CuPy's version of it."""

import functools
import importlib
import inspect
import os
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from gpuops.backends.choice import current_choice
from gpuops.backends.registry import is_cupy
from gpuops.core import checks
from gpuops.core.arrays import Array
from gpuops.core.docstrings import completed
from gpuops.core.dtypes import SUPPORTED
from gpuops.core.errors import BackendError
from gpuops.core.host.forking import loading
from gpuops.ndimage.parameters import SHARED
from gpuops.runtime.explaining import note_step

F = TypeVar("F", bound=Callable[..., Any])

_VARIABLE = "GPUOPS_NDIMAGE_MIN_SIZE"
_SIZE_TEXT = os.environ.get(_VARIABLE, "").strip() or str(2**15)
#: SciPy is done with fewer elements than this before a plan has been found.
LEAST_SIZE = checks.integer(_VARIABLE, int(_SIZE_TEXT) if _SIZE_TEXT.isdecimal() else _SIZE_TEXT, 0)
# SciPy refuses float16, and says so best itself.
_DTYPES = SUPPORTED - {np.dtype(np.float16)}


class NotCovered(Exception):
    """Says what our operators cannot do of a call. It is raised before anything is written."""


def check_dtype(dtype: np.dtype[Any]) -> None:
    if dtype not in _DTYPES and dtype.newbyteorder("=") not in _DTYPES:
        raise NotCovered(f"the dtype {dtype}")


def as_array(value: Any) -> Array:
    """CuPy's arrays stay on their device."""
    array = value if type(value) is np.ndarray or is_cupy(value) else np.asarray(value)
    check_dtype(array.dtype)
    return array


@functools.cache
def _original(library: str, name: str) -> Callable[..., Any] | None:
    """A library's own function, or None if the library is not installed or lacks it."""
    try:
        with loading():
            found = getattr(importlib.import_module(f"{library}.ndimage"), name, None)
    except ImportError:
        return None
    if getattr(found, "__module__", "").startswith("gpuops."):  # a user has put ours in its place
        return getattr(importlib.import_module("scipy.ndimage._ndimage_api"), name)
    return found


def _taker(name: str, is_on_device: bool, reason: str) -> Callable[..., Any]:
    library = "cupyx.scipy" if is_on_device else "scipy"
    if current_choice().kernels == "require":
        raise BackendError(f"ndimage.{name} needs {library} for {reason}, but kernels='require'")
    original = _original(library, name)
    if original is None and is_on_device:
        raise BackendError(f"ndimage.{name}: neither gpuops nor cupyx covers {reason} on a GPU")
    if original is None:
        raise ImportError(f"ndimage.{name} needs SciPy for {reason}: pip install 'scipy>=1.16'")
    note_step(name, library, "handed over", reason)
    return original


def _size_of_input(input: Any, *_: object, **__: object) -> int:
    return int(input.size)


def stands_in(size: Callable[..., int] = _size_of_input) -> Callable[[F], F]:
    """Declare a function of SciPy's. Its body gets its first argument as an array.

    From the same arguments, `size` tells how many elements of work the call is.
    """

    def declare(body: F) -> F:
        name, first = body.__name__, next(iter(inspect.signature(body).parameters))

        @functools.wraps(body)
        def public(*args: Any, **kwargs: Any) -> Any:
            if not args and first not in kwargs:
                return body(*args, **kwargs)  # Python words the error best
            given, others = (args[0], args[1:]) if args else (kwargs.pop(first), ())
            is_on_host = type(given) is np.ndarray or not is_cupy(given)
            try:
                array = as_array(given)
                may_leave = is_on_host and current_choice().kernels is True
                is_small = may_leave and size(array, *others, **kwargs) < LEAST_SIZE
                if is_small and (original := _original("scipy", name)):
                    note_step(name, "scipy", "handed over", "a small array")
                    return original(given, *others, **kwargs)
                if array.ndim == 0:
                    raise NotCovered("an array without axes")
                return body(array, *others, **kwargs)
            except NotCovered as reason:
                taker = _taker(name, not is_on_host, str(reason))
            return taker(given, *others, **kwargs)

        public.__doc__ = completed(body, SHARED)
        return public  # type: ignore[return-value]

    return declare
