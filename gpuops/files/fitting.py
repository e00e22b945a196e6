"""Fits a result into a file format, or says why it cannot. Nothing is damaged silently."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.core.dtypes import extremes, nominal_range, saturating_cast
from gpuops.files.formats.picture import FileFault, Format, Page, Picture
from gpuops.pipelines.steps import Step

_UINT8 = np.dtype("uint8")
_UINT16 = np.dtype("uint16")


class Meaning(NamedTuple):
    """What a pipeline's results stand for."""

    are_labels: bool
    are_unitless: bool
    have_chosen_dtype: bool

    @staticmethod
    def of(steps: Sequence[Step]) -> "Meaning":
        operators = [step.operator for step in steps if step.operator]
        units = {operator.units for operator in operators}
        return Meaning(
            are_labels="labels" in units,
            are_unitless=bool(units & {"angles", "shares"}),
            have_chosen_dtype=steps[-1].arguments.get("dtype") is not None,
        )


def _holds_page(dtype: np.dtype[Any], values: NDArray[Any], may_round: bool) -> bool:
    if np.can_cast(values.dtype, dtype):
        return True
    if dtype.kind == "f":
        finite = values[np.isfinite(values)].astype(np.float64)
        return bool(np.abs(finite).max(initial=0) <= np.finfo(dtype).max)
    low, high = extremes(dtype)
    least = values.min().item()
    most = values.max().item()
    if not (np.isfinite([least, most]).all() and low <= round(least) and round(most) <= high):
        return False
    return values.dtype.kind != "f" or may_round or bool((values == np.rint(values)).all())


def _holds(dtype: np.dtype[Any], pages: list[NDArray[Any]], may_round: bool) -> bool:
    return all(_holds_page(dtype, values, may_round) for values in pages)


def _depth(
    pages: list[NDArray[Any]], depth: np.dtype[Any], target: Format, meaning: Meaning
) -> np.dtype[Any]:
    """The input's `depth` if that holds the result, else the first other that does."""
    own = np.result_type(*pages)
    if own.kind == "b" and not (target.name == "npy" or meaning.have_chosen_dtype):
        choices = [depth, _UINT8] if depth.kind == "b" or depth == _UINT16 else [_UINT8]
    elif own.kind == "b" or meaning.have_chosen_dtype or (depth.kind == "f") > (own.kind == "f"):
        choices = [own, _UINT8, _UINT16]
    else:
        choices = [depth, own, _UINT16, _UINT8] if depth.kind != "b" else [own, _UINT8, _UINT16]
    # Rounding to the steps that the input had loses nothing that the input held.
    may_round = depth.kind in "iu" and not (meaning.are_unitless or meaning.have_chosen_dtype)
    for choice in choices:
        if choice.name in target.dtypes and _holds(choice, pages, may_round):
            return choice
    least = min(p.min() for p in pages)
    most = max(p.max() for p in pages)
    raise FileFault(
        f"{target.name.upper()} cannot hold its {own} result, from {least:.6g} to {most:.6g}; use "
        "--format tiff, or --dtype to round and clip, or rescale with stretch_contrast"
    )


def _as_brightness(values: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
    """For masks and alpha, whose meaning is a share of white."""
    if values.dtype == dtype:
        return values

    def white(of: np.dtype[Any]) -> float:
        return 1 if of.kind in "bf" else extremes(of)[1]

    return saturating_cast(values * (white(dtype) / white(values.dtype)), dtype)


def _check_layout(picture: Picture, target: Format) -> None:
    name = target.name.upper()
    if len(picture.pages) > 1 and not target.holds_pages:
        raise FileFault(f"{name} cannot hold its {len(picture.pages)} pages; use --format tiff")
    for page in picture.pages:
        odd_channels = (
            target.channels and page.channels not in target.channels and not picture.is_cmyk
        )
        if target.name != "npy" and (page.pixels.ndim not in (2, 3) or odd_channels):
            raise FileFault(
                f"{name} cannot hold a result of shape {page.pixels.shape}; use --format npy"
            )
        if page.alpha is not None and (not target.holds_alpha or page.pixels.ndim > 3):
            raise FileFault(f"{name} cannot hold its alpha channel; use --format png or tiff")


def _without_needless_parts(page: Page, target: Format) -> Page:
    pixels, alpha = page
    if target.name != "npy" and pixels.shape[2:] == (1,):
        pixels = pixels[..., 0]
    if (
        not target.holds_alpha
        and alpha is not None
        and alpha.min() == nominal_range(alpha.dtype)[1]
    ):
        alpha = None  # nothing is lost where all is opaque
    return Page(pixels, alpha)


def _stored(page: Page, dtype: np.dtype[Any], target: Format) -> Page:
    is_picture = target.name != "npy"
    if dtype.kind == "b" and is_picture and (page.channels > 1 or page.alpha is not None):
        dtype = _UINT8  # one bit is for plain grey alone
    if dtype.name not in target.dtypes:
        raise FileFault(f"{target.name.upper()} cannot hold {dtype}; use --format tiff")
    shows_mask = page.pixels.dtype == np.bool_ and is_picture
    pixels = (_as_brightness if shows_mask else saturating_cast)(page.pixels, dtype)
    return Page(pixels, None if page.alpha is None else _as_brightness(page.alpha, dtype))


def _by_depth(pages: list[Page], source: Picture) -> list[tuple[np.dtype[Any], list[Page]]]:
    """The pages that get a depth together, with their input's. Pages of one depth stay so."""
    depths = [page.pixels.dtype for page in source.pages]
    if len(set(depths)) == 1 or len(depths) != len(pages):  # a resized volume has other pages
        return [(depths[0], pages)]
    return [(depth, [page]) for depth, page in zip(depths, pages, strict=True)]


def fitted(
    result: Picture, source: Picture, target: Format, dtype: np.dtype[Any] | None, meaning: Meaning
) -> tuple[Picture, list[str]]:
    """`result` ready to be written, and notes on what that took."""
    name = target.name.upper()
    pages = [_without_needless_parts(page, target) for page in result.pages]
    if pages[0].channels != source.pages[0].channels:
        result = dataclasses.replace(result, profile=None, is_cmyk=False)
    _check_layout(dataclasses.replace(result, pages=pages), target)
    is_mask = pages[0].pixels.dtype == np.bool_
    if target.is_lossy and (is_mask or meaning.are_labels):
        what = "a mask" if is_mask else "labels"
        raise FileFault(f"{name} would blur {what}; use --format png or tiff")

    notes: list[str] = []
    stored: list[Page] = []
    for depth, alike in _by_depth(pages, source):
        values = [page.pixels for page in alike]
        chosen = dtype or _depth(values, depth, target, meaning)
        if dtype and not _holds(dtype, values, may_round=True):
            notes.append(f"values beyond {dtype} were clipped")
        elif not (dtype or is_mask or meaning.have_chosen_dtype) and chosen != depth:
            notes.append(f"written as {chosen} in place of {depth}, to hold the result in {name}")
        stored += (_stored(page, chosen, target) for page in alike)
    return dataclasses.replace(result, pages=stored), notes
