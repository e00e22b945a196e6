"""Denoising that keeps edges and texture."""

from gpuops.core import checks, factors, limits
from gpuops.core.arrays import Array, dtype_of, full
from gpuops.core.borders import Border, LinearMode, computing_border
from gpuops.core.checks import PerAxis
from gpuops.core.dtypes import DTypeLike, Number
from gpuops.core.layout import Axes
from gpuops.core.plans import PatchSearch
from gpuops.core.windows import IDENTITY, check_taps, checked_odd_sides
from gpuops.graph.rules import Rule, halo_rule
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.declaration.examples import tone
from gpuops.primitives.filters.denoising import chambolle_rounds, patch_means
from gpuops.primitives.filters.linear import correlate_separable
from gpuops.runtime.operations import opaque
from gpuops.runtime.pointwise import floats, pointwise, total_of
from gpuops.runtime.rounds import planned

# A tile stays in the cache for this many rounds, each of which widens its halo.
_ROUNDS_IN_PLANES, _ROUNDS_IN_VOLUMES = 12, 3


@operator(
    "computed",
    examples=[{"h": tone(0.05)}],
    trials={"h": (25, 60), "patch": (1, 3), "search": (3, 5)},
    keeps_range=True,
)
def non_local_means(
    image: Array,
    h: float,
    *,
    patch: PerAxis[int] = 5,
    search: PerAxis[int] = 11,
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Remove noise and keep texture, by averaging the pixels whose surroundings look alike.

    Each pixel of the `search` box weighs exp(-d / h²), where d is the mean squared difference
    between the `patch` around it and that around the centre. Both sides are odd. Try an `h` of 1 to
    1.5 times the noise's deviation. The cost grows with the area of the search box.

    Parameters
    ----------
    h
        The strength, in pixel units.
    patch
        The side of the patches that are compared.
    search
        The side of the box in which they are looked for.

    Returns
    -------
    array
        The filtered image in its own shape, in floats unless `dtype` is given.

    See Also
    --------
    bilateral_filter, denoise_tv, lulu.noise_sigma

    Examples
    --------
    >>> gpuops.non_local_means([1, 2, 1, 2, 50, 50, 50], 5, patch=1, search=3).round(1)
    array([ 1.3,  1.3,  1.7,  1.5, 50. , 50. , 50. ])
    """
    ndim, h = image.ndim - 1, checks.real("h", h, *limits.SIGMA_RANGE)
    plan = PatchSearch(
        checked_odd_sides("patch", patch, ndim), checked_odd_sides("search", search, ndim), h
    )
    check_taps("patch and search together", plan.window.shape)
    return patch_means(image, plan, computing_border(mode, cval))


@planned
def _improved(image: Array, *field: Array, weight: float, rounds: int) -> list[Array]:
    return chambolle_rounds(image, weight, rounds, *field)


@pointwise
def _less(image: Array, divergence: Array, weight: float) -> Array:
    return image - weight * divergence


@planned
def _denoised(image: Array, *field: Array, weight: float) -> Array:
    def slope(axis: int) -> Array:
        weights = factors.one_apart(axis, factors.DIFFERENCES["backward"], (IDENTITY,) * len(field))
        return correlate_separable(field[axis], weights, Border("constant"))

    return _less(image, total_of(*map(slope, range(len(field)))), weight)


def _chambolle_rule(image: Array, weight: float, rounds: int) -> Rule:
    return halo_rule(image, rounds + 1, scratch_bytes=3 * image.ndim * dtype_of(image).itemsize)


@opaque(_chambolle_rule)
def _chambolle(image: Array, weight: float, rounds: int) -> Array:
    field = [full(image, 0, image.shape)] * (image.ndim - 1)
    at_once = _ROUNDS_IN_PLANES if len(field) < 3 else _ROUNDS_IN_VOLUMES
    for done in range(0, rounds, at_once):
        field = _improved(image, *field, weight=weight, rounds=min(at_once, rounds - done))
    return _denoised(image, *field, weight=weight)


@operator(
    "computed",
    examples=[{"weight": tone(0.1)}],
    trials={"weight": (4, 30), "iterations": (1, 5, 15)},
)
def denoise_tv(
    image: Array, weight: float, *, iterations: int = 50, axes: Axes = None, dtype: DTypeLike = None
) -> Array:
    """Flatten noise into even patches with sharp edges, by lowering the total variation.

    It tends to the u that minimises the sum of (u - f)² / 2 + `weight` |gradient of u|, by
    Chambolle's method. `weight` is in pixel units; try the noise's deviation. The cost grows with
    `iterations`, and the memory does not.

    Parameters
    ----------
    weight
        The strength.
    iterations
        How many rounds.

    Returns
    -------
    array
        The filtered image in its own shape, in floats unless `dtype` is given.

    See Also
    --------
    non_local_means, total_variation

    Examples
    --------
    >>> gpuops.denoise_tv([1, 3, 1, 3, 20, 22], 2).round(1)
    array([ 2.3,  2.3,  2.3,  3. , 20. , 20. ])
    """
    weight = checks.real("weight", weight, *limits.SIGMA_RANGE)
    return _chambolle(floats(image), weight, checks.iterations(iterations) - 1)
