"""A linear filter as a sparse matrix, for solvers and for the study of its spectrum."""

import math
from typing import Any

import numpy as np

from gpuops.core import checks, limits
from gpuops.core.arrays import Array
from gpuops.core.borders import LINEAR_MODES, OUTSIDE, LinearMode, fold
from gpuops.core.docstrings import documented
from gpuops.core.errors import BadValue, named
from gpuops.core.host.forking import loading
from gpuops.core.host.memory import free_host_memory
from gpuops.operators.filters.linear import checked_weights

_BYTES_PER_ENTRY = 64  # while the matrix is built


@documented()
def filter_matrix(
    weights: Array, shape: checks.PerAxis[int], *, mode: LinearMode = "reflect"
) -> Any:
    """A `scipy.sparse` array M, for which `M @ image.ravel()` is `correlate`'s result, flat.

    The image has the given `shape`, and outside a constant border lies 0. It needs SciPy.

    Parameters
    ----------
    weights
        The kernel.
    shape
        That of the image.
    mode
        What lies outside the image, as for `correlate`.

    Returns
    -------
    sparse array
        A row and a column for each pixel.

    See Also
    --------
    correlate

    Examples
    --------
    >>> gpuops.filter_matrix([1, 0, 2], 3).toarray()
    array([[1., 2., 0.],
           [1., 0., 2.],
           [0., 1., 2.]])
    """
    with named("filter_matrix"):
        ndim = len(shape) if checks.is_sequence(shape) else 1  # type: ignore[arg-type]
        sides = checks.per_axis("shape", shape, ndim, checks.integer, 0)
        values = checked_weights(weights, ndim)
        checks.choice("mode", mode, LINEAR_MODES)
        size, taps = math.prod(sides), np.argwhere(values)
        if size > limits.IMAGE_PIXELS or size * len(taps) * _BYTES_PER_ENTRY > free_host_memory():
            raise BadValue(
                f"a matrix for shape {sides} would have {size * len(taps):,} entries, "
                "which is more than the free memory holds"
            )
    try:
        with loading():
            from scipy import sparse
    except ImportError:
        raise ImportError("filter_matrix needs SciPy: pip install scipy") from None

    columns = np.zeros((*sides, len(taps)), np.int64)
    is_inside = np.ones(columns.shape, np.bool_)
    for axis, side in enumerate(sides if size else ()):
        places = np.arange(side)[:, None] + taps[:, axis] - values.shape[axis] // 2
        read = np.expand_dims(fold(places, side, mode), [at for at in range(ndim) if at != axis])
        columns = columns * side + read
        is_inside &= read != OUTSIDE
    rows, tap = np.nonzero(is_inside.reshape(size, len(taps)))
    entries = values[tuple(taps.T)][tap], (rows, columns[is_inside])
    return sparse.csr_array(entries, shape=(size, size))
