"""Fits a result into a file format, or says why it cannot. Nothing is damaged silently."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.batch.formats.picture import FileFault, Format, Page, Picture
from gpuops.batch.steps import Step
from gpuops.core.dtypes import extremes, nominal_range, saturating_cast

_UINT8, _UINT16 = np.dtype("uint8"), np.dtype("uint16")


class Meaning(NamedTuple):
    """What a pipeline's results stand for."""

    are_labels: bool
    are_unitless: bool
    have_chosen_dtype: bool

    @staticmethod
    def of(steps: Sequence[Step]) -> "Meaning":
        operators = [step.operator for step in steps if step.operator]
        return Meaning(
            any("label" in operator.primitives for operator in operators),
            any(operator.unitless for operator in operators),
            steps[-1].arguments.get("dtype") is not None,
        )


def _holds(dtype: np.dtype[Any], pages: list[NDArray[Any]], may_round: bool) -> bool:
    for values in pages:
        if np.can_cast(values.dtype, dtype):
            continue
        if dtype.kind == "f":
            if (
                np.abs(values[np.isfinite(values)].astype(np.float64)).max(initial=0)
                > np.finfo(dtype).max
            ):
                return False
            continue
        (low, high), least, most = extremes(dtype), values.min().item(), values.max().item()
        if not (np.isfinite([least, most]).all() and low <= round(least) and round(most) <= high):
            return False
        if values.dtype.kind == "f" and not may_round and (values != np.rint(values)).any():
            return False
    return True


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
    least, most = min(p.min() for p in pages), max(p.max() for p in pages)
    raise FileFault(
        f"{target.name.upper()} cannot hold its {own} result, from {least:.6g} to {most:.6g}; use "
        "--format tiff, or --dtype to round and clip, or rescale with stretch_contrast"
    )


def _as_brightness(values: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
    """For masks and alpha, whose meaning is a share of white."""
    if values.dtype == dtype:
        return values
    white = (
        1 if values.dtype.kind in "bf" else extremes(values.dtype)[1],
        1 if dtype.kind in "bf" else extremes(dtype)[1],
    )
    return saturating_cast(values * (white[1] / white[0]), dtype)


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


def fitted(
    result: Picture, source: Picture, target: Format, dtype: np.dtype[Any] | None, meaning: Meaning
) -> tuple[Picture, list[str]]:
    """`result` ready to be written, and notes on what that took."""
    pages = result.pages
    if target.name != "npy":
        pages = [Page(p[..., 0] if p.shape[2:] == (1,) else p, alpha) for p, alpha in pages]
    if not target.holds_alpha:  # nothing is lost where all is opaque
        pages = [
            Page(p, None if a is None or a.min() == nominal_range(a.dtype)[1] else a)
            for p, a in pages
        ]
    if pages[0].channels != source.pages[0].channels:
        result = dataclasses.replace(result, profile=None, is_cmyk=False)
    _check_layout(dataclasses.replace(result, pages=pages), target)
    is_mask = pages[0].pixels.dtype == np.bool_
    if target.is_lossy and (is_mask or meaning.are_labels):
        raise FileFault(
            f"{target.name.upper()} would blur {'a mask' if is_mask else 'labels'}; use --format "
            "png or tiff"
        )

    notes: list[str] = []
    stored: list[Page] = []
    depths = [page.pixels.dtype for page in source.pages]
    depths = depths if len(depths) == len(pages) else depths[:1] * len(pages)  # a resized volume
    for depth, page in zip(depths, pages, strict=True):
        # Pages of one depth stay of one depth.
        if not stored or len(set(depths)) > 1:
            alike = [page.pixels] if len(set(depths)) > 1 else [each.pixels for each in pages]
            chosen = dtype or _depth(alike, depth, target, meaning)
            if dtype and not _holds(dtype, alike, may_round=True):
                notes.append(f"values beyond {dtype} were clipped")
            elif not (dtype or is_mask or meaning.have_chosen_dtype) and chosen != depth:
                notes.append(
                    f"written as {chosen} in place of {depth}, to hold the result in "
                    f"{target.name.upper()}"
                )
        if (
            chosen.kind == "b"
            and target.name != "npy"
            and (page.channels > 1 or page.alpha is not None)
        ):
            chosen = _UINT8  # one bit is for plain grey alone
        shows_mask = is_mask and target.name != "npy"
        pixels = (_as_brightness if shows_mask else saturating_cast)(page.pixels, chosen)
        stored.append(
            Page(pixels, None if page.alpha is None else _as_brightness(page.alpha, chosen))
        )
    if chosen.name not in target.dtypes:
        raise FileFault(f"{target.name.upper()} cannot hold {chosen}; use --format tiff")
    return dataclasses.replace(result, pages=stored), notes
