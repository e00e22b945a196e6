"""The eigenvalues of small symmetric matrices, in closed form and as pointwise code."""

import functools
import math

from gpuops.core.arrays import Array, dtype_of, full, namespace
from gpuops.primitives.lengths import length, root
from gpuops.runtime.pointwise import pointwise

_NEWTON_STEPS = {4: 2, 8: 3}  # by the size of a float; each doubles the digits


def _of_two(a: Array, b: Array, c: Array) -> tuple[Array, ...]:
    middle, half_gap = a / 2 + c / 2, length(a / 2 - c / 2, b)
    return middle + half_gap, middle - half_gap


def _furthest_root(determinant: Array) -> Array:
    """The root of x³ - 3x = `determinant` that is far from the others. That is from -2 to 2."""
    xp, size = namespace(determinant), namespace(determinant).abs(determinant)
    x = math.sqrt(3) + (1 - math.sqrt(3) / 2) * size
    for _ in range(_NEWTON_STEPS[dtype_of(x).itemsize]):
        x = (2 * x * x * x + size) / (3 * x * x - 3)
    return xp.where(determinant < 0, 0 - x, x)


def _norm_squared(a: Array, b: Array, c: Array, d: Array, e: Array, f: Array) -> Array:
    return a * a + d * d + f * f + 2 * (b * b + c * c + e * e)


def _of_three(*entries: Array) -> tuple[Array, ...]:
    """The eigenvalues of a 3x3 matrix. A cubic gives two close roots with half the digits only.

    So just the lone root comes from it. The gap between the others is the size of what is left of
    the matrix without that root's part.
    """
    xp, one = namespace(entries[0]), full(entries[0], 1)
    largest = functools.reduce(xp.maximum, map(xp.abs, entries))
    unit = xp.where(largest > 0, largest, one)
    a, b, c, d, e, f = (entry / unit for entry in entries)
    mean = (a + d + f) * (1 / 3)
    # Less the mean and over their spread, the eigenvalues are the roots of x³ - 3x = determinant.
    a, d = ((a - d) + (a - f)) * (1 / 3), ((d - a) + (d - f)) * (1 / 3)
    centred = a, b, c, d, e, 0 - a - d
    spread = root(_norm_squared(*centred) * (1 / 6))
    inverse = 1 / xp.where(spread > 0, spread, one)
    a, b, c, d, e, f = (entry * inverse for entry in centred)
    lone = _furthest_root(a * (d * f - e * e) - b * (b * f - c * e) + c * (b * e - c * d))
    g, h, k = a - lone, d - lone, f - lone
    # The adjugate is the projection onto that root's eigenvector, times the cubic's slope there.
    adjugate = (
        h * k - e * e,
        c * e - b * k,
        b * e - c * h,
        g * k - c * c,
        b * c - g * e,
        g * h - b * b,
    )
    share, half = lone / (2 * lone * lone - 2), lone / 2
    shifted = a + half, b, c, d + half, e, f + half
    rest = (entry - share * part for entry, part in zip(shifted, adjugate, strict=True))
    half_gap = root(_norm_squared(*rest) / 2)
    upper, lower, is_largest = half_gap - half, 0 - half_gap - half, lone > 0
    roots = (lone, upper), (upper, lower), (lower, lone)
    return tuple((mean + spread * xp.where(is_largest, *pair)) * unit for pair in roots)


@pointwise
def eigenvalues(*entries: Array) -> tuple[Array, ...]:
    """Largest first, from the upper triangle of a 2x2 or 3x3 matrix, row by row."""
    return _of_two(*entries) if len(entries) == 3 else _of_three(*entries)
