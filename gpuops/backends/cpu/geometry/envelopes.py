"""Lower envelopes of parabolas, one axis at a time (Felzenszwalb and Huttenlocher 2012).

Each round takes the first filtered axis and writes it last, so all axes are read alike: a few
columns side by side are copied into lines.
"""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu.jit.compiling import Input, Writable, helper, inlined, kernel, unsigned
from gpuops.backends.cpu.launching import empty, launch
from gpuops.core.rounding import ceil_div

_COLUMNS = 16
_NEAR_A_TIE = 1e-3  # of a pixel


@inlined
def _parabola(costs: Writable, site: int, at: int, weight: Any) -> float:
    """A site's cost at a position, rounded as in the portable definition."""
    return costs[unsigned(site)] + weight * costs.dtype.type((at - site) * (at - site))


@inlined
def _takeover(costs: Writable, owners: Writable, early: int, late: int, weight: Any) -> int:
    """The first position at which the later site wins, or one beyond the line."""
    gap = np.float64(costs[unsigned(late)]) - costs[unsigned(early)]
    crossing = 0.5 * (early + late) + gap / (2.0 * weight * (late - early))
    crossing = min(max(crossing, -1.0), len(costs) + 1.0)
    if len(owners) == 0:
        return int(crossing + 1)
    at = int(crossing + (2 - _NEAR_A_TIE)) - 1
    if at - crossing > _NEAR_A_TIE:
        return at
    old, new = _parabola(costs, early, at, weight), _parabola(costs, late, at, weight)
    wins = new < old or (new == old and owners[unsigned(late)] < owners[unsigned(early)])
    return at if wins else at + 1


@helper
def _stack_sites(
    costs: Writable, owners: Writable, weight: Any, sites: Writable, starts: Writable
) -> int:
    """Stack the sites that win somewhere, each with the first place where it does.

    Returns how many.
    """
    count = 0
    for site in range(len(costs)):
        if costs[site] == math.inf:
            continue
        start = 0
        while count:
            start = _takeover(costs, owners, sites[unsigned(count - 1)], site, weight)
            if start > starts[unsigned(count - 1)]:
                break
            count, start = count - 1, 0
        if start < len(costs):
            sites[unsigned(count)], starts[unsigned(count)] = site, start
            count += 1
    return count


@helper
def _transpose(columns: Input, left: int, lines: Writable) -> None:
    for y in range(len(columns)):
        row = columns[y, left : left + _COLUMNS]
        for x in range(len(row)):
            lines[x, y] = row[x]


@kernel
def _envelopes(
    first: int,
    last: int,
    costs: Input,
    owners: Input,
    setting: Input,
    new_costs: Writable,
    new_owners: Writable,
    cost_lines: Writable,
    owner_lines: Writable,
    stack: Writable,
) -> None:
    _, length, width = costs.shape
    weight, limit = setting[0], setting[1]
    sites, starts, blocks = stack[0], stack[1], -(-width // _COLUMNS)
    for number in range(first, last):
        image, left = number // blocks, number % blocks * _COLUMNS
        _transpose(costs[image], left, cost_lines)
        _transpose(owners[image], left, owner_lines)
        for x in range(min(_COLUMNS, width - left)):
            line, line_owners = cost_lines[x, :length], owner_lines[x, : owners.shape[1]]
            found, found_owners = new_costs[image, left + x], new_owners[image, left + x]
            count = _stack_sites(line, line_owners, weight, sites, starts)
            if count == 0:
                found[:] = math.inf
                found_owners[:] = 0
                continue
            starts[unsigned(count)] = length
            entry = 0
            for at in range(length):
                entry += starts[unsigned(entry + 1)] == at
                site = sites[unsigned(entry)]
                cost = _parabola(line, site, at, weight)
                found[at] = cost if cost <= limit else math.inf
                if len(found_owners):
                    found_owners[at] = line_owners[unsigned(site)] * (cost <= limit)


def _scratch(costs: NDArray[Any], owners: NDArray[Any]) -> tuple[NDArray[Any], ...]:
    _, length, width = costs.shape
    shape = min(_COLUMNS, width), length + _COLUMNS  # so that the lines differ in their cache sets
    stack = np.empty((2, length + 1), np.int32)
    return np.empty(shape, costs.dtype), np.empty(shape, owners.dtype), stack


def lower_envelope(
    costs: NDArray[Any], owners: NDArray[Any] | None, weights: tuple[float, ...], limit: float
) -> list[NDArray[Any]]:
    shape = costs.shape
    fields = [costs.ravel(), np.empty(0, np.int32) if owners is None else owners.ravel()]
    for length, weight in zip(shape[1:], weights, strict=True):
        width = math.prod(shape[1:]) // length
        given = [
            field.reshape(shape[0], field.size // shape[0] // width, width) for field in fields
        ]
        fields = [empty(costs, (shape[0], width, each.shape[1]), each.dtype) for each in given]
        arguments = *given, np.array([weight, limit], costs.dtype), *fields
        units, scratch = shape[0] * ceil_div(width, _COLUMNS), functools.partial(_scratch, *given)
        launch(_envelopes, units, 30 * costs.size, *arguments, scratch=scratch)
    return [field.reshape(shape) for field in fields if field.size]
