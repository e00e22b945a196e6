"""Edges and corners."""

import functools
import math
from typing import Literal, TypeAlias, get_args

import numpy as np

from gpuops.backends.evaluation import evaluated, settled
from gpuops.backends.pointwise import pointwise
from gpuops.backends.reductions import reduced
from gpuops.backends.views import (
    each_image,
)
from gpuops.core import checks, factors
from gpuops.core.arrays import (
    Array,
    dtype_of,
    full,
    namespace,
)
from gpuops.core.borders import IGNORE, Border, LinearMode
from gpuops.core.checks import PerAxis
from gpuops.core.dtypes import DTypeLike, Number, as_float, is_float
from gpuops.core.errors import BadValue
from gpuops.core.layout import Axes
from gpuops.core.windows import Window, checked_connectivity, checked_window
from gpuops.declaration import halos
from gpuops.declaration.calling import on_host
from gpuops.declaration.components import Components
from gpuops.declaration.declaring import operator
from gpuops.declaration.examples import tone
from gpuops.declaration.record import Arguments
from gpuops.operators.derivatives import gradient
from gpuops.operators.linear import gaussian_filter
from gpuops.primitives.components import SELECTION_BYTES, select_components
from gpuops.primitives.directional import gradient_ridges
from gpuops.primitives.lengths import length
from gpuops.primitives.order import above, extreme
from gpuops.primitives.selection import extremum, suppress

Hysteresis: TypeAlias = Literal["connected", "neighbour"]
CornerMethod: TypeAlias = Literal["min_eigenvalue", "harris"]
_TENSOR_ROUNDING = 2.0**-19  # of float32 sums, as a share of the trace
_tensor_halo = halos.summed(halos.fixed(1), halos.gaussian)


def _check_order(low: Number | None, high: Number | None) -> None:
    if low is not None and high is not None and low > high:
        raise BadValue(f"low must not be above high, but {low} is above {high}")


@pointwise
def _weak_and_strong(
    ridges: Array, largest: Array, low: float | None, high: float | None
) -> tuple[Array, Array]:
    xp = namespace(ridges)
    strong_from = 0.2 * largest if high is None else full(ridges, high)
    weak_from = 0.1 * largest if low is None else full(ridges, low)
    # A default gives way to the threshold that was given. A slope of 0 is never an edge.
    if high is None:
        strong_from = xp.maximum(strong_from, weak_from)
    least = full(ridges, float(np.finfo(dtype_of(ridges)).smallest_normal))
    weak = ridges >= xp.maximum(xp.minimum(weak_from, strong_from), least)
    return weak, ridges >= xp.maximum(strong_from, least)


@pointwise
def _products(down: Array, right: Array) -> tuple[Array, Array, Array]:
    return down * down, down * right, right * right


@pointwise
def _corner_response(rr: Array, rc: Array, cc: Array, method: str, k: float) -> Array:
    trace = rr + cc
    if method == "harris":
        return rr * cc - rc * rc - k * trace * trace
    return (trace - length(rr - cc, 2 * rc)) / 2


@pointwise
def _certain_response(
    image: Array, rr: Array, rc: Array, cc: Array, method: str, k: float
) -> Array:
    """0 where it could stem from rounding: that of the sums, or that of the pixels themselves."""
    xp, trace = namespace(rr), rr + cc
    response, doubt = _corner_response(rr, rc, cc, method, k), _TENSOR_ROUNDING * trace
    if is_float(image):
        step = as_float(image) * (float(np.finfo(dtype_of(image)).eps) / 4)
        doubt = doubt + step * step
    if method == "harris":
        doubt = doubt * trace
    return xp.where(xp.abs(response) < doubt, full(response, 0), response)


@pointwise
def _corners(peaks: Array, earlier: Array, threshold: float) -> Array:
    is_dropped = peaks <= threshold
    if earlier is not None:
        is_dropped = is_dropped | (peaks == earlier)
    return namespace(peaks).where(is_dropped, full(peaks, 0), peaks)


def _greatest_before(response: Array, window: Window) -> Array:
    """In the part of the window that precedes its centre in raster order."""
    count = window.before[0] * window.shape[1] + window.before[1]
    if count == 0:
        return None
    part = Window.of_mask(np.arange(window.taps).reshape(window.shape) < count)
    return extremum(response, part, Border("constant", -math.inf), True)


def _canny_halo(arguments: Arguments, ndim: int) -> list[int] | None:
    if arguments["hysteresis"] == "connected" or None in (arguments["low"], arguments["high"]):
        return None
    return [reach + 2 for reach in halos.gaussian(arguments, ndim)]


@operator(
    "decided",
    halo=_canny_halo,
    primitives="correlate_separable gradient_ridges select_components extremum",
    planar=True,
    units="mask",
    working_bytes=SELECTION_BYTES,
    examples=[{"sigma": 1.5, "low": tone(3 / 255), "high": tone(6 / 255)}],
    trials={"low": (None, 1), "high": (None, 3)},
    fuses=True,
)
def canny(
    image: Array,
    sigma: PerAxis[float] = 1,
    *,
    low: float | None = None,
    high: float | None = None,
    hysteresis: Hysteresis = "connected",
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
) -> Array:
    """Mark edges with lines one pixel wide.

    The Gaussian gradient is thinned along its direction. Slopes from `high` on are edges. So are
    those from `low` on that are 8-connected to one through each other ("connected"), or that touch
    one ("neighbour"). The defaults are 10% and 20% of each image's largest slope. It costs two
    Gaussian filters and a labelling.

    >>> gpuops.canny(np.tile([0, 0, 0, 5, 10, 10, 10], (2, 1))).astype(int)
    array([[0, 0, 0, 1, 0, 0, 0],
           [0, 0, 0, 1, 0, 0, 0]])
    """
    low = None if low is None else checks.real("low", low, 0)
    high = None if high is None else checks.real("high", high, 0)
    _check_order(low, high)
    checks.choice("hysteresis", hysteresis, get_args(Hysteresis))
    sigmas = factors.checked_sigmas(sigma, 2)
    slopes = gradient(image, method="gaussian", sigma=sigmas, mode=mode, cval=cval)
    ridges, largest = gradient_ridges(*slopes), None
    if low is None or high is None:
        ridges = evaluated(ridges)
        largest = each_image(reduced(("max", ridges))[0], ridges)
    weak, strong = _weak_and_strong(ridges, largest, low, high)
    if hysteresis == "neighbour":
        return extreme(weak, extremum(strong, Window.box((3, 3)), IGNORE, True), False)
    return select_components(weak, strong, 2)


def _reaches(level: Number, values: Array) -> Array:
    with on_host():
        return above(values, level, or_equal=True)


def _hysteresis_components(arguments: Arguments, dtype: object) -> Components:
    levels = (checks.level(name, arguments[name]) for name in ("low", "high"))
    weak, strong = (functools.partial(_reaches, level) for level in levels)
    return Components(weak, strong)


@operator(
    "exact",
    primitives="select_components",
    by_components=_hysteresis_components,
    units="mask",
    working_bytes=SELECTION_BYTES,
    examples=[{"low": tone(0.5), "high": tone(0.7)}],
    fuses=True,
)
def hysteresis_threshold(
    image: Array, low: Number, high: Number, *, connectivity: int = 1, axes: Axes = None
) -> Array:
    """Threshold at `low`, and keep only the regions that reach `high` somewhere.

    Both thresholds are inclusive. It costs one labelling.

    >>> gpuops.hysteresis_threshold([2, 5, 0, 2, 2], 2, 5)
    array([ True,  True, False, False, False])
    """
    low = checks.level("low", low)
    high = checks.level("high", high)
    _check_order(low, high)
    connectivity = checked_connectivity(connectivity, image.ndim - 1)
    weak, strong = (above(image, level, or_equal=True) for level in (low, high))
    return select_components(weak, strong, connectivity)


@operator(
    "computed",
    halo=_tensor_halo,
    primitives="correlate_separable",
    result="images",
    planar=True,
    units="responses",
    fuses=True,
)
def structure_tensor(
    image: Array,
    sigma: PerAxis[float] = 1,
    *,
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> tuple[Array, Array, Array]:
    """How the gradient is spread around each pixel, as (rr, rc, cc).

    These are the products of the Sobel slopes along rows and columns, under a Gaussian window. It
    costs a `gradient` and three Gaussian filters.

    >>> ramp = np.tile(2 * np.arange(11), (11, 1))
    >>> [round(float(part[5, 5]), 2) for part in gpuops.structure_tensor(ramp)]
    [0.0, 0.0, 4.0]
    """
    sigmas = factors.checked_sigmas(sigma, 2)
    products = _products(*gradient(image, mode=mode, cval=cval))
    rr, rc, cc = (gaussian_filter(product, sigmas, mode=mode) for product in products)
    return rr, rc, cc


@operator(
    "computed",
    halo=_tensor_halo,
    primitives="correlate_separable",
    planar=True,
    units="responses",
    examples=[{}, {"sigma": 2, "method": "harris"}],
    fuses=True,
)
def corner_response(
    image: Array,
    sigma: PerAxis[float] = 1,
    *,
    method: CornerMethod = "min_eigenvalue",
    k: float = 0.05,
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Light up corners, where the gradient points several ways.

    It is the smaller eigenvalue of `structure_tensor`, or det - k trace² ("harris"), at about
    that operator's cost.

    >>> square = np.pad(np.ones((6, 6)), (6, 0))
    >>> divmod(int(gpuops.corner_response(square).argmax()), 12)
    (6, 6)
    """
    checks.choice("method", method, get_args(CornerMethod))
    k = checks.real("k", k, 0)
    return _corner_response(*structure_tensor(image, sigma, mode=mode, cval=cval), method, k)


@operator(
    "decided",
    halo=halos.summed(_tensor_halo, halos.window()),
    primitives="correlate_separable suppress extremum",
    planar=True,
    widens=True,
    units="responses",
    fuses=True,
)
def harris_corners(
    image: Array,
    sigma: PerAxis[float] = 1,
    *,
    size: PerAxis[int] = 3,
    threshold: float = 0,
    method: CornerMethod = "min_eigenvalue",
    k: float = 0.05,
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Mark each corner by one pixel that holds its response, and set all else to 0.

    It is `corner_response` after `non_maximum_suppression`, where above `threshold`. Of equal
    responses in a window the first stays, and one that could stem from rounding counts as 0.

    >>> np.argwhere(gpuops.harris_corners(np.pad(np.ones((6, 6)), (6, 0))))
    array([[6, 6]])
    """
    window = checked_window(2, size, None)
    threshold = checks.real("threshold", threshold)
    checks.choice("method", method, get_args(CornerMethod))
    k = checks.real("k", k, 0)
    image = settled(image)
    tensor = structure_tensor(image, sigma, mode=mode, cval=cval)
    response = _certain_response(image, *tensor, method, k)
    peaks = suppress(response, window, IGNORE)
    return _corners(peaks, _greatest_before(response, window), threshold)
