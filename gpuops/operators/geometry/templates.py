"""Template matching."""

import functools

import numpy as np
from numpy.typing import NDArray

from gpuops.core import checks
from gpuops.core.arrays import Array, astype, dtype_of, full, namespace
from gpuops.core.borders import IGNORE, Border
from gpuops.core.dtypes import FLOAT64, DTypeLike, working_dtype
from gpuops.core.errors import BadValue
from gpuops.core.layout import Axes
from gpuops.core.taps import range_picks
from gpuops.core.windows import Window
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.declaration.examples import Subject
from gpuops.operators.declaration.record import Arguments
from gpuops.primitives.filters.selection import extremum
from gpuops.primitives.filters.sums import direct_sum, fft_sum, separable_sum
from gpuops.primitives.geometry.sampling import pick
from gpuops.runtime.pointwise import converted, pointwise, squared

_FFT_FROM_TAPS = 256
_NEAREST = Border("nearest")


def _unit_template(template: Array, shape: tuple[int, ...]) -> NDArray[np.float64]:
    """The template with a mean of 0 and a norm of 1, or all zeros if it is flat."""
    values = checks.host_array("template", template).astype(np.float64)
    if values.ndim != 2 or 0 in values.shape or np.greater(values.shape, shape).any():
        raise BadValue(
            f"template must have two axes, and fit into an image of shape {shape}, but has the "
            f"shape {values.shape}"
        )
    if not np.isfinite(values).all():
        raise BadValue("template must be finite, but holds NaN or an infinity")
    if values.min() == values.max():
        return np.zeros(values.shape)
    values /= np.abs(values).max()
    values -= values.mean()
    return values / np.linalg.norm(values)


@pointwise
def _scores(
    products: Array, sums: Array, squares: Array, least: Array, most: Array, count: int
) -> Array:
    xp = namespace(sums)
    spread = squares - sums * sums / count
    is_flat = (least == most) | (spread <= 0)
    scores = astype(products, FLOAT64) / xp.sqrt(xp.where(is_flat, full(sums, 1), spread))
    bounded = xp.minimum(xp.maximum(scores, full(sums, -1)), full(sums, 1))
    return xp.where(is_flat, full(sums, 0), bounded)


def _to_centres(_: Arguments, old: tuple[int, ...], new: tuple[int, ...]) -> NDArray[np.float64]:
    matrix = np.eye(3)
    matrix[:-1, -1] = np.subtract(old, new) / 2
    return matrix


def _ring(side: int, subject: Subject) -> NDArray[np.float64]:
    """A template for the examples."""
    rows, columns = np.indices([min(side, length) for length in subject.shape])
    return np.cos(np.hypot(rows - side / 2, columns - side / 3))


@operator(
    "computed",
    planar=True,
    widens=False,
    units="shares",
    motion=_to_centres,
    examples=[{"template": functools.partial(_ring, side)} for side in (7, 32)],
    trials={"template": [functools.partial(_ring, side) for side in (1, 4, 17)]},
)
def match_template(
    image: Array, template: Array, *, axes: Axes = None, dtype: DTypeLike = None
) -> Array:
    """The correlation coefficient, from -1 to 1, of the template with each window of its shape.

    Pixel (r, c) of the result is for the window that begins there, and only windows that lie wholly
    inside count. A flat window or template gives 0. Sums are in float64, and from 256 pixels on
    they take the FFT, as `correlate` does.

    Parameters
    ----------
    template
        The small picture to look for.

    Returns
    -------
    array
        A score in floats for each place at which the template fits wholly.

    See Also
    --------
    correlate, phase_correlation, find_peaks

    Examples
    --------
    >>> gpuops.match_template([[1, 2, 1, 1]], [[0, 7]])
    array([[ 1., -1.,  0.]])
    """
    shape = tuple(image.shape[1:])
    weights = _unit_template(template, shape) if image.shape[0] else np.ones((1, 1))
    values, window = converted(image, FLOAT64), Window.box(weights.shape)
    if weights.size >= _FFT_FROM_TAPS:
        products = fft_sum(image, weights, _NEAREST)
    else:
        products = direct_sum(values, weights, _NEAREST)
    ones = tuple((1.0,) * side for side in weights.shape)
    sums, squares = (separable_sum(each, ones, _NEAREST) for each in (values, squared(values)))
    least, most = (extremum(image, window, IGNORE, largest) for largest in (False, True))
    scores = _scores(products, sums, squares, least, most, weights.size)
    inner = tuple(map(range, window.before, np.subtract(shape, window.after).tolist()))
    return pick(converted(scores, working_dtype(dtype_of(image), dtype)), range_picks(inner), 0)
