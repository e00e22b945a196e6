"""The functions that always go to SciPy: those that call Python back, and a few rare ones."""

from collections.abc import Callable
from typing import Any

from gpuops.core.arrays import Array
from gpuops.ndimage.handing_over import NotCovered, stands_in

Callback = Callable[..., Any]
_CALLBACK, _FOURIER = "a function that is called back", "a multiplier of the spectrum"


@stands_in()
def fourier_ellipsoid(
    input: Array, size: Any, n: int = -1, axis: int = -1, output: Any = None
) -> Any:
    """Multiply a spectrum by that of an ellipsoid.

    Parameters
    ----------
    size : number or sequence
        The diameter, in pixels.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.fourier_ellipsoid, gpuops.fourier_filter

    Examples
    --------
    >>> ndimage.fourier_ellipsoid(np.ones(3), 1)
    array([1.        , 0.82699334, 0.82699334])
    """
    raise NotCovered(_FOURIER)


@stands_in()
def fourier_gaussian(
    input: Array, sigma: Any, n: int = -1, axis: int = -1, output: Any = None
) -> Any:
    """Multiply a spectrum by that of a Gaussian.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.fourier_gaussian, gpuops.fourier_filter

    Examples
    --------
    >>> ndimage.fourier_gaussian(np.ones(3), 1)
    array([1.        , 0.11155412, 0.11155412])
    """
    raise NotCovered(_FOURIER)


@stands_in()
def fourier_shift(input: Array, shift: Any, n: int = -1, axis: int = -1, output: Any = None) -> Any:
    """Multiply a spectrum by that of a shift.

    Parameters
    ----------
    shift : number or sequence
        In pixels.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.fourier_shift, gpuops.shift

    Examples
    --------
    >>> ndimage.fourier_shift(np.ones(2), 0)
    array([1.+0.j, 1.+0.j])
    """
    raise NotCovered(_FOURIER)


@stands_in()
def fourier_uniform(
    input: Array, size: Any, n: int = -1, axis: int = -1, output: Any = None
) -> Any:
    """Multiply a spectrum by that of a box.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.fourier_uniform, gpuops.fourier_filter

    Examples
    --------
    >>> ndimage.fourier_uniform(np.ones(3), 1)
    array([1.        , 0.82699334, 0.82699334])
    """
    raise NotCovered(_FOURIER)


@stands_in()
def generic_filter(
    input: Array,
    function: Callback,
    size: Any = None,
    footprint: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    extra_arguments: tuple[Any, ...] = (),
    extra_keywords: dict[str, Any] | None = None,
    *,
    axes: Any = None,
) -> Any:
    """Apply a function to each window.

    Parameters
    ----------
    function
        It gets the samples of a window, and returns a number.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.generic_filter, gpuops.rank_filter

    Examples
    --------
    >>> ndimage.generic_filter([1, 9, 2, 4, 7], sum, 3)
    array([11, 12, 15, 13, 18])
    """
    raise NotCovered(_CALLBACK)


@stands_in()
def generic_filter1d(
    input: Array,
    function: Callback,
    filter_size: int,
    axis: int = -1,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: int = 0,
    extra_arguments: tuple[Any, ...] = (),
    extra_keywords: dict[str, Any] | None = None,
) -> Any:
    """Apply a function to each extended line.

    Parameters
    ----------
    function
        It gets an extended line, and fills the result's line.
    filter_size
        The length of the window.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.generic_filter1d, gpuops.correlate

    Examples
    --------
    >>> ndimage.generic_filter1d([1, 9, 2, 4, 7], lambda line, out: np.copyto(out, line[2:]), 3)
    array([9, 2, 4, 7, 7])
    """
    raise NotCovered(_CALLBACK)


@stands_in()
def generic_gradient_magnitude(
    input: Array,
    derivative: Callback,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    extra_arguments: tuple[Any, ...] = (),
    extra_keywords: dict[str, Any] | None = None,
    *,
    axes: Any = None,
) -> Any:
    """The norm of a given derivative along each axis.

    Parameters
    ----------
    derivative
        A function such as `sobel`.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.generic_gradient_magnitude, gpuops.gradient_magnitude

    Examples
    --------
    >>> ndimage.generic_gradient_magnitude([0.0, 0.0, 8.0, 0.0, 0.0], ndimage.sobel)
    array([0., 8., 0., 8., 0.])
    """
    raise NotCovered(_CALLBACK)


@stands_in()
def generic_laplace(
    input: Array,
    derivative2: Callback,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    extra_arguments: tuple[Any, ...] = (),
    extra_keywords: dict[str, Any] | None = None,
    *,
    axes: Any = None,
) -> Any:
    """The sum of a given second derivative along each axis.

    Parameters
    ----------
    derivative2
        It is called as `sobel` is, for each axis.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.generic_laplace, gpuops.laplacian

    Examples
    --------
    >>> ndimage.generic_laplace([0.0, 0.0, 8.0, 0.0, 0.0], ndimage.sobel)
    array([ 0.,  8.,  0., -8.,  0.])
    """
    raise NotCovered(_CALLBACK)


@stands_in()
def geometric_transform(
    input: Array,
    mapping: Callback,
    output_shape: Any = None,
    output: Any = None,
    order: int = 3,
    mode: str = "constant",
    cval: float = 0.0,
    prefilter: bool = True,
    extra_arguments: tuple[Any, ...] = (),
    extra_keywords: dict[str, Any] | None = None,
) -> Any:
    """Interpolate at the places that a function gives.

    Parameters
    ----------
    mapping
        It takes an index of the result to a place in the input.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.geometric_transform, gpuops.map_coordinates

    Examples
    --------
    >>> ndimage.geometric_transform([1, 9, 2, 4, 7], lambda index: (4 - index[0],), order=0)
    array([7, 4, 2, 9, 1])
    """
    raise NotCovered(_CALLBACK)


@stands_in()
def labeled_comprehension(
    input: Array,
    labels: Any,
    index: Any,
    func: Callback,
    out_dtype: Any,
    default: Any,
    pass_positions: bool = False,
) -> Any:
    """Apply a function to the values of each label.

    Parameters
    ----------
    func
        It gets the values of a label, and returns one.
    out_dtype : dtype
        That of the result.
    default : number
        The value for a label that does not occur.
    pass_positions
        Whether the function also gets the flat indices.

    Returns
    -------
    array
        A value for each entry of `index`, or one value.

    See Also
    --------
    scipy.ndimage.labeled_comprehension, gpuops.region_table

    Examples
    --------
    >>> ndimage.labeled_comprehension([1, 9, 2, 4], [1, 1, 2, 2], [1, 2], np.ptp, int, 0)
    array([8, 2])
    """
    raise NotCovered(_CALLBACK)


@stands_in()
def vectorized_filter(
    input: Array,
    function: Callback,
    *,
    size: Any = None,
    footprint: Any = None,
    output: Any = None,
    mode: str = "reflect",
    cval: Any = None,
    origin: Any = None,
    axes: Any = None,
    batch_memory: int = 2**30,
) -> Any:
    """Apply a function to many windows at once.

    Parameters
    ----------
    function
        It gets many windows and an `axis`, and reduces along that.
    batch_memory
        The most bytes of windows at a time.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.vectorized_filter, gpuops.rank_filter

    Examples
    --------
    >>> ndimage.vectorized_filter([1, 9, 2, 4, 7], np.max, size=3)
    array([9, 9, 9, 7, 7])
    """
    raise NotCovered(_CALLBACK)


@stands_in()
def histogram(
    input: Array, min: float, max: float, bins: int, labels: Any = None, index: Any = None
) -> Any:
    """A histogram for each label.

    Parameters
    ----------
    min
        The lowest edge.
    max
        The highest edge.
    bins
        How many.

    Returns
    -------
    array
        The counts, or those for each entry of `index`.

    See Also
    --------
    scipy.ndimage.histogram, gpuops.histogram

    Examples
    --------
    >>> ndimage.histogram([1, 9, 2], 0, 10, 2)
    array([2, 1])
    """
    raise NotCovered("an array of histograms as objects")


@stands_in()
def value_indices(arr: Array, *, ignore_value: Any = None) -> Any:
    """Where each value occurs.

    Parameters
    ----------
    arr
        Integers.
    ignore_value : int
        A value to leave out.

    Returns
    -------
    dict
        For each value, a tuple of its indices along each axis.

    See Also
    --------
    scipy.ndimage.value_indices, gpuops.region_table

    Examples
    --------
    >>> ndimage.value_indices(np.array([5, 7, 5]))[5]
    (array([0, 2]),)
    """
    raise NotCovered("a list of places for each value")


@stands_in()
def watershed_ift(input: Array, markers: Array, structure: Any = None, output: Any = None) -> Any:
    """The watershed by the image foresting transform.

    Parameters
    ----------
    markers
        Labels where the flood starts. Negative ones are background.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.watershed_ift, gpuops.watershed

    Examples
    --------
    >>> ndimage.watershed_ift(np.uint8([0, 1, 9, 1, 0]), np.int8([1, 0, 0, 0, 2]))
    array([1, 1, 1, 2, 2], dtype=int8)
    """
    raise NotCovered("its own kind of watershed")
