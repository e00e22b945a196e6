"""Keeps plans by what they compute and by the signatures of their images."""

import sys
import threading
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from gpuops.core.arrays import Array
from gpuops.core.host.forking import hold_at_fork
from gpuops.graph.keys import bytes_in, key_of
from gpuops.graph.parameters import Formulas
from gpuops.graph.rules import Slices, each_result
from gpuops.runtime.context import Target, computing_on
from gpuops.runtime.eager import owned
from gpuops.runtime.planning import Planner
from gpuops.runtime.plans import Plan

_MOST_PLANS = 512
_MOST_KEY_BYTES = 2**25
_IN_C_ORDER_AND_ALIGNED = 0x101  # NumPy's flags
_lock = threading.RLock()
hold_at_fork(_lock)


def signature_of(image: Any) -> Hashable:
    """All that a plan assumes of an image. It is None unless a plan can take it as it is."""
    if type(image) is np.ndarray:
        is_plain = image.flags.num & _IN_C_ORDER_AND_ALIGNED == _IN_C_ORDER_AND_ALIGNED
        return (image.shape, image.dtype) if is_plain else None
    cupy = sys.modules.get("cupy")
    if cupy and type(image) is cupy.ndarray and image.flags.c_contiguous:
        return image.shape, image.dtype, image.data.device_id, cupy.cuda.runtime.getDevice()
    return None


def as_scalar(array: Array) -> Array:
    """A NumPy array without axes becomes a scalar."""
    return array[()] if type(array) is np.ndarray and array.ndim == 0 else array


def _cut(result: Any) -> Any:
    return result.cut(result.array) if type(result) is Slices else result


class PlannedCall:
    """A plan, with what must happen around each of its runs."""

    def __init__(self, plan: Plan, planner: Planner, formulas: Formulas, facts: Any) -> None:
        self.plan = plan
        self.facts = facts
        self._target = planner.target._replace(restore=lambda array: array)
        self._has_eager_steps = planner.has_eager_steps
        self._formulas = formulas
        self._parameters = [parameter.index for parameter in planner.parameters]
        self._last: tuple[Hashable, list[Any]] = None, []

    def _values_for(self, numbers: Sequence[Any]) -> list[Any]:
        key, (last_key, values) = key_of(numbers), self._last
        if key != last_key:
            found = self._formulas.values_for(numbers)
            values = [found[index] for index in self._parameters]
            self._last = key, values
        return values

    def __call__(
        self, images: list[Array], numbers: Sequence[Any], target: Target | None = None
    ) -> Any:
        """Run the plan. `target` is None if the images are the caller's own arrays."""
        plan = self.plan
        inputs = images + self._values_for(numbers) if numbers else images
        if plan.held_bytes:
            self._target.backend._keep_if_captured(plan)
        if self._has_eager_steps:
            with computing_on(target or self._target):
                result = each_result(as_scalar, owned(plan(inputs), images))
            return result if target else each_result(_cut, result)
        return each_result(as_scalar, plan(inputs)) if plan.gives_scalars else plan(inputs)


class PlanCache:
    """Plans by their keys. When it is full, the older half is dropped."""

    def __init__(self) -> None:
        self.plans: dict[Hashable, PlannedCall] = {}
        self._key_bytes = self._held_bytes = 0

    def add(self, key: Hashable, call: PlannedCall, most_held_bytes: int) -> None:
        if call.plan.held_bytes > most_held_bytes // 2:
            return
        with _lock:
            self.plans[key] = call
            self._key_bytes += bytes_in(key)
            self._held_bytes += call.plan.held_bytes
            while self.plans and (
                len(self.plans) > _MOST_PLANS
                or self._key_bytes > _MOST_KEY_BYTES
                or self._held_bytes > most_held_bytes
            ):
                self._keep(list(self.plans.items())[(len(self.plans) + 1) // 2 :])

    def clear(self) -> None:
        with _lock:
            self._keep([])

    def _keep(self, items: list[tuple[Hashable, PlannedCall]]) -> None:
        self.plans = dict(items)
        self._key_bytes = sum(bytes_in(key) for key, _ in items)
        self._held_bytes = sum(call.plan.held_bytes for _, call in items)


CACHE = PlanCache()
