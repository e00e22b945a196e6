"""The classic smoothers of signals. With several filtered axes, each takes them in turn."""

from gpuops.core import checks, factors
from gpuops.core.arrays import Array
from gpuops.core.borders import Border
from gpuops.core.checks import PerAxis
from gpuops.core.dtypes import DTypeLike
from gpuops.core.layout import Axes
from gpuops.core.windows import IDENTITY, Window, checked_odd_sides
from gpuops.operators.declaration.declaring import operator
from gpuops.primitives.filters.linear import correlate_separable
from gpuops.primitives.filters.recurrences import blend_in_turn, clamp_in_turn
from gpuops.primitives.filters.selection import extremum, rank
from gpuops.runtime.pointwise import difference, floats, total_of

_NEAREST = Border("nearest")
_HANNING = (0.25, 0.5, 0.25)


@operator("exact", examples=[{"size": 5}], trials={"size": (1, 3, 9)}, keeps_range=True)
def recursive_median(signal: Array, size: PerAxis[int], *, axes: Axes = None) -> Array:
    """A running median whose window holds results in its earlier half, so one pass gives a root.

    `size` is odd, and the ends are replicated. It runs along each filtered axis in turn. A NaN
    reaches all that follows it. The cost hardly depends on `size`.

    Returns
    -------
    array
        The smoothed signal, in its own shape and dtype.

    See Also
    --------
    median_filter, root_median, smooth_53h

    Examples
    --------
    >>> gpuops.recursive_median([1, 5, 2, 6, 3, 7, 7], 3)
    array([1, 2, 2, 3, 3, 7, 7])
    """
    sides = checked_odd_sides("size", size, signal.ndim - 1)
    later_halves = Window(tuple(side // 2 + 1 for side in sides), (0,) * len(sides))
    for axis, side in enumerate(sides):
        if side == 1:
            continue
        # The median is the last result, kept within the range of the window's later half.
        low, high = (
            extremum(signal, later_halves.along(axis), _NEAREST, each) for each in (False, True)
        )
        signal = clamp_in_turn(signal, low, high, axis + 1)
    return signal


@operator("computed", examples=[{"alpha": 0.8}], trials={"alpha": (0, 0.3, 0.99)}, keeps_range=True)
def exponential_smooth(
    signal: Array, alpha: PerAxis[float], *, axes: Axes = None, dtype: DTypeLike = None
) -> Array:
    """A running mean that forgets: y[0] = x[0], and y[i] = alpha y[i-1] + (1 - alpha) x[i].

    It runs along each filtered axis in turn, so give `axes` to smooth a film in time. A NaN reaches
    all that follows it. One pass for each axis.

    Parameters
    ----------
    alpha
        From 0 to 1, the share of the past that stays at each step.

    Returns
    -------
    array
        The smoothed signal, in floats.

    See Also
    --------
    mean_filter, smooth_53h

    Examples
    --------
    >>> gpuops.exponential_smooth([0, 8, 8, 8], 0.5)
    array([0., 4., 6., 7.])
    """
    alphas, signal = (
        checks.per_axis("alpha", alpha, signal.ndim - 1, checks.real, 0, 1),
        floats(signal),
    )
    for axis, kept in enumerate(alphas, 1):
        signal = blend_in_turn(signal, kept, axis) if kept else signal
    return signal


def _53h(signal: Array, axis: int) -> Array:
    ndim = signal.ndim - 1
    for side in (5, 3):
        signal = rank(signal, Window.box((side,) * ndim).along(axis), side // 2, _NEAREST, False)
    weights = factors.one_apart(axis, _HANNING, (IDENTITY,) * ndim)
    return correlate_separable(signal, weights, _NEAREST)


@operator("computed", trials={"twice": (False, True)})
def smooth_53h(
    signal: Array, *, twice: bool = True, axes: Axes = None, dtype: DTypeLike = None
) -> Array:
    """Tukey's resistant smoother: medians of 5 and of 3, and then the weights 1/4, 1/2, 1/4.

    `twice` adds the same smoothing of what that removed. The ends are replicated, and it runs along
    each filtered axis in turn.

    Parameters
    ----------
    twice
        Whether to smooth what was removed too, and add it back.

    Returns
    -------
    array
        The smoothed signal, in floats.

    See Also
    --------
    recursive_median, lulu.smooth

    Examples
    --------
    >>> gpuops.smooth_53h([0, 0, 9, 0, 0, 0, 8, 8, 8], twice=False)
    array([0., 0., 0., 0., 0., 2., 6., 8., 8.])
    """
    checks.flag("twice", twice)
    for axis in range(signal.ndim - 1):
        smooth = _53h(signal, axis)
        rough = difference(floats(signal), smooth)
        signal = total_of(smooth, _53h(rough, axis)) if twice else smooth
    return signal
