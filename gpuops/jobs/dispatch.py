"""Runs steps on what the caller holds, and gives back the same: arrays, xarray's or `Image`s."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuops.backends.placement import clean_host_array
from gpuops.core.errors import BadValue, named
from gpuops.core.host.forking import loading
from gpuops.graph.rules import each_result
from gpuops.io.image import Image
from gpuops.operators.declaration.calling import DELEGATES, warn
from gpuops.operators.declaration.record import Operator
from gpuops.pipelines import data_arrays
from gpuops.pipelines.chain import Chain, input_names, with_images_apart
from gpuops.pipelines.steps import Step, check_arguments
from gpuops.tiling.arrays import map_arrays
from gpuops.tiling.budget import MemoryLimit, byte_count
from gpuops.tiling.targets import is_dask


class InParts(NamedTuple):
    """The options of `Pipeline.map`."""

    out: Any = None
    memory_limit: MemoryLimit = None
    client: Any = None


def _unwrapped(array: Any) -> Any:
    if isinstance(array, Image):
        return np.asarray(array)
    return array.data if data_arrays.is_data_array(array) else array


def bare_chain(steps: Sequence[Step], images: Sequence[Any], axes: Any) -> tuple[Chain, list[Any]]:
    """The steps as a chain, with all the arrays that it takes.

    An xarray's dimensions become numbers.
    """
    own, extra = with_images_apart(steps)
    first, *others = arrays = [*images, *extra.values()]
    if data_arrays.is_data_array(first):
        arrays = [first.data, *(data_arrays.data_beside(each, first) for each in others)]
        axes = data_arrays.numbered(axes, first)
    names = (*input_names(steps), *extra)

    def as_array(array: Any, name: str) -> Any:
        array = _unwrapped(array)
        return (
            array
            if hasattr(array, "dtype") and hasattr(array, "shape")
            else clean_host_array(array, name)
        )

    return Chain(own, names, axes), list(map(as_array, arrays, names))


def results_of(
    steps: Sequence[Step], images: Sequence[Any], axes: Any, in_parts: InParts | None = None
) -> Any:
    """Run the steps on one image for each of their inputs."""
    first, options = images[0], in_parts or InParts()
    if isinstance(first, Image):
        if options.out is not None or options.client is not None:
            raise BadValue("an Image takes neither out nor client; `run` writes a file of any size")
        with loading():
            from gpuops.jobs.images import computed_from

        return computed_from(steps, images, axes, byte_count(options.memory_limit))
    chain, arrays = bare_chain(steps, images, axes)
    result = (
        map_arrays(chain, arrays, *options) if in_parts or is_dask(arrays[0]) else chain(*arrays)
    )
    for note in chain.facts.notes:
        warn(note)
    if not data_arrays.is_data_array(first) or options.out is not None:
        return result
    meanings = iter(chain.facts.meanings)
    return each_result(
        lambda array: data_arrays.with_coordinates(array, next(meanings), first), result
    )


def _is_wrapped(image: object) -> bool:
    return isinstance(image, Image) or is_dask(image) or data_arrays.is_data_array(image)


def _with_named_axes(arguments: dict[str, Any], image: Any) -> dict[str, Any]:
    """The arguments, with their axes named as a step names them for that kind of image."""
    given = {
        name: arguments[name]
        for name in ("axes", "axis", "channel_axis")
        if arguments.get(name) is not None
    }
    if data_arrays.is_data_array(image):
        return arguments | {name: data_arrays.numbered(each, image) for name, each in given.items()}
    if not isinstance(image, Image):
        return arguments
    with loading():
        from gpuops.jobs.images import letters_of

    return arguments | {name: letters_of(image, each) for name, each in given.items()}


def _on_plain_arrays(operator: Operator, arguments: dict[str, Any], image: Any) -> Any:
    """Call an operator that gives no image. An `Image` is taken along Y and X, as by the others."""
    if isinstance(image, Image):
        own = image._picture.axes
        letters = arguments.get("axes") or [letter for letter in "YX" if letter in own]
        arguments = arguments | {"axes": tuple(map(own.index, letters))}
    plain = {name: _unwrapped(arguments[name]) for name in operator.images if name in arguments}
    return operator.function(**arguments | plain)


def _call(operator: Operator, arguments: dict[str, Any]) -> Any:
    image = arguments[operator.positional[0]]
    if not _is_wrapped(image):
        return NotImplemented
    with named(operator.name):
        settings = _with_named_axes(arguments, image)
    if operator.result not in ("image", "images"):
        return NotImplemented if is_dask(image) else _on_plain_arrays(operator, settings, image)
    del settings[operator.positional[0]]
    axes = settings.pop("axes", None)
    check_arguments(operator, settings)
    return results_of([Step(operator.function, settings)], [image], axes)


DELEGATES.append((_is_wrapped, _call))
