"""Bare arrays as the items of a stream."""

import contextlib
import itertools
from collections.abc import Generator, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from gpuops.backends.choice import Choice, choosing, current_choice
from gpuops.backends.placement import clean_host_array, refuse_masked
from gpuops.backends.registry import is_cupy
from gpuops.core import checks
from gpuops.core.arrays import Array
from gpuops.core.errors import BadType, BadValue
from gpuops.core.layout import Axes
from gpuops.graph.meaning import FILES
from gpuops.graph.rules import ArraySpec
from gpuops.jobs.stacks import Item, Stack, Stacker
from gpuops.jobs.streaming.delivery import Batches, Done, Options, delivered, places_in
from gpuops.pipelines.chain import Chain, Known, input_names, with_images_apart
from gpuops.pipelines.steps import Step
from gpuops.pipelines.values import bare_meaning, bare_value, letters_beside
from gpuops.runtime.runner import Runner
from gpuops.tiling.budget import Budget

_NO_MORE = object()


class _Steps:
    """The steps for bare arrays. An item's kind is the shape, dtype and type of each array."""

    def __init__(self, steps: Sequence[Step], axes: Axes) -> None:
        self._steps, images = with_images_apart(steps)
        self._names, self._axes = (*input_names(steps), *images), axes
        self.extra_images = [checks.host_array(name, each) for name, each in images.items()]

    def chain_of(self, kind: Any, is_tiled: bool) -> Chain:
        first, *others = (ArraySpec(shape, dtype) for shape, dtype, _ in kind)
        like = bare_value(np.broadcast_to(np.zeros((), first.dtype), first.shape), self._axes)
        meanings = [like.meaning]
        for number, (shape, dtype) in enumerate(others, 1):
            letters = letters_beside(shape, like)
            meaning = bare_meaning(letters, like.meaning.with_axes(letters).filtered, dtype)
            meanings.append(meaning._replace(source=number))
        known = tuple(Known(each._replace(axes=FILES + each.axes)) for each in meanings)
        return Chain(self._steps, self._names, None, known)

    def collect(self, stack: Stack) -> Sequence[Any]:
        return places_in(stack)


def _layer(array: Any, runner: Runner) -> Array:
    """An array as a stack of one. It is a copy, since an iterable may fill the same array again."""
    if is_cupy(array) and runner.is_threaded and runner.backend.owns(array):
        return array[None].copy()
    refuse_masked(array, "each image")
    values = clean_host_array(checks.host_array("each image", array), "each image")
    layer = runner.empty((1, *values.shape), values.dtype)
    layer[0, ...] = values
    return layer


def _serves_all(other: Any, source: Any, first_shape: tuple[int, ...]) -> bool:
    """Whether a further input is one image for all items, and has no batch axis."""
    if not hasattr(other, "shape"):
        return False
    shape, batch_shape = tuple(other.shape), tuple(getattr(source, "shape", ()))
    is_batch = shape == batch_shape[: len(shape)] and shape != first_shape[: len(shape)]
    return len(shape) <= len(first_shape) and not is_batch


def _is_indexed(source: Any) -> bool:
    return hasattr(source, "shape") or (
        hasattr(source, "__len__") and hasattr(source, "__getitem__")
    )


def _length(source: Any) -> int:
    if getattr(source, "shape", None) == ():
        raise BadValue("an array must have a first axis for the batch, but this is a scalar")
    return source.shape[0] if hasattr(source, "shape") else len(source)


def _in_order(source: Any, order: Sequence[int] | None, name: str) -> Iterator[Any]:
    if not (_is_indexed(source) or isinstance(source, Iterable)):
        raise BadType(f"{name} must be paths, an array or some arrays, not {checks.shown(source)}")
    if order is None:
        return iter(source)
    if not _is_indexed(source) or _length(source) != len(order):
        raise BadValue(
            f"{name} must be one image for all, or hold {len(order)}, as the source does"
        )
    return (source[number] for number in order)


def stream(
    steps: Sequence[Step],
    source: Any,
    others: dict[str, Any],
    axes: Axes,
    memory_limit: int | None,
    options: Options,
) -> Batches:
    order = options.order(_length(source)) if _is_indexed(source) else None
    if order is None and options.seed is not None and isinstance(source, Iterable):
        raise BadValue("shuffle needs files, an array or a list, since an iterator has its order")
    images = _in_order(source, order, "source")
    ahead = list(itertools.islice(images, 1))
    first_shape = tuple(np.shape(ahead[0])) if ahead else ()
    paired = {
        name: _in_order(other, order, name)
        for name, other in others.items()
        if ahead and not _serves_all(other, source, first_shape)
    }

    def items(runner: Runner) -> Generator[Done, None, None]:
        shared = {name: _layer(each, runner) for name, each in others.items() if name not in paired}

        def item_for(image: Any) -> Item:
            partners = {name: next(each, _NO_MORE) for name, each in paired.items()}
            for name, partner in partners.items():
                if partner is _NO_MORE:
                    raise BadValue(f"Pipeline.stream: {name} has fewer images than the source")
            try:
                own = shared | {name: _layer(each, runner) for name, each in partners.items()}
                layers = [_layer(image, runner), *map(own.__getitem__, others)]
            except (ValueError, TypeError) as error:
                return Item(None, (), (), error=error)
            kind: Any = tuple((each.shape[1:], each.dtype, type(each)) for each in layers)
            return Item(kind, layers, [None, *map(shared.get, others)])

        def batches() -> Iterator[tuple[list[Item], list[Item]]]:
            waiting = map(item_for, itertools.chain(ahead, images))
            while batch := list(itertools.islice(waiting, options.batch_size)):
                runner.wait_for_caller()  # the images may lie on the device
                yield batch, [item for item in batch if not item.error]

        stacker = Stacker(_Steps(steps, axes), runner, Budget.of(runner.target, memory_limit))
        with contextlib.closing(stacker.finished(batches())) as finished:
            in_turn = itertools.chain.from_iterable(finished)
            for key, item in zip(order or itertools.count(), in_turn, strict=False):
                yield Done(key, f"image {key}", item.error or item.result)

    choice = current_choice()
    if choice.name is None and ahead and is_cupy(ahead[0]):
        choice = Choice(f"cupy:{ahead[0].device.id}", choice.kernels)
    with choosing(choice):
        return delivered(items, options)
