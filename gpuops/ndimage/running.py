"""Runs the body of a stand-in on the chosen backend, and casts its result as SciPy's C does."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np

from gpuops.backends.choice import current_choice
from gpuops.backends.placement import place, place_beside
from gpuops.core.arrays import Array, astype, dtype_of, full, namespace
from gpuops.core.dtypes import saturating_cast
from gpuops.graph.keys import NoKey, key_of
from gpuops.runtime import calls
from gpuops.runtime.context import Target
from gpuops.runtime.pointwise import pointwise

F = TypeVar("F", bound=Callable[..., Any])


def placed(*arrays: Array) -> tuple[Target, list[Array]]:
    choice = current_choice()
    first, backend, restore = place(arrays[0], choice.name, "input")
    others = (place_beside(array, backend, "an argument") for array in arrays[1:])
    return Target.of(backend, choice.kernels, restore), [first, *others]


def on_backend(body: F) -> F:
    """Run a function from a plan.

    It takes the caller's arrays by position, and settings by keyword.
    """

    @functools.wraps(body)
    def call(*arrays: Array, **settings: Any) -> Any:
        key: Hashable
        try:
            key = body, current_choice(), *map(key_of, settings.values())
        except NoKey:
            key = None
        if planned := calls.planned(key, arrays):
            return planned(list(arrays), ())

        def traced(given: Sequence[Array], _: object) -> calls.Described:
            return calls.Described(body(*given, **settings))

        target, given = placed(*arrays)
        return calls.run(target, traced, key, given).result

    return call  # type: ignore[return-value]


@pointwise
def _truncated(values: Array, dtype: np.dtype[Any]) -> Array:
    xp = namespace(values)
    if dtype.kind == "f" or dtype_of(values).kind != "f":
        return astype(values, dtype)
    # C leaves what does not fit undefined. Processors go by way of a wider signed integer.
    signed, bound = (np.int32, 2.0**31) if dtype.itemsize <= 2 else (np.int64, 2.0**63)
    if dtype == np.uint64:
        values = xp.where(values >= bound, values - 2 * bound, values)
    return astype(
        astype(xp.where(xp.abs(values) < bound, values, full(values, -bound)), signed), dtype
    )


def truncated(values: Array, dtype: np.dtype[Any]) -> Array:
    """Cast as SciPy's filters do: towards 0, and with wrapping."""
    return values if dtype_of(values) == dtype else _truncated(values, dtype)


@pointwise
def _rounded(values: Array, dtype: np.dtype[Any]) -> Array:
    xp = namespace(values)
    if dtype_of(values).kind == "f":
        values = xp.copysign(xp.floor(xp.abs(values) + 0.5), values)
    return saturating_cast(values, dtype)


def rounded(values: Array, dtype: np.dtype[Any]) -> Array:
    """Cast as SciPy's interpolation does: halves away from 0, and with saturation."""
    if dtype.kind in "bf" or dtype_of(values) == dtype:
        return truncated(values, dtype)
    return _rounded(values, dtype)
