"""Pictures of a pulse transform. They need the extra `plot`."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.core import checks
from gpuops.core.docstrings import documented
from gpuops.core.errors import BadValue, named
from gpuops.core.figures import new_figure
from gpuops.lulu.pulses import Pulses

_BANDS = 4
_MOST_BANDS = 11
_BINS_PER_DECADE = 5
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00")


def _host(array: Any) -> NDArray[Any]:
    return checks.host_array("pulses", array)


def size_bands(pulses: Pulses, bands: Sequence[int] | None = None) -> list[tuple[int, int]]:
    """Inclusive ranges of area. `bands` lists where all but the last end, or is chosen."""
    largest = int(pulses.area[-1]) if len(pulses) else 1
    if bands is None:
        bands = sorted({int(float(f"{largest ** (k / _BANDS):.1g}")) for k in range(1, _BANDS)})
    ends = [checks.integer("bands", end, 1) for end in bands]
    if len(ends) >= _MOST_BANDS or any(a >= b for a, b in itertools.pairwise(ends)):
        raise BadValue(f"bands must be fewer than {_MOST_BANDS} rising areas, not {ends}")
    edges = [0, *(end for end in ends if end < largest), largest]
    return [(low + 1, high) for low, high in itertools.pairwise(edges)]


def _show(axis: Any, values: NDArray[Any], title: str, colour: str, signed: bool) -> None:
    axis.set_title(title, color=colour, fontsize=10, fontweight="bold")
    if values.ndim == 1:
        axis.step(np.arange(len(values)), values, where="mid", color=colour, linewidth=0.8)
        return
    plane = values[tuple(n // 2 for n in values.shape[:-2])].astype(np.float64)
    axis.set_axis_off()
    if signed:
        sizes = np.abs(plane[np.isfinite(plane) & (plane != 0)])
        reach = float(np.percentile(sizes, 99)) if sizes.size else 1.0
        axis.imshow(plane, cmap="RdBu_r", vmin=-reach, vmax=reach)
        axis.text(
            0.5,
            -0.02,
            f"blue -{reach:.3g} to red +{reach:.3g}",
            transform=axis.transAxes,
            ha="center",
            va="top",
            fontsize=8,
            color="0.35",
        )
    else:
        axis.imshow(plane, cmap="gray")


def _draw_bands(figure: Any, pulses: Pulses, ranges: list[tuple[int, int]]) -> None:
    first, *others = figure.subplots(1, len(ranges) + 1, squeeze=False)[0]
    _show(first, _host(pulses.reconstruct()), "image", "black", signed=False)
    for axis, (low, high), colour in zip(others, ranges, itertools.cycle(_COLOURS)):
        band = _host(pulses.reconstruct(min_area=low, max_area=high, base=False))
        _show(axis, band, f"{low:,} to {high:,} pixels", colour, signed=True)


def _draw_spectra(figure: Any, pulses: Pulses, ranges: list[tuple[int, int]]) -> None:
    spectra = (
        ("Variation spectrum", "total variation", pulses.variation_spectrum()),
        ("Pattern spectrum", "area times |height|", pulses.pattern_spectrum()),
    )
    for axis, (title, unit, spectrum) in zip(figure.subplots(1, 2), spectra, strict=True):
        areas, values = (_host(part).astype(np.float64) for part in spectrum)
        axis.set(xlabel="pulse area in pixels", ylabel=unit)
        axis.set_title(title, fontsize=10, fontweight="bold")
        axis.spines[["top", "right"]].set_visible(False)
        shown = np.isfinite(values) & (values > 0)
        if not shown.any():
            continue
        areas, values = areas[shown], values[shown]
        for (low, high), colour in zip(ranges, itertools.cycle(_COLOURS)):
            inside = (areas >= low) & (areas <= high)
            axis.loglog(
                areas[inside],
                values[inside],
                ".",
                color=colour,
                markersize=3,
                alpha=0.6,
                rasterized=True,
            )
        # Large areas occur once each, so only sums show how much they hold together.
        bins = np.floor(np.log10(areas) * _BINS_PER_DECADE).astype(np.int64)
        sums = np.bincount(bins, values)
        filled = np.flatnonzero(sums)
        centres = np.bincount(bins, areas * values)[filled] / sums[filled]
        axis.loglog(
            centres,
            sums[filled],
            color="0.15",
            linewidth=1.2,
            label="sum over each fifth of a decade",
        )
        axis.grid(color="0.92")
        axis.legend(frameon=False, fontsize=8)


def _band_row(pulses: Pulses, count: int) -> tuple[float, float]:
    shape, width = pulses.leaf.shape, 11.0
    aspect = float(np.clip(shape[-2] / max(shape[-1], 1), 0.3, 1.8)) if len(shape) > 1 else 0.8
    return width, width / (count + 1) * aspect + 0.55


@documented()
def plot_bands(pulses: Pulses, bands: Sequence[int] | None = None) -> Any:
    """A Matplotlib figure of the image beside the sum of its pulses in each band of sizes.

    A volume shows its middle plane.

    Parameters
    ----------
    pulses
        The result of `dpt`.
    bands
        The areas at which all but the last band end.

    Returns
    -------
    Figure
        It is not shown, so save it or hand it to a notebook.

    See Also
    --------
    lulu.plot_spectra, lulu.plot_transform

    Examples
    --------
    >>> gpuops.lulu.plot_bands(gpuops.dpt(np.eye(9)), [1, 5]).savefig("bands.png")
    """
    with named("lulu.plot_bands"):
        ranges = size_bands(pulses, bands)
    figure = new_figure(*_band_row(pulses, len(ranges)))
    _draw_bands(figure, pulses, ranges)
    return figure


@documented()
def plot_spectra(pulses: Pulses, bands: Sequence[int] | None = None) -> Any:
    """A Matplotlib figure of the variation and pattern spectra on log axes, coloured by band.

    Parameters
    ----------
    pulses
        The result of `dpt`.
    bands
        The areas at which all but the last band end.

    Returns
    -------
    Figure
        It is not shown, so save it or hand it to a notebook.

    See Also
    --------
    lulu.plot_bands, Pulses.variation_spectrum

    Examples
    --------
    >>> gpuops.lulu.plot_spectra(gpuops.dpt(np.eye(9))).savefig("spectra.png")
    """
    with named("lulu.plot_spectra"):
        ranges = size_bands(pulses, bands)
    figure = new_figure(11, 3.4)
    _draw_spectra(figure, pulses, ranges)
    return figure


@documented()
def plot_transform(pulses: Pulses, bands: Sequence[int] | None = None) -> Any:
    """One Matplotlib figure of `plot_bands` above `plot_spectra`.

    Parameters
    ----------
    pulses
        The result of `dpt`.
    bands
        The areas at which all but the last band end.

    Returns
    -------
    Figure
        It is not shown, so save it or hand it to a notebook.

    See Also
    --------
    lulu.plot_bands, lulu.plot_spectra

    Examples
    --------
    >>> gpuops.lulu.plot_transform(gpuops.dpt(np.eye(9))).savefig("transform.png")
    """
    with named("lulu.plot_transform"):
        ranges = size_bands(pulses, bands)
    width, height = _band_row(pulses, len(ranges))
    figure = new_figure(width, height + 3.4)
    above, below = figure.subfigures(2, 1, squeeze=False, height_ratios=(height, 3.4))[:, 0]
    _draw_bands(above, pulses, ranges)
    _draw_spectra(below, pulses, ranges)
    return figure
