"""Joins the results of a stream's items into batches, and hands those to the caller."""

import contextlib
import contextvars
import logging
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpuops.backends.choice import choosing, current_choice
from gpuops.core.arrays import Array, namespace
from gpuops.core.errors import FileFault
from gpuops.graph.rules import each_result, listed
from gpuops.jobs.computing import part_of_stack
from gpuops.jobs.stacks import Stack
from gpuops.operators.declaration.calling import warn
from gpuops.runtime.runner import Runner

Key: TypeAlias = str | int
Batches: TypeAlias = Generator[tuple[list[Any], Any], None, None]


class Options(NamedTuple):
    batch_size: int
    seed: int | None
    skips_errors: bool

    def order(self, count: int) -> Sequence[int]:
        if self.seed is None:
            return range(count)
        return np.random.default_rng(self.seed).permutation(count).tolist()


class Stacked(NamedTuple):
    """The results of a stack."""

    results: Any
    likeness: object  # equal for results that can be joined
    notes: Sequence[str]


class Place(NamedTuple):
    """Where one item's results are in those of its stack."""

    stacked: Stacked
    number: int


def places_in(stack: Stack) -> list[Place]:
    likeness = each_result(lambda array: (array.shape[1:], array.dtype), stack.results)
    stacked = Stacked(stack.results, likeness, [*stack.chain.facts.notes, *stack.notes[0]])
    return [Place(stacked, number) for number in range(len(stack.items))]


class Done(NamedTuple):
    key: Key
    subject: str  # as an error names it
    result: Place | Exception


def _named(error: Exception, subject: str) -> Exception:
    if isinstance(error, FileFault | ValueError | TypeError | OSError):
        kind = TypeError if isinstance(error, TypeError) else ValueError
        named = kind(f"Pipeline.stream: {subject}: {error}")
        named.__cause__ = error
        return named
    error.add_note(f"Pipeline.stream was working on {subject}")
    return error


def _joined(places: Sequence[Place], runner: Runner) -> Any:
    """Join results in a copy on the caller's stream, so no lane reuses memory being read."""
    runs: list[tuple[Stacked, range]] = []
    for stacked, number in places:
        follows = runs and runs[-1][0] is stacked and runs[-1][1].stop == number
        runs.append((stacked, range(runs.pop()[1].start if follows else number, number + 1)))

    def part(array: Array, numbers: range) -> Array:
        own = part_of_stack(array, slice(numbers.start, numbers.stop))
        own = own if runner.backend.owns(own) else runner.backend.upload(own)  # it was tiled
        return namespace(own).broadcast_to(own, (len(numbers), *own.shape[1:]))

    with runner.backend.activate():
        parts = [[part(each, numbers) for each in listed(s.results)] for s, numbers in runs]
        joined = iter([namespace(own[0]).concat(own) for own in zip(*parts, strict=True)])
    runner.wait_for_caller()
    return each_result(lambda _: next(joined), places[0].stacked.results)


def in_batches(items: Iterable[Done], options: Options, runner: Runner) -> Batches:
    keys, places, said = list[Key](), list[Place](), set[str]()

    def batch() -> tuple[list[Key], Any]:
        found = keys.copy(), _joined(places, runner)
        keys.clear()
        places.clear()
        return found

    for key, subject, result in items:
        if isinstance(result, Exception) and not options.skips_errors:
            raise _named(result, subject)
        if isinstance(result, Exception):
            logging.getLogger("gpuops").warning("gpuops: skipped %s: %s", subject, result)
            continue
        for note in result.stacked.notes:
            if note not in said:
                said.add(note)
                warn(note)
        if places and places[0].stacked.likeness != result.stacked.likeness:
            yield batch()
        keys.append(key)
        places.append(result)
        if len(places) == options.batch_size:
            yield batch()
    if places:
        yield batch()


def delivered(items: Callable[[Runner], Generator[Done, None, None]], options: Options) -> Batches:
    """The batches, computed on the backend that is chosen now, wherever the caller takes them."""
    with choosing(current_choice()):
        context = contextvars.copy_context()

    def batches() -> Batches:
        with Runner(releases=True) as runner, contextlib.closing(items(runner)) as done:
            yield from in_batches(done, options, runner)

    def in_context(running: Batches) -> Batches:
        try:
            yield from iter(lambda: context.run(next, running, None), None)
        finally:
            context.run(running.close)

    return in_context(batches())
