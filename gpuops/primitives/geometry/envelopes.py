"""The lower envelope of a paraboloid on each pixel."""

import math

from gpuops.core.arrays import Array, along, full, namespace
from gpuops.core.borders import Border, extended
from gpuops.graph.rules import (
    ArraySpec,
    Neighbourhood,
    Rule,
)
from gpuops.runtime.context import refuse_traced
from gpuops.runtime.operations import primitive


def _along_axis(fields: list[Array], axis: int, weight: float, limit: float) -> list[Array]:
    xp, length = namespace(fields[0]), fields[0].shape[axis]
    widths = [length - 1 if at == axis else 0 for at in range(1, fields[0].ndim)]
    padded = [
        extended(field, widths, widths, Border("constant", outside))
        for field, outside in zip(fields, (math.inf, 0), strict=False)
    ]
    floor = xp.min(fields[0])
    for offset in range(1, length):
        rise = full(floor, weight) * full(floor, offset * offset)
        if bool(floor + rise > xp.minimum(xp.max(fields[0]), full(floor, limit))):
            break
        for start in (length - 1 - offset, length - 1 + offset):
            offer = [along(each, axis, start, start + length) for each in padded]
            offer[0] = offer[0] + rise
            wins = offer[0] < fields[0]
            if len(fields) > 1:
                wins = wins | ((offer[0] == fields[0]) & (offer[1] < fields[1]))
            fields = [xp.where(wins, new, old) for new, old in zip(offer, fields, strict=True)]
    is_near = (fields[0] <= limit) & (fields[0] < math.inf)
    pairs = zip(fields, (math.inf, 0), strict=False)
    return [xp.where(is_near, field, full(field, outside)) for field, outside in pairs]


def _rule(costs: Array, owners: Array | None, weights: tuple[float, ...], limit: float) -> Rule:
    fields = [ArraySpec.of(each) for each in (costs, owners) if each is not None]
    # Only costs with owners are known not to be negative, so that far ones exceed the limit.
    reaches = [math.sqrt(limit / weight) if len(fields) > 1 else math.inf for weight in weights]
    halo = [int(reach) + 1 if math.isfinite(reach) else None for reach in reaches]
    return Rule(fields, Neighbourhood(tuple(halo)), 24)


@primitive(_rule)
def lower_envelope(
    costs: Array, owners: Array | None, weights: tuple[float, ...], limit: float
) -> list[Array]:
    """For each pixel, the least of any pixel's cost plus the weighted squares of its offset.

    Costs are floats that are finite or infinitely high. With integer `owners` none is negative, and
    it also gives the lowest owner that offers the least. A cost above `limit` becomes infinite,
    and its owner 0.
    """
    refuse_traced()
    fields = [costs] if owners is None else [costs, owners]
    for axis, weight in enumerate(weights, 1):
        fields = _along_axis(fields, axis, weight, limit)
    return fields
