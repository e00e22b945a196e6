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
_Variant = tuple[int, str, str]  # the number of an example, a form and a dtype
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
# By how much each side of these forms is shorter than that of the catalogue's large images.
_SHRINKING = {
    "tile": (16, 16),
    "frame": (4, 4),
    "video": (128 / 45, 1.6),
    "transposed": (2, 2),
    "strided": (1, 1),
    "cropped": (2, 2),
    "volume": (32, 16, 16),
}
_VIEWS: dict[str, Callable[[NDArray[Any]], NDArray[Any]]] = {
    "transposed": lambda image: image.swapaxes(0, 1),
    "strided": lambda image: image[::2, ::2],
    "cropped": lambda image: image[5:-7, 9:-3],
}
_HELD_BY_USERS = (
    ("tile", "uint8"),
    ("frame", "uint16"),
    ("frame", "float32"),
    ("frame", "float64"),
    ("video", "uint8"),
    ("transposed", "float32"),
    ("strided", "uint8"),
    ("cropped", "uint16"),
    ("volume", "float32"),
)


class Form(NamedTuple):
    """The shape and the layout of an image, in proportion to a square grey one of that side."""

    name: str
    side: int
    is_colour: bool

    @property
    def axes(self) -> tuple[int, ...]:
        return {"thumbnails": (1, 2), "volume": (0, 1, 2)}.get(self.name, (0, 1))

    def seen(self, image: NDArray[Any]) -> NDArray[Any]:
        """The view that a call gets of an image in C order."""
        return _VIEWS[self.name](image) if self.name in _VIEWS else image

    def cut_from(self, picture: Picture) -> NDArray[np.uint8]:
        if self.name in _SHRINKING:
            *planes, height, width = (round(self.side / by) for by in _SHRINKING[self.name])
            height, width = max(height, _THUMBNAIL), max(width, _THUMBNAIL)
            if not planes:
                return picture(height, width, self.is_colour)
            whole = picture(height + planes[0], width, self.is_colour)
            return np.stack([whole[top : top + height] for top in range(planes[0])])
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
        shifted = (np.roll(other, 3, self.form.axes[1]) for other in others)
        return [self.form.seen(image) for image in (first, *shifted)]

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


def _dtypes_of(operator: Operator) -> tuple[str, ...]:
    return {
        "mask": ("bool",),
        "labels": ("int32",),
        "integers": DTYPES[:2],
        "indices": DTYPES[:2],
        "angles": DTYPES[2:],
        "hues": DTYPES[2:],
        "lab": DTYPES[2:],
    }.get(operator.takes, DTYPES)


def _has_colour_form(operator: Operator) -> bool:
    return operator.takes not in ("mask", "labels", "angles")


def _large_variants(operator: Operator) -> Iterator[_Variant]:
    """Each example in each dtype, and the first in each other form."""
    dtypes = _dtypes_of(operator)
    is_morphology = "iterations" in operator.defaults and operator.values == "exact"
    of_masks = ("bool",) if is_morphology else ()
    for number in range(len(operator.examples)):
        yield from (
            (number, "colour" if operator.needs_colour else "grey", dtype)
            for dtype in dtypes + of_masks
        )
    if not operator.needs_colour and _has_colour_form(operator):
        yield 0, "colour", dtypes[0]
    yield 0, "odd", dtypes[-1]
    yield 0, "thumbnails", dtypes[0]


def _held_variants(operator: Operator) -> Iterator[_Variant]:
    """The first example in each shape that users hold, and in the nearest dtype that it takes."""
    dtypes, variants = _dtypes_of(operator), []
    for form, dtype in _HELD_BY_USERS:
        if form == "video" and not _has_colour_form(operator):
            continue
        if form == "volume" and (operator.planar or operator.needs_colour):
            continue
        is_taken = dtype in dtypes or (dtype == "float64" and "float32" in dtypes)
        variants.append((0, form, dtype if is_taken else dtypes[0]))
    yield from dict.fromkeys(variants)


def _operator_calls(
    operator: Operator, variants: Iterator[_Variant], side: int, picture: Picture
) -> Iterator[Call]:
    contents = tuple(
        content for name, content in operator.images.items() if name not in operator.defaults
    )
    parameters = operator.signature.parameters
    for number, form_name, dtype in variants:
        form = Form(form_name, side, operator.needs_colour or form_name in ("colour", "video"))
        shape = form.seen(_image("tones", form, "uint8", picture)).shape
        subject = Subject(
            tuple(shape[axis] for axis in form.axes), nominal_range(np.dtype(dtype))[1]
        )
        arguments = arguments_for(operator.examples[number], subject)
        # A filtered picture is wanted at the depth that it had.
        keeps_depth = (
            operator.values == "computed" and operator.units == "tones" and operator.chains
        )
        if keeps_depth and np.dtype(dtype).kind != "f":
            arguments["dtype"] = dtype
        if form.is_colour and "channel_axis" in parameters:
            arguments["channel_axis"] = -1
        yield Call(operator.name, operator.function, contents, arguments, form, dtype)


def calls(side: int, picture: Picture) -> Iterator[Call]:
    for operator in OPERATORS.values():
        yield from _operator_calls(operator, _large_variants(operator), side, picture)
    for text, form in PIPELINES.items():
        yield Call(
            text, Pipeline.parse(text), ("tones",), {}, Form(form, side, form == "colour"), "uint8"
        )


def held_calls(side: int, picture: Picture) -> Iterator[Call]:
    """The calls on the frames, tiles, views and volumes that users hold."""
    for operator in OPERATORS.values():
        yield from _operator_calls(operator, _held_variants(operator), side, picture)
