"""The distribution of a smoother's output, when its inputs are independent."""

import collections
import functools
import math
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpuops.core import checks, limits
from gpuops.core.docstrings import documented
from gpuops.core.errors import BadValue, named
from gpuops.core.windows import checked_connectivity, flat_offsets, neighbours
from gpuops.lulu import smoothers

Smoother: TypeAlias = Literal["upper", "lower", "lu", "ul"]
Floats: TypeAlias = NDArray[np.float64]
_DUALS = ("lower", "ul")
# By the number of neighbours, the largest n whose connected sets take under a second to list.
_ENUMERATED_UP_TO = {4: 10, 6: 7, 8: 7, 18: 5, 26: 4}
_ENUMERATED_OTHERWISE = 3
_REPLICATES = 16
_PIXELS_PER_REPLICATE = 2**18


class Estimate(NamedTuple):
    value: Any
    standard_error: Any


def _probabilities(name: str, value: ArrayLike) -> Floats:
    array = checks.host_array(name, value).astype(np.float64)
    if not ((array >= 0) & (array <= 1)).all():
        raise BadValue(f"{name} must hold probabilities from 0 to 1, not {checks.shown(value)}")
    return array


def _checked(n: int, operator: str, ndim: int, connectivity: int) -> tuple[int, str, int, int]:
    ndim = checks.integer("ndim", ndim, 1, limits.SMOOTHER_AXES)
    return (
        checks.integer("n", n, 0, limits.SMOOTHER_SIZE if ndim > 1 else math.inf),
        checks.choice("operator", operator, get_args(Smoother)),
        ndim,
        checked_connectivity(connectivity, ndim),
    )


def _on_a_line(p: Floats, n: int, composed: bool) -> Floats:
    q = 1 - p
    run = p ** (n + 1)
    upper = run * (1 + n * q)
    return upper + run * run * (q + (n - 1) * (n + 2) * q * q / 2) if composed and n else upper


def _on_a_varying_line(p: Floats, n: int, composed: bool) -> Floats:
    """U is low within a run of n + 1 low samples. LU also is in a short gap between two runs."""
    q = 1 - p
    centre = 2 * n
    runs = np.lib.stride_tricks.sliding_window_view(p, n + 1, axis=-1).prod(axis=-1)
    total = runs[..., n] + (q[..., n:centre] * runs[..., n + 1 : centre + 1]).sum(axis=-1)
    for first in range(centre - n + 1, centre + 1) if composed else ():
        lasts = np.arange(centre, first + n)
        closed = np.where(lasts == first, 1, q[..., lasts]) * runs[..., lasts + 1]
        total = total + runs[..., first - n - 1] * q[..., first] * closed.sum(axis=-1)
    return total


@functools.lru_cache(maxsize=32)
def _clusters(n: int, ndim: int, connectivity: int) -> dict[tuple[int, int], int]:
    """Count the connected sets of up to n pixels by (size, perimeter), after Redelmeier (1981)."""
    steps = flat_offsets(neighbours(ndim, connectivity), (2 * n + 3,) * ndim).tolist()
    counts: collections.Counter[tuple[int, int]] = collections.Counter()
    seen = {0}  # the set and all that touch it

    def grow(untried: list[int], size: int) -> None:
        while untried:
            cell = untried.pop()
            new = [cell + step for step in steps if cell + step not in seen]
            counts[size, len(seen) + len(new) - size] += 1
            if size < n:
                seen.update(new)
                grow(untried + [other for other in new if other > 0], size + 1)
                seen.difference_update(new)

    grow([0] if n else [], 1)
    return counts


@documented()
def cdf(
    p: ArrayLike,
    n: int,
    *,
    operator: Smoother = "upper",
    ndim: int = 1,
    connectivity: int = 1,
    varying: bool = False,
) -> Any:
    """The chance that an output pixel is at most x, given p = P(input <= x) for independent inputs.

    It is exact in one dimension. With `varying`, the last axis of `p` then holds a probability for
    each of the 4n + 1 samples around the pixel.

    In more dimensions "upper" and "lower" are exact up to n = 10 for 4 neighbours, 7 for 6 or 8,
    5 for 18, 4 for 26, and else 3. All else is `simulate_cdf` at seed 0, whose standard error is
    below 0.001 up to n = 10 and grows as the square root of n.

    Parameters
    ----------
    p : array
        The probabilities that an input is at most x.
    n
        The size of the smoother.
    operator
        The smoother: U, L, or their compositions.
    ndim
        How many axes are filtered.
    connectivity
        How many coordinates may differ between neighbours.
    varying
        Whether the samples have different distributions.

    Returns
    -------
    array
        The probabilities.

    See Also
    --------
    lulu.simulate_cdf, lulu.limit_cdf

    Examples
    --------
    >>> float(gpuops.lulu.cdf(0.5, 2, ndim=2))
    0.453125
    """
    with named("lulu.cdf"):
        chances = _probabilities("p", p)
        n, name, ndim, connectivity = _checked(n, operator, ndim, connectivity)
        if checks.flag("varying", varying) and (ndim > 1 or chances.shape[-1:] != (4 * n + 1,)):
            raise BadValue(
                f"varying needs ndim=1 and 4n + 1 = {4 * n + 1} probabilities in p, not shape "
                f"{chances.shape}"
            )
    composed = name in ("lu", "ul")
    is_dual = name in _DUALS
    low = 1 - chances if is_dual else chances
    if ndim == 1:
        found = (_on_a_varying_line if varying else _on_a_line)(low, n, composed)
    elif n == 0 or (
        not composed
        and n <= _ENUMERATED_UP_TO.get(len(neighbours(ndim, connectivity)), _ENUMERATED_OTHERWISE)
    ):
        clusters = _clusters(n, ndim, connectivity).items()
        found = low - sum(
            count * size * low**size * (1 - low) ** rim for (size, rim), count in clusters
        )
    else:
        return simulate_cdf(
            chances, n, operator=operator, ndim=ndim, connectivity=connectivity
        ).value
    return np.clip(1 - found if is_dual else found, 0, 1)[()]


@documented()
def simulate_cdf(
    p: ArrayLike,
    n: int,
    *,
    operator: Smoother = "upper",
    ndim: int = 1,
    connectivity: int = 1,
    seed: int = 0,
) -> Estimate:
    """`cdf` by smoothing 16 images of uniform noise, as (value, standard_error).

    Parameters
    ----------
    p : array
        The probabilities that an input is at most x.
    n
        The size of the smoother.
    operator
        The smoother: U, L, or their compositions.
    ndim
        How many axes are filtered.
    connectivity
        How many coordinates may differ between neighbours.
    seed
        That of the noise.

    Returns
    -------
    Estimate
        The probabilities, and their standard errors.

    See Also
    --------
    lulu.cdf

    Examples
    --------
    >>> value, error = gpuops.lulu.simulate_cdf(0.5, 2, ndim=2)
    >>> bool(abs(value - 0.453125) < 4 * error < 0.003)
    True
    """
    with named("lulu.simulate_cdf"):
        chances = _probabilities("p", p)
        n, name, ndim, connectivity = _checked(n, operator, ndim, connectivity)
        checks.integer("n", n, 0, limits.SMOOTHER_SIZE)
        generator = np.random.default_rng(checks.integer("seed", seed, 0))
    # The border reaches 2n pixels in, but clusters of n pixels are almost never that stretched.
    margin = min(2 * n, 4 * math.ceil(n ** (1 / ndim)) + 4)
    side = round(_PIXELS_PER_REPLICATE ** (1 / ndim))
    shares = []
    for _ in range(_REPLICATES):
        noise = 1 - generator.random((side + 2 * margin,) * ndim, np.float32)
        if name in ("lu", "ul"):
            smoothed = smoothers.smooth(noise, n, method=operator, connectivity=connectivity)  # type: ignore[arg-type]
        else:
            smoothed = getattr(smoothers, name)(noise, n, connectivity=connectivity)
        rising = np.sort(smoothed[(slice(margin, margin + side),) * ndim], axis=None)
        shares.append(np.searchsorted(rising, chances, side="right") / rising.size)
    return Estimate(
        np.mean(shares, axis=0), np.std(shares, axis=0, ddof=1) / math.sqrt(_REPLICATES)
    )


@documented()
def limit_cdf(h: ArrayLike, operator: Smoother = "upper") -> Any:
    """The output's law on a line for large n, from the value `h` of an extreme-value law.

    That is the law of the maximum of n samples for "upper" and "lu", and of their minimum for
    "lower" and "ul".

    Parameters
    ----------
    h : array
        Values of the extreme-value law.
    operator
        The smoother: U, L, or their compositions.

    Returns
    -------
    array
        The probabilities.

    See Also
    --------
    lulu.cdf

    Examples
    --------
    >>> gpuops.lulu.limit_cdf(0.5).round(4)
    np.float64(0.8466)
    """
    with named("lulu.limit_cdf"):
        values = _probabilities("h", h)
        is_dual = checks.choice("operator", operator, get_args(Smoother)) in _DUALS
    values = 1 - values if is_dual else values
    term = values * np.log(np.where(values > 0, values, 1))
    found = values - term + (term * term / 2 if operator in ("lu", "ul") else 0)
    return (1 - found if is_dual else found)[()]
