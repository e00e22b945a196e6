"""What an operator does with the components of a mask, so that it can be done tile by tile."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Finder: TypeAlias = Callable[[NDArray[Any]], NDArray[np.bool_]]


def is_set(values: NDArray[Any]) -> NDArray[np.bool_]:
    return values != 0


def is_clear(values: NDArray[Any]) -> NDArray[np.bool_]:
    return values == 0


class Components(NamedTuple):
    """A component is chosen if it meets any of the conditions that are given."""

    members: Finder = is_set
    #: It holds such a pixel, of the operator's second image if there is one.
    marks: Finder | None = None
    touches_border: bool = False
    fills_image: bool = False
    least_area: int | None = None
    #: The result for pixels of no component, of a chosen one and of another. None numbers them.
    outcome: tuple[bool, bool, bool] | None = (False, True, False)


# From all arguments and the image's dtype. None if the operator then does more than that.
ComponentRule: TypeAlias = Callable[[Mapping[str, Any], np.dtype[Any]], Components | None]
COMPLEMENT = (True, False, True)


def on_masks(rule: Components) -> ComponentRule:
    return lambda arguments, dtype: rule if dtype.kind == "b" else None
