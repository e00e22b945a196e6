"""Curvature at a scale, and the lines and tubes that it shows."""

import itertools
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from gpuops.core import checks, factors
from gpuops.core.arrays import Array, dtype_of, full, namespace
from gpuops.core.borders import Border, LinearMode, computing_border
from gpuops.core.checks import PerAxis
from gpuops.core.dtypes import DTypeLike, Number, computed_dtype
from gpuops.core.errors import BadValue
from gpuops.core.layout import Axes
from gpuops.core.windows import Factor, Window
from gpuops.graph.rules import ArraySpec, Neighbourhood, Rule
from gpuops.operators.declaration.declaring import operator
from gpuops.primitives.eigenvalues import eigenvalues
from gpuops.primitives.filters.sums import separable_sum
from gpuops.primitives.lengths import length
from gpuops.primitives.order import extreme, finite_ends
from gpuops.runtime.operations import constant, opaque
from gpuops.runtime.pointwise import pointwise, scaled
from gpuops.runtime.rounds import planned
from gpuops.runtime.views import layout_of, reshaped, stack_channels, stacked, unstacked

Method: TypeAlias = Literal["frangi", "sato"]


def _derivative(sigma: float, order: int) -> Factor:
    """A derivative of the Gaussian, or the plain difference if that has only three samples."""
    if order == 2:
        return factors.gaussian_curvature(sigma)
    is_plain = order == 1 and len(factors.gaussian(sigma)) <= 3
    return factors.DIFFERENCES["central"] if is_plain else factors.gaussian(sigma, order)


def _hessian(image: Array, sigmas: tuple[float, ...], border: Border) -> list[Array]:
    """The upper triangle of the Hessian, row by row."""
    axes = range(len(sigmas))
    return [
        separable_sum(image, tuple(_derivative(sigmas[at], pair.count(at)) for at in axes), border)
        for pair in itertools.combinations_with_replacement(axes, 2)
    ]


@operator(
    "computed",
    units="responses",
    two_or_three_axes=True,
    stacked=False,
    adds_first_axis=True,
    examples=[{"sigma": 2}],
)
def hessian_eigenvalues(
    image: Array,
    sigma: PerAxis[float],
    *,
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """The principal curvatures of the blurred image, largest first, on a new first axis.

    They are negative across a bright line, and near 0 along it. It costs three Gaussian filters for
    a plane, and six for a volume.

    Returns
    -------
    array
        An image in floats for each filtered axis, on a new first axis.

    See Also
    --------
    ridge_filter, laplacian

    Examples
    --------
    >>> line = np.zeros((5, 5)) + [0, 0, 1, 0, 0]
    >>> gpuops.hessian_eigenvalues(line, 0)[:, 2, 2]
    array([ 0., -2.])
    """
    layout = layout_of(image, axes)
    sigmas, border = factors.checked_sigmas(sigma, len(layout.axes)), computing_border(mode, cval)
    found = eigenvalues(*_hessian(stacked(image, layout), sigmas, border))
    return stack_channels([unstacked(each, layout) for each in found], 0)


@pointwise
def _frangi(largest_norm: Array, along: Array, *across: Array) -> Array:
    """Frangi's measure, with alpha and beta 1/2 and c half the largest norm (Frangi 1998)."""
    xp = namespace(along)
    is_ridge = along + across[0] < 0  # so the curvatures that are largest in size are negative
    first, last = (xp.where(is_ridge, each, full(each, 1)) for each in (across[0], across[-1]))
    strength = length(along, *across) / xp.where(largest_norm > 0, largest_norm, full(along, 1))
    found = xp.exp(-2 * (along / first) * (along / last)) * (1 - xp.exp(-2 * strength * strength))
    if len(across) == 2:
        found = found * (1 - xp.exp(-2 * (first / last) * (first / last)))
    return xp.where(is_ridge | xp.isnan(along), found, full(found, 0))


@pointwise
def _sato(along: Array, across: Array) -> Array:
    """Sato's measure, with both gammas 1 and alpha 1/4 (Sato and others 1998)."""
    xp = namespace(along)
    return xp.maximum(xp.minimum(along, along * -0.25) - across, full(along, 0))


@pointwise
def _hessian_norm(*entries: Array) -> Array:
    """The norm of the eigenvalues. Entries off the diagonal stand in the matrix twice."""
    off_diagonal = entries[1:2] if len(entries) == 3 else (*entries[1:3], entries[4])
    return length(*entries, *off_diagonal)


class _Scales(NamedTuple):
    sigmas: tuple[float, ...]
    sign: int
    border: Border


@planned
def _at_scale(
    image: Array, best: Array, largest_norm: Array, *, measure: str, scale: _Scales
) -> Array:
    (sigma,), sign, border = scale
    hessian = _hessian(image, (sigma,) * (image.ndim - 1), border)
    normalised = [scaled(entry, sign * sigma * sigma) for entry in hessian]
    if measure == "norm":
        found = _hessian_norm(*normalised)
    elif measure == "sato":
        found = _sato(*eigenvalues(*normalised)[:2])
    else:
        found = _frangi(largest_norm, *eigenvalues(*normalised))
    return found if best is None else extreme(best, found, True)


def _scales_rule(image: Array, largest_norm: Array, measure: str, scales: _Scales) -> Rule:
    result = ArraySpec.of(image, computed_dtype(dtype_of(image)))
    window = Window.box((len(_derivative(max(scales.sigmas), 2)),) * (image.ndim - 1))
    return Rule(result, Neighbourhood.of(window, scales.border), 10 * result.dtype.itemsize)


@opaque(_scales_rule)
def _greatest(image: Array, largest_norm: Array, measure: str, scales: _Scales) -> Array:
    best = None
    for sigma in scales.sigmas:
        scale = scales._replace(sigmas=(sigma,))
        best = _at_scale(image, best, largest_norm, measure=measure, scale=scale)
    return best


@operator(
    "decided",
    units="shares",
    widens=True,
    two_or_three_axes=True,
    examples=[{"sigmas": (1, 2, 4)}, {"sigmas": (1, 2, 4), "method": "sato"}],
)
def ridge_filter(
    image: Array,
    sigmas: float | Sequence[float],
    *,
    method: Method = "frangi",
    dark: bool = False,
    contrast: float | None = None,
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Bring out bright lines and tubes, or `dark` ones, whose half widths are near the `sigmas`.

    It is the greatest measure over the scales, from the `hessian_eigenvalues` times sigma².

    - "frangi" runs from 0 to 1. Its alpha and beta are 1/2. Its c is `contrast`, in pixel units: by
      default half the image's largest norm of those eigenvalues, which takes a second pass.
    - "sato" is in pixel units: the lesser curvature across, less the size of that along, or less a
      quarter of it if it is positive.

    The cost grows with the number of scales, and the memory does not.

    Parameters
    ----------
    method
        The measure, as listed above.
    dark
        Whether the lines are darker than their ground.
    contrast
        For "frangi", the curvature at which a line counts as clear.

    Returns
    -------
    array
        The measure in floats, in the image's shape.

    See Also
    --------
    hessian_eigenvalues, skeletonize

    Examples
    --------
    >>> line = np.zeros((5, 9)) + (np.arange(9) == 4)
    >>> gpuops.ridge_filter(line, [1, 2])[2].round(1)
    array([0. , 0. , 0. , 0.2, 0.9, 0.2, 0. , 0. , 0. ])
    """
    sign = -1 if checks.flag("dark", dark) else 1
    scales = _Scales(factors.checked_scales(sigmas), sign, computing_border(mode, cval))
    if checks.choice("method", method, get_args(Method)) == "sato":
        if contrast is not None:
            raise BadValue("contrast belongs to method='frangi'")
        return _greatest(image, None, method, scales)
    if contrast is None:
        largest_norm = finite_ends(_greatest(image, None, "norm", scales))[1]
    else:
        real = computed_dtype(dtype_of(image))
        largest_norm = constant(image, np.full(1, 2 * checks.positive("contrast", contrast), real))
    shape = (largest_norm.shape[0],) + (1,) * (image.ndim - 1)
    return _greatest(image, reshaped(largest_norm, shape), method, scales)
