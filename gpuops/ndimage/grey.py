"""SciPy's grey morphology. Its differences are taken in the result's dtype, and may wrap."""

from typing import Any

import numpy as np

from gpuops.core.arrays import Array, dtype_of
from gpuops.ndimage.arguments import Output, is_array
from gpuops.ndimage.handing_over import stands_in
from gpuops.ndimage.probing import Probing
from gpuops.ndimage.running import on_backend, truncated
from gpuops.runtime.pointwise import converted, pointwise, total_of


@pointwise
def _less(a: Array, b: Array) -> Array:
    return a ^ b if dtype_of(a).kind == "b" else a - b


@on_backend
def _morphology(image: Array, *, name: str, probing: Probing, dtype: np.dtype[Any]) -> Array:
    own = dtype_of(image)
    common = np.promote_types(own, dtype)

    def probed(*dilations: bool) -> Array:
        """Only the last probe ends in the result's dtype."""
        found = image
        for number, dilate in enumerate(dilations, 1):
            found = probing.applied(found, dilate, dtype if number == len(dilations) else own)
        return converted(found, common)

    values = converted(image, common)
    definitions = {
        "erosion": lambda: probed(False),
        "dilation": lambda: probed(True),
        "opening": lambda: probed(False, True),
        "closing": lambda: probed(True, False),
        "white_tophat": lambda: _less(values, probed(False, True)),
        "black_tophat": lambda: _less(probed(True, False), values),
        "gradient": lambda: _less(probed(True), probed(False)),
        "laplace": lambda: total_of(_less(probed(True), values), _less(probed(False), values)),
    }
    return truncated(definitions[name](), dtype)


def _apply(name: str, input: Array, output: Any, *window: Any) -> Array:
    """`window` has size, footprint, structure, mode, cval, origin and axes."""
    if all(each is None for each in window[:3]):
        raise ValueError("give size, footprint or structure")
    if name in ("gradient", "laplace") and not is_array(output):
        output = None  # SciPy heeds no dtype here
    wanted, probing = Output.of(output, input.dtype, input.shape), Probing.of(input, *window)
    if name == "laplace" and wanted.dtype.kind == "b":
        raise TypeError("the morphological Laplacian of bools would be negative; convert them")
    return wanted.given(_morphology(input, name=name, probing=probing, dtype=wanted.dtype))


@stands_in()
def grey_erosion(
    input: Array,
    size: Any = None,
    footprint: Any = None,
    structure: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """The minimum over each window of the input less `structure`.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.grey_erosion, gpuops.erosion

    Examples
    --------
    >>> ndimage.grey_erosion([1, 9, 2, 4, 7], 3)
    array([1, 1, 2, 2, 4])
    """
    return _apply("erosion", input, output, size, footprint, structure, mode, cval, origin, axes)


@stands_in()
def grey_dilation(
    input: Array,
    size: Any = None,
    footprint: Any = None,
    structure: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """The maximum over each mirrored window of the input plus `structure`.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.grey_dilation, gpuops.dilation

    Examples
    --------
    >>> ndimage.grey_dilation([1, 9, 2, 4, 7], 3)
    array([9, 9, 9, 7, 7])
    """
    return _apply("dilation", input, output, size, footprint, structure, mode, cval, origin, axes)


@stands_in()
def grey_opening(
    input: Array,
    size: Any = None,
    footprint: Any = None,
    structure: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """An erosion followed by a dilation.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.grey_opening, gpuops.opening

    Examples
    --------
    >>> ndimage.grey_opening([1, 9, 2, 4, 7], 3)
    array([1, 2, 2, 4, 4])
    """
    return _apply("opening", input, output, size, footprint, structure, mode, cval, origin, axes)


@stands_in()
def grey_closing(
    input: Array,
    size: Any = None,
    footprint: Any = None,
    structure: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """A dilation followed by an erosion.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.grey_closing, gpuops.closing

    Examples
    --------
    >>> ndimage.grey_closing([1, 9, 2, 4, 7], 3)
    array([9, 9, 7, 7, 7])
    """
    return _apply("closing", input, output, size, footprint, structure, mode, cval, origin, axes)


@stands_in()
def white_tophat(
    input: Array,
    size: Any = None,
    footprint: Any = None,
    structure: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """The input less its opening.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.white_tophat, gpuops.white_tophat

    Examples
    --------
    >>> ndimage.white_tophat([1, 9, 2, 4, 7], 3)
    array([0, 7, 0, 0, 3])
    """
    return _apply(
        "white_tophat", input, output, size, footprint, structure, mode, cval, origin, axes
    )


@stands_in()
def black_tophat(
    input: Array,
    size: Any = None,
    footprint: Any = None,
    structure: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """The closing less the input.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.black_tophat, gpuops.black_tophat

    Examples
    --------
    >>> ndimage.black_tophat([1, 9, 2, 4, 7], 3)
    array([8, 0, 5, 3, 0])
    """
    return _apply(
        "black_tophat", input, output, size, footprint, structure, mode, cval, origin, axes
    )


@stands_in()
def morphological_gradient(
    input: Array,
    size: Any = None,
    footprint: Any = None,
    structure: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """The dilation less the erosion.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.morphological_gradient, gpuops.morphological_gradient

    Examples
    --------
    >>> ndimage.morphological_gradient([1, 9, 2, 4, 7], 3)
    array([8, 8, 7, 5, 3])
    """
    return _apply("gradient", input, output, size, footprint, structure, mode, cval, origin, axes)


@stands_in()
def morphological_laplace(
    input: Array,
    size: Any = None,
    footprint: Any = None,
    structure: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """The dilation plus the erosion, less twice the input.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.morphological_laplace, gpuops.morphological_gradient

    Examples
    --------
    >>> ndimage.morphological_laplace([1, 9, 2, 4, 7], 3)
    array([ 8, -8,  7,  1, -3])
    """
    return _apply("laplace", input, output, size, footprint, structure, mode, cval, origin, axes)
