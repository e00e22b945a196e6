"""Runs the steps on pictures: small ones that are alike as one stack, and large ones in pieces."""

import collections
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from gpuops.backends.choice import current_choice
from gpuops.backends.registry import get_backend
from gpuops.files.formats.base import Format
from gpuops.files.picture import Picture
from gpuops.files.recipe import Recipe
from gpuops.files.results import given_to_steps
from gpuops.files.task import Task
from gpuops.pipelines import passes, planning, regions
from gpuops.pipelines.arrays import map_array
from gpuops.pipelines.chunks import Local, Piece, Work

# Hears what is being done to a large file, and which share of that is done.
Progress: TypeAlias = Callable[[str, float], object]


class Computed(NamedTuple):
    source: Picture
    recipe: Recipe
    pieces: Callable[[], Iterator[Piece]]
    clippings: Callable[[], list[str]]  # once the pieces have been asked for


def _clippings(recipe: Recipe, files: int) -> list[list[str]]:
    seen = [(watch.note, watch.saw_clipping(files)) for watch in recipe.watches]
    return [[note for note, flags in seen if flags[number]] for number in range(files)]


def _stacked(alike: Sequence[Picture], task: Task, target: Format) -> Iterator[Computed]:
    recipe = Recipe(alike[0], task, target)
    parts = [regions.loaded(given_to_steps(picture, recipe)) for picture in alike]
    stack = np.concatenate(parts) if len(parts) > 1 else parts[0]
    results = map_array(recipe.steps, stack, recipe.filtered, None, task.memory_limit)
    for number, notes in enumerate(_clippings(recipe, len(alike))):
        values = results[number : number + 1]
        piece = Piece(regions.everything(values.shape), values, values.shape)
        yield Computed(alike[number], recipe, [piece].__iter__, notes.copy)


def all_at_once(pictures: Sequence[tuple[Picture, Format]], task: Task) -> list[Computed]:
    """For pictures in memory, each with the format of its result."""
    groups = collections.defaultdict(list)
    for number, (picture, target) in enumerate(pictures):
        form = picture.pixels.shape, picture.dtype, picture.axes, picture.bits
        groups[form, picture.no_data is None, picture.palette is None, target].append(number)
    found: dict[int, Computed] = {}
    for (*_, target), numbers in groups.items():
        alike = [pictures[number][0] for number in numbers]
        found.update(zip(numbers, _stacked(alike, task, target), strict=True))
    return [found[number] for number in range(len(pictures))]


def in_pieces(picture: Picture, task: Task, target: Format, progress: Progress) -> Computed:
    """Nothing is computed until the pieces are asked for."""
    recipe = Recipe(picture, task, target)
    given = given_to_steps(picture, recipe)
    done = 0

    def count(elements: int) -> None:
        nonlocal done
        done += elements
        number, share = divmod(done - 1, math.prod(given.shape))
        progress(f"pass {number + 1}", share / math.prod(given.shape))

    def pieces() -> Iterator[Piece]:
        needs = planning.plan(recipe.steps, given, recipe.filtered)
        engine = Local(get_backend(current_choice().name or "numpy"), task.memory_limit, count)
        return passes.pieces(Work(recipe.steps, given, recipe.filtered, needs), engine)

    return Computed(picture, recipe, pieces, lambda: _clippings(recipe, 1)[0])
