"""Whether two arrays keep their pixels in the same place, however each is wrapped."""

import collections
import contextlib
import functools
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
    """A key that is the same for every path to one file or folder, or None if there is none."""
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


def _parts(value: Any) -> list[object]:
    """What a container, a function or an object holds."""
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, list | tuple | set | frozenset | collections.deque):
        return list(value)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType | types.BuiltinMethodType | types.MethodWrapperType):
        return [value.__self__, getattr(value, "__func__", None)]
    if isinstance(value, types.FunctionType):
        return _named_by(value)
    if isinstance(value, memoryview):
        return [value.obj]
    return _attributes(value)


def _named_by(function: types.FunctionType) -> list[object]:
    """The values that a function names. It does not lead to all of its module."""
    named = [function.__globals__.get(name) for name in function.__code__.co_names]
    found: list[object] = [each for each in named if hasattr(each, "shape")]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # it is empty
            found.append(cell.cell_contents)
    return [*found, function.__defaults__, function.__kwdefaults__]


def _attributes(value: object) -> list[object]:
    """An object's stored attributes. Properties are left out, since they might compute or read."""
    found = []
    for kind in type(value).__mro__:
        for name, member in vars(kind).items():
            if name == "__dict__" or isinstance(member, types.MemberDescriptorType):
                with contextlib.suppress(AttributeError):  # a slot that is not set
                    found.append(member.__get__(value))
    return found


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
    """Whether anything that is read lies where `written` does. `read` may hold several arrays."""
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
