"""Draws the outlines of labels onto their image."""

import functools
from collections.abc import Sequence

import numpy as np

from gpuops.core.arrays import Array, Table, astype, dtype_of, full, namespace, rows
from gpuops.core.dtypes import FLOAT64
from gpuops.core.errors import BadValue
from gpuops.core.layout import Axes, checked_axes, checked_axis
from gpuops.core.showing import LABEL_COLOURS, likely_ends, sampling_step
from gpuops.graph.rules import WHOLE_IMAGE, ArraySpec, Rule, halo_rule
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.declaration.record import on_stack
from gpuops.operators.measuring.label_tools import find_boundaries
from gpuops.operators.measuring.region_tables import checked_labels
from gpuops.primitives.order import extreme, kept_where
from gpuops.runtime.context import active_backend
from gpuops.runtime.operations import constant, opaque
from gpuops.runtime.pointwise import pointwise
from gpuops.runtime.views import (
    each_image,
    layout_of,
    split_channels,
    stack_channels,
    stacked,
    unstacked,
)


def _black_and_white(pixels: Array) -> Sequence[float]:
    """The values to show as black and white, for one image as a row."""
    download = active_backend().download
    ends = likely_ends(download(pixels[:: sampling_step(pixels.shape[0])]))
    if ends and ends[0] < ends[1]:
        return ends
    values = download(pixels)
    values = values[np.isfinite(values)].astype(np.float64)
    return (values.min(), values.max()) if values.size and np.ptp(values) else (0, 1)


@opaque(lambda stack, *_: Rule([ArraySpec.per_image(stack, FLOAT64)] * 2, WHOLE_IMAGE, 8))
def _stretch(*channels: Array) -> list[Array]:
    """For each image: its black, and the factor that takes its white to 255."""
    xp = namespace(channels[0])
    lines = rows(xp.stack(channels, axis=-1) if len(channels) > 1 else channels[0])
    ends = [_black_and_white(lines[at, :]) for at in range(lines.shape[0])]
    low, high = np.array(ends, np.float64).reshape(-1, 2).T.copy()
    return [active_backend().upload(each) for each in (low, 255 / (high - low))]


@pointwise
def _in_bytes(image: Array, black: Array, factor: Array) -> Array:
    xp, tones = namespace(image), (astype(image, FLOAT64) - black) * factor
    tones = xp.where(tones > 0, xp.minimum(tones, full(tones, 255)), full(tones, 0))
    return astype(tones, np.uint8)


def _stretched(*channels: Array) -> list[Array]:
    """Channels in bytes, all stretched alike."""
    black, factor = (each_image(each, channels[0]) for each in _stretch(*channels))
    return [_in_bytes(each, black, factor) for each in channels]


def _brightest(stacks: Sequence[Array]) -> Array:
    return functools.reduce(lambda a, b: extreme(a, b, True), stacks)


def _shown(channels: Sequence[Array]) -> Sequence[Array]:
    """The red, green and blue that show some channels."""
    if len(channels) != 3:
        return [_brightest([_stretched(each)[0] for each in channels])] * 3
    return channels if dtype_of(channels[0]) == np.uint8 else _stretched(*channels)


@opaque(lambda outlines: halo_rule(outlines, 0, np.uint8, 8))
def _colour_numbers(outlines: Array) -> Array:
    """Each outline's colour as a number from 1 on, and 0 for the background."""
    return astype(outlines % len(LABEL_COLOURS), np.uint8) + astype(outlines != 0, np.uint8)


@pointwise
def _drawn(tones: Array, numbers: Array, colours: Table) -> Array:
    return namespace(tones).where(numbers != 0, colours.at(numbers), tones)


@operator(
    "exact",
    stacked=False,
    planar=True,
    units="picture",
    extra_inputs={"labels": "labels"},
    broadcasts=True,
)
def overlay_labels(
    image: Array, labels: Array, *, channel_axis: int | None = None, axes: Axes = None
) -> Array:
    """The image as 8-bit RGB on a last axis, with the outline of each label in a colour of its own.

    It is the picture of `measure --overlays`. An axis that `labels` lack holds channels: the last,
    or `channel_axis`. Three are taken as colours, and of other counts the brightest is shown. All
    but 8-bit colours are stretched, so that about 0.1% of the pixels saturate at each end.

    Returns
    -------
    array
        The picture in uint8, with red, green and blue on a last axis.

    See Also
    --------
    find_boundaries

    Examples
    --------
    >>> gpuops.overlay_labels([[0, 9, 9]], [[0, 0, 1]]).tolist()
    [[[0, 0, 0], [255, 255, 255], [38, 101, 255]]]
    """
    channels, layers = [image], [labels]
    kept = list(range(image.ndim))
    if channel_axis is not None or image.ndim > labels.ndim:
        along = checked_axis(
            "channel_axis", -1 if channel_axis is None else channel_axis, image.ndim
        )
        channels = split_channels(image, kept.pop(along))
        layers = split_channels(labels, along) if labels.ndim == image.ndim else layers
    if not (channels and layers and tuple(layers[0].shape) == tuple(channels[0].shape)):
        raise BadValue(
            f"labels must have the shape of image, {tuple(image.shape)}, but for any channels, not "
            f"{tuple(labels.shape)}"
        )
    filtered = [kept.index(at) for at in checked_axes(axes, image.ndim) if at in kept]
    layout = layout_of(channels[0], filtered)
    layout.check_planar(layers[0].shape)
    objects = [checked_labels(stacked(each, layout)) for each in layers]
    outlines = _brightest([kept_where(on_stack(find_boundaries)(each), each) for each in objects])
    numbers = _colour_numbers(outlines)
    pairs = zip(
        _shown([stacked(each, layout) for each in channels]),
        np.insert(LABEL_COLOURS.T, 0, 0, axis=1),
        strict=True,
    )
    drawn = [_drawn(tones, numbers, Table(constant(tones, hues))) for tones, hues in pairs]
    return stack_channels([unstacked(each, layout) for each in drawn], -1)
