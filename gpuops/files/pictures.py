"""Runs steps on decoded files, with the pages of one shape stacked into one batch."""

import collections
import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.core.dtypes import saturating_cast
from gpuops.core.layout import checked_axes, checked_axis
from gpuops.files.formats.picture import FileFault, Page, Picture
from gpuops.pipelines import planning
from gpuops.pipelines.arrays import map_array
from gpuops.pipelines.steps import Step


def _with_stack_axes(step: Step, axes: tuple[int, ...]) -> Step:
    """In a file, `axis` and `axes` count the image's own axes."""
    if "axes" in step.arguments:
        own = checked_axes(step.arguments["axes"], len(axes))
        step = step.with_arguments(axes=tuple(axes[axis] for axis in own))
    if "axis" in step.arguments:
        axis = checked_axis("axis", step.arguments["axis"], len(axes))
        step = step.with_arguments(axis=axes[axis])
    return step


def _for_stack(steps: Sequence[Step], probe: NDArray[Any], axes: tuple[int, ...]) -> list[Step]:
    """The steps as they apply to a stack of pages, of which only those in colour have channels."""
    adapted = []
    is_certain = True
    for step in steps:
        step = _with_stack_axes(step, axes)
        if step.operator and step.settings.get("channel_axis") is not None:
            is_grey = probe.ndim == 1 + len(axes)
            if is_grey and step.operator.drops_colour:
                continue
            if is_grey and step.operator.needs_colour:
                raise ValueError(f"{step.name} needs a colour image, but this one is grey")
            step = step.with_arguments(channel_axis=None if is_grey else -1)
        probe = planning.rehearse(step, probe, axes, is_certain)
        is_certain = is_certain and bool(step.operator)
        adapted.append(step)
    return adapted


def check_steps(steps: Sequence[Step], volume: bool) -> None:
    """Refuse steps that would fail on every kind of file."""
    errors = []
    kinds = itertools.product(
        (3,) if volume else (2, 1), ((3,), ()), ("uint8", "uint16", "float32", "int64")
    )
    for ndim, channels, dtype in kinds:
        probe = np.empty((0, *(8,) * ndim, *channels), dtype)
        try:
            _for_stack(steps, probe, tuple(range(1, ndim + 1)))
            return
        except (TypeError, ValueError) as error:
            errors.append(error)
    raise errors[0]


def _mapped(
    steps: Sequence[Step], images: list[NDArray[Any]], ndim: int, limit: int | None
) -> NDArray[Any]:
    stack = np.stack(images) if len(images) > 1 else images[0][None]
    axes = tuple(range(1, ndim + 1))
    adapted = _for_stack(steps, stack[:0], axes)
    return map_array(adapted, stack, axes, None, limit) if adapted else stack


def _map_all(
    steps: Sequence[Step], images: list[NDArray[Any]], volume: bool, limit: int | None
) -> list[NDArray[Any]]:
    alike = collections.defaultdict(list)
    for number, image in enumerate(images):
        alike[image.shape, image.dtype].append(number)
    results = list(images)
    for (shape, _), numbers in alike.items():
        ndim = min(len(shape), 3 if volume else 2)
        mapped = _mapped(steps, [images[number] for number in numbers], ndim, limit)
        for number, result in zip(numbers, mapped, strict=True):
            results[number] = result
    return results


def _as_volume(pages: list[NDArray[Any]]) -> NDArray[Any]:
    if len({(page.shape, page.dtype) for page in pages}) > 1:
        raise FileFault("its pages differ in shape or dtype, so they form no volume")
    return np.stack(pages)


def _map_files(
    steps: Sequence[Step], files: list[list[NDArray[Any]]], volume: bool, limit: int | None
) -> list[list[NDArray[Any]]]:
    if volume:
        volumes = [_as_volume(pages) for pages in files]
        return [list(result) for result in _map_all(steps, volumes, True, limit)]
    results = iter(_map_all(steps, [page for pages in files for page in pages], False, limit))
    return [list(itertools.islice(results, len(pages))) for pages in files]


def _for_alpha(step: Step) -> Step:
    """Alpha keeps its depth, and is clear outside the picture."""
    kept = {name: value for name, value in step.arguments.items() if name not in ("dtype", "cval")}
    return Step(step.function, kept)


def _moved_alpha(
    steps: Sequence[Step], picture: Picture, volume: bool, limit: int | None
) -> list[NDArray[Any] | None]:
    """Alpha is untouched, unless a step moves the pixels that it belongs to."""
    moving = [_for_alpha(step) for step in steps if step.operator and step.operator.moves_pixels]
    present = [page.alpha for page in picture.pages if page.alpha is not None]
    if not (moving and present):
        return [page.alpha for page in picture.pages]
    (results,) = _map_files(moving, [present], volume, limit)
    moved = (saturating_cast(alpha, present[0].dtype) for alpha in results)
    if volume:
        return list(moved)
    return [None if page.alpha is None else next(moved) for page in picture.pages]


def transform(
    steps: Sequence[Step], pictures: list[Picture], volume: bool, limit: int | None
) -> list[Picture]:
    files = [[page.pixels for page in picture.pages] for picture in pictures]
    transformed = []
    for picture, results in zip(pictures, _map_files(steps, files, volume, limit), strict=True):
        alphas = itertools.chain(
            _moved_alpha(steps, picture, volume, limit), itertools.repeat(None)
        )
        transformed.append(dataclasses.replace(picture, pages=list(map(Page, results, alphas))))
    return transformed
