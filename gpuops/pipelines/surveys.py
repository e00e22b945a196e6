"""Answers an operator's questions about whole images by going through their tiles."""

import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.dispatch import active_backend
from gpuops.core.arrays import Array
from gpuops.core.dtypes import computed_dtype
from gpuops.core.errors import BadValue
from gpuops.declaration.calling import on_host
from gpuops.primitives.distribution import Distribution

# Gives what a function makes of each tile, as a stack on the host.
Scan: TypeAlias = Callable[[Callable[[NDArray[Any]], Any]], Iterator[Any]]
Tally: TypeAlias = tuple[NDArray[Any], NDArray[np.int64]]  # rising values, and how often each is

_DIGIT_BITS = 16
_MOST_DISTINCT = 2**21


def _asked(question: str, arguments: tuple[object, ...], stack: NDArray[Any]) -> Any:
    with on_host():
        return getattr(Distribution(stack), question)(*arguments)


def _keys(image: NDArray[Any]) -> NDArray[Any]:
    """Unsigned integers in the order of the finite values."""
    bits = np.dtype(f"u{image.itemsize}")
    top = bits.type(1 << 8 * image.itemsize - 1)
    if image.dtype.kind != "f":
        return image.ravel().view(bits) ^ top * (image.dtype.kind == "i")
    values = image[np.isfinite(image)].view(bits)
    return np.where(values >= top, ~values, values | top)


def _values(keys: NDArray[np.uint64], dtype: np.dtype[Any]) -> NDArray[Any]:
    keys = keys.astype(f"u{dtype.itemsize}")
    top = keys.dtype.type(1 << 8 * dtype.itemsize - 1)
    if dtype.kind != "f":
        return (keys ^ top * (dtype.kind == "i")).view(dtype)
    return np.where(keys >= top, keys ^ top, ~keys).view(dtype)


def _count_digits(starts: NDArray[np.uint64], shift: int, stack: NDArray[Any]) -> NDArray[np.int64]:
    """For each image and each of its `starts`, the next digit of the keys that begin so."""
    counts = np.zeros((*starts.shape, 2**_DIGIT_BITS), np.int64)
    for image, own, found in zip(stack, starts, counts, strict=True):
        keys = _keys(np.ascontiguousarray(image)) >> shift
        is_first = shift + _DIGIT_BITS >= 8 * stack.itemsize
        for start in np.unique(own).tolist():
            digits = keys if is_first else keys[keys >> _DIGIT_BITS == start]
            found[own == start] = np.bincount(digits.astype(np.uint16), minlength=counts.shape[2])
    return counts


def _tallies(stack: NDArray[Any]) -> list[Tally]:
    return [np.unique(image[image == image], return_counts=True) for image in stack]


def _merged(a: Tally, b: Tally) -> Tally:
    values, places = np.unique(np.concatenate([a[0], b[0]]), return_inverse=True)
    if len(values) > _MOST_DISTINCT:
        raise BadValue(
            f"an image of more than {_MOST_DISTINCT:,} different values is needed whole, which is "
            "more than memory_limit; convert it to an integer dtype first"
        )
    return values, np.bincount(places, np.concatenate([a[1], b[1]])).astype(np.int64)


class Survey(Distribution):
    """It finds each answer when it is first asked, and gives only those once it is closed."""

    def __init__(self, scan: Scan, images: int, pixels: int, dtype: np.dtype[Any]) -> None:
        self.pixels = pixels
        self._images = images
        self._dtype = dtype
        self._answers: dict[str, Any] = {}
        # Questions come from within an operator, and a scan runs other operators.
        self._search: tuple[Scan, contextvars.Context] | None = scan, contextvars.copy_context()

    def close(self) -> None:
        self._search = None

    def _answer(self, question: str, find: Callable[[Scan], Any]) -> Any:
        if question not in self._answers:
            assert self._search is not None, "an operator asks the same of every tile"
            scan, outside = self._search
            self._answers[question] = outside.run(find, scan)
        return self._answers[question]

    def _total(self, name: str, question: str, *arguments: object) -> Array:
        ask = functools.partial(_asked, question, arguments)
        return active_backend().upload(self._answer(name, lambda scan: sum(scan(ask))))

    def counts(self) -> Array:
        return self._total("counts", "counts")

    def histogram(self, edges: Array) -> Array:
        name = f"{edges.shape[1] - 1} bins"
        return self._total(name, "histogram", None if name in self._answers else np.array(edges))

    def grain(self, least: NDArray[Any], step: NDArray[Any]) -> Array:
        ask = functools.partial(_asked, "grain", (least, step))
        found = self._answer("grain", lambda scan: functools.reduce(np.minimum, scan(ask)))
        return active_backend().upload(found)

    def ends(self) -> list[Array]:
        def find(scan: Scan) -> list[NDArray[Any]]:
            least, most = zip(*scan(functools.partial(_asked, "ends", ())), strict=True)
            return [np.min(least, axis=0), np.max(most, axis=0)]

        return [active_backend().upload(end) for end in self._answer("ends", find)]

    def quantiles(self, shares: tuple[float, ...]) -> Array:
        found = self._answer("quantiles", functools.partial(self._select, shares))
        return active_backend().upload(found)

    def _select(self, shares: tuple[float, ...], scan: Scan) -> NDArray[np.float64]:
        """Each pass finds one more digit of the values just below and above each quantile."""
        keys = np.zeros((self._images, 2 * len(shares)), np.uint64)
        top = max(8 * self._dtype.itemsize - _DIGIT_BITS, 0)
        for shift in range(top, -1, -_DIGIT_BITS):
            counts: Any = sum(scan(functools.partial(_count_digits, keys, shift)))
            if shift == top:
                totals = counts[:, :1].sum(axis=2)
                positions = np.maximum(totals - 1.0, 0) * shares
                ranks = np.hstack([np.floor(positions), np.ceil(positions)]).astype(np.int64)
            is_below = counts.cumsum(axis=2) <= ranks[..., None]
            ranks -= (counts * is_below).sum(axis=2)
            keys = keys << np.uint64(_DIGIT_BITS) | is_below.sum(axis=2).astype(np.uint64)
        values = _values(keys, self._dtype).astype(computed_dtype(self._dtype)).astype(np.float64)
        below, above = np.hsplit(values, 2)
        return np.where(totals > 0, below + (above - below) * (positions % 1), 0)

    def reached(self, stack: Array) -> tuple[Array, Array]:
        def find(scan: Scan) -> list[Tally]:
            merged = functools.reduce(lambda a, b: list(map(_merged, a, b)), scan(_tallies))
            return [(v, np.cumulative_sum(n, include_initial=True)) for v, n in merged]

        tables, backend = self._answer("reached", find), active_backend()
        found = [
            reached[np.searchsorted(values, image, "right")] * (image == image)
            for image, (values, reached) in zip(backend.download(stack), tables, strict=True)
        ]
        totals = np.array([reached[-1] for _, reached in tables])
        return backend.upload(np.stack(found)), backend.upload(totals)
