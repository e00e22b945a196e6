"""From the pieces that a pipeline gives to a picture that is ready to be written."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.core.dtypes import extremes, white_of
from gpuops.core.errors import FileFault
from gpuops.graph.meaning import FILES, Meaning
from gpuops.io import pyramids
from gpuops.io.formats.base import Format
from gpuops.io.picture import Aspect, Picture
from gpuops.io.scratch import Scratch
from gpuops.io.spans import ValueSpan, span_of
from gpuops.jobs import geometry
from gpuops.jobs.output_dtype import OutputDtype, Storing, cast
from gpuops.jobs.task import Task
from gpuops.tiling import regions
from gpuops.tiling.engines import Piece
from gpuops.tiling.regions import Pixels, Region


class _Unfit(Exception):
    """The pieces so far were stored in a dtype that a later one does not fit."""


class ResultPicture:
    """Makes the picture of one result. `remarks` tell what storing it took."""

    def __init__(self, source: Picture, meaning: Meaning, task: Task, target: Format) -> None:
        self._own_pixels = source.valid_pixels()
        self._source = source.but(no_data=meaning.no_data).arranged(FILES + source.axes)
        self._meaning = meaning
        self._task = task
        self._target = target
        self._output_dtype = OutputDtype(self._source, meaning, task.dtype, target)
        self._span = ValueSpan()
        self.remarks: list[str] = []

    def _beside(self, layer: Pixels) -> Pixels:
        """A layer of the source, moved as the pixels were, with the result's axes."""
        axes, moves = self._meaning.axes, self._meaning.moves
        layer, given = geometry.moved_layer(
            layer, self._source.axes, moves, self._task.memory_limit
        )
        for axis in (given.index(letter) for letter in given if letter not in axes):
            layer = regions.mapped(layer, lambda v, at=axis: v.max(at, keepdims=True), axis)  # type: ignore[misc]
        return regions.arranged(layer, given, axes)

    def _marked(
        self, stored: NDArray[Any], is_marked: NDArray[np.bool_], mark: float
    ) -> NDArray[Any]:
        value = stored.dtype.type(mark)
        clashes = (stored == value) & ~is_marked
        if self._target.holds_no_data and clashes.any():
            self.remarks.append("values equal to the no-data value were moved by the least step")
            if stored.dtype.kind == "f":
                beside = np.nextafter(value, stored.dtype.type(0 if value else 1))
            else:
                beside = value - 1 if value == extremes(stored.dtype)[1] else value + 1
            stored = np.where(clashes, beside, stored)
        return np.where(is_marked, value, stored)

    def _stored(
        self, pieces: Callable[[], Iterator[Piece]], scratch: Scratch
    ) -> tuple[Pixels, np.dtype[Any], Storing]:
        """The pixels, the dtype that they had, and how they were stored."""
        waiting = pieces()
        first = next(waiting)
        shape, own = first.whole_shape, self._meaning.own_dtype or first.values.dtype
        axes, has_no_data = self._meaning.axes, self._source.no_data is not None
        is_plain_grey = self._source.alpha is None and (
            "S" not in axes or shape[axes.index("S")] == 1
        )

        def choice_after(values: NDArray[Any]) -> Storing:
            seen = ValueSpan.of(values, not self._output_dtype.may_round, not has_no_data)
            self._span = self._span.joined(seen)
            return self._output_dtype.storing(own, self._span, is_plain_grey)

        def part(piece: Piece, storing: Storing) -> tuple[Region, NDArray[Any]]:
            region, values, _ = piece
            if storing.mark is None:
                return region, storing(values)
            return region, self._marked(storing(values), values != values, storing.mark)

        def parts(storing: Storing) -> Iterator[tuple[Region, NDArray[Any]]]:
            yield part(first, storing)
            for piece in waiting:
                if choice_after(piece.values)[:2] != storing[:2]:
                    raise _Unfit
                yield part(piece, storing)

        storing = choice_after(first.values)
        if first.values.shape == shape:
            return part(first, storing)[1], own, storing
        return scratch.held(shape, parts(storing)), own, storing

    def _alpha(self, axes: str, pixels: Pixels) -> Pixels | None:
        """The result's alpha. It is not filtered, and stays the same share of white."""
        if self._source.alpha is None:
            return None
        alpha = self._beside(self._source.alpha)
        own_white = 2**self._source.bits - 1 if self._source.bits else white_of(alpha.dtype)
        if not self._target.holds_alpha and span_of(alpha).least == own_white:
            return None  # nothing is lost where all is opaque
        if not (self._target.holds_alpha and _lies_beside(alpha, pixels, axes)):
            raise FileFault(
                f"{self._target.title} cannot hold its alpha channel; use --format png or tiff"
            )
        keeps_bits = self._target.holds_bits and self._output_dtype.keeps_bits(
            pixels.dtype, self._span
        )
        gain = 1 if keeps_bits else white_of(pixels.dtype) / own_white
        return regions.mapped(
            alpha, lambda values: cast(values if gain == 1 else values * gain, pixels.dtype)
        )

    def _changes(self, result: Picture) -> set[Aspect]:
        source, meaning = self._source, self._meaning
        resized = {at for at in source.axes + result.axes if source.length(at) != result.length(at)}
        facts: dict[Aspect, object] = {
            "geometry": meaning.moves or resized & set("YX"),
            "tones": meaning.is_changed or result.storage["is scaled"],
            "channels": meaning.mixes_colours or resized & set("CS"),
            "planes": resized - set("YXS"),
            "dtype": result.dtype != source.dtype,
        }
        return {aspect for aspect, is_changed in facts.items() if is_changed}

    def _described(self, result: Picture) -> Picture:
        """The result with all of the source's metadata that still holds."""
        source, meaning, changes = self._source, self._meaning, self._changes(result)
        scales, place, frame = source.scales, source.place, source.frame
        for move in meaning.moves:
            scales = geometry.moved_scales(scales, move)
            frame = frame and geometry.moved_frame(frame, move)
            had_place, place = place, place and geometry.moved_place(place, move)
            if had_place and not place:
                self.remarks.append(f"after {move.name}, the result has no place on the map")
        if "geometry" in changes and not meaning.moves:
            scales, place, frame = {}, None, None
        if "channels" in changes:
            names = meaning.channel_names
            colours = "rgb" if result.length("S") == 3 else None
            result = result.but(
                colours=colours, channel_names=names if len(names) == result.channels else ()
            )
        return result.but(
            scales={
                letter: scale
                for letter, scale in scales.items()
                if letter in result.axes or letter not in source.axes
            },
            place=place,
            frame=frame,
            kind=meaning.kind if meaning.kind in ("labels", "differences") else "tones",
            value_scale=None if result.storage["is scaled"] else meaning.value_scale,
            notes={
                name: note for name, note in source.notes.items() if not changes & {*note.rests_on}
            },
            palette=source.palette if self._meaning.kind == "classes" else None,
            storage={**result.storage, "changes": changes},
        )

    def _note_if_blank(self, storing: Storing) -> None:
        """Remark on a result that is blank or nearly so, as when values from 0 to 1 are rounded."""
        ends = storing(np.array(self._span[:2], np.float64)).astype(np.float64)
        is_coarse = storing.dtype.kind in "iu" and self._meaning.is_tones
        if self._span.least < self._span.most and ends[1] - ends[0] > is_coarse:
            return
        given = span_of(self._own_pixels)
        if self._span.least > self._span.most:
            self.remarks.append("the result is blank: it has no finite value")
        elif given.most - given.least > (ends[1] - ends[0]) * (self._source.dtype.kind != "f"):
            values = " or ".join(f"{end:g}" for end in dict.fromkeys(ends.tolist()))
            self.remarks.append(f"the result is blank: every pixel is {values}")

    def picture(self, pieces: Callable[[], Iterator[Piece]], scratch: Scratch) -> Picture:
        """The finished picture.

        `pieces` computes it, and is called again if the dtype must change.
        """
        while True:
            with contextlib.suppress(_Unfit):
                pixels, own, storing = self._stored(pieces, scratch)
                break
        source, span = self._source, self._span
        axes = self._meaning.axes
        mask = None if source.mask is None else self._beside(source.mask)
        keeps_bits = self._output_dtype.keeps_bits(storing.dtype, span) and storing.gain == 1
        ends = [min(max(end * storing.gain, -1e308), 1e308) for end in span[:2]]
        result = source.but(
            pixels=pixels,
            axes=axes,
            alpha=self._alpha(axes, pixels),
            mask=mask if mask is not None and _lies_beside(mask, pixels, axes) else None,
            bits=source.bits if keeps_bits else None,
            is_packed=source.is_packed and keeps_bits,
            no_data=storing.mark,
            storage={**source.storage, "span": ends, "is scaled": storing.gain != 1},
        )
        self.remarks += self._output_dtype.notes(own, span, storing)
        self._note_if_blank(storing)
        result = self._described(result).arranged(axes.removeprefix(FILES))
        if not self._target.holds_pyramids:
            return result
        averages = self._meaning.kind not in ("mask", "labels", "classes", "angles")
        return pyramids.with_levels(result, averages and storing.mark is None, scratch)


def _lies_beside(layer: Pixels, pixels: Pixels, axes: str) -> bool:
    sides = zip(axes, layer.shape, pixels.shape, strict=True)
    return all(letter == "S" or has == length for letter, has, length in sides)
