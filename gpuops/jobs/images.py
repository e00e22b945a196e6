"""Reads, computes and writes single images as a job would, so that a notebook gives the same."""

import contextlib
import os
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

from gpuops.core import checks
from gpuops.core.arrays import Array
from gpuops.core.dtypes import DTypeLike, checked_dtype
from gpuops.core.errors import BadType, BadValue, FileFault
from gpuops.core.host.storage import PathLike
from gpuops.core.layout import checked_axes
from gpuops.io import colours, formats, remote
from gpuops.io.axes import checked_letters
from gpuops.io.formats.base import Format
from gpuops.io.formats.tiff import TIFF
from gpuops.io.formats.zarr_stores import is_store
from gpuops.io.image import Image
from gpuops.io.picture import Picture
from gpuops.io.scratch import Scratch
from gpuops.io.slices import Slices
from gpuops.jobs import discovery, grouping, inputs, outputs, resuming
from gpuops.jobs.computing import Computed, Computer, Result
from gpuops.jobs.meanings import given_to_steps
from gpuops.jobs.report import Report
from gpuops.jobs.stacks import Stacker
from gpuops.jobs.task import Task
from gpuops.operators.declaration.calling import warn
from gpuops.pipelines.steps import Step
from gpuops.pipelines.values import Value, letters_beside
from gpuops.runtime.runner import Runner
from gpuops.tiling import regions
from gpuops.tiling.budget import Budget

_LOSSES = ("clipped", "rounded")


def _path(path: PathLike) -> str:
    if not isinstance(path, str | os.PathLike):
        raise BadType(f"path must be a file's name, not {checks.shown(path)}")
    return remote.path_or_url(os.fspath(path))


@contextlib.contextmanager
def faults_of(subject: str) -> Iterator[None]:
    try:
        yield
    except FileFault as fault:
        raise BadValue(f"{subject}: {fault}") from None


class _Open:
    """Closes something once no image needs it."""

    def __init__(self, stack: contextlib.ExitStack) -> None:
        weakref.finalize(self, stack.close)


def _volumes_in(given: str, stack: str | None) -> list[str]:
    found = [path for path, _ in discovery.found([given], (), Report(), stack)]
    volumes = [path for path in found if isinstance(path, Slices) or formats.is_dicom(path)]
    if not volumes:
        raise BadValue(f"{given!r} holds no DICOM series; for numbered slices, give stack='Z'")
    return sorted(volumes, key=lambda path: not isinstance(path, Slices))


def _chosen(path: str, count: int, series: int | None, remarks: list[str]) -> int:
    if series is not None:
        return checks.integer("series", series, 0, count - 1)
    if count > 1:
        remarks.append(f"it is the first of {count} images; series= chooses one")
        warn(f"read: {path}: {remarks[-1]}")
    return 0


def read(
    path: PathLike,
    axes: str | None,
    series: int | None,
    indices: bool,
    volume: bool = False,
    stack: str | None = None,
) -> Image:
    path, stack, remarks = _path(path), grouping.checked_letter(stack), list[str]()
    if stack or (os.path.isdir(path) and not is_store(path)):
        volumes = _volumes_in(path, stack)
        path, series = volumes[_chosen(path, len(volumes), series, remarks)], None
    task = Task(
        (), axes=checked_letters(axes), indices=checks.flag("indices", indices), volume=volume
    )
    with faults_of(path):
        pictures, reading, *_ = inputs.opened(path, task, keeps_cmyk=True, load=None)
    needs = _Open(reading)
    reading.remarks += remarks
    number = _chosen(path, len(pictures), series, reading.remarks)
    return Image._of(pictures[number], formats.result_format(path).name, reading.remarks, needs)


def write(path: PathLike, image: Image | Array, dtype: DTypeLike) -> list[str]:
    if isinstance(path := _path(path), remote.Url):
        raise BadValue(f"a URL is only read, so {path!r} cannot be written")
    path = os.path.abspath(path)
    target = formats.format_of(path)
    if target is None:
        suffixes = ", ".join(each.suffixes[0] for each in formats.written())
        raise BadValue(f"the name must end in one of {suffixes}, unlike {path!r}")
    resuming.check_free([path], overwrite=True, resume=True)
    source = (image if isinstance(image, Image) else Image(image))._picture
    source = source if target.holds_cmyk else colours.without_cmyk(source)
    task = Task((), dtype=None if dtype is None else checked_dtype("dtype", dtype))
    (meaning, _), (pixels, *_) = given_to_steps(source.but(pixels=source.valid_pixels()), 0, task)
    own_dtype = None if source.no_data is None else source.dtype
    result = Result.of(meaning._replace(depth=source.dtype, own_dtype=own_dtype), pixels)
    with faults_of(path), Scratch(os.path.dirname(path), task.most_held) as scratch:
        picture, notes = outputs.picture_of([source], result, task, target, scratch)
        notes += outputs.write_file(path, [(source, picture)])
    for note in notes:
        if any(word in note for word in _LOSSES):
            warn(f"write: {note}")
    return list(dict.fromkeys(notes))


def letters_of(image: Image, axes: Any) -> str:
    """The letters of some of an image's axes, which are given as letters or as numbers."""
    own = image._picture.axes
    if checks.is_sequence(axes) and all(isinstance(each, str) for each in axes):
        axes = "".join(axes)
    if not isinstance(axes, str):
        return "".join(own[number] for number in checked_axes(axes, len(own)))
    if not axes or not set(axes.upper()) <= set(image.axes):
        raise BadValue(f"axes must be among those of the image, {image.axes}, not {axes!r}")
    return "".join(own[image.axes.index(letter)] for letter in axes.upper())


def task_and_pictures(
    steps: Sequence[Step], images: Sequence[Any], axes: Any, memory_limit: int | None = None
) -> tuple[Task, list[Picture]]:
    """A job's task and pictures for these images. The first is an `Image`; others may be arrays."""
    task = Task(tuple(steps), memory_limit=memory_limit)
    task = task._replace(filtered=None if axes is None else letters_of(images[0], axes))
    known, (pixels, *_) = given_to_steps(images[0]._picture, 0, task)

    def picture_of(image: Any) -> Picture:
        if isinstance(image, Image):
            picture = image._picture
            return colours.without_cmyk(picture) if task.needs_rgb else picture
        bare = Image(image)._picture
        return Picture(bare.pixels, letters_beside(bare.pixels.shape, Value(pixels, known.meaning)))

    return task, list(map(picture_of, images))


def format_for(image: Image) -> Format:
    return formats.format_named(image._format_name or TIFF.name)


def _computed(task: Task, pictures: list[Picture], target: Format, runner: Runner) -> Computed:
    computer, budget = Computer(task), Budget.of(runner.target, task.memory_limit)
    if sum(regions.byte_size(each.pixels) for each in pictures) > task.most_loaded:
        return computer.in_pieces(pictures, target, runner, budget, lambda *_: None)
    item = computer.item([each.with_layers(regions.loaded) for each in pictures], target, runner)
    (_,) = Stacker(computer, runner, budget).finished([(item, [item])])
    if item.error:
        raise item.error
    return item.result


def _made(task: Task, computed: Computed, target: Format, needs: object) -> dict[str, Image]:
    scratch = Scratch(tempfile.gettempdir(), task.most_held)
    needs, made = (needs, _Open(scratch)), {}
    for name, result in computed.results(scratch).items():
        try:
            made[name] = (
                target,
                *outputs.picture_of(computed.sources, result, task, target, scratch),
            )
        except FileFault:  # the command would ask for another format
            made[name] = TIFF, *outputs.picture_of(computed.sources, result, task, TIFF, scratch)
    notes = computed.notes()
    for note in notes:
        warn(note)
    return {
        name: Image._of(picture.but(reduced=()), own.name, [*notes, *remarks], needs)
        for name, (own, picture, remarks) in made.items()
    }


def computed_from(
    steps: Sequence[Step], images: Sequence[Any], axes: Any, memory_limit: int | None
) -> Image | tuple[Image, ...] | dict[str, Image]:
    task, pictures = task_and_pictures(steps, images, axes, memory_limit)
    target = format_for(images[0])
    with faults_of("the image"), Runner() as runner:
        made = _made(task, _computed(task, pictures, target, runner), target, images)
    if list(made) == [str(number) for number in range(len(made))]:
        return tuple(made.values())
    return made.get("", made)
