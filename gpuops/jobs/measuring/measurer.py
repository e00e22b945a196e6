"""Measures the objects of pictures: stacks on the backend, and large ones piece by piece."""

import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuops.backends.choice import use_backend
from gpuops.core.arrays import namespace
from gpuops.graph.meaning import Meaning
from gpuops.io.calibration import PIXEL, Calibration, calibration_of
from gpuops.io.formats.npy import NPY
from gpuops.io.picture import Picture
from gpuops.io.scratch import Scratch
from gpuops.jobs import outputs
from gpuops.jobs.computing import Computed, Computer, Result, Sources, part_of_stack
from gpuops.jobs.finishing import INTENSITY
from gpuops.jobs.measuring import outlines, overlays, rows
from gpuops.jobs.measuring.measurement import Measurement
from gpuops.jobs.stacks import Stack
from gpuops.jobs.task import Paths, Task
from gpuops.pipelines.chain import values_of
from gpuops.pipelines.values import Value
from gpuops.runtime.context import on_host
from gpuops.tiling import regions
from gpuops.tiling.engines import Piece

_EXPECTED = ("written as", "dropped", "the result is blank")
_BYTES_PER_OBJECT = 500  # with the default properties, while the totals of tiles are merged


class Measured(NamedTuple):
    """The objects of one picture of an input."""

    sources: Sources
    spans: list[rows.Span]  # for each set of objects
    labels: dict[str, Result]  # only if pictures are to be made of them
    notes: list[str]


def _calibration(sources: Sources, letters: str) -> Calibration:
    """The first calibration with a unit. Another tool's labels often lack that of their image."""
    found = [calibration_of(each, letters) for each in sources]
    return next((each for each in found if each.unit != PIXEL), found[0])


def _notes(name: str, meaning: Meaning, calibration: Calibration) -> list[str]:
    notes = [calibration.remark] if calibration.remark else []
    if meaning.kind in ("labels", "classes"):
        return notes
    note = "each value was taken as one object; end with binarize for a mask"
    return notes + outputs.about(name, [note])


def _spans(name: str, measurement: Measurement) -> list[rows.Span]:
    """The rows of each file."""
    table, starts = measurement.table()
    if name:
        table = {rows.OBJECTS: np.full(starts[-1], name)} | table
    return [rows.Span(table, start, stop) for start, stop in itertools.pairwise(starts)]


def _may_become_floats(value: Value) -> bool:
    """Whether a column's dtype depends on the pixels: for NaN, or for a sum that is too large."""
    is_wide = value.dtype.kind in "iu" and value.dtype.itemsize == 8
    return is_wide or value.gaps is not None or value.meaning.own_dtype is not None


def _within(value: Value, files: slice) -> Value:
    return value.viewed(lambda array: part_of_stack(array, files), value.meaning)


class Measurer(Computer):
    """Takes the pictures of one job through its steps, and ends each as a `Measured`."""

    def __init__(self, task: Task, keeps_labels: bool) -> None:
        super().__init__(task)
        self._keeps_labels = keeps_labels

    def _intensities(
        self, inputs: Sequence[Value], results: Mapping[str, Value]
    ) -> dict[str, Value]:
        named = dict(zip(self.task.inputs, inputs, strict=True))
        found = {
            name: named.get(name) or results[INTENSITY + name] for name in self.task.intensities
        }
        return found or {"": inputs[0]}

    def _add_objects(
        self, name: str, labels: Value, values: Mapping[str, Value], found: Sequence[Measured]
    ) -> None:
        """Files are measured together as far as each then gets the rows that it would alone."""
        meaning, stop = labels.meaning, 0
        is_alone = labels.dtype == np.uint64 or any(map(_may_become_floats, values.values()))
        keys = [
            (_calibration(each.sources, meaning.image_axes), number * is_alone)
            for number, each in enumerate(found)
        ]
        for (calibration, _), alike in itertools.groupby(keys):
            start, stop = stop, stop + len(list(alike))
            files, shape = slice(start, stop), (stop - start, *labels.own_shape)
            own = {key: _within(value, files) for key, value in values.items()}
            measurement = Measurement(meaning, own, self.task.properties or (), calibration)
            array = namespace(labels.array).broadcast_to(_within(labels, files).array, shape)
            measurement.add(Piece(regions.everything(shape), array, shape))
            notes = _notes(name, meaning, calibration)
            for each, span in zip(found[files], _spans(name, measurement), strict=True):
                each.spans.append(span)
                each.notes.extend(notes)

    def collect(self, stack: Stack) -> Sequence[Any]:
        facts, arrays = stack.chain.facts, outputs.checked_results(stack.results, self.task)
        results = dict(zip(arrays, map(Value, arrays.values(), facts.meanings), strict=True))
        values = self._intensities(values_of(stack.chain.known, stack.arrays), results)
        found = [Measured(item.sources, [], {}, []) for item in stack.items]
        for name in self.task.results:
            self._add_objects(name, results[name], values, found)
        for each, own_notes in zip(found, stack.notes, strict=True):
            each.notes.extend([*facts.notes, *own_notes])
        for name in self.task.results if self._keeps_labels else ():
            (labels,) = stack.download([arrays[name]])
            for place, each in enumerate(found):
                own = part_of_stack(labels, slice(place, place + 1))
                each.labels[name] = Result.of(results[name].meaning, own)
        return found

    def _added(self, labels: Result, measurement: Measurement, scratch: Scratch) -> Result:
        def pieces() -> Iterator[tuple[int, Piece]]:
            for piece in labels.pieces():
                with on_host():
                    measurement.add(piece)
                yield 0, piece

        if self._keeps_labels and labels.pixels is None:
            return Result.of(labels.meaning, *scratch.all_held(pieces()))
        for _ in pieces():
            pass
        return labels

    def from_pieces(self, computed: Computed, scratch: Scratch) -> Measured:
        """Measure a large picture. Labels that are to be kept wait in the scratch."""
        task, sources = self.task, computed.sources
        results = outputs.checked_results(computed.results(scratch), task)
        chain, arrays = self.chain_for(sources, NPY)
        held = {name: Value(each.pixels, each.meaning) for name, each in results.items()}
        values = self._intensities(values_of(chain.known, arrays), held)
        found = Measured(sources, [], {}, [])
        for name in task.results:
            meaning = results[name].meaning
            calibration = _calibration(sources, meaning.image_axes)
            measurement = Measurement(meaning, values, task.properties or (), calibration)
            found.labels[name] = self._added(results[name], measurement, scratch)
            with np.errstate(all="ignore"):
                found.spans.extend(_spans(name, measurement))
            found.notes.extend(_notes(name, meaning, calibration))
        found.notes.extend(computed.notes())
        return found


def memory_notes(measured: Sequence[Measured], task: Task) -> list[str]:
    count = sum(span.stop - span.start for each in measured for span in each.spans)
    if not task.memory_limit or count * _BYTES_PER_OBJECT <= task.memory_limit:
        return []
    return [
        "its objects took more memory than the limit, since all of one file are held at once, "
        f"at about {_BYTES_PER_OBJECT} bytes each"
    ]


def spans_of(measured: Sequence[Measured]) -> list[rows.Span]:
    """The rows of one input. If it has several pictures, a column tells them apart."""
    if len(measured) == 1 and not measured[0].sources[0].well:
        return measured[0].spans
    found = []
    for number, each in enumerate(measured):
        place = {
            rows.SERIES: number,
            **dict(zip(rows.ON_PLATE, each.sources[0].well, strict=False)),
        }
        for span in each.spans:
            columns = {
                name: np.full(span.stop - span.start, value) for name, value in place.items()
            }
            found.append(rows.Span.of(columns | span.rows()))
    return found


def _as_picture(labels: Result) -> Picture:
    assert labels.pixels is not None
    axes = labels.meaning.own_axes
    return Picture(regions.arranged(labels.pixels, labels.meaning.axes, axes), axes)


def _write_pictures(
    paths: Paths, name: str, found: list[tuple[Sources, Result]], task: Task, scratch: Scratch
) -> list[str]:
    notes = []
    if paths.labels:
        target, made = outputs.format_for(paths.labels), []
        for sources, labels in found:
            picture, remarks = outputs.picture_of(sources, labels, task, target, scratch)
            made.append((sources[labels.meaning.source], picture))
            notes += remarks
        notes += outputs.write_file(paths.of_result(paths.labels, name), made)
    if paths.overlay:
        pictures = [overlays.outlined(sources[0], _as_picture(labels)) for sources, labels in found]
        overlays.write(paths.of_result(paths.overlay, name), pictures)
    # Only losses matter here: labels are expected to differ from their picture.
    notes = [f"its labels: {note}" for note in notes if not note.startswith(_EXPECTED)]
    if paths.outlines:
        pairs = [(sources[labels.meaning.source], _as_picture(labels)) for sources, labels in found]
        notes += outlines.write(paths.of_result(paths.outlines, name), pairs)
    return notes


def write_pictures(paths: Paths, measured: Sequence[Measured], task: Task) -> list[str]:
    """The labels, overlays and outlines of one input, if it is to have any. Returns the notes."""
    if not paths.needs_labels:
        return []
    notes = []
    with (
        scratch_for(paths, task, len(measured)) as scratch,
        use_backend("numpy"),
        np.errstate(all="ignore"),
    ):
        for name in task.results:
            labels = [(each.sources, each.labels[name]) for each in measured]
            notes += outputs.about(name, _write_pictures(paths, name, labels, task, scratch))
    return notes


def scratch_for(paths: Paths, task: Task, pictures: int) -> Scratch:
    return Scratch(os.path.dirname(paths.output), task.most_held // pictures)
