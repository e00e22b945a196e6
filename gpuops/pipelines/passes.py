"""Lets steps that read a whole image run on one that does not fit, in several passes.

The array is parted into groups of a few images. In each, every such step in turn is replaced by one
that needs only a tile, after a pass through the results of the steps before it. A step on
components is done in that pass, and its result is what the later steps read.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.choice import use_backend
from gpuops.backends.flows import MOST_CHANNELS
from gpuops.core.arrays import Array
from gpuops.core.layout import Layout
from gpuops.pipelines import chain, components, planning, regions
from gpuops.pipelines.chunks import Engine, Local, Piece, Work
from gpuops.pipelines.planning import Form, Needs, WholeStep
from gpuops.pipelines.regions import Region
from gpuops.pipelines.steps import Step
from gpuops.pipelines.surveys import Survey


def takes_passes(needs: Needs, engine: Engine) -> bool:
    can_all = all(whole.takes_tiles for whole in needs.whole_steps)
    return bool(needs.whole_steps) and can_all and not engine.holds_whole_images(needs)


def group_sides(needs: Needs) -> list[int]:
    """One index of each batch axis that can be cut, but interleaved colours stay together."""
    sides = [1 if halo == 0 else n for halo, n in zip(needs.halo, needs.shape, strict=True)]
    if needs.shape[-1] <= MOST_CHANNELS:
        sides[-1] = needs.shape[-1]
    return sides


def _before(work: Work, whole: WholeStep) -> Work:
    """The steps up to that one, in chunks that each hold a part of every image."""
    steps = work.steps[: whole.number]
    needs = planning.plan(steps, work.array, work.axes)
    halo = [halo if axis in whole.input_axes else None for axis, halo in enumerate(needs.halo)]
    return Work(steps, work.array, work.axes, needs._replace(halo=tuple(halo)))


def _form_of(work: Work, engine: Engine) -> Form:
    if work.needs.result:
        return work.needs.result
    shape, dtype = next(engine.scan(work, lambda values: (values.shape, values.dtype)))
    lengths = zip(work.needs.origins, shape, strict=True)
    return Form(tuple(n if at is None else work.needs.shape[at] for at, n in lengths), dtype)


def _surveyed(before: Work, whole: WholeStep, engine: Engine) -> Step:
    shape, dtype = _form_of(before, engine)
    axes = whole.axes

    def scan(look: Callable[[NDArray[Any]], Any]) -> Iterator[Any]:
        def look_at_stack(values: NDArray[Any]) -> Any:
            stack = Layout.of(values.shape, axes).stack(values, np.ascontiguousarray)
            return look(np.ascontiguousarray(stack))

        return engine.scan(before, look_at_stack)

    pixels = math.prod(shape[axis] for axis in axes)
    survey = Survey(scan, math.prod(shape) // pixels, pixels, dtype)
    step = whole.step._replace(known=survey)
    one_pixel = np.zeros([1 if axis in axes else n for axis, n in enumerate(shape)], dtype)
    with use_backend("numpy"):  # this makes the operator ask its questions
        chain.apply([step], one_pixel, axes)
    survey.close()
    return step


def tileable(work: Work, group: Array, engine: Engine) -> Work:
    """The same steps on one group of the array, with none that reads a whole image."""
    steps, axes = list(work.steps), work.axes
    while True:
        work = Work(steps, group, axes, planning.plan(steps, group, axes))
        if not work.needs.whole_steps:
            return work
        whole = work.needs.whole_steps[0]
        before = _before(work, whole)
        if whole.step.operator and whole.step.operator.by_components:
            group = components.result_of(before, _form_of(before, engine), whole, engine)
            steps, axes = steps[whole.number + 1 :], whole.filtered
        else:
            steps[whole.number] = _surveyed(before, whole, engine)


def _placed(piece: Piece, group: Region, needs: Needs) -> Piece:
    """From a group's own result to the whole array's."""
    origins = needs.origins[: piece.values.ndim]
    corner = [0 if origin is None else group[origin].start for origin in origins]
    lengths = zip(origins, piece.whole_shape, strict=True)
    shape = tuple(n if origin is None else needs.shape[origin] for origin, n in lengths)
    return Piece(regions.shifted(piece.region, corner), piece.values, shape)


def pieces(work: Work, engine: Local) -> Iterator[Piece]:
    """The result of any steps, in parts that fit."""
    if not takes_passes(work.needs, engine):
        yield from engine.pieces(work)
        return
    for group in regions.cut(regions.everything(work.needs.shape), group_sides(work.needs)):
        for piece in engine.pieces(tileable(work, regions.window(work.array, group), engine)):
            yield _placed(piece, group, work.needs)
