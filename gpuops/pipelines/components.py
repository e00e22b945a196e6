"""Runs a step that keeps or numbers components on an image that does not fit, tile by tile."""

import functools
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.placement import clean_host_array
from gpuops.core.arrays import Array
from gpuops.core.errors import BadValue
from gpuops.core.layout import Axes, Layout
from gpuops.declaration.components import Components
from gpuops.pipelines import chain, regions, tiling
from gpuops.pipelines.chunks import Engine, Job, Work
from gpuops.pipelines.planning import Form, Needs, WholeStep
from gpuops.pipelines.regions import Region, Tile
from gpuops.pipelines.runs import Runs
from gpuops.pipelines.steps import Step
from gpuops.pipelines.stitching import Sighting, Stitcher, sighting_of

_BYTES_PER_ELEMENT = 40
_SPOOLED_BYTES = 2**23


class _Spool:
    """Bytes that wait in a file without a name once they are many."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_SPOOLED_BYTES)  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def kept(self, data: bytes) -> Callable[[], bytes]:
        start = self._file.seek(0, 2)
        return functools.partial(self._read, start, self._file.write(data))

    def _read(self, start: int, count: int) -> bytes:
        with self._lock:
            self._file.seek(start)
            return self._file.read(count)


class _Looking(NamedTuple):
    """All that a worker needs to know besides its tile."""

    steps: Sequence[Step]
    axes: Axes
    rule: Components
    connectivity: int
    layout: Layout  # of the whole array that the step gets

    def in_stack(self, region: Region) -> Region:
        images = slice(0, int(np.prod(self.layout.batch_shape)))
        return images, *(region[axis] for axis in self.layout.axes)

    def at_tile(self, kept: Region, region: Region, given: Array, marks: Array) -> Sighting:
        def stacked(values: NDArray[Any]) -> NDArray[Any]:
            return Layout.of(values.shape, self.layout.axes).stack(values, np.ascontiguousarray)

        values = clean_host_array(given)
        stack = stacked(
            (chain.apply(self.steps, values, self.axes) if self.steps else values)[kept]
        )
        marks = stack if marks is None else stacked(clean_host_array(marks))
        own = self.in_stack(region)
        shape = own[0].stop, *self.layout.image_shape
        return sighting_of(stack, marks, self.rule, self.connectivity, own, shape)


def _painted(
    axes: tuple[int, ...],
    sides: tuple[int, ...],
    table: NDArray[Any],
    packed: bytes,
    region: Region,
) -> NDArray[Any]:
    """A region of a tile of those `sides`. The tile has a part of every image."""
    whole = [region[axis] if axis in axes else slice(0, side) for axis, side in enumerate(sides)]
    layout = Layout.of(regions.sides_of(tuple(whole)), axes)
    shape = int(np.prod(layout.batch_shape)), *(sides[axis] for axis in axes)
    in_stack = slice(0, shape[0]), *(region[axis] for axis in axes)
    values = layout.unstack(Runs.unpacked(packed).painted(shape, in_stack, table))
    return values[tuple(slice(None) if at in axes else span for at, span in enumerate(region))]


def _marker(step: Step, shape: tuple[int, ...]) -> Array:
    for name, image in step.companions.items():
        image = image if hasattr(image, "shape") else clean_host_array(image, name)
        if tuple(image.shape) != shape:
            raise BadValue(f"{step.name}: {name} must have the shape {shape}, not {image.shape}")
        return image
    return None


def _with_room(needs: Needs, overlap: int) -> Needs:
    halo = tuple(None if width is None else width + overlap for width in needs.halo)
    return needs._replace(
        halo=halo, bytes_per_element=max(needs.bytes_per_element, _BYTES_PER_ELEMENT)
    )


def result_of(before: Work, form: Form, whole: WholeStep, engine: Engine) -> Array:
    """The step's result, to be read by region. It gets `form` from the steps `before` it."""
    step, needs = whole.step, before.needs
    assert step.operator is not None and step.operator.by_components is not None
    rule = step.operator.by_components(step.settings, form.dtype)
    if rule is None:
        raise BadValue(f"{step.name} needs each image whole, unless it is a bool mask")
    layout, marker = Layout.of_any_size(form.shape, whole.axes), _marker(step, form.shape)
    look = _Looking(before.steps, before.axes, rule, step.settings["connectivity"], layout)
    overlap = int(look.connectivity > 1)
    boxes = list(tiling.split(tiling.whole(needs), engine.sides(_with_room(needs, overlap))))
    places = [tiling.placement(box, needs, form.shape)[1] for box in boxes]

    def jobs() -> Iterator[Job]:
        for box, place in zip(boxes, places, strict=True):
            ends = zip(box, needs.shape, strict=True)
            wider = tuple(range(span.start, min(span.stop + overlap, n)) for span, n in ends)
            kept, region = tiling.placement(wider, needs, form.shape)
            marks = None if marker is None else marker[region]
            yield Job(look.at_tile, (kept, place, engine.read(before, wider), marks), box)

    stitcher = Stitcher(regions.sides_of(look.in_stack(regions.everything(form.shape))))
    spool, kept_runs = _Spool(), []
    for place, sighting in zip(places, engine.each(before, jobs()), strict=True):
        stitcher.add(look.in_stack(place), sighting)
        kept_runs.append(spool.kept(sighting.packed))
    tables = stitcher.tables(rule)
    tiles = [
        Tile(place, runs, functools.partial(_painted, whole.axes, regions.sides_of(place), table))
        for place, runs, table in zip(places, kept_runs, tables, strict=True)
    ]
    return engine.assembled(Form(form.shape, tables[0].dtype), tiles)
