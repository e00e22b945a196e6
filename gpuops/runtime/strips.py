"""Takes a strip of the image through all passes of a segment while that strip is in the cache.

A strip is some whole images, or some lines of one with the halo that the passes need. Lines are
steps along the first filtered axis, counted through all images of a stack. Each thread works on its
own strips, and nothing of an image's size is made but the results.
"""

import contextvars
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from gpuops.backends.buffers import Buffer, Program
from gpuops.backends.fusing import Fuser
from gpuops.core.arrays import Array
from gpuops.graph.expressions.loops import Loop
from gpuops.graph.passes.scheduling import Pass, PassOrder
from gpuops.graph.rules import ArraySpec
from gpuops.runtime.context import Target, computing_on
from gpuops.runtime.explaining import recorded
from gpuops.runtime.plans import Plan

_LEAST_STRIPS = 4
_LINES_PER_HALO = 16


class Cut(NamedTuple):
    lines: range  # that are computed
    kept: range  # those of them that count


class Preparer(Protocol):
    """What strips need of a planner."""

    target: Target
    fuser: Fuser
    program: Program

    def __init__(self, target: Target) -> None: ...

    def prepare_pass(
        self, each: Pass, bound: Callable[[Loop], Loop], shape: tuple[int, ...]
    ) -> Array: ...

    def finished(self, result: Any) -> Plan: ...


def _halo(schedule: PassOrder) -> int | None:
    """The halo of the longest chain of passes, or None if the schedule cannot be cut."""
    halos: dict[int, int] = {}
    for each in schedule.passes:
        own = each.call.halo if each.call else 0
        if own is None or any(loop.row_lengths for loop in each.loops):
            return None
        loaded, stored = (
            [halos.get(id(operand.value), 0) for loop in loops for operand in loop.operands]
            for loops in (each.loads, each.loops)
        )
        halos[id(each.target)] = max(own + max(loaded), *stored)
    return max(halos.values())


def _has_intermediates(schedule: PassOrder, fuser: Fuser) -> bool:
    """Whether any pass stores an array that is no result.

    A kernel that cannot fuse its loops does so too, since it runs them before and after itself.
    """

    def has_own(each: Pass) -> bool:
        if each.call is None:
            return False
        name, load = each.call.primitive, each.loads[0]
        loads_apart = not (load.is_copy or fuser.loads_within(name, load))
        return loads_apart or (bool(each.store) and name not in fuser.storing_within)

    return len(schedule.passes) > len(schedule.results) or any(map(has_own, schedule.passes))


def cuts_for(schedule: PassOrder, fuser: Fuser) -> list[Cut]:
    """The strips in which to run a schedule. There are none if strips do not pay."""
    largest = max(each.target.size * each.target.dtype.itemsize for each in schedule.passes)
    if fuser.strip_bytes is None or largest < _LEAST_STRIPS * fuser.strip_bytes:
        return []
    shapes = {each.call.shape[:2] for each in schedule.passes if each.call}
    halo = _halo(schedule)
    if len(shapes) != 1 or halo is None or not _has_intermediates(schedule, fuser):
        return []
    images, height = shapes.pop()
    total = images * height
    if any(loop.positions % total for each in schedule.passes for loop in each.loops):
        return []
    lines = max(fuser.strip_bytes * total // largest, _LINES_PER_HALO * halo, 1)
    if 2 * lines > height:
        step = max(lines // height, 1) * height
        spans = (range(start, min(start + step, total)) for start in range(0, total, step))
        cuts = [Cut(span, span) for span in spans]  # whole images need no halo
    else:
        count, cuts = height // lines, []
        for top in range(0, total, height):
            for number in range(count):
                first, last = (top + height * at // count for at in (number, number + 1))
                with_halo = range(max(first - halo, top), min(last + halo, top + height))
                cuts.append(Cut(with_halo, range(first, last)))
    return cuts if len(cuts) >= _LEAST_STRIPS else []


def _sources(schedule: PassOrder) -> dict[int, tuple[Buffer, bool]]:
    """The buffers that it reads, by their `id`, and whether each is an image."""
    return {
        id(operand.value): (operand.value, read.kind == "element")
        for each in schedule.passes
        for loop in each.loops
        for operand, read in zip(loop.operands, loop.expression.reads, strict=True)
        if isinstance(operand.value, Buffer)
    }


def _plan_strip(planner: Preparer, schedule: PassOrder, lines: int, total: int) -> Plan:
    """The plan for a strip that has `lines` of the stack's `total`."""
    values: dict[int, Array] = {}
    for key, (source, is_image) in _sources(schedule).items():
        shape = (lines, source.size // total) if is_image else source.shape
        spec = ArraySpec(shape, source.dtype)
        values[key] = planner.program.input(spec, type(source))

    def bound(loop: Loop) -> Loop:
        return loop.with_values(values)._replace(positions=loop.positions // total * lines)

    for each in schedule.passes:
        shape = ()
        if each.call:
            images, rest = divmod(lines, each.call.shape[1])
            shape = (1, rest, *each.call.shape[2:]) if rest else (images, *each.call.shape[1:])
        values[id(each.target)] = planner.prepare_pass(each, bound, shape)
    return planner.finished([values[id(result)].reshape(lines, -1) for result in schedule.results])


def _run(
    target: Target,
    plans: dict[int, Plan],
    cuts: Sequence[Cut],
    sources: tuple[Array, ...],
    are_images: Sequence[bool],
    results: tuple[Array, ...],
) -> None:
    log = recorded.get()

    def run_strips(first: int, last: int) -> None:
        with computing_on(target):
            for number in range(first, last):
                recorded.set(log if number == 0 else None)  # all strips take the same steps
                lines, kept = cuts[number]
                pairs = zip(sources, are_images, strict=True)
                parts = [each[lines.start : lines.stop] if cut else each for each, cut in pairs]
                inner = slice(kept.start - lines.start, kept.stop - lines.start)
                for result, found in zip(results, plans[len(lines)](parts), strict=True):
                    result[kept.start : kept.stop] = found[inner]

    def in_own_context(first: int, last: int) -> None:
        contextvars.Context().run(run_strips, first, last)

    assert target.fuser is not None
    target.fuser.spread(in_own_context, len(cuts), len(plans) * results[0].size)


def prepare(planner: Preparer, schedule: PassOrder, cuts: list[Cut]) -> list[Any]:
    """Add a step that runs a schedule in strips. Each height of strip has a plan of its own."""
    total, program = cuts[-1].lines.stop, planner.program
    plans = {
        lines: _plan_strip(type(planner)(planner.target), schedule, lines, total)
        for lines in {len(cut.lines) for cut in cuts}
    }
    found = _sources(schedule).values()
    sources = tuple(each.reshape(total, -1) if is_image else each for each, is_image in found)
    are_images = [is_image for _, is_image in found]
    specs = [ArraySpec((total, each.size // total), each.dtype) for each in schedule.results]
    results = tuple(program.buffer(spec, True) for spec in specs)
    scratch_bytes = planner.fuser.threads() * max(plan.peak_bytes for plan in plans.values())
    run = functools.partial(_run, planner.target, plans, cuts)
    program.call(run, [sources, are_images, results], (), scratch_bytes)
    return list(results)
