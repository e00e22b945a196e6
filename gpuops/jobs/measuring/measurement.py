"""Measures one set of labels on some values, for a stack of files or piece by piece."""

import collections
from collections.abc import Mapping, Sequence

import numpy as np

from gpuops.core.arrays import Array, astype, namespace
from gpuops.core.errors import FileFault
from gpuops.graph.meaning import FILES, Meaning, channel_axis_of
from gpuops.io.calibration import Calibration
from gpuops.jobs.measuring import rows
from gpuops.operators.declaration.gaps import filled
from gpuops.operators.measuring import region_totals
from gpuops.operators.measuring.region_columns import PROPERTIES, columns_of, needs_of
from gpuops.operators.measuring.region_totals import Need, Totals
from gpuops.pipelines.values import Value
from gpuops.runtime.context import compact
from gpuops.tiling import regions
from gpuops.tiling.engines import Piece

_PARTS_TO_MERGE = 64
# Stands for the letter of the measured channels, since labels may have channels of their own.
_CHANNELS = "*"

Spans = Mapping[str, slice]  # by letter


def _stacked(part: Array, axes: str, spans: Spans, image_axes: str) -> Array:
    """The images within the spans as one stack. The part serves all along an axis that it lacks."""
    wanted = "".join(letter for letter in spans if letter not in image_axes) + image_axes
    sides = regions.sides_of(tuple(spans[letter] for letter in wanted))
    xp, array = namespace(part), Value(part, Meaning(axes, None)).arranged(wanted).array
    if tuple(array.shape) != sides:
        array = xp.broadcast_to(array, sides)
    return xp.reshape(compact(array), (-1, *sides[-len(image_axes) :]))


class _Channels:
    """The channels of one measured value. Its array is on the backend, or is read by region."""

    def __init__(self, name: str, value: Value, image_axes: str) -> None:
        self.value, self._image_axes = value, image_axes
        own = channel_axis_of(value.meaning.axes)
        self.axes = value.meaning.axes.replace(own or _CHANNELS, _CHANNELS)
        self._count = value.length(own)
        numbers = [f"-{number}" for number in range(self._count)] if self._count > 1 else [""]
        #: What ends the names of each one's columns.
        self.suffixes = [f"-{name}{each}" if name else each for each in numbers]
        self.has_gaps = value.gaps is not None or value.meaning.own_dtype is not None

    def _parts(self, pixels: Array, spans: Spans) -> list[Array]:
        region = tuple(spans.get(letter, slice(None)) for letter in self.axes)
        part, axis = regions.broadcast_part(pixels, region), self.axes.find(_CHANNELS)
        if axis < 0:
            return [_stacked(part, self.axes, spans, self._image_axes)]
        whole = regions.everything(part.shape)
        channels = (
            part[regions.with_span(whole, axis, slice(n, n + 1))] for n in range(self._count)
        )
        return [_stacked(each, self.axes, spans, self._image_axes) for each in channels]

    def values(self, spans: Spans) -> list[Array]:
        """Each channel's values within the spans, in physical units."""
        found, scale = self._parts(self.value.array, spans), self.value.meaning.value_scale
        if scale is None:
            return found
        for number in range(len(found)):
            (factor,), (offset,), _ = scale.of_channel(number)
            if (factor, offset) != (1, 0):
                found[number] = astype(found[number], np.float64) * factor + offset
        return found

    def gaps(self, spans: Spans) -> list[Array]:
        """Each channel's gaps within the spans. A result of the steps marks them by NaN."""
        if self.value.gaps is not None:
            return self._parts(self.value.gaps, spans)
        return [each != each for each in self._parts(self.value.array, spans)]


def _add_part(parts: list[Totals], part: Totals) -> None:
    """Add a piece's totals.

    They are merged only when the rows have doubled, to stay near linear.
    """
    parts.append(part)
    added = sum(len(each.label) for each in parts[1:]) if len(parts) > _PARTS_TO_MERGE else -1
    if added >= len(parts[0].label):
        parts[:] = [region_totals.merged(parts)]


class Measurement:
    """The totals of one set of labels.

    They hold along any axis that they lack, as after `project`.
    """

    def __init__(
        self,
        meaning: Meaning,
        values: Mapping[str, Value],
        properties: Sequence[str],
        calibration: Calibration,
    ) -> None:
        self._axes, self._image_axes = meaning.axes, meaning.image_axes
        self._properties, self._calibration = properties, calibration
        self._needs = needs_of(properties, calibration.spacing)
        self._all = [_Channels(name, each, self._image_axes) for name, each in values.items()]
        measured = self._all if "samples" in self._needs else []
        #: A channel with gaps is measured apart, without the objects' pixels that lie in them.
        self._whole = [each for each in measured if not each.has_gaps]
        self._apart = [each for each in measured if each.has_gaps]
        self._parts: dict[str | None, list[Totals]] = collections.defaultdict(list)
        #: The lengths of the batch axes, along which the images are counted in raster order.
        self._batch: dict[str, int] = {}

    def _lengths(self, shape: tuple[int, ...]) -> dict[str, int]:
        """The lengths of the labels' axes, and of the values' axes that hold no channels."""
        lengths = dict(zip(self._axes, shape, strict=True))
        for each in self._all:
            for letter in each.axes.replace(_CHANNELS, ""):
                own = each.value.length(letter)
                may_differ = letter not in self._image_axes and own == 1
                if lengths.setdefault(letter, own) != own and not may_differ:
                    raise FileFault(
                        f"its labels of shape {shape[1:]} do not lie on its pixels, of shape "
                        f"{each.value.own_shape}"
                    )
        return lengths

    def _totals(
        self, labels: Array, channels: Sequence[Array], spans: Spans, shape: tuple[int, ...]
    ) -> Totals:
        needs: set[Need] = (
            self._needs if channels else self._needs - {"samples", "moments", "median"}
        )
        totals = region_totals.totals_of(
            labels, channels, needs, self._calibration.spacing, guesses_rows=False
        )
        places = np.ix_(*(np.arange(spans[at].start, spans[at].stop) for at in self._batch))
        images = np.ravel_multi_index(places, tuple(self._batch.values())).ravel()
        corner = [spans[letter].start for letter in self._image_axes]
        return region_totals.moved(
            totals._replace(image=images[totals.image]), corner, shape, needs
        )

    def add(self, piece: Piece) -> None:
        """Measure a piece of the labels, on the backend in use."""
        lengths = self._lengths(piece.whole_shape)
        self._batch = {at: length for at, length in lengths.items() if at not in self._image_axes}
        spans = {letter: slice(0, length) for letter, length in lengths.items()}
        spans |= zip(self._axes, piece.region, strict=True)
        shape = tuple(lengths[letter] for letter in self._image_axes)
        # Labels are not repeated along an axis that they lack, which would take more memory.
        sides = [length if at in self._axes else 1 for at, length in self._batch.items()]
        for box in regions.cut(tuple(spans[at] for at in self._batch), sides):
            here = spans | dict(zip(self._batch, box, strict=True))
            labels = _stacked(piece.values, self._axes, here, self._image_axes)
            channels = [values for each in self._whole for values in each.values(here)]
            _add_part(self._parts[None], self._totals(labels, channels, here, shape))
            for each in self._apart:
                for suffix, values, gaps in zip(
                    each.suffixes, each.values(here), each.gaps(here), strict=True
                ):
                    totals = self._totals(filled(labels, gaps, 0), [values], here, shape)
                    _add_part(self._parts[suffix], totals)

    def _columns(self, objects: Totals) -> rows.Table:
        spacing = self._calibration.spacing
        whole = [suffix for each in self._whole for suffix in each.suffixes]
        by_suffix = {suffix: objects.of_channel(at) for at, suffix in enumerate(whole)}
        apart = {suffix: region_totals.merged(parts) for suffix, parts in self._parts.items()}
        table: rows.Table = {}
        for name in self._properties:
            if "samples" not in PROPERTIES[name].needs:
                table |= columns_of(objects, [name], spacing, False)
                continue
            suffixes = [suffix for each in self._all for suffix in each.suffixes]
            for suffix in suffixes:
                totals = apart.get(suffix) or by_suffix[suffix]
                for key, column in columns_of(totals, [name], spacing, False).items():
                    table[key + suffix] = region_totals.in_rows(column, totals, objects)
        return table | {rows.UNIT: np.full(len(objects.label), self._calibration.unit)}

    def table(self) -> tuple[rows.Table, list[int]]:
        """The table, and the row at which each file starts, followed by the number of rows."""
        objects = region_totals.merged(self._parts.pop(None))
        places = np.unravel_index(objects.image, tuple(self._batch.values()))
        positions = dict(zip(self._batch, places, strict=True))
        starts = np.searchsorted(positions[FILES], np.arange(self._batch[FILES] + 1))
        own_axes = self._axes, self._all[0].value.meaning.axes
        shown = {"S": "S" if any({"C", "S"} <= set(each) for each in own_axes) else "C"}
        table = {
            shown.get(letter, letter): column
            for letter, column in positions.items()
            if letter != FILES and (self._batch[letter] > 1 or letter in "TZ")
        }
        return table | self._columns(objects), starts.tolist()
