"""Lets dask-image run its chunks through our functions."""

import importlib
from typing import Any

import numpy as np

from gpuops.core.docstrings import documented
from gpuops.core.host.forking import loading
from gpuops.ndimage import binary, interpolation, linear, ranks

_FUNCTIONS = {
    "ndfilters": (
        linear.convolve,
        linear.correlate,
        linear.gaussian_filter,
        linear.gaussian_gradient_magnitude,
        linear.gaussian_laplace,
        linear.laplace,
        linear.prewitt,
        linear.sobel,
        linear.uniform_filter,
        ranks.maximum_filter,
        ranks.median_filter,
        ranks.minimum_filter,
        ranks.percentile_filter,
        ranks.rank_filter,
    ),
    "ndinterp": (
        interpolation.affine_transform,
        interpolation.spline_filter,
        interpolation.spline_filter1d,
    ),
    "ndmorph": (binary.binary_dilation, binary.binary_erosion),
}


@documented()
def register_with_dask_image(*array_types: type) -> None:
    """Have dask-image call these functions in place of SciPy's, from now on.

    That is for chunks of NumPy's arrays, or of the given types such as `cupy.ndarray`. Call it
    where the graphs are built; workers need only have gpuops installed.

    Parameters
    ----------
    *array_types
        The types of the chunks.

    Returns
    -------
    None
        dask-image keeps the choice for the whole process.

    See Also
    --------
    gpuops.Pipeline.map

    Examples
    --------
    >>> ndimage.register_with_dask_image()  # doctest: +SKIP
    """
    for family, functions in _FUNCTIONS.items():
        with loading():
            module = importlib.import_module(f"dask_image.dispatch._dispatch_{family}")
        for function in functions:
            dispatcher: Any = getattr(module, f"dispatch_{function.__name__}")
            for array_type in array_types or (np.ndarray,):
                dispatcher.dispatch(array_type)  # or its own lazy entry would later replace ours
                dispatcher.register(array_type, lambda *_, function=function, **__: function)
