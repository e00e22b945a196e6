"""The cases of marching squares (Lorensen and Cline 1987)."""

import numpy as np

# A cell lies between four pixels: 0 and 1 above, and 2 and 3 below. Its case has a bit for each
# that exceeds the level. Its sides are numbered clockwise from the top, and lie between these.
SIDES = np.array([(0, 1), (1, 3), (2, 3), (0, 2)])
_CLOCKWISE = (0, 1, 3, 2)
HUGE = 1e300  # stands for infinity, so that a contour passes through its finite neighbour


def _exit(case: int, side: int) -> int:
    """The side by which a segment that enters by `side` leaves, or -1 if none enters there.

    A segment cuts high pixels off, even in a saddle.
    """

    def is_high(corner: int) -> bool:
        return bool(case >> _CLOCKWISE[corner % 4] & 1)

    if not is_high(side) or is_high(side + 1):
        return -1
    return next((side - back) % 4 for back in range(1, 4) if not is_high(side - back))


EXITS = np.array([[_exit(case, side) for side in range(4)] for case in range(16)], np.int8)
