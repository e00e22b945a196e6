"""Applies an operator to values, so that their meaning and their gaps go along."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuops.core import checks
from gpuops.core.arrays import Array
from gpuops.core.dtypes import extremes, is_float
from gpuops.core.errors import BadValue, Refusal, named
from gpuops.core.layout import checked_axis
from gpuops.graph.meaning import FILES, Meaning, channel_axis_of
from gpuops.graph.nodes import Traced
from gpuops.graph.rules import each_result
from gpuops.operators.declaration.calling import result_of
from gpuops.operators.declaration.gaps import filled
from gpuops.operators.declaration.record import OPERATORS, Operator
from gpuops.pipelines import effects
from gpuops.pipelines.arguments import (
    Arguments,
    channel_number,
    completed,
    located,
    named_dtype,
    to_fill,
)
from gpuops.pipelines.steps import Step
from gpuops.pipelines.values import (
    Scope,
    Value,
    aligned,
    captured,
    common_shape,
    joined_gaps,
    leading,
    spread_like,
)
from gpuops.runtime.pointwise import saturated
from gpuops.runtime.views import permuted, reshaped

_CLIPPED_KINDS: dict[object, str] = {"clips": "iuf", "saturates": "iu"}
_OF_OBJECTS = ("mask", "seeds", "markers", "labels", "indices")

Images = dict[str, Value]  # by parameter, with the operator's first one first


def _of_one_shape(images: Images) -> Images:
    """Broadcast an image that lacks batch axes to the others.

    Any other mismatch is refused later.
    """
    if len(images) == 1:
        return images
    values = aligned(list(images.values()))
    shape = common_shape(values)
    like = next((value.array for value in values if value.shape == shape), None)
    if like is None:
        return images
    return {
        name: value
        if value.shape == shape
        else value.viewed(lambda a: spread_like(a, like), value.meaning)
        for name, value in zip(images, values, strict=True)
    }


def _as_taken(operator: Operator, name: str, image: Value, gaps: Array | None) -> Array:
    """The array for one parameter, with what the operator is to find in the gaps."""
    if gaps is None:
        return image.array
    if operator.images[name] in _OF_OBJECTS:
        return filled(image.array, gaps, 0)
    is_of_objects = image.meaning.kind in ("mask", "labels") and not is_float(image.array)
    if operator.around_gaps or is_of_objects or operator.keeps_labels or operator.needs_integers:
        return image.array
    return image.with_nan()


def _gaps_after(image: Value, gaps: Array | None, meaning: Meaning, result: Array) -> Array | None:
    """The gaps of a result. They move with the pixels, and one made of several needs all valid."""
    if gaps is None or meaning.filtered == "":
        return None
    before = image.meaning
    if len(meaning.moves) > len(before.moves):
        return meaning.moves[-1].repeat(gaps, method="nearest", cval=1)
    if len(meaning.axes) < len(before.axes):
        (dropped,) = set(before.axes) - set(meaning.axes)
        return result_of(OPERATORS["project"], {"image": gaps, "axis": before.axes.index(dropped)})
    if len(meaning.axes) > len(before.axes):
        lengths = dict(zip(before.axes, gaps.shape, strict=True))
        return spread_like(reshaped(gaps, tuple(lengths.get(at, 1) for at in meaning.axes)), result)
    return gaps


def _watch(
    scope: Scope, value: Value, ends: tuple[float, float], note: str, minds_nan: bool
) -> None:
    """Have a note made if the value goes beyond the ends, unless it is known not to."""
    meaning = value.meaning
    least, most = (0, meaning.white or 0) if meaning.is_in_range else extremes(value.dtype)
    if scope.destination and not (ends[0] <= least and most <= ends[1]):
        scope.destination.clippings.watch(value.array, value.gaps, ends, note, minds_nan)


def _watch_range(operator: Operator, arguments: Arguments, image: Value, scope: Scope) -> None:
    if scope.destination and image.dtype.kind in _CLIPPED_KINDS.get(operator.range_use, ""):
        low, high = checks.interval("value_range", arguments["value_range"])
        room = (high - low) * 1e-5  # for rounding in earlier steps
        note = f"{operator.name} clipped values beyond {low:g} to {high:g}; see its value_range"
        _watch(scope, image, (low - room, high + room), note, False)


def _results(operator: Operator, images: Images, arguments: Arguments, letters: str) -> Any:
    first, image = next(iter(images.items()))
    shared = leading(list(images.values()))
    image = image.but(meaning=image.meaning._replace(source=shared.source, no_data=shared.no_data))
    is_alike = all(each.shape == image.shape for each in images.values())
    own_gaps = [each.all_gaps() for each in images.values()]
    all_gaps = joined_gaps(own_gaps, image.array) if is_alike else None
    arrays = {name: _as_taken(operator, name, each, all_gaps) for name, each in images.items()}
    if (
        image.has_no_data
        and is_float(arrays[first])
        and operator.motion
        and "cval" in operator.defaults
    ):
        arguments = {"cval": np.nan} | arguments

    def value_of(array: Array) -> Value:
        if operator.result in ("table", "other"):
            return Value(array, image.meaning._replace(filtered=""))
        if operator.adds_first_axis and FILES in image.meaning.axes:  # which stays the first
            array = permuted(array, (1, 0, *range(2, array.ndim)))
        meaning = effects.meaning_after(operator, arguments, image, letters, array)
        # While NaN marks what no-data has reached, no pass is spent on a mask of that.
        sees_nan = operator.takes not in _OF_OBJECTS and not operator.needs_integers
        keeps_nan = is_float(array) and sees_nan and not operator.around_gaps
        gaps = (
            joined_gaps([each.gaps for each in images.values()], image.array)
            if keeps_nan
            else all_gaps
        )
        if operator.units == "picture":
            gaps = None
        elif gaps is not None and "which" in arguments:
            gaps = result_of(operator, arguments | {first: gaps})
        else:
            gaps = _gaps_after(image, gaps, meaning, array)
        is_emptied = meaning.kind in ("mask", "labels")
        return Value(
            filled(array, gaps, 0) if gaps is not None and is_emptied else array, meaning, gaps
        )

    given = all_gaps if operator.around_gaps else None
    return each_result(value_of, result_of(operator, arguments | arrays, given))


def _casts_apart(operator: Operator, arguments: Arguments, image: Value) -> bool:
    """Whether to cast in a step of its own, so that clipping is seen.

    With a structure or a wide dtype, the cast would change the step itself.
    """
    dtype = named_dtype(arguments)
    if dtype is None or dtype.kind not in "iu" or not image.meaning.is_file:
        return False
    is_narrow = dtype.itemsize <= 2 or operator.name == "convert" or image.has_no_data
    return is_narrow and arguments.get("structure") is None and operator.result == "image"


def _cast(value: Value, dtype: np.dtype[Any], caller: str, scope: Scope) -> Value:
    low, high = extremes(dtype)
    note = f"values beyond {dtype} were clipped by {caller}"
    _watch(scope, value, (low - 0.5, high + 0.5), note, not value.has_no_data)
    convert, array = OPERATORS["convert"], saturated(value.array, dtype)
    return Value(array, effects.meaning_after(convert, {}, value, "", array), value.all_gaps())


def _of_grey(operator: Operator, arguments: Arguments, image: Value, scope: Scope) -> Value:
    """What an operator on colours gives for a file with one channel."""
    if not operator.drops_colour:
        raise BadValue("it needs a colour image, but this one is grey")
    letters = image.meaning.axes.replace(channel_axis_of(image.meaning.axes) or "S", "")
    grey, dtype = image.arranged(letters), named_dtype(arguments)
    return applied(OPERATORS["convert"], {"image": grey, "dtype": dtype}, scope) if dtype else grey


def _for_table(images: Images, arguments: Arguments, scope: Scope) -> tuple[Images, Arguments]:
    """A table's images and arguments: a mask is labelled, and named channels go last."""
    if images["labels"].dtype.kind == "b":
        along = {"axes": arguments["axes"]} if "axes" in arguments else {}
        labels = applied(OPERATORS["label"], {"mask": images["labels"], **along}, scope)
        images = images | {"labels": labels}
    if arguments.get("channel_axis") is None or "image" not in images:
        return _of_one_shape(images), arguments
    image, given = images["image"], arguments["channel_axis"]
    own = image.meaning.own_axes
    letter = channel_axis_of(own) or own[checked_axis("channel_axis", given, len(own))]
    last = image.arranged(image.meaning.axes.replace(letter, "") + letter)
    return images | {"image": last}, arguments | {"channel_axis": None}


def _applied(
    operator: Operator, images: Images, arguments: Arguments, scope: Scope, later: Sequence[Step]
) -> Any:
    if operator.result == "table" and "image" in operator.extra_inputs:
        images, arguments = _for_table(images, arguments, scope)
    else:
        images = _of_one_shape(images)
    first, image = next(iter(images.items()))
    meaning = image.meaning
    if meaning.is_file and "which" in arguments:
        arguments = arguments | {"which": channel_number(arguments["which"], image)}
    if (
        meaning.is_file
        and operator.needs_colour
        and image.length(channel_axis_of(meaning.axes)) == 1
    ):
        return _of_grey(operator, arguments, image, scope)
    if scope.destination and operator.range_use == "fills" and arguments.get("value_range") is None:
        steps = [Step(operator.function, arguments), *later]
        images = images | {first: image.but(meaning=to_fill(meaning, steps, scope.destination))}
    arguments, letters = located(operator, arguments, meaning)
    arguments = completed(operator, arguments, images[first], letters, scope.notes)
    _watch_range(operator, arguments, image, scope)
    dtype = named_dtype(arguments)
    if dtype is None or not _casts_apart(operator, arguments, image):
        found = _results(operator, images, arguments, letters)
    elif operator.name == "convert":
        found = _cast(image, dtype, operator.name, scope)
    else:
        uncast = _results(operator, images, arguments | {"dtype": None}, letters)
        found = _cast(uncast, dtype, operator.name, scope)
    return each_result(
        lambda each: each.but(meaning=each.meaning._replace(named_dtype=dtype)), found
    )


def _with_depth(value: Value) -> Value:
    meaning = value.meaning
    if "Z" in meaning.axes:
        return value
    deep = value.arranged(meaning.axes[0] + "Z" + meaning.axes[1:])
    return deep.but(meaning=deep.meaning._replace(filtered="Z" + meaning.image_axes))


def _without_depth(value: Value) -> Value:
    if value.length("Z") > 1:
        return value.but(meaning=value.meaning._replace(lacks_depth=False))
    return value.arranged(value.meaning.axes.replace("Z", ""))


def _on_plane_of_volume(
    operator: Operator, images: Images, arguments: Arguments, scope: Scope, later: Sequence[Step]
) -> Any:
    """Filter a plane that was to be a volume: as a plane, unless the arguments need a volume."""
    if not arguments.keys() & {"axis", "axes"}:
        try:
            return _applied(operator, images, arguments, scope, later)
        except Refusal:
            pass
    deep = {name: _with_depth(image) for name, image in images.items()}
    return each_result(_without_depth, _applied(operator, deep, arguments, scope, later))


def applied(
    operator: Operator, arguments: Arguments, scope: Scope, later: Sequence[Step] = ()
) -> Any:
    """Apply an operator, of whose images at least one is a `Value`. `later` are the next steps."""
    given = {name: arguments[name] for name in operator.images if arguments.get(name) is not None}
    like = next(each for each in given.values() if type(each) is Value)
    settings = {name: each for name, each in arguments.items() if name not in operator.images}
    if type(like.array) is Traced:
        like.array.graph.caller = operator.name

    def run() -> Any:
        with named(operator.name):
            images = {
                name: each if type(each) is Value else captured(each, like, name)
                for name, each in given.items()
            }
            apply = _on_plane_of_volume if like.meaning.lacks_depth else _applied
            return apply(operator, images, settings, scope, later)

    return scope.step(operator.name, run, arguments)
