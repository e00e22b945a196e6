"""The calls that cover every operator, made from the examples in the declarations."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.core import checks
from gpuops.core.arrays import Array
from gpuops.core.dtypes import nominal_range
from gpuops.operators.connected.regions import label
from gpuops.operators.declaration.examples import Subject, arguments_for
from gpuops.operators.declaration.record import OPERATORS, Content, Operator
from gpuops.operators.values.colour import rgb_to_hsv
from gpuops.operators.values.colour_spaces import rgb_to_lab
from gpuops.pipeline import Pipeline

# From a height, a width and whether in colour, an 8-bit picture.
Picture = Callable[[int, int, bool], NDArray[np.uint8]]
DTYPES = ("uint8", "uint16", "float32")
PIPELINES = {
    "rgb_to_gray | gaussian_filter(sigma=2) | stretch_contrast | binarize": "colour",
    "rgb_to_gray(dtype=uint8) | median_filter(3) | binarize(otsu) | opening(3) | label": "colour",
    "gaussian_filter(1, dtype=uint8) | white_tophat(15) | binarize(20)": "grey",
    "gamma(0.5, dtype=uint8) | quantize(16, dtype=uint8)": "colour",
    "resize(512, method=area) | unsharp_mask(1, dtype=uint8)": "colour",
    "gaussian_filter(1) | gradient_magnitude | binarize(4)": "grey",
    "median_filter(3) | stretch_contrast(dtype=uint8) | dilation(3)": "thumbnails",
}
_THUMBNAIL = 64


class Form(NamedTuple):
    """All forms hold about as many elements as a square grey image of the given side."""

    name: str
    side: int
    is_colour: bool

    @property
    def axes(self) -> tuple[int, int]:
        return (1, 2) if self.name == "thumbnails" else (0, 1)

    def cut_from(self, picture: Picture) -> NDArray[np.uint8]:
        side = max(self.side * 37 // 64 if self.is_colour else self.side, _THUMBNAIL)
        if self.name == "odd":
            return picture(side * 3 // 4 | 1, side * 4 // 3 | 1, self.is_colour)
        if self.name != "thumbnails":
            return picture(side, side, self.is_colour)
        count = side // _THUMBNAIL
        whole = picture(count * _THUMBNAIL, count * _THUMBNAIL, self.is_colour)
        tiles = whole.reshape(count, _THUMBNAIL, count, _THUMBNAIL, *whole.shape[2:]).swapaxes(1, 2)
        return tiles.reshape(count * count, *tiles.shape[2:])


class Call(NamedTuple):
    name: str  # of the operator, or the pipeline's text
    function: Callable[..., Any]
    contents: tuple[Content, ...]
    arguments: Mapping[str, Any]
    form: Form
    dtype: str

    def __str__(self) -> str:
        if self.name not in OPERATORS:
            return self.name

        def shown(value: object) -> str:
            if isinstance(value, np.ndarray):
                return "x".join(map(str, value.shape))
            return f"{value:.3g}" if isinstance(value, float) else checks.shown(value)

        given = (f"{name}={shown(value)}" for name, value in self.arguments.items())
        return f"{self.name}({', '.join(given)})"

    def images(self, picture: Picture) -> list[NDArray[Any]]:
        first, *others = (
            _image(content, self.form, self.dtype, picture) for content in self.contents
        )
        return [first, *(np.roll(other, 3, self.form.axes[1]) for other in others)]

    def run(self, *images: Array) -> Any:
        return self.function(*images, axes=self.form.axes, **self.arguments)


@functools.lru_cache(maxsize=8)
def _image(content: Content, form: Form, dtype: str, picture: Picture) -> NDArray[Any]:
    photo = np.ascontiguousarray(form.cut_from(picture))
    if content in ("mask", "seeds") or dtype == "bool":
        return photo > (200 if content == "seeds" else 128)
    if content == "labels":
        return label(photo > 128, axes=form.axes)
    if content == "angles":
        return (photo / 20).astype(np.float32)
    if dtype != "uint8":  # deeper images have hardly any ties
        noisy = np.clip(photo / 255 + np.random.default_rng(0).normal(0, 0.02, photo.shape), 0, 1)
        photo = (noisy * nominal_range(np.dtype(dtype))[1]).astype(dtype)
    if content == "lab":
        return rgb_to_lab(photo)
    return rgb_to_hsv(photo) if content == "hues" else photo


def _variants(operator: Operator) -> Iterator[tuple[int, str, str]]:
    """Each example in each dtype, and the first in each other form."""
    dtypes = {
        "mask": ("bool",),
        "labels": ("int32",),
        "integers": DTYPES[:2],
        "indices": DTYPES[:2],
        "angles": DTYPES[2:],
        "hues": DTYPES[2:],
        "lab": DTYPES[2:],
    }.get(operator.takes, DTYPES)
    of_masks = ("bool",) * ("iterations" in operator.defaults and operator.values == "exact")
    for number in range(len(operator.examples)):
        yield from (
            (number, "colour" if operator.needs_colour else "grey", dtype)
            for dtype in dtypes + of_masks
        )
    if not operator.needs_colour and operator.takes not in ("mask", "labels", "angles"):
        yield 0, "colour", dtypes[0]
    yield 0, "odd", dtypes[-1]
    yield 0, "thumbnails", dtypes[0]


def _operator_calls(operator: Operator, side: int, picture: Picture) -> Iterator[Call]:
    contents = tuple(
        content for name, content in operator.images.items() if name not in operator.defaults
    )
    parameters = operator.signature.parameters
    for number, form_name, dtype in _variants(operator):
        form = Form(form_name, side, operator.needs_colour or form_name == "colour")
        shape = _image("tones", form, "uint8", picture).shape
        subject = Subject(
            tuple(shape[axis] for axis in form.axes), nominal_range(np.dtype(dtype))[1]
        )
        arguments = arguments_for(operator.examples[number], subject)
        # A filtered picture is wanted at the depth that it had.
        keeps_depth = (
            operator.values == "computed" and operator.units == "tones" and operator.chains
        )
        if keeps_depth and dtype != "float32":
            arguments["dtype"] = dtype
        if form.is_colour and "channel_axis" in parameters:
            arguments["channel_axis"] = -1
        yield Call(operator.name, operator.function, contents, arguments, form, dtype)


def calls(side: int, picture: Picture) -> Iterator[Call]:
    for operator in OPERATORS.values():
        yield from _operator_calls(operator, side, picture)
    for text, form in PIPELINES.items():
        yield Call(
            text, Pipeline.parse(text), ("tones",), {}, Form(form, side, form == "colour"), "uint8"
        )
