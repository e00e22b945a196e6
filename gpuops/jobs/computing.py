"""Gives pictures to the steps: small ones as the items of stacks, and large ones in pieces."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpuops.core.arrays import Array
from gpuops.graph.meaning import Meaning
from gpuops.graph.rules import ArraySpec
from gpuops.io.formats.base import Format
from gpuops.io.picture import Picture
from gpuops.io.scratch import Scratch
from gpuops.jobs.finishing import finish_for
from gpuops.jobs.meanings import given_to_steps
from gpuops.jobs.stacks import Item, Stack
from gpuops.jobs.task import Task
from gpuops.pipelines.chain import Chain, Known, with_images_apart
from gpuops.pipelines.steps import Recipe, Step
from gpuops.pipelines.values import Destination
from gpuops.runtime.runner import Runner
from gpuops.tiling import regions
from gpuops.tiling.budget import Budget
from gpuops.tiling.engines import Local, Piece
from gpuops.tiling.jobs import Job
from gpuops.tiling.regions import Pixels

# Hears what is being done to a large file, and which share of that is done.
Progress: TypeAlias = Callable[[str, float], object]
# A picture for each input.
Sources: TypeAlias = Sequence[Picture]


class Result(NamedTuple):
    meaning: Meaning
    #: Gives the result piece by piece. A second call may compute them again.
    pieces: Callable[[], Iterator[Piece]]
    pixels: Pixels | None = None  # if they are at hand

    @staticmethod
    def of(meaning: Meaning, pixels: Pixels) -> "Result":
        def pieces() -> Iterator[Piece]:
            is_loaded = isinstance(pixels, np.ndarray)
            parts = [regions.everything(pixels.shape)] if is_loaded else regions.strips(pixels)
            return (Piece(part, pixels[part], pixels.shape) for part in parts)

        return Result(meaning, pieces, pixels)


class Computed(NamedTuple):
    """What the steps have made of one picture of an input."""

    sources: Sources
    #: Gives the results by name. They may wait in the scratch.
    results: Callable[[Scratch], dict[str, Result]]
    notes: Callable[[], list[str]]  # once all pieces have been asked for


class Kind(NamedTuple):
    """All in which the pictures of one stack agree."""

    known: tuple[Known, ...]
    target: Format
    shapes: tuple[tuple[int, ...], ...]


def part_of_stack(array: Array, files: slice) -> Array:
    """The part for some files. A stack of one, such as that of a shared partner, serves all."""
    return array[files, ...] if array.shape[0] > 1 else array


class Computer:
    """Takes the pictures of one job through its steps. Each ends as a `Computed`, to be written."""

    def __init__(self, task: Task, finish: Recipe | None = None) -> None:
        self.task = task
        steps, images = with_images_apart(task.steps)
        self._steps = (*steps, Step(finish or finish_for(task), {}))
        self._names = (*task.inputs, *images)
        self.extra_images = list(map(np.asarray, images.values()))
        self._destinations: dict[tuple[Format, bool], Destination | None] = {}

    def _destination(self, target: Format) -> Destination | None:
        return Destination(self.task.dtype, target.dtypes, target.holds_bits)

    def _given(self, sources: Sources, target: Format) -> tuple[Kind, list[list[Pixels]]]:
        known, layers = zip(
            *[given_to_steps(each, at, self.task) for at, each in enumerate(sources)], strict=True
        )
        return Kind(known, target, tuple([each.pixels.shape for each in sources])), list(layers)

    def chain_of(self, kind: Kind, is_tiled: bool) -> Chain:
        """The steps for one kind of picture.

        Tiles get their own destination, to count clipping apart.
        """
        if (kind.target, is_tiled) not in self._destinations:
            self._destinations[kind.target, is_tiled] = self._destination(kind.target)
        destination = self._destinations[kind.target, is_tiled]
        return Chain(self._steps, self._names, None, kind.known, destination)

    def chain_for(self, sources: Sources, target: Format) -> tuple[Chain, list[Pixels]]:
        """The steps for pictures that will be cut into tiles, and the arrays that they take."""
        kind, layers = self._given(sources, target)
        return self.chain_of(kind, True), [*itertools.chain(*layers), *self.extra_images]

    def traced_names(self, sources: Sources, target: Format) -> tuple[str, ...]:
        """The names of the results. No pixel is read, so it stops at the user's first function."""
        chain, arrays = self.chain_for(sources, target)
        if not chain.is_foreseen:
            chain.steps = list(itertools.takewhile(lambda step: step.is_foreseen, chain.steps))
        result = chain.traced(list(map(ArraySpec.of, arrays))).result
        return tuple(result) if isinstance(result, dict) else ("",)

    def item(self, sources: Sources, target: Format, runner: Runner) -> Item:
        """Pictures that are in memory, as an item of a stack."""
        kind, layers = self._given(sources, target)
        origins = [sources[at] if at else None for at, own in enumerate(layers) for _ in own]
        staged = [runner.staged(each) for own in layers for each in own]  # type: ignore[arg-type]
        return Item(kind, staged, origins, sources)

    def collect(self, stack: Stack) -> Sequence[Any]:
        arrays, facts = stack.download(list(stack.results.values())), stack.chain.facts

        def computed(place: int) -> Computed:
            results = {
                name: Result.of(meaning, part_of_stack(array, slice(place, place + 1)))
                for name, array, meaning in zip(stack.results, arrays, facts.meanings, strict=True)
            }
            notes = [*facts.notes, *stack.notes[place]]
            return Computed(stack.items[place].sources, lambda _: results, notes.copy)

        return list(map(computed, range(len(stack.items))))

    def in_pieces(
        self, sources: Sources, target: Format, runner: Runner, budget: Budget, progress: Progress
    ) -> Computed:
        """Put off a large picture until its results are asked for.

        Only a single result is streamed.
        """
        chain, arrays = self.chain_for(sources, target)
        clippings, on_tiles = chain.destination and chain.destination.clippings, list[str]()
        assert clippings
        done = Fraction(0)

        def count(share: Fraction) -> None:
            nonlocal done
            done += share
            number = math.ceil(done)
            progress(f"pass {number}", float(done - (number - 1)))

        def results(scratch: Scratch) -> dict[str, Result]:
            clippings.of_tiles()  # forgets those of a file that failed
            job = Job(chain, arrays)
            engine = Local(runner, budget._replace(note=on_tiles.append), count)
            if len(job.result) > 1:
                held = scratch.all_held(job.pieces(engine))
                return dict(
                    zip(job.result, map(Result.of, chain.facts.meanings, held), strict=True)
                )
            # After a function of the user's, only running it tells what the result is.
            running = job.pieces(engine)
            begun = [itertools.chain([next(running)], running)]

            def pieces() -> Iterator[Piece]:
                return (piece for _, piece in (begun.pop() if begun else job.pieces(engine)))

            return {name: Result(chain.facts.meanings[0], pieces) for name in job.result}

        return Computed(
            sources, results, lambda: [*chain.facts.notes, *on_tiles, *clippings.of_tiles()]
        )
