"""Runs a function of images on the chosen backend: from a plan if it fuses, and else eagerly."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpuops.core import limits
from gpuops.core.arrays import Array
from gpuops.graph.nodes import Graph
from gpuops.graph.parameters import Formulas
from gpuops.graph.rules import ArraySpec, Slices, each_result
from gpuops.runtime import planning
from gpuops.runtime.cache import CACHE, PlanCache, PlannedCall, as_scalar, signature_of
from gpuops.runtime.context import Target, computing_on
from gpuops.runtime.eager import owned


class Described(NamedTuple):
    result: Any
    #: What the function learnt as it was traced. A plan keeps it.
    facts: Any = None


# Takes the images and then the numbers. It must do the same whenever its key is the same.
Function: TypeAlias = Callable[[Sequence[Array], Sequence[Any]], Described]


def planned(key: Hashable, images: Sequence[Any]) -> PlannedCall | None:
    """The call that `run` has kept, if it can take the caller's images as they are."""
    return CACHE.plans.get((key, *map(signature_of, images)))


def plan_for(
    target: Target, function: Function, images: Sequence[Array], numbers: Sequence[Any] = ()
) -> PlannedCall:
    """Trace a function and plan it. Of the images, only the shapes and dtypes count."""
    graph, formulas = Graph(), Formulas(numbers)
    with computing_on(target):
        graph.result, facts = function(
            [graph.input(ArraySpec.of(each)) for each in images], formulas.given
        )
        return PlannedCall(*planning.plan(graph, target), formulas, facts)


def delivered(result: Any, target: Target) -> Any:
    """The result in the caller's kind of array."""

    def deliver(array: Array) -> Array:
        if type(array) is Slices:
            return array.cut(target.restore(array.array))
        if not hasattr(array, "dtype"):
            return array
        return as_scalar(
            target.restore(np.asarray(array) if isinstance(array, np.generic) else array)
        )

    return each_result(deliver, result)


def run_eagerly(
    target: Target, function: Function, images: Sequence[Array], numbers: Sequence[Any] = ()
) -> Described:
    """Run a function step by step. That serves JAX, autograd, plug-ins and `kernels=False`."""
    with computing_on(target):
        result, facts = function(images, numbers)
        return Described(delivered(owned(result, images), target), facts)


def run(
    target: Target,
    function: Function,
    key: Hashable | None,
    images: Sequence[Array],
    numbers: Sequence[Any] = (),
    cache: PlanCache = CACHE,
) -> Described:
    """Run a function of images that are on the target, from a cached plan if there is one.

    The key includes the user's choice of backend. With None, the plan is not cached.
    """
    backend = target.backend
    if target.fuser is None or any(0 in image.shape for image in images):
        return run_eagerly(target, function, images, numbers)
    if images[0].size > limits.IMAGE_PIXELS:  # a view that is too large is refused, not copied
        plan_for(target, function, images, numbers)
    with backend.activate():
        images = [backend.compact(image) for image in images]
        signatures = [signature_of(image) for image in images]
        call = cache.plans.get((key, *signatures))
        if call is None:
            call = plan_for(target, function, images, numbers)
            if key is not None and None not in signatures:
                cache.add((key, *signatures), call, backend._most_plan_bytes)
        return Described(delivered(call(images, numbers, target), target), call.facts)
