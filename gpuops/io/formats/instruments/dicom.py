"""DICOM, through pydicom. Only pixels and geometry are read, so no result names a patient."""

import collections
import itertools
import os
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.core.errors import FileFault
from gpuops.io.extras import library
from gpuops.io.formats.base import Format, Reading
from gpuops.io.formats.instruments import volumes
from gpuops.io.formats.instruments.nifti import IN_THE_BODY, scales_of
from gpuops.io.picture import Frame, Picture, Scale
from gpuops.io.slices import files_of
from gpuops.tiling import regions

_TO_NIFTI = np.diag([-1.0, -1, 1, 1])  # DICOM's coordinates grow to the left and the back
_SAME_PLACE_MM = 1e-3
_UNEVEN_SHARE = 0.02  # of a gap. Positions are rounded to few digits.
_PLACE_KEYS = ("TemporalPositionIdentifier", "AcquisitionNumber", "InstanceNumber")


def _header(path: str) -> Any:
    return library("pydicom", "dicom").dcmread(path, stop_before_pixels=True)


def series_of(path: str) -> tuple[str, Hashable] | None:
    """The series' number, and what the files of one volume share. None if it has no image."""
    header = _header(path)
    if "Rows" not in header:
        return None
    is_slice = "ImagePositionPatient" in header and int(header.get("NumberOfFrames") or 1) == 1
    direction = tuple(round(float(each), 2) for each in header.get("ImageOrientationPatient") or ())
    shared = header.get("SeriesInstanceUID"), header.Rows, header.Columns, direction
    return str(header.get("SeriesNumber") or ""), shared if is_slice else path


class _Plane(NamedTuple):
    path: str
    header: Any
    number: int  # within its file

    def fact(self, sequence: str, keyword: str) -> Any:
        """A value from the header.

        Enhanced files keep it in a sequence, for each frame or for all.
        """
        own = self.header.get("PerFrameFunctionalGroupsSequence", [])[self.number :][:1]
        for group in (*own, *self.header.get("SharedFunctionalGroupsSequence", [])):
            for item in group.get(sequence) or ():
                if keyword in item:
                    return item.get(keyword)
        return self.header.get(keyword)

    @property
    def directions(self) -> NDArray[np.float64] | None:
        """The unit vectors along its rows, along its columns, and across it."""
        given = self.fact("PlaneOrientationSequence", "ImageOrientationPatient")
        rows = np.reshape(given, (2, 3)).astype(np.float64) if given else None
        return None if rows is None else np.vstack([rows, np.cross(*rows)])

    @property
    def position(self) -> NDArray[np.float64] | None:
        given, directions = (
            self.fact("PlanePositionSequence", "ImagePositionPatient"),
            self.directions,
        )
        if not given or directions is None:
            return None
        offsets = np.ravel(self.header.get("GridFrameOffsetVector") or [0] * (self.number + 1))
        beyond_first = float(offsets[self.number]) - float(offsets[0])
        return np.asarray(np.array(given, np.float64) + beyond_first * directions[2])

    @property
    def line(self) -> tuple[float, float]:
        """The slope and the intercept that turn stored numbers into true units."""
        slope = self.fact("PixelValueTransformationSequence", "RescaleSlope")
        intercept = self.fact("PixelValueTransformationSequence", "RescaleIntercept")
        return float(slope or self.header.get("DoseGridScaling") or 1), float(intercept or 0)

    @property
    def dtype(self) -> np.dtype[Any]:
        pixels = library("pydicom.pixels", "dicom")
        if "PixelRepresentation" in self.header:
            stored = pixels.utils.pixel_dtype(self.header).newbyteorder("=")
        else:
            stored = np.dtype(f"f{self.header.BitsAllocated // 8}")
        if self.has_palette or "ModalityLUTSequence" in self.header:
            return self._looked_up(np.zeros((1, 1), stored)).dtype
        return volumes.true_dtype(stored, *self.line, self.header.get("BitsStored"))

    @property
    def has_palette(self) -> bool:
        return bool(self.header.get("PhotometricInterpretation") == "PALETTE COLOR")

    def _looked_up(self, values: NDArray[Any]) -> NDArray[Any]:
        pixels = library("pydicom.pixels", "dicom")
        look_up = pixels.apply_color_lut if self.has_palette else pixels.apply_modality_lut
        return np.asarray(look_up(values, self.header))

    def decoded(self, dtype: np.dtype[Any]) -> NDArray[Any]:
        pydicom = library("pydicom", "dicom")
        is_deflated = self.header.file_meta.TransferSyntaxUID.is_deflated
        source = pydicom.dcmread(self.path) if is_deflated else str(self.path)
        try:
            values = pydicom.pixels.pixel_array(source, index=self.number)
        except Exception as error:  # each decoder has its own exceptions
            raise FileFault(f"{os.path.basename(self.path)} cannot be decoded: {error}") from None
        if self.has_palette or "ModalityLUTSequence" in self.header:
            return self._looked_up(values).astype(dtype)
        return volumes.rescaled(values, *self.line, dtype)


def _by_place(planes: Sequence[_Plane]) -> list[list[_Plane]]:
    """For each place along the normal, its planes in the order of time."""
    directions = planes[0].directions
    assert directions is not None
    places: list[list[_Plane]] = []
    last = -np.inf
    heights = [float(directions[2] @ np.asarray(plane.position)) for plane in planes]
    for number in np.argsort(heights, kind="stable").tolist():
        if heights[number] - last > _SAME_PLACE_MM:
            places.append([])
        places[-1].append(planes[number])
        last = heights[number]
    for own in places:
        own.sort(key=lambda plane: [int(plane.header.get(key) or 0) for key in _PLACE_KEYS])
    ((usual, _),) = collections.Counter(map(len, places)).most_common(1)
    for own in places:
        if len(own) != usual:
            name = os.path.basename(own[-1].path)
            raise FileFault(
                f"{len(own)} slice(s) lie at the place of {name}, but {usual} at others"
            )
    return places


def _step_between(slices: Sequence[_Plane], remarks: list[str]) -> NDArray[np.float64] | None:
    """The step from one slice to the next, or None if the steps are uneven."""
    positions = np.array([plane.position for plane in slices])
    steps = np.diff(positions, axis=0)
    usual = np.median(steps, axis=0)
    pairs = zip(itertools.pairwise(slices), steps, strict=True)
    for (before, after), step in pairs:
        if np.linalg.norm(step - usual) > _UNEVEN_SHARE * np.linalg.norm(usual):
            names = " and ".join(os.path.basename(each.path) for each in (before, after))
            remarks.append(
                f"its gaps are uneven, so it has no size along Z and no {IN_THE_BODY}: "
                f"{np.linalg.norm(step):.4g} mm between {names}, and mostly "
                f"{np.linalg.norm(usual):.4g}"
            )
            return None
    return np.asarray((positions[-1] - positions[0]) / len(steps))


def _placed(picture: Picture, slices: Sequence[_Plane], remarks: list[str]) -> Picture:
    first, directions = slices[0], slices[0].directions
    spacing = first.fact("PixelMeasuresSequence", "PixelSpacing")
    if not spacing:
        return picture
    down, across = map(float, spacing)
    picture = picture.but(scales={"Y": Scale(down, "mm"), "X": Scale(across, "mm")})
    if directions is None or first.position is None:
        return picture
    thickness = float(first.fact("PixelMeasuresSequence", "SliceThickness") or 1)
    step = _step_between(slices, remarks) if len(slices) > 1 else thickness * directions[2]
    if step is None:
        return picture
    matrix = np.eye(4)
    matrix[:3] = np.transpose([across * directions[0], down * directions[1], step, first.position])
    scales = {at: scale for at, scale in scales_of(matrix, "mm").items() if at in picture.axes}
    return picture.but(scales=scales, frame=Frame(IN_THE_BODY, _TO_NIFTI @ matrix))


def _read(reading: Reading) -> list[Picture]:
    headers = {path: _header(path) for path in files_of(reading.path)}
    header = headers[reading.path]
    if "Rows" not in header:
        raise FileFault("it holds no image")
    planes = [
        _Plane(path, own, number)
        for path, own in headers.items()
        for number in range(int(own.get("NumberOfFrames") or 1))
    ]
    has_places = all(plane.position is not None for plane in planes)
    places = _by_place(planes) if has_places else [planes]
    is_colour = header.get("SamplesPerPixel") == 3 or planes[0].has_palette
    sides = header.Rows, header.Columns, 3 if is_colour else 1
    dtype = np.result_type(*{plane.dtype for plane in planes})

    def read_plane(block: regions.Region) -> NDArray[Any]:
        return places[block[1].start][block[0].start].decoded(dtype).reshape(1, 1, *sides)

    shape = len(places[0]), len(places), *sides
    pixels = regions.in_blocks(shape, dtype, (1, 1, *sides), read_plane, threaded=False)
    picture = Picture(pixels, "TZYXS", colours="rgb" if is_colour else None)
    picture = picture.arranged(
        "".join(at for at in "TZYXS" if picture.length(at) > 1 or at in "YX")
    )
    if header.get("PhotometricInterpretation") == "MONOCHROME1":
        reading.remarks.append("its values are as stored, though the least is meant to look white")
    return [_placed(picture, [own[0] for own in places], reading.remarks)]


DICOM = Format("dicom", (".dcm", ".dicom", ".ima"), _read, None, (), (b"DICM",), 128, "nifti")
