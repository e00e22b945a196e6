"""Order statistics of whole images, by going through their tiles."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuops.core.arrays import Array, astype, dtype_of, namespace
from gpuops.core.dtypes import computed_dtype, extremes
from gpuops.core.errors import BadValue
from gpuops.core.plans import VALUE_BINS
from gpuops.graph.nodes import Traced
from gpuops.graph.rules import POINTWISE, ArraySpec, Rule
from gpuops.primitives.statistics.histograms import count_values
from gpuops.runtime.context import active_backend, compact, current_target, on_host
from gpuops.runtime.operations import opaque
from gpuops.tiling.runs import Runs

# Gives what a function makes of each tile, as a stack on the backend in use.
Scan: TypeAlias = Callable[[Callable[[Array], Any]], Iterator[Any]]
# Rising values, and how often each occurs.
ValueCounts: TypeAlias = tuple[NDArray[Any], NDArray[np.int64]]

_DIGIT_BITS = 16
_MOST_DISTINCT = 2**21


def _keys(image: Array) -> Array:
    """Unsigned integers in the order of the finite values."""
    xp, bits = namespace(image), np.dtype(f"u{image.itemsize}")
    top = bits.type(2 ** (8 * image.itemsize - 1))  # the sign bit
    if image.dtype.kind != "f":
        return image.ravel().view(bits) ^ top * (image.dtype.kind == "i")
    values = image[xp.isfinite(image)].view(bits)
    return xp.where(values >= top, ~values, values | top)


def _values(keys: NDArray[np.uint64], dtype: np.dtype[Any]) -> NDArray[Any]:
    keys = keys.astype(f"u{dtype.itemsize}")
    top = keys.dtype.type(2 ** (8 * dtype.itemsize - 1))
    if dtype.kind != "f":
        return (keys ^ top * (dtype.kind == "i")).view(dtype)
    return np.where(keys >= top, keys ^ top, ~keys).view(dtype)


def _count_digits(starts: NDArray[np.uint64], shift: int, stack: Array) -> NDArray[np.int64]:
    """For each image and each of its `starts`, the next digit of the keys that begin so."""
    backend = active_backend()
    if not current_target().fuser:  # only NumPy and CuPy show the bits of a float
        stack = backend.download(stack)
        with on_host():
            return _count_digits(starts, shift, stack)
    counts = np.zeros((*starts.shape, 2**_DIGIT_BITS), np.int64)
    is_first = shift + _DIGIT_BITS >= 8 * stack.itemsize
    for image, own, found in zip(compact(stack), starts, counts, strict=True):
        keys = _keys(image) >> shift
        for start in np.unique(own).tolist():
            digits = keys if is_first else keys[keys >> _DIGIT_BITS == start]
            if digits.size:
                found[own == start] = backend.download(count_values(digits.astype(np.uint16)[None]))
    return counts


def _value_counts(stack: Array) -> list[ValueCounts]:
    images = active_backend().download(stack)
    return [np.unique(image[image == image], return_counts=True) for image in images]


def _merged(a: ValueCounts, b: ValueCounts) -> ValueCounts:
    values, places = np.unique(np.concatenate([a[0], b[0]]), return_inverse=True)
    if len(values) > _MOST_DISTINCT:
        raise BadValue(
            f"an image of more than {_MOST_DISTINCT:,} different values is needed whole, which is "
            "more than memory_limit; convert it to an integer dtype first"
        )
    return values, np.bincount(places, np.concatenate([a[1], b[1]])).astype(np.int64)


def passes_for_quantiles(dtype: np.dtype[Any]) -> int:
    return max(8 * dtype.itemsize // _DIGIT_BITS, 1)


def quantiles(scan: Scan, stack: Traced, shares: tuple[float, ...]) -> NDArray[np.float64]:
    """Quantiles from tiles. Each pass finds one more digit of the values on either side of each."""
    keys = np.zeros((stack.shape[0], 2 * len(shares)), np.uint64)
    top = max(8 * stack.dtype.itemsize - _DIGIT_BITS, 0)
    for shift in range(top, -1, -_DIGIT_BITS):
        counts: Any = sum(scan(functools.partial(_count_digits, keys, shift)))
        if shift == top:
            totals = counts[:, :1].sum(axis=2)
            positions = np.maximum(totals - 1.0, 0) * shares
            ranks = np.hstack([np.floor(positions), np.ceil(positions)]).astype(np.int64)
        is_below = counts.cumsum(axis=2) <= ranks[..., None]
        ranks -= (counts * is_below).sum(axis=2)
        keys = keys << np.uint64(_DIGIT_BITS) | is_below.sum(axis=2).astype(np.uint64)
    values = _values(keys, stack.dtype).astype(computed_dtype(stack.dtype)).astype(np.float64)
    below, above = np.hsplit(values, 2)
    return np.where(totals > 0, below + (above - below) * (positions % 1), 0)


@opaque(lambda tables, stack: Rule(ArraySpec.of(stack, tables[0][1].dtype), POINTWISE, 24))
def _looked_up(tables: list[ValueCounts], stack: Array) -> Array:
    backend = active_backend()
    found = [
        reached[np.searchsorted(values, image, "right")] * (image == image)
        for image, (values, reached) in zip(backend.download(stack), tables, strict=True)
    ]
    return backend.upload(np.stack(found))


def ranking(scan: Scan, dtype: np.dtype[Any]) -> Callable[[Array], Array]:
    """A function of a tile that gives what `count_up_to` gives for the whole images."""
    merged = functools.reduce(lambda a, b: list(map(_merged, a, b)), scan(_value_counts))
    tables = [
        (values, np.cumulative_sum(counts, dtype=dtype, include_initial=True))
        for values, counts in merged
    ]
    return functools.partial(_looked_up, tables)


def _downloaded(*tables: Array) -> list[NDArray[Any]]:
    """A tile's tables on the host. A 16-bit histogram is mostly zeros, and so comes as runs."""
    backend, (first, *others) = active_backend(), tables
    is_histogram = not others and first.shape[-1] == VALUE_BINS and dtype_of(first) == np.int64
    if not (is_histogram and backend._is_device):
        return backend._download_all(list(map(compact, tables)))
    runs = Runs.of(astype(first, np.int32))  # a tile has fewer pixels than that holds
    counts = np.repeat(runs.labels.astype(np.int64), runs.lengths(math.prod(first.shape)))
    return [counts.reshape(first.shape)]


def _is_final(merge: np.ufunc, table: NDArray[Any]) -> bool:
    """Whether no further tile could change it."""
    if merge not in (np.minimum, np.maximum) or table.dtype.kind == "f":
        return False
    return bool((table == extremes(table.dtype)[merge is np.maximum]).all())


def merged(scan: Scan, merges: Sequence[np.ufunc], may_end_early: bool) -> list[NDArray[Any]]:
    """The tables of a statistic, from those of its tiles."""
    tiles = scan(_downloaded)
    tables = next(tiles)
    while not (may_end_early and all(map(_is_final, merges, tables))) and (
        own := next(tiles, None)
    ):
        tables = [merge(*pair) for merge, *pair in zip(merges, tables, own, strict=True)]
    return tables
