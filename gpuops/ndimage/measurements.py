"""SciPy's measurements by label. Without `index`, all labels above 0 count as one."""

from typing import Any

from gpuops.core.arrays import Array
from gpuops.ndimage.groups import groups_of
from gpuops.ndimage.handing_over import stands_in


def _work_of_sums(input: Array, *_: object, **__: object) -> int:
    """A sum's size counts less, since SciPy adds by label in one quick pass."""
    return int(input.size) // 8


@stands_in(_work_of_sums)
def sum_labels(input: Array, labels: Any = None, index: Any = None) -> Any:
    """The sum of each label's values.

    Returns
    -------
    array
        A value for each entry of `index`, or one value.

    See Also
    --------
    scipy.ndimage.sum_labels, gpuops.region_table

    Examples
    --------
    >>> ndimage.sum_labels([1, 9, 2, 4], [1, 1, 2, 2], [1, 2])
    array([10.,  6.])
    """
    return groups_of(input, labels, index).sum()


@stands_in(_work_of_sums)
def sum(input: Array, labels: Any = None, index: Any = None) -> Any:
    """An older name of `sum_labels`.

    Returns
    -------
    array
        A value for each entry of `index`, or one value.

    See Also
    --------
    scipy.ndimage.sum, gpuops.region_table

    Examples
    --------
    >>> ndimage.sum([1, 9, 2, 4], [1, 1, 2, 2], [1, 2])
    array([10.,  6.])
    """
    return groups_of(input, labels, index).sum()


@stands_in(_work_of_sums)
def mean(input: Array, labels: Any = None, index: Any = None) -> Any:
    """The mean of each label's values.

    Returns
    -------
    array
        A value for each entry of `index`, or one value.

    See Also
    --------
    scipy.ndimage.mean, gpuops.region_table

    Examples
    --------
    >>> ndimage.mean([1, 9, 2, 4], [1, 1, 2, 2], [1, 2])
    array([5., 3.])
    """
    return groups_of(input, labels, index).mean()


@stands_in()
def variance(input: Array, labels: Any = None, index: Any = None) -> Any:
    """The variance of each label's values.

    Returns
    -------
    array
        A value for each entry of `index`, or one value.

    See Also
    --------
    scipy.ndimage.variance, gpuops.region_table

    Examples
    --------
    >>> ndimage.variance([1, 9, 2, 4], [1, 1, 2, 2], [1, 2])
    array([16.,  1.])
    """
    return groups_of(input, labels, index).variance()


@stands_in()
def standard_deviation(input: Array, labels: Any = None, index: Any = None) -> Any:
    """The standard deviation of each label's values.

    Returns
    -------
    array
        A value for each entry of `index`, or one value.

    See Also
    --------
    scipy.ndimage.standard_deviation, gpuops.region_table

    Examples
    --------
    >>> ndimage.standard_deviation([1, 9, 2, 4], [1, 1, 2, 2], [1, 2])
    array([4., 1.])
    """
    return groups_of(input, labels, index).variance() ** 0.5


@stands_in()
def minimum(input: Array, labels: Any = None, index: Any = None) -> Any:
    """The least of each label's values.

    Returns
    -------
    array
        A value for each entry of `index`, or one value.

    See Also
    --------
    scipy.ndimage.minimum, gpuops.region_table

    Examples
    --------
    >>> ndimage.minimum([1, 9, 2, 4], [1, 1, 2, 2], [1, 2])
    array([1, 2])
    """
    return groups_of(input, labels, index).extreme(False)


@stands_in()
def maximum(input: Array, labels: Any = None, index: Any = None) -> Any:
    """The greatest of each label's values.

    Returns
    -------
    array
        A value for each entry of `index`, or one value.

    See Also
    --------
    scipy.ndimage.maximum, gpuops.region_table

    Examples
    --------
    >>> ndimage.maximum([1, 9, 2, 4], [1, 1, 2, 2], [1, 2])
    array([9, 4])
    """
    return groups_of(input, labels, index).extreme(True)


@stands_in()
def median(input: Array, labels: Any = None, index: Any = None) -> Any:
    """The median of each label's values.

    Returns
    -------
    array
        A value for each entry of `index`, or one value.

    See Also
    --------
    scipy.ndimage.median, gpuops.region_table

    Examples
    --------
    >>> ndimage.median([1, 9, 2, 4], [1, 1, 2, 2], [1, 2])
    array([5., 3.])
    """
    return groups_of(input, labels, index).median()


@stands_in()
def minimum_position(input: Array, labels: Any = None, index: Any = None) -> Any:
    """Where each label has its least value.

    Returns
    -------
    list of tuples
        A place for each entry of `index`, or one place.

    See Also
    --------
    scipy.ndimage.minimum_position, gpuops.region_table

    Examples
    --------
    >>> ndimage.minimum_position([1, 9, 2, 4])
    (np.int64(0),)
    """
    return groups_of(input, labels, index).position(False)


@stands_in()
def maximum_position(input: Array, labels: Any = None, index: Any = None) -> Any:
    """Where each label has its greatest value.

    Returns
    -------
    list of tuples
        A place for each entry of `index`, or one place.

    See Also
    --------
    scipy.ndimage.maximum_position, gpuops.region_table

    Examples
    --------
    >>> ndimage.maximum_position([1, 9, 2, 4])
    (np.int64(1),)
    """
    return groups_of(input, labels, index).position(True)


@stands_in()
def center_of_mass(input: Array, labels: Any = None, index: Any = None) -> Any:
    """The mean place of each label's pixels, weighted by their values.

    Returns
    -------
    list of tuples
        A place for each entry of `index`, or one place.

    See Also
    --------
    scipy.ndimage.center_of_mass, gpuops.region_table

    Examples
    --------
    >>> ndimage.center_of_mass(np.array([0, 2, 0, 2]))
    (np.float64(2.0),)
    """
    return groups_of(input, labels, index).centre()


@stands_in()
def extrema(input: Array, labels: Any = None, index: Any = None) -> Any:
    """The minima, the maxima, and where each of them lies.

    Returns
    -------
    tuple
        The minima, the maxima, and the places of each.

    See Also
    --------
    scipy.ndimage.extrema, gpuops.region_table

    Examples
    --------
    >>> ndimage.extrema([1, 9, 2, 4])[:2]
    (np.int64(1), np.int64(9))
    """
    groups = groups_of(input, labels, index)
    ends = False, True
    return *map(groups.extreme, ends), *map(groups.position, ends)
