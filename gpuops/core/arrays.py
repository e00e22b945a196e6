"""Small helpers over the array API standard."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from gpuops.core.host.forking import loading

# No static type covers the arrays of NumPy, CuPy, PyTorch and JAX at once. With this one, editors
# offer what NumPy's have, and type checkers also allow whatever another library's may add.
if TYPE_CHECKING:

    class ImageArray(np.ndarray[tuple[int, ...], np.dtype[Any]], Any):  # type: ignore[misc]
        """An array of NumPy or of another library. A result is of its input's library."""

        data: Any
        device: Any

        def __getitem__(self, key: Any) -> "ImageArray | Any": ...

    Array: TypeAlias = ImageArray | Any
else:
    Array = Any
Namespace: TypeAlias = Any

_namespaces: dict[type, Namespace] = {}
_dtypes: dict[tuple[type, Any], np.dtype[Any]] = {}


def namespace(array: Array) -> Namespace:
    """The array API namespace of `array`."""
    found = _namespaces.get(type(array))
    if found is None:
        with loading():
            from array_api_compat import array_namespace

        found = _namespaces[type(array)] = array_namespace(array)
    return found


def numpy_dtype(dtype: Any) -> np.dtype[Any]:
    """NumPy's name for any library's dtype."""
    if isinstance(dtype, np.dtype):
        return dtype
    if isinstance(dtype, str | type):
        return np.dtype(dtype)
    key = (type(dtype), dtype)
    if key not in _dtypes:
        _dtypes[key] = np.dtype(str(dtype).rpartition(".")[2])
    return _dtypes[key]


def dtype_of(array: Array) -> np.dtype[Any]:
    return numpy_dtype(array.dtype)


def device_of(array: Array) -> Any:
    # A JAX tracer has no device yet.
    return getattr(array, "device", None)


def _library_dtype(like: Array, dtype: Any) -> Any:
    xp = namespace(like)
    name = np.dtype(dtype).name
    if name.endswith("64") and xp.__name__.startswith("jax"):
        offered = xp.__array_namespace_info__().dtypes()
        return offered.get(name, offered[name.replace("64", "32")])
    return getattr(xp, name) if hasattr(xp, name) else np.dtype(name)


def astype(array: Array, dtype: Any) -> Array:
    """A plain cast to a NumPy-style dtype, with no copy if none is needed."""
    if dtype_of(array) == dtype:
        return array
    return namespace(array).astype(array, _library_dtype(array, dtype))


def beside(like: Array, values: Any, dtype: Any = None) -> Array:
    """Host values as an array of the same library and device as `like`."""
    host = np.array(values, dtype=dtype, order="C")
    wanted = _library_dtype(like, host.dtype)
    return namespace(like).asarray(host, dtype=wanted, device=device_of(like))


def full(like: Array, value: Any, shape: tuple[int, ...] = (), dtype: Any = None) -> Array:
    """A constant array beside `like`, of its dtype unless another is given."""
    wanted = like.dtype if dtype is None else _library_dtype(like, dtype)
    return namespace(like).full(shape, value, dtype=wanted, device=device_of(like))


def arange(like: Array, start: int, stop: int) -> Array:
    dtype = _library_dtype(like, np.int64)
    return namespace(like).arange(start, stop, dtype=dtype, device=device_of(like))


def flat(array: Array) -> Array:
    return namespace(array).reshape(array, (math.prod(array.shape),))


def rows(stack: Array) -> Array:
    """A stack with each image flattened to one row."""
    return namespace(stack).reshape(stack, (stack.shape[0], math.prod(stack.shape[1:])))


def per_image(values: Array, stack: Array) -> Array:
    """One value per image, shaped to broadcast against `stack`."""
    return namespace(values).reshape(values, (stack.shape[0],) + (1,) * (stack.ndim - 1))


def gather(values: Array, indices: Array) -> Array:
    """`values.flat[indices]`."""
    xp = namespace(values)
    return xp.reshape(xp.take(flat(values), flat(indices), axis=0), indices.shape)


class Table(NamedTuple):
    """Entries for a pointwise function to look up: one row for all images, or a row for each."""

    entries: Array

    def at(self, index: Array) -> Array:
        index = astype(index, np.int64)
        if self.entries.ndim == 2:
            images, length = self.entries.shape
            index = index + per_image(arange(index, 0, images) * length, index)
        return gather(self.entries, index)


def along(array: Array, axis: int, start: int | None, stop: int | None) -> Array:
    """A slice along one axis."""
    return array[(slice(None),) * axis + (slice(start, stop), ...)]


def crop(stack: Array, corner: Any, shape: Any) -> Array:
    """The box of `shape` at `corner`, in the trailing axes."""
    spans = (slice(int(at), int(at) + length) for at, length in zip(corner, shape, strict=True))
    return stack[(..., *spans)]


def copied(array: Array) -> Array:
    # Unlike `asarray(copy=True)`, this keeps a gradient's record in every library.
    return namespace(array).astype(array, array.dtype, copy=True)
