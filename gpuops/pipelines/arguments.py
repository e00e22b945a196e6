"""Fills in a step's arguments from what its image is: its axes, kind, white and voxels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuops.core import checks
from gpuops.core.dtypes import checked_dtype, white_of
from gpuops.core.errors import BadValue, suggestion
from gpuops.core.layout import checked_axes, checked_axis
from gpuops.graph.meaning import FILES, Meaning, channel_axis_of
from gpuops.operators.declaration.record import Operator
from gpuops.pipelines import lengths
from gpuops.pipelines.steps import Step
from gpuops.pipelines.values import Destination, Value, held_depth

Arguments = dict[str, Any]


def named_dtype(arguments: Arguments) -> np.dtype[Any] | None:
    dtype = arguments.get("dtype")
    return None if dtype is None else checked_dtype("dtype", dtype)


def letters_for(name: str, given: Any, meaning: Meaning) -> str:
    """The letters of the axes that a step names, by letter or by counting the filtered ones."""
    if checks.is_sequence(given) and all(isinstance(each, str) for each in given):
        given = "".join(given)
    if meaning.is_file and isinstance(given, str):
        letters = given.upper().replace("C", "C" if "C" in meaning.axes else "S")
        if missing := {
            typed
            for typed, at in zip(given.upper(), letters, strict=True)
            if at not in meaning.axes
        }:
            raise BadValue(
                f"it names the axis {min(missing)}, but the image has {meaning.axes[1:]}"
            )
        return letters
    counted = meaning.image_axes if meaning.is_file else meaning.own_axes
    if name == "axis":
        return counted[checked_axis(name, given, len(counted))]
    return "".join(counted[axis] for axis in checked_axes(given, len(counted)))


def _from_the_front(operator: Operator, arguments: Arguments, meaning: Meaning) -> dict[str, int]:
    """A bare array's `axis` and `channel_axis`, counted from the front and with a stack's axis."""
    given, count = {**operator.defaults, **arguments}, len(meaning.own_axes)
    return {
        name: (FILES in meaning.axes) + checked_axis(name, given[name], count)
        for name in ("axis", "channel_axis")
        if given.get(name) is not None
    }


def _depth(given: Any) -> int:
    """The rank of an array, or of nested lists that may be ragged."""
    if isinstance(given, tuple | list):
        return 1 + max(map(_depth, given[:1]), default=0)
    return getattr(given, "ndim", 0)


def located(operator: Operator, arguments: Arguments, meaning: Meaning) -> tuple[Arguments, str]:
    """The arguments with the array's own numbers for all axes, and the filtered axes' letters."""
    found, letters = dict(arguments), meaning.filtered
    if arguments.get("axes") is not None:
        letters = letters_for("axes", arguments["axes"], meaning)
    elif "axes" in arguments and not meaning.is_file:
        letters = None
    elif meaning.doubt:
        raise BadValue(meaning.doubt)
    if meaning.is_file and "axis" in arguments:
        letter = letters_for("axis", arguments["axis"], meaning)
        found["axis"] = meaning.axes.index(letter)
        if not (letter in meaning.image_axes or "axes" in arguments or operator.compares_images):
            letters = letter
    has_channels = {**operator.defaults, **arguments}.get("channel_axis") is not None
    if meaning.is_file and (has_channels or operator.units == "picture"):
        channels = channel_axis_of(meaning.axes)
        found["channel_axis"] = channels and meaning.axes.index(channels)
    if not meaning.is_file:
        found |= _from_the_front(operator, arguments, meaning)
    if FILES in meaning.axes and letters is None:
        channels = found.get("channel_axis")
        letters = meaning.own_axes.replace(meaning.axes[channels] if channels else FILES, "")
    for name, rank in operator.per_image.items():
        if FILES in meaning.axes and _depth(found.get(name)) > rank:
            found[name] = [found[name]]  # the same for each file of a stack
    found["axes"] = None if letters is None else meaning.numbers(letters)
    return found, meaning.axes if letters is None else letters


def channel_number(which: Any, image: Value) -> int:
    count = image.length(channel_axis_of(image.meaning.axes))
    if not isinstance(which, str):
        return checks.integer("which", which, -count, count - 1) % count
    names = [name.strip().casefold() for name in image.meaning.channel_names]
    if which.strip().casefold() not in names:
        known = ", ".join(map(repr, image.meaning.channel_names))
        have = f"it has {known}.{suggestion(which, names)}" if names else "the file names none"
        raise BadValue(f"there is no channel {which!r}; {have}")
    return names.index(which.strip().casefold())


def to_fill(meaning: Meaning, steps: Sequence[Step], destination: Destination) -> Meaning:
    """The meaning for a step that spans the range: the widest one that no later step will clip."""
    dtypes = [named_dtype(step.arguments) if step.operator else None for step in steps]
    stays_tones = all(not step.operator or step.operator.units == "tones" for step in steps)
    asked = destination.dtype or dtypes[-1] if stays_tones else None
    depth = held_depth(asked or meaning.depth, destination.dtypes) if stays_tones else meaning.depth
    bits = meaning.bits if asked is None and (destination.holds_bits or not stays_tones) else None
    whites = [white_of(each) for each in (*dtypes, depth) if each is not None and each.kind in "iu"]
    white = min(whites + ([2**bits - 1] if bits else []), default=0)
    return meaning._replace(kind="tones", white=white, depth=depth, bits=bits)


def _for_labels(operator: Operator, arguments: Arguments, notes: list[str]) -> Arguments:
    if "by_value" in operator.defaults:
        return {"by_value": True} if arguments.get("by_value") is None else {}
    if operator.motion and "method" in operator.defaults:
        safe = operator.unblending_method
        if arguments.get("method", safe) not in (safe, "min"):
            notes.append(f"{operator.name} blends labels, unless its method is {safe}")
        return {"method": arguments.get("method", safe)}
    if operator.takes in ("tones", "levels") and not operator.keeps_labels:
        does = "takes labels as heights" if operator.values == "exact" else "blends labels"
        advice = "; filter_labels chooses objects" if operator.takes == "levels" else ""
        notes.append(f"{operator.name} {does}{advice}")
    return {}


def _for_voxels(operator: Operator, meaning: Meaning, letters: str, notes: list[str]) -> Arguments:
    """The spacing for a step that was given none, if the voxels are no cubes."""
    steps = [step for letter, step in meaning.spacing if letter in letters]
    if len(steps) < len(letters) or lengths.has_cubes(steps):
        return {}
    if operator.defaults["spacing"] is None:
        steps = lengths.file_spacing(meaning, letters, "spacing")
        return {"spacing": tuple(step / min(steps) for step in steps)}
    if operator.units == "distances" or "distance" in operator.signature.parameters:
        notes.append(f"{operator.name} counts pixels, whose sides differ; see spacing=file")
    return {}


def _for_range(
    operator: Operator, arguments: Arguments, image: Value, notes: list[str]
) -> Arguments:
    """The range of values for a step that was given no black and white."""
    white = image.meaning.white
    if image.meaning.is_file:
        return {"value_range": (0, white)} if white else {}
    is_used = (
        operator.range_use != "fills" and {**operator.defaults, **arguments}.get("method") != "mean"
    )
    if is_used and white and white > 1 and image.dtype.kind == "f":
        notes.append(
            f"{operator.name} takes floats to lie in 0 to 1, but these come from integers up to "
            f"{white:g}; give value_range=(0, {white:g})"
        )
    return {}


def completed(
    operator: Operator, arguments: Arguments, image: Value, letters: str, notes: list[str]
) -> Arguments:
    """The arguments for an image that is filtered along `letters`. `notes` gains any cautions."""
    meaning = image.meaning
    if arguments.get("return_indices") is True:
        raise BadValue("return_indices is for a direct call on a plain array, and not for a step")
    found = lengths.in_pixels(operator, arguments, meaning, letters)
    if meaning.kind == "labels" and image.dtype.kind != "f":
        found |= _for_labels(operator, found, notes)
    lacks_spacing = "spacing" in operator.defaults and found.get("spacing") is None
    if lacks_spacing and "to_spacing" not in operator.defaults:
        found |= _for_voxels(operator, meaning, letters, notes)
    elif lacks_spacing and found.get("to_spacing") is not None and meaning.is_file:
        found["spacing"] = tuple(lengths.file_spacing(meaning, letters, "to_spacing"))
    if "value_range" in operator.defaults and found.get("value_range") is None:
        found |= _for_range(operator, found, image, notes)
    if operator.caution:
        given = {**operator.defaults, **found, operator.positional[0]: image.array}
        notes += [f"{operator.name}: {caution}" for caution in [operator.caution(given)] if caution]
    return found
