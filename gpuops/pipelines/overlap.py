"""Whether two arrays keep their pixels in the same place, however each is wrapped."""

import contextlib
import gc
import os
import types
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

_PLAIN = (str, bytes, int, float, slice, type, types.ModuleType, types.FrameType)


def _library(value: object) -> str:
    return str(type(value).__module__).partition(".")[0]


def _on_disk(path: object) -> Hashable:
    """The same for every path that leads to one file or folder. None if there is none."""
    try:
        facts = os.stat(str(path))
    except (OSError, ValueError):
        return None
    return facts.st_dev, facts.st_ino


def _mapped_file(array: Any) -> Hashable:
    while isinstance(array, np.ndarray) and not getattr(array, "filename", None):
        array = array.base
    return _on_disk(array.filename) if isinstance(array, np.memmap) else None


def _zarr_home(array: Any) -> Hashable:
    store = array.store
    while hasattr(store, "_store"):  # one that logs or caches
        store = store._store
    root = getattr(store, "root", None) or getattr(store, "path", None)
    if root is None:
        return str(store), array.path
    return _on_disk(os.path.join(root, array.path)) or (_on_disk(root) or str(store), array.path)


def _parts(value: object) -> list[object]:
    """A function leads only to what it names, and not to all of its module."""
    if not isinstance(value, types.FunctionType):
        return gc.get_referents(value)
    named = [value.__globals__.get(name) for name in value.__code__.co_names]
    arrays = [each for each in named if hasattr(each, "shape")]
    return [value.__closure__, value.__defaults__, *arrays]


def _homes(holder: object) -> Iterator[Hashable | NDArray[Any]]:
    """The memory, files and stores within it. Wrappers are searched, such as a Dask graph."""
    waiting: list[Any] = [holder]
    seen: dict[int, object] = {}
    while waiting:
        value = waiting.pop()
        library = _library(value)
        if id(value) in seen or isinstance(value, _PLAIN) or library == "distributed":
            continue
        seen[id(value)] = value
        if isinstance(value, np.ndarray):
            yield from (value, _mapped_file(value))
        elif library == "zarr" and hasattr(type(value), "chunks"):
            yield _zarr_home(value)
        elif library == "h5py" and hasattr(type(value), "chunks"):
            yield _on_disk(value.file.filename), value.name
        elif hasattr(type(value), "__dlpack__"):
            with contextlib.suppress(BufferError, RuntimeError):  # it is not the host's memory
                yield np.from_dlpack(value)
        else:
            waiting += _parts(value)


def overlap(read: object, written: object) -> bool:
    """`read` may also be a collection of arrays."""
    targets = list(_homes(written))
    memory = [each for each in targets if isinstance(each, np.ndarray)]
    places = {each for each in targets if not isinstance(each, np.ndarray)} - {None}
    for home in _homes(read):
        if not isinstance(home, np.ndarray):
            if home in places:
                return True
        elif any(np.shares_memory(home, each) for each in memory):
            return True
    return False
