"""Correlation, and the smoothing and sharpening filters that are built on it."""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.pointwise import divided, pointwise
from gpuops.backends.views import (
    stack_channels,
    stacked,
    unstacked,
)
from gpuops.core import checks, factors, limits
from gpuops.core.arrays import (
    Array,
    astype,
    dtype_of,
    full,
    namespace,
)
from gpuops.core.borders import (
    LINEAR_MODES,
    Border,
    LinearMode,
    computing_border,
    selecting_border,
)
from gpuops.core.checks import PerAxis
from gpuops.core.dtypes import FLOAT64, DTypeLike, Number, as_float, computed_dtype
from gpuops.core.errors import BadValue
from gpuops.core.layout import Axes, Layout, check_output_size
from gpuops.core.taps import border_picks
from gpuops.core.windows import checked_window, window_array
from gpuops.declaration import halos
from gpuops.declaration.declaring import operator
from gpuops.declaration.record import Arguments
from gpuops.operators.rank import NanPolicy, omits_nan
from gpuops.primitives.sampling import pick
from gpuops.primitives.sums import direct_sum, fft_sum, separable_sum

Method: TypeAlias = Literal["auto", "direct", "fft"]
_FFT_FROM_TAPS = 3000
# Up to these, kernels sum a Gaussian tap by tap, and float32 holds its least weight.
_PLAIN_RADIUS, _PLAIN_WEIGHT = 47, 1e-20
_EXAMPLE_WEIGHTS = (np.arange(121).reshape(11, 11) % 7 + 1) / 484
_general = functools.partial(
    operator,
    "computed",
    halo=halos.window(),
    primitives="correlate scale_spectrum extremum",
    fuses=True,
)
_gaussian = functools.partial(
    operator, "computed", halo=halos.gaussian, primitives="correlate_separable", fuses=True
)


def _checked_widths(width: object, ndim: int) -> tuple[tuple[int, ...], ...]:
    def pair(name: str, value: Any) -> tuple[int, ...]:
        return checks.per_axis(name, value, 2, checks.integer, 0)

    return checks.per_axis("width", width, ndim, pair)


def _shift(arguments: Arguments, old: tuple[int, ...], _: tuple[int, ...]) -> NDArray[np.float64]:
    matrix = np.eye(len(old) + 1)
    matrix[:-1, -1] = [-before for before, _ in _checked_widths(arguments["width"], len(old))]
    return matrix


@operator("exact", motion=_shift, examples=[{"width": 16}], primitives="pick", fuses=True)
def extend(
    image: Array,
    width: PerAxis[int] | PerAxis[tuple[int, int]],
    *,
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
) -> Array:
    """Surround the image with what the filters see outside it.

    `width` is one number, or for each axis a number or a pair (before, after). It costs a copy.

    >>> gpuops.extend([1, 2, 3], 2, mode="mirror")
    array([3, 2, 1, 2, 3, 2, 1])
    """

    widths = _checked_widths(width, image.ndim - 1)
    shape = tuple(image.shape[1:])
    check_output_size(image.shape[0], [n + sum(w) for n, w in zip(shape, widths, strict=True)])
    border = selecting_border(image, mode, cval, LINEAR_MODES)
    return pick(image, border_picks(shape, widths, mode), border.cval)


def checked_weights(weights: Array, ndim: int) -> NDArray[np.float64]:
    values = window_array("weights", weights, ndim).astype(np.float64)
    if not np.isfinite(values).all():
        raise BadValue("weights must be finite, but hold NaN or an infinity")
    return values


def _correlate(image: Array, weights: NDArray[Any], method: str, border: Border) -> Array:
    if checks.choice("method", method, get_args(Method)) == "auto":
        method = "fft" if np.count_nonzero(weights) >= _FFT_FROM_TAPS else "direct"
    return (fft_sum if method == "fft" else direct_sum)(image, weights, border)


@_general(examples=[{"weights": _EXAMPLE_WEIGHTS[:3, :3]}, {"weights": _EXAMPLE_WEIGHTS}])
def correlate(
    image: Array,
    weights: Array,
    *,
    method: Method = "auto",
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Replace each pixel by the weighted sum of its window.

    The direct method costs a multiplication for each nonzero weight. "auto" takes the FFT from
    3000 of them on. An image with NaN, infinities or pixels that dwarf whole windows is always
    summed directly, so that they reach only the windows that hold them.

    >>> gpuops.correlate([0, 0, 1, 0, 0], [1, 2, 3])
    array([0., 3., 2., 1., 0.])
    """
    values = checked_weights(weights, image.ndim - 1)
    return _correlate(image, values, method, computing_border(mode, cval))


@_general(examples=[{"weights": _EXAMPLE_WEIGHTS[:5, :5]}])
def convolve(
    image: Array,
    weights: Array,
    *,
    method: Method = "auto",
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Spread each pixel in the shape of `weights`.

    It is `correlate` with mirrored weights, at the same cost.

    >>> gpuops.convolve([0, 0, 1, 0, 0], [1, 2, 3])
    array([0., 1., 2., 3., 0.])
    """
    values = checked_weights(weights, image.ndim - 1)
    # An even side gets one more tap, so that mirroring leaves its centre in place.
    mirrored = np.flip(np.pad(values, [(0, 1 - side % 2) for side in values.shape]))
    return _correlate(image, mirrored, method, computing_border(mode, cval))


@_general(examples=[{"weights": _EXAMPLE_WEIGHTS[:9, :3].reshape(3, 3, 3)}], stacked=False)
def filter_bank(
    image: Array,
    weights: Array,
    *,
    method: Method = "auto",
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Correlate with each of a stack of kernels, and put the results on a new last axis.

    It costs one `correlate` for each kernel.

    >>> gpuops.filter_bank([1, 2, 4], [[0, 1, 0], [-1, 1, 0]])
    array([[1., 0.],
           [2., 1.],
           [4., 2.]])
    """
    kernels = checks.host_array("weights", weights)
    layout = Layout.of(image.shape, axes)
    image = stacked(image, layout)
    if kernels.ndim != image.ndim or len(kernels) == 0:
        raise BadValue(
            f"weights must be a stack of kernels with {image.ndim - 1} axes each, one for each "
            f"filtered axis, not shape {kernels.shape}; axes= chooses which axes are filtered"
        )
    check_output_size(image.shape[0] * len(kernels), image.shape[1:])
    border = computing_border(mode, cval)
    checked = [checked_weights(kernel, image.ndim - 1) for kernel in kernels]
    results = (_correlate(image, kernel, method, border) for kernel in checked)
    return stack_channels([unstacked(result, layout) for result in results], -1)


@pointwise
def _present(image: Array, dtype: np.dtype[Any]) -> tuple[Array, Array]:
    """The samples with 0 for NaN, and their weights."""
    is_missing = namespace(image).isnan(image)
    samples = namespace(image).where(is_missing, full(image, 0), image)
    return astype(samples, dtype), astype(~is_missing, dtype)


@pointwise
def _quotient(total: Array, weight: Array, dtype: np.dtype[Any]) -> Array:
    mean = namespace(total).where(weight > 0, total / weight, full(total, math.nan))
    return astype(mean, dtype)


def _omitting_nan(
    blur: Callable[[Array, Border], Array], image: Array, border: Border, is_delicate: bool = False
) -> Array:
    """It `is_delicate` if the few samples that reach into a hole could drown in rounding."""
    dtype = computed_dtype(dtype_of(image))
    samples, weights = _present(image, FLOAT64 if is_delicate else dtype)
    is_present = border.mode == "constant" and not math.isnan(border.cval)
    total = blur(samples, border._replace(cval=border.cval if is_present else 0.0))
    return _quotient(total, blur(weights, border._replace(cval=float(is_present))), dtype)


def _omits_nan(image: Array, border: Border, nan_policy: str) -> bool:
    return omits_nan(image, nan_policy) or (nan_policy == "omit" and math.isnan(border.cval))


@operator(
    "computed",
    halo=halos.window(),
    primitives="correlate correlate_separable scale_spectrum extremum",
    fuses=True,
    examples=[{"size": 5}, {"size": 101}],
)
def mean_filter(
    image: Array,
    size: PerAxis[int] | None = None,
    *,
    footprint: Array = None,
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike = None,
) -> Array:
    """Blur by the moving average over a box or any footprint.

    The cost hardly depends on the size of a box, and grows with the area of a footprint.

    >>> gpuops.mean_filter([0, 0, 6, 0, 0], 3)
    array([0., 2., 2., 2., 0.])
    """
    window = checked_window(image.ndim - 1, size, footprint)
    border = computing_border(mode, cval)
    omits = _omits_nan(image, border, nan_policy)

    def blur(stack: Array, border: Border) -> Array:
        if window.is_box:
            weights = tuple((1 / n,) * n for n in window.shape)
            return separable_sum(stack, weights, border)
        weight = 2.0 ** -window.taps.bit_length()  # which rounds no sample
        sums = _correlate(stack, window.mask * weight, "direct" if omits else "auto", border)
        return divided(sums, window.taps * weight)

    return _omitting_nan(blur, image, border) if omits else blur(image, border)


@_gaussian(examples=[{"sigma": 2}, {"sigma": 20}])
def gaussian_filter(
    image: Array,
    sigma: PerAxis[float],
    *,
    order: PerAxis[int] = 0,
    truncate: float = 4.0,
    radius: PerAxis[int] | None = None,
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike = None,
) -> Array:
    """Blur with a Gaussian, or with its derivative of some `order` along each axis.

    The Gaussian ends at `radius`, by default `truncate` deviations from its centre. The cost of a
    blur grows with that radius up to about 50 pixels, and no further. Every derivative of a
    constant is exactly 0.

    >>> gpuops.gaussian_filter([0, 0, 0, 1, 0, 0, 0], 1).round(2)
    array([0.  , 0.05, 0.24, 0.4 , 0.24, 0.05, 0.  ])
    """
    ndim = image.ndim - 1
    border = computing_border(mode, cval)
    sigmas = factors.checked_sigmas(sigma, ndim)
    orders = checks.per_axis("order", order, ndim, checks.integer, 0, limits.DERIVATIVE_ORDER)
    truncate = checks.real("truncate", truncate, 0, limits.WINDOW_SIDE)
    if radius is None:
        radius = [int(truncate * deviation + 0.5) for deviation in sigmas]
    radii = checks.per_axis("radius", radius, ndim, checks.integer, 0, limits.WINDOW_SIDE // 2)
    weights = tuple(map(factors.gaussian, sigmas, orders, radii))
    omits = _omits_nan(image, border, nan_policy)
    if nan_policy == "omit" and any(orders):
        raise BadValue(f"nan_policy='omit' is for smoothing, not for order={order}")
    if omits:
        is_delicate = max(radii) > _PLAIN_RADIUS or math.prod(map(min, weights)) < _PLAIN_WEIGHT

        def blur(stack: Array, border: Border) -> Array:
            return separable_sum(stack, weights, border)

        return _omitting_nan(blur, image, border, is_delicate)
    return separable_sum(image, weights, border)


@operator(
    "computed",
    halo=halos.window(),
    primitives="correlate_separable",
    fuses=True,
    examples=[{"size": 5}],
)
def binomial_filter(
    image: Array,
    size: PerAxis[int],
    *,
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Blur with a normalised row of Pascal's triangle along each axis.

    It is near a Gaussian of variance (size - 1) / 4. The cost grows with `size`.

    >>> gpuops.binomial_filter([0, 0, 4, 0, 0], 3)
    array([0., 1., 2., 1., 0.])
    """
    sides = checked_window(image.ndim - 1, size, None).shape
    weights = tuple(factors.repeated((0.5, 0.5), side - 1) for side in sides)
    return separable_sum(image, weights, computing_border(mode, cval))


@pointwise
def _duto_blur(image: Array, blurred: Array, weight: float) -> Array:
    return weight * as_float(image) + (1 - weight) * blurred


@_gaussian(examples=[{"sigma": 3}])
def duto_blur(
    image: Array,
    sigma: PerAxis[float],
    weight: float = 0.5,
    *,
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Give the glow of a soft-focus lens, by mixing the image with its blur.

    The result is weight * f + (1 - weight) * G f. It costs one `gaussian_filter`.

    >>> gpuops.duto_blur([0, 0, 10, 0, 0], 1).round(1)
    array([0.3, 1.2, 7. , 1.2, 0.3])
    """
    weight = checks.real("weight", weight, 0, 1)
    return _duto_blur(image, gaussian_filter(image, sigma, mode=mode, cval=cval), weight)


@pointwise
def _unsharp_mask(image: Array, blurred: Array, amount: float) -> Array:
    values = as_float(image)
    return values + amount * (values - blurred)


@_gaussian(examples=[{"sigma": 2}])
def unsharp_mask(
    image: Array,
    sigma: PerAxis[float],
    amount: float = 1.0,
    *,
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Sharpen by adding back what a Gaussian blur removes.

    The result is f + amount * (f - G f). It costs one `gaussian_filter`.

    >>> gpuops.unsharp_mask([0, 0, 10, 10], 1).round(1)
    array([-0.6, -3. , 13. , 10.6])
    """
    amount = checks.real("amount", amount)
    return _unsharp_mask(image, gaussian_filter(image, sigma, mode=mode, cval=cval), amount)
