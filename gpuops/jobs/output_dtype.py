"""Chooses the dtype in which a result is stored, or says why there is none."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.choice import use_backend
from gpuops.core.dtypes import extremes, white_of
from gpuops.core.errors import FileFault
from gpuops.graph.meaning import Meaning
from gpuops.io.formats.base import Format
from gpuops.io.picture import Picture
from gpuops.io.spans import ValueSpan
from gpuops.operators.values.point import convert
from gpuops.pipelines.values import held_depth

UINT8, UINT16 = np.dtype(np.uint8), np.dtype(np.uint16)


def cast(values: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
    if values.dtype == dtype:
        return values
    with use_backend("numpy"):
        return convert(values, dtype)


class Storing(NamedTuple):
    dtype: np.dtype[Any]
    gain: float = 1  # that makes masks and few bits look as they should
    mark: float | None = None  # for no-data

    def __call__(self, values: NDArray[Any]) -> NDArray[Any]:
        if self.gain == 1:
            return cast(values, self.dtype)
        return cast(
            values * (self.dtype.type(self.gain) if values.dtype == bool else self.gain), self.dtype
        )


class OutputDtype:
    """Chooses one picture's dtype.

    That depends on the values, so it may change as more are seen.
    """

    def __init__(
        self, source: Picture, meaning: Meaning, dtype: np.dtype[Any] | None, target: Format
    ) -> None:
        self._source = source
        self._meaning = meaning
        self._asked = dtype
        self._chosen = meaning.named_dtype
        self._target = target
        is_exact = not meaning.is_tones or self._chosen is not None
        #: Rounding tones to the steps that the input had loses nothing that the input held.
        self.may_round = self._meaning.depth.kind in "iu" and not is_exact

    def _choices(self, own: np.dtype[Any]) -> Iterator[tuple[np.dtype[Any], bool]]:
        """The dtypes in the order of preference, each with whether it may take rounded values."""
        depth, kind = self._meaning.depth, self._meaning.kind
        became_integer = depth.kind == "f" and own.kind != "f"
        if self._chosen is not None or depth.kind == "b" or became_integer:
            order = [self._chosen or own, UINT8, UINT16]
        elif self._meaning.is_tones or (own.kind != "f" and self._source.no_data is None):
            order = [depth, own, UINT16, UINT8]
        else:
            order = [own, depth, UINT16, UINT8]
        if kind != "coverage" or own.kind != "f":
            yield from ((each, self.may_round) for each in order)
        if kind in ("measures", "coverage") and self._chosen is None:
            yield from ((each, True) for each in order)

    def _for_values(self, own: np.dtype[Any], span: ValueSpan) -> np.dtype[Any]:
        for dtype, may_round in self._choices(own):
            is_faithful = may_round or span.is_whole or dtype.kind == "f"
            if dtype.name in self._target.dtypes and is_faithful and span.fits(dtype):
                return dtype
        raise FileFault(
            f"{self._target.title} cannot hold its {own} result, from {span.least:.6g} to "
            f"{span.most:.6g}; use --format tiff, or --dtype to round and clip, or end with "
            "stretch_contrast"
        )

    def _for_mask(self, is_plain_grey: bool) -> np.dtype[Any]:
        depth, target = self._source.dtype, self._target
        dtype = self._asked or self._chosen or (depth if target.is_shown else np.dtype(bool))
        if self._asked is None and dtype not in (bool, UINT16):
            dtype = UINT8
        # One bit is for plain grey alone.
        needs_byte = self._source.no_data is not None or (target.is_shown and not is_plain_grey)
        is_unfit = self._asked is None and dtype.name not in target.dtypes
        return UINT8 if is_unfit or (dtype.kind == "b" and needs_byte) else dtype

    def _mark(self, dtype: np.dtype[Any], is_mask: bool) -> float | None:
        """The stored value that stands for no-data, or None if the source has none."""
        no_data = self._source.no_data
        if no_data is None:
            return None
        keeps_values = self._meaning.is_tones or self._meaning.kind == "classes"
        is_own = keeps_values and self._target.holds_no_data
        if dtype.kind == "f":
            return no_data if is_own and ValueSpan.of(np.array([no_data])).fits(dtype) else math.nan
        low, high = extremes(dtype)
        if not self._target.holds_no_data or dtype.kind == "b":
            return 0
        if is_mask:
            return high // 2 + 1
        if is_own:
            return no_data if no_data % 1 == 0 and low <= no_data <= high else low
        return -1 if low else high

    def storing(self, own: np.dtype[Any], span: ValueSpan, is_plain_grey: bool) -> Storing:
        target, bits = self._target, self._meaning.bits
        is_mask = own.kind == "b"
        if target.is_lossy and (is_mask or self._meaning.kind in ("labels", "classes")):
            what = "a mask" if is_mask else "labels"
            raise FileFault(f"{target.title} would blur {what}; use --format png or tiff")
        is_free = self._asked is None and self._chosen is None
        is_dim = self._source.is_packed and target.is_shown and not target.holds_bits
        if is_mask:
            dtype = self._for_mask(is_plain_grey)
            gain = white_of(dtype) if target.is_shown else 1
        elif is_free and is_dim and bits and self.keeps_bits(self._source.dtype, span):
            dtype = held_depth(self._source.dtype, target.dtypes)
            return Storing(dtype, white_of(dtype) / (2**bits - 1), self._mark(dtype, False))
        else:
            dtype = self._asked or self._for_values(own, span)
            shows_coverage = (
                self._meaning.kind == "coverage" and own.kind == "f" and target.is_shown
            )
            gain = white_of(dtype) if shows_coverage and self._chosen is None else 1
        if dtype.name not in target.dtypes:
            raise FileFault(f"{target.title} cannot hold {dtype}; use --format tiff")
        return Storing(dtype, gain, self._mark(dtype, is_mask))

    def keeps_bits(self, dtype: np.dtype[Any], span: ValueSpan) -> bool:
        bits = self._meaning.bits
        is_alike = self._meaning.is_tones and dtype == self._source.dtype and span.fits(dtype)
        is_free = self._asked is None and self._chosen is None
        return bool(bits and is_alike and is_free and span.most < 2**bits - 0.5)

    def notes(self, own: np.dtype[Any], span: ValueSpan, storing: Storing) -> Iterator[str]:
        dtype, depth = storing.dtype, self._source.dtype
        if own.kind == "b":
            return
        scaled = span._replace(least=span.least * storing.gain, most=span.most * storing.gain)
        if not scaled.fits(dtype):
            yield f"values beyond {dtype} were clipped"
        elif self._asked is None and self._chosen is None and depth not in (dtype, bool):
            title = self._target.title
            yield f"written as {dtype} in place of {depth}, to hold the result in {title}"
        if storing.gain != 1:
            yield f"values were scaled so that white is {white_of(dtype)}"
        elif dtype.kind != "f" and not (span.is_whole or self.may_round):
            yield f"values that are no whole numbers were rounded to {dtype}"
