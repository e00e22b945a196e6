"""Recurrences along one axis. Their steps compose, so they need not be taken one after another."""

import math

from gpuops.core.arrays import Array, along, astype, dtype_of, namespace
from gpuops.core.dtypes import FLOAT64
from gpuops.graph.rules import ArraySpec, Neighbourhood, Rule
from gpuops.primitives.order import extreme
from gpuops.runtime.operations import primitive


def _line_rule(stack: Array, axis: int) -> Rule:
    halo = tuple(None if each == axis else 0 for each in range(1, stack.ndim))
    return Rule(ArraySpec.of(stack), Neighbourhood(halo))


def _with_start(start: Array, rest: Array, axis: int) -> Array:
    """`rest`, after as much of `start` as it lacks."""
    lacking = start.shape[axis] - rest.shape[axis]
    return namespace(start).concat([along(start, axis, 0, lacking), rest], axis=axis)


@primitive(lambda stack, low, high, axis: _line_rule(stack, axis))
def clamp_in_turn(stack: Array, low: Array, high: Array, axis: int) -> Array:
    """y[i] is y[i - 1], kept from low[i] to high[i]. Before a line stands its first sample."""

    def clamped(values: Array, low: Array, high: Array) -> Array:
        return extreme(extreme(values, low, True), high, False)

    done = 1
    while done < stack.shape[axis]:
        later = [along(each, axis, done, None) for each in (low, high)]
        low, high = (
            _with_start(each, clamped(along(each, axis, 0, -done), *later), axis)
            for each in (low, high)
        )
        done *= 2
    return clamped(namespace(stack).broadcast_to(along(stack, axis, 0, 1), stack.shape), low, high)


@primitive(lambda stack, alpha, axis: _line_rule(stack, axis))
def blend_in_turn(stack: Array, alpha: float, axis: int) -> Array:
    """y[0] = x[0], and y[i] = alpha y[i - 1] + (1 - alpha) x[i]. Floats are summed in float64."""
    values, done = astype(stack, FLOAT64), 1
    sums = _with_start(values, (1 - alpha) * along(values, axis, 1, None), axis)
    while done < stack.shape[axis]:
        factor = max(alpha**done, math.ulp(0))  # an infinity never fades
        later = along(sums, axis, done, None) + factor * along(sums, axis, 0, -done)
        sums, done = _with_start(sums, later, axis), 2 * done
    return astype(sums, dtype_of(stack))
