"""When two results count as the same."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.choice import use_backend
from gpuops.conformance.cases import Case
from gpuops.core.dtypes import FLOAT64, computed_dtype, saturating_cast
from gpuops.lulu.pulses import Pulses
from gpuops.operators.connected.component_tree import ComponentTree
from gpuops.operators.values.ranges import filled_range

# For computed values, as a share of the largest finite magnitude in the input or the result.
TOLERANCE = {np.dtype("float32"): 1e-5, np.dtype("float64"): 1e-12}
# Where rounding can tip a yes-or-no answer, the share of the pixels that may differ.
DECIDED_SHARE = 0.01


def on_host(
    result: Any, download: Callable[[Any], NDArray[Any]] = np.asarray
) -> list[NDArray[Any]]:
    """Every array in a result."""
    if isinstance(result, Pulses):
        result = result.area, result.height, result.parent, result.leaf
    if isinstance(result, ComponentTree):
        result = result.level, result.parent, result.node
    if isinstance(result, dict):
        result = list(result.values())
    if isinstance(result, tuple | list):
        return [array for part in result for array in on_host(part, download)]
    return [np.asarray(download(result))]


def _magnitude(array: NDArray[Any]) -> float:
    values = np.abs(array.astype(np.float64))
    return float(values.max(initial=0, where=np.isfinite(values)))


def _rounding_bounds(case: Case) -> list[tuple[NDArray[Any], ...]]:
    """For each result with a coarse `dtype`, what values within the tolerance round to."""
    dtype = np.dtype(case.arguments["dtype"])
    unrounded_dtype = FLOAT64 if computed_dtype(dtype) == FLOAT64 else None
    with use_backend("numpy", kernels=False):
        arguments = case.arguments | {"dtype": unrounded_dtype}
        if case.operator.range_use == "fills":  # which it would choose anew for the other dtype
            arguments["value_range"] = filled_range(
                case.image, case.arguments["value_range"], dtype
            )
        unrounded = on_host(case._replace(arguments=arguments).run())
    bounds = []
    for values in unrounded:
        error = TOLERANCE.get(values.dtype, 0) * max(_magnitude(values), _magnitude(case.image))
        bounds.append(tuple(saturating_cast(values + each, dtype) for each in (-error, error)))
    return bounds


def difference(case: Case, found: list[NDArray[Any]], expected: list[NDArray[Any]]) -> str | None:
    """What is wrong with `found`, if anything."""
    kinds = [[(str(a.dtype), a.shape) for a in arrays] for arrays in (found, expected)]
    if kinds[0] != kinds[1]:
        return f"gave {kinds[0]} in place of {kinds[1]}"
    for number, (ours, theirs) in enumerate(zip(found, expected, strict=True)):
        with np.errstate(all="ignore"):
            same = (ours == theirs) | ((ours != ours) & (theirs != theirs))
            if case.operator.values != "exact" and ours.dtype in TOLERANCE:
                scale = max(_magnitude(theirs), _magnitude(case.image))
                same = same | (np.abs(ours - theirs) <= TOLERANCE[ours.dtype] * scale)
            elif case.operator.values == "computed" and case.arguments.get("dtype"):
                low, high = _rounding_bounds(case)[number]
                same = same | ((low <= ours) & (ours <= high))
        wrong = np.argwhere(~np.atleast_1d(same))
        if len(wrong) > (DECIDED_SHARE * ours.size if case.operator.values == "decided" else 0):
            first = tuple(wrong[0].tolist())
            example = f"{np.atleast_1d(ours)[first]} should be {np.atleast_1d(theirs)[first]}"
            return f"{len(wrong)} of {ours.size} values differ; at {first}, {example}"
    return None
