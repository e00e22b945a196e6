"""SciPy's measurements by label. Without `index`, all labels above 0 count as one."""

from typing import Any

from gpuops.core.arrays import Array
from gpuops.ndimage.groups import groups_of
from gpuops.ndimage.handing_over import stands_in


def _work_of_sums(input: Array, *_: object, **__: object) -> int:
    """SciPy adds by label in one quick pass, so it takes a larger array to gain."""
    return int(input.size) // 8


@stands_in(_work_of_sums)
def sum_labels(input: Array, labels: Any = None, index: Any = None) -> Any:
    """The sum of each label's values."""
    return groups_of(input, labels, index).sum()


@stands_in(_work_of_sums)
def sum(input: Array, labels: Any = None, index: Any = None) -> Any:
    """An older name of `sum_labels`."""
    return groups_of(input, labels, index).sum()


@stands_in(_work_of_sums)
def mean(input: Array, labels: Any = None, index: Any = None) -> Any:
    """The mean of each label's values."""
    return groups_of(input, labels, index).mean()


@stands_in()
def variance(input: Array, labels: Any = None, index: Any = None) -> Any:
    """The variance of each label's values."""
    return groups_of(input, labels, index).variance()


@stands_in()
def standard_deviation(input: Array, labels: Any = None, index: Any = None) -> Any:
    """The standard deviation of each label's values."""
    return groups_of(input, labels, index).variance() ** 0.5


@stands_in()
def minimum(input: Array, labels: Any = None, index: Any = None) -> Any:
    """The least of each label's values."""
    return groups_of(input, labels, index).extreme(False)


@stands_in()
def maximum(input: Array, labels: Any = None, index: Any = None) -> Any:
    """The greatest of each label's values."""
    return groups_of(input, labels, index).extreme(True)


@stands_in()
def median(input: Array, labels: Any = None, index: Any = None) -> Any:
    """The median of each label's values."""
    return groups_of(input, labels, index).median()


@stands_in()
def minimum_position(input: Array, labels: Any = None, index: Any = None) -> Any:
    """Where each label has its least value."""
    return groups_of(input, labels, index).position(False)


@stands_in()
def maximum_position(input: Array, labels: Any = None, index: Any = None) -> Any:
    """Where each label has its greatest value."""
    return groups_of(input, labels, index).position(True)


@stands_in()
def center_of_mass(input: Array, labels: Any = None, index: Any = None) -> Any:
    """The mean place of each label's pixels, weighted by their values."""
    return groups_of(input, labels, index).centre()


@stands_in()
def extrema(input: Array, labels: Any = None, index: Any = None) -> Any:
    """The minima, the maxima, and where each of them lies."""
    groups = groups_of(input, labels, index)
    ends = False, True
    return *map(groups.extreme, ends), *map(groups.position, ends)
