"""Runs steps one at a time on one image, and shows what each made of it."""

import math
import os
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import PIL.Image
from numpy.typing import NDArray
from PIL import ImageDraw, ImageFont

from gpuops.backends.choice import current_choice
from gpuops.backends.fusing import MOST_CHANNELS
from gpuops.backends.placement import place, place_beside
from gpuops.core import checks
from gpuops.core.arrays import Array
from gpuops.core.host.storage import PathLike, atomically
from gpuops.graph.rules import listed
from gpuops.io import display
from gpuops.io.image import Image, png_bytes
from gpuops.io.picture import Picture
from gpuops.io.spans import ValueSpan
from gpuops.jobs import images
from gpuops.jobs.computing import Computer
from gpuops.jobs.dispatch import bare_chain
from gpuops.operators.connected.regions import label
from gpuops.operators.declaration.gaps import with_nan
from gpuops.operators.declaration.record import OPERATORS
from gpuops.operators.values.thresholds import threshold_value
from gpuops.pipelines.arguments import located
from gpuops.pipelines.chain import Chain, through
from gpuops.pipelines.steps import Step
from gpuops.pipelines.values import Scope, Value
from gpuops.runtime.context import Target, active_backend, computing_on
from gpuops.tiling import regions

_SIDE, _GAP, _LINE, _MOST_COLUMNS = 360, 10, 19, 4


class PreviewStep(NamedTuple):
    title: str
    picture: NDArray[np.uint8]  # of its middle plane, in RGB
    dtype: np.dtype[Any]
    value_range: tuple[float, float]  # its least and greatest finite value
    threshold: tuple[float, ...] = ()  # that was found for each image
    objects: int | None = None
    seconds: float | None = None  # an input has none

    def facts(self) -> list[str]:
        low, high = self.value_range
        found = [f"{self.dtype}, {low:.5g} to {high:.5g}" if low <= high else "no finite value"]
        if self.threshold:
            ends = dict.fromkeys(f"{end:.5g}" for end in (min(self.threshold), max(self.threshold)))
            found.append(f"threshold {' to '.join(ends)}")
        found += [] if self.objects is None else [f"{self.objects} object(s)"]
        return found + ([] if self.seconds is None else [f"{self.seconds * 1e3:.1f} ms"])


class Preview:
    """The result of `Pipeline.preview`. It prints as a list, and shows itself in a notebook."""

    def __init__(self, steps: Sequence[PreviewStep], notes: Sequence[str]) -> None:
        self.steps = tuple(steps)
        self.notes = tuple(dict.fromkeys(notes))

    def __repr__(self) -> str:
        lines = [f"{step.title}: {', '.join(step.facts())}" for step in self.steps]
        return "\n".join(lines + [f"note: {note}" for note in self.notes])

    def _sheet(self) -> PIL.Image.Image:
        sizes = [np.array(step.picture.shape[1::-1]) for step in self.steps]
        sizes = [np.maximum(size * _SIDE // size.max(), 1) for size in sizes]
        columns = min(len(sizes), _MOST_COLUMNS)
        across, down = _SIDE + _GAP, max(size[1] for size in sizes) + 3 * _LINE + 2 * _GAP
        whole = columns * across + _GAP, int(math.ceil(len(sizes) / columns) * down + _GAP)
        sheet = PIL.Image.new("RGB", whole, "white")
        draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(14)
        for number, (step, size) in enumerate(zip(self.steps, sizes, strict=True)):
            x, y = _GAP + number % columns * across, int(_GAP + number // columns * down)
            first, *others = step.facts()
            for at, text in enumerate([step.title, first, ", ".join(others)]):
                while draw.textlength(text, font) > _SIDE:
                    text = text[:-4] + "..."
                draw.text((x, y + at * _LINE), text, "#555555" if at else "black", font)
            picture = PIL.Image.fromarray(step.picture).resize(
                size.tolist(), PIL.Image.Resampling.NEAREST
            )
            sheet.paste(picture, (x, y + 3 * _LINE + _GAP // 2))
        return sheet

    def _repr_png_(self) -> bytes:
        return png_bytes(np.asarray(self._sheet()))

    def save(self, path: PathLike) -> None:
        """Write it as a PNG, or as a JPEG if it is named so."""
        path = os.path.expanduser(path)
        kind = PIL.Image.registered_extensions().get(os.path.splitext(path)[1].lower())
        if kind not in ("PNG", "JPEG"):
            raise ValueError(f"a preview's name must end in .png or .jpg, unlike {path!r}")
        with atomically(path) as file:
            self._sheet().save(file, kind)


def _picture(value: Value, pixels: NDArray[Any]) -> Picture:
    """A value as a picture.

    A bare array shows its last two filtered axes, and a short one as colours.
    """
    meaning = value.meaning
    letters = meaning.axes
    if not meaning.is_file:
        has_colours = pixels.ndim > 2 and pixels.shape[-1] <= MOST_CHANNELS
        plane = meaning.image_axes.removesuffix(letters[-1] if has_colours else "")[-2:]
        names = dict(zip(plane[::-1], "XY", strict=False)) | (
            {letters[-1]: "S"} if has_colours else {}
        )
        letters = "".join(names.get(letter, letter) for letter in letters)
    is_rgb = letters.endswith("S") and pixels.shape[-1] == 3
    kind = meaning.kind if meaning.kind == "labels" else "tones"
    return Picture(pixels, letters, colours="rgb" if is_rgb else None, kind=kind)


def _objects(value: Value) -> int | None:
    """The number of objects in all images of labels or of a mask, and else None."""
    axes, labels = value.meaning.filtered_numbers, value.array
    if value.dtype.kind == "b":
        labels = label(labels, axes=axes)
    elif value.meaning.kind != "labels":
        return None
    pixels = active_backend().download(labels)
    pixels = np.moveaxis(pixels, axes, range(-len(axes), 0)) if axes else pixels
    rows = pixels.reshape(-1, math.prod(map(value.length, value.meaning.image_axes)))
    return sum(int(np.count_nonzero(np.unique(image))) for image in rows)


def _thresholds(name: str, arguments: dict[str, Any]) -> tuple[float, ...]:
    method = arguments.get("threshold", "isodata")
    if name != "binarize" or not isinstance(method, str):
        return ()
    image = arguments["image"]
    _, letters = located(
        OPERATORS[name], {k: v for k, v in arguments.items() if k == "axes"}, image.meaning
    )
    pixels = image.array if image.gaps is None else with_nan(image.array, image.gaps)
    found = threshold_value(pixels, method, axes=image.meaning.numbers(letters))  # type: ignore[arg-type]
    return tuple(np.ravel(checks.host_array("a threshold", found)).tolist())


def _described(title: str, value: Value, **facts: Any) -> PreviewStep:
    pixels = active_backend().download(
        value.with_nan() if value.meaning.kind not in ("mask", "labels") else value.array
    )
    least, most, *_ = ValueSpan.of(pixels)
    picture = display.thumbnail(_picture(value, pixels), 2 * _SIDE)
    return PreviewStep(
        title, picture, value.dtype, (least + 0, most + 0), objects=_objects(value), **facts
    )


def _title(name: str, arguments: dict[str, Any]) -> str:
    settings = {key: each for key, each in arguments.items() if type(each) is not Value}
    shown = [f"{key}={'...' if hasattr(each, 'shape') else each}" for key, each in settings.items()]
    return f"{name}({', '.join(shown)})" if shown else name


def _stepwise(chain: Chain, arrays: Sequence[Array]) -> Preview:
    """Run and describe each step. It runs twice, so that its time holds no compiling."""
    choice, done = current_choice(), []
    image, backend, _ = place(arrays[0], choice.name)
    placed = [image, *(place_beside(each, backend, "image") for each in arrays[1:])]

    def watch(name: str, run: Callable[[], Any], arguments: dict[str, Any]) -> Any:
        run()
        backend.synchronize()
        start = time.perf_counter()
        result = run()
        backend.synchronize()
        seconds = time.perf_counter() - start
        done.append((_title(name, arguments), result, seconds, _thresholds(name, arguments)))
        return result

    with computing_on(Target.of(backend, choice.kernels, np.asarray)):
        scope = Scope(chain.inputs(placed), chain.destination, watcher=watch)
        result = through(chain.steps, scope.inputs[chain.names[0]], scope)
        made = scope.made | (result if isinstance(result, dict) else {})
        names = {id(value): f"{name} = " for name, value in made.items()}
        steps = [_described(name, value) for name, value in scope.inputs.items()]
        for title, found, seconds, threshold in done:
            for value in listed(found):
                if value.meaning.filtered != "" and value.shape:  # numbers have no picture
                    heading = names.get(id(value), "") + title
                    steps.append(_described(heading, value, threshold=threshold, seconds=seconds))
    clipped = chain.destination.clippings.of_stack(1)[0] if chain.destination else []
    return Preview(steps, [*scope.notes, *clipped])


def preview_of(steps: Sequence[Step], given: Sequence[Any], axes: Any) -> Preview:
    """Preview the steps on some images, each of which may be the name of a file."""
    found = [
        images.read(each, None, None, False) if isinstance(each, str | os.PathLike) else each
        for each in given
    ]
    if not isinstance(found[0], Image):
        return _stepwise(*bare_chain(steps, found, axes))
    task, pictures = images.task_and_pictures(steps, found, axes)
    with images.faults_of("the image"):
        chain, arrays = Computer(task).chain_for(pictures, images.format_for(found[0]))
        chain.steps = chain.steps[:-1]  # the last makes results ready to be written
        return _stepwise(chain, list(map(regions.loaded, arrays)))
