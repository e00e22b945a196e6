"""What an operator's result means, from its declaration and from what its image meant."""

import functools
from typing import Any

import numpy as np

from gpuops.core.arrays import Array, dtype_of
from gpuops.core.dtypes import white_of
from gpuops.core.errors import BadValue
from gpuops.graph.meaning import Meaning, Move, ValueKind, channel_axis_of
from gpuops.operators.declaration.calling import result_of
from gpuops.operators.declaration.record import OPERATORS, Operator
from gpuops.operators.values.ranges import filled_range
from gpuops.pipelines.arguments import Arguments
from gpuops.pipelines.values import Value

_BY_UNITS: dict[str, ValueKind] = {
    "mask": "mask",
    "labels": "labels",
    "angles": "angles",
    "shares": "angles",
}


def in_other_units(meaning: Meaning, kind: ValueKind) -> Meaning:
    """The meaning of values that are no longer the file's grey levels or colours."""
    white = meaning.white if meaning.is_file else None
    return meaning._replace(
        kind=kind,
        white=1 if kind == "mask" else white,
        is_in_range=False,
        is_changed=True,
        value_scale=None,
    )


def _stays_in_range(operator: Operator, settings: Arguments, meaning: Meaning) -> bool:
    is_plain = settings.get("structure") is None and not np.any(settings.get("order", 0))
    overshoots = settings.get("method") in ("cubic", "spline")
    has_own_range = settings.get("value_range") is None or np.array_equal(
        settings["value_range"], (0, meaning.white or 0)
    )
    is_bounded = is_plain and not overshoots and settings.get("cval", 0) == 0
    return operator.keeps_range and is_bounded and has_own_range


def _tones_after(
    operator: Operator, settings: Arguments, image: Value, dtype: np.dtype[Any]
) -> Meaning:
    """The meaning after an operator whose result is in the units of its image."""
    meaning = image.meaning
    kind = "coverage" if meaning.kind == "mask" and dtype.kind != "b" else meaning.kind
    if kind in ("labels", "classes") and operator.values != "exact" and dtype.kind == "f":
        kind = "measures"
    white = meaning.white
    if white and dtype.kind in "iu":
        white = min(white, white_of(dtype))
    is_in_range = meaning.is_in_range and _stays_in_range(operator, settings, meaning)
    meaning = meaning._replace(kind=kind, white=white, is_in_range=is_in_range)
    if "value_range" in settings:  # a curve of tones
        return meaning._replace(is_changed=True, value_scale=None)
    gain = float(operator.gain(settings, image.shape)) if operator.gain else 1
    if gain == 1:
        return meaning
    scale = meaning.value_scale and meaning.value_scale.with_offsets_times(gain)
    kind = "differences" if gain == 0 and kind == "tones" else kind
    return meaning._replace(kind=kind, is_changed=True, value_scale=scale)


def _values_after(operator: Operator, settings: Arguments, image: Value, result: Array) -> Meaning:
    meaning, dtype = image.meaning, dtype_of(result)
    if dtype.kind == "b" and operator.units == "labels":
        return in_other_units(meaning, "mask")
    if operator.units != "tones":
        return in_other_units(meaning, _BY_UNITS.get(operator.units, "measures"))
    if operator.range_use == "fills":
        black, white = filled_range(image.array, settings["value_range"], settings["dtype"])
        is_in_range = black >= 0 and (meaning.is_in_range or image.dtype.kind != "f")
        return in_other_units(meaning, "tones")._replace(white=white, is_in_range=is_in_range)
    if operator.takes in ("hues", "indices"):
        return in_other_units(meaning, "tones")
    return _tones_after(operator, settings, image, dtype)


def _repeated(operator: Operator, arguments: Arguments, image: Array, **changes: Any) -> Array:
    if operator.compares_images:  # another image would give other offsets
        return image
    own = {name: value for name, value in changes.items() if name in operator.signature.parameters}
    if "method" in own:
        own["method"] = operator.unblending_method
    dropped = ("dtype", "order", "antialias") if "method" in own else ("dtype",)
    kept = {name: value for name, value in arguments.items() if name not in dropped}
    if "axis" in kept and "axes" in own:  # the other image may have other batch axes
        filtered = list(kept["axes"] or range(len(own["axes"])))
        own["axis"] = own["axes"][filtered.index(kept["axis"])]
    return result_of(operator, kept | own | {operator.positional[0]: image})


def _moved(meaning: Meaning, move: Move) -> Meaning:
    steps = dict(meaning.spacing)
    old = np.array([steps.pop(letter, np.nan) for letter in move.letters])
    for letter, direction in zip(move.letters, move.matrix[:-1].T, strict=False):
        step = np.linalg.norm((direction * old)[direction != 0])
        steps |= {letter: float(step)} if step > 0 else {}
    meaning = meaning._replace(spacing=tuple(steps.items()), moves=(*meaning.moves, move))
    is_across_channels = (channel_axis_of(meaning.axes) or "S") in move.letters
    return meaning.with_other_channels() if is_across_channels else meaning


def _without_axis(meaning: Meaning, settings: Arguments) -> Meaning:
    letter = meaning.axes[settings["axis" if "axis" in settings else "channel_axis"]]
    if "which" in settings and meaning.is_file:
        return of_channel(meaning, settings["which"]).with_axes(meaning.axes.replace(letter, ""))
    if letter == channel_axis_of(meaning.axes):
        meaning = meaning.with_other_channels()
    return meaning.with_axes(meaning.axes.replace(letter, ""))


def of_channel(meaning: Meaning, number: int) -> Meaning:
    return meaning._replace(
        mixes_colours=True,
        channel_names=meaning.channel_names[number : number + 1],
        value_scale=meaning.value_scale and meaning.value_scale.of_channel(number),
    )


def _as_picture(meaning: Meaning, channel_axis: int | None, result: Array) -> Meaning:
    axes = list(meaning.axes)
    if result.ndim == len(axes):
        del axes[-1 if channel_axis is None else channel_axis]
    meaning = in_other_units(meaning, "tones").with_other_channels().with_axes("".join(axes))
    meaning = meaning._replace(white=255, is_in_range=True, depth=np.dtype(np.uint8), bits=None)
    return meaning._replace(no_data=None).with_axes(meaning.axes + meaning.free_letters()[0])


def meaning_after(
    operator: Operator, arguments: Arguments, image: Value, letters: str, result: Array
) -> Meaning:
    """The meaning of an operator's result. `arguments` are all that it took but the images."""
    settings = {**operator.defaults, **arguments}
    if operator.units == "picture":
        return _as_picture(image.meaning, settings["channel_axis"], result)
    meaning = _values_after(operator, settings, image, result)
    if operator.result == "measure":
        kept = "".join(at for at in meaning.axes if at not in letters)
        return meaning.with_axes(kept + meaning.free_letters()[: result.ndim - len(kept)])
    if operator.motion and result.ndim != len(image.shape):
        raise BadValue("as a step, or on more than a bare array, it must keep the number of axes")
    if operator.motion and 0 not in image.shape:
        old, new = (
            tuple(each.shape[at] for at in meaning.numbers(letters)) for each in (image, result)
        )
        repeat = functools.partial(_repeated, operator, arguments)
        if operator.units != "tones":  # it has left out a frame, where its window would not fit
            box = {"start": (np.subtract(old, new) // 2).tolist(), "shape": new}
            repeat = functools.partial(
                _repeated, OPERATORS["crop"], box | {"axes": arguments["axes"]}
            )
        meaning = _moved(
            meaning,
            Move(operator.name, letters, old, new, operator.motion(settings, old, new), repeat),
        )
    if result.ndim < len(meaning.axes):
        return _without_axis(meaning, settings)
    if operator.adds_first_axis:
        stack = meaning.axes.removesuffix(meaning.own_axes)
        return meaning.with_axes(stack + meaning.free_letters()[0] + meaning.own_axes)
    if result.ndim > len(meaning.axes):
        return meaning.with_axes(meaning.axes + meaning.free_letters()[0])
    return meaning.with_other_channels() if operator.needs_colour else meaning
