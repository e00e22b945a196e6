"""NIfTI-1 and NIfTI-2, whose headers nibabel reads and writes."""

from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from gpuops.core import dtypes, unit_names
from gpuops.core.errors import FileFault
from gpuops.io import units
from gpuops.io.extras import library
from gpuops.io.formats.base import Format, Reading, only_picture
from gpuops.io.formats.instruments import volumes
from gpuops.io.picture import VALUE_SCALE, Frame, Note, Picture, Scale

#: Its coordinates grow to the right, the front and the head, in the unit of the pixel sizes.
IN_THE_BODY = "place in the body"
_HEADER = "NIfTI header"
_ORDER = "CTZYX"
_LENGTH_NAMES = {"m": "meter", "mm": "mm", unit_names.MICROMETRE: "micron"}
_TIME_NAMES = {"s": "sec", "ms": "msec", "\u00b5s": "usec"}
_LONGEST_SIDE = 2**15 - 1  # in NIfTI-1
_LABEL_INTENT = 1002


def scales_of(matrix: NDArray[np.float64], unit: str | None) -> dict[str, Scale]:
    steps = np.linalg.norm(matrix[:3, :3], axis=0).tolist()
    return {letter: Scale(step, unit) for letter, step in zip("XYZ", steps, strict=True) if step}


def _header_of(file: BinaryIO) -> Any:
    nibabel, start = library("nibabel", "nifti"), file.read(1024)
    for kind in (nibabel.Nifti1Header, nibabel.Nifti2Header):
        if kind.may_contain_header(start):
            file.seek(0)
            return kind.from_fileobj(file)
    raise FileFault("it has no NIfTI header")


def _read(reading: Reading) -> list[Picture]:
    file = volumes.unpacked(reading)
    header = _header_of(file)
    shape, dtype = header.get_data_shape()[::-1], header.get_data_dtype()
    letters = volumes.letters_ending(_ORDER, len(shape))
    if dtype.names:  # the bytes of a colour
        shape, letters, dtype = (*shape, len(dtype.names)), letters + "S", np.dtype(np.uint8)
    stored = volumes.stored_array(reading, file, header.get_data_offset(), shape, dtype)
    slope, intercept = header.get_slope_inter()
    length, time = header.get_xyzt_units()
    unit = "mm" if length == "unknown" else unit_names.symbol(length)
    matrix, has_place = header.get_best_affine(), header["sform_code"] or header["qform_code"]
    scales = {at: scale for at, scale in scales_of(matrix, unit).items() if at in letters}
    if "T" in letters and time in _TIME_NAMES.values() and header.get_zooms()[3] > 0:
        scales["T"] = Scale(float(header.get_zooms()[3]), unit_names.symbol(time))
    picture = Picture(
        volumes.in_true_units(stored, slope or 1, intercept or 0),
        letters,
        colours="rgb" if "S" in letters else None,
        scales=scales,
        frame=Frame(IN_THE_BODY, matrix) if has_place else None,
        kind="labels" if header["intent_code"] == _LABEL_INTENT and dtype.kind != "f" else "tones",
        notes={_HEADER: Note(header)},
    )
    return [picture.with_alpha_parted() if picture.length("S") == 4 else picture]


def _set_place(header: Any, matrix: NDArray[np.float64], source: Any) -> None:
    """A header has two matrices, which may differ. Both move as the pixels have."""
    forms: tuple[tuple[NDArray[np.float64], int | str], ...]
    if source is None:
        forms = (matrix, "scanner"), (matrix, "scanner")
    elif np.array_equal(matrix, source.get_best_affine()):
        return
    else:
        to_old = np.linalg.pinv(source.get_best_affine()) @ matrix
        forms = (
            (source.get_sform() @ to_old, int(source["sform_code"])),
            (source.get_qform() @ to_old, int(source["qform_code"])),
        )
    header.set_sform(*forms[0])
    try:
        header.set_qform(*forms[1], strip_shears=False)
    except library("nibabel.spatialimages", "nifti").HeaderDataError:  # a qform cannot shear
        header.set_sform(matrix, forms[0][1] or forms[1][1])
        header.set_qform(None, 0)


def _set_sizes(header: Any, picture: Picture) -> bool:
    """Put the pixel sizes into the header, and return whether it holds them all."""
    own = next((picture.scales[at].unit for at in "XYZ" if at in picture.scales), "mm")
    is_small = (unit_names.factor_between(own, "mm") or 1) < 1
    nearest = unit_names.MICROMETRE if is_small else "mm"
    unit = own if own in _LENGTH_NAMES else nearest
    steps = {at: units.step_in(unit, picture.scales.get(at)) for at in "XYZ"}
    if picture.frame and picture.frame.name == IN_THE_BODY:
        _set_place(header, picture.frame.matrix, picture.note(_HEADER))
        steps = {at: scale.step for at, scale in scales_of(picture.frame.matrix, unit).items()}
    else:
        header["sform_code"] = header["qform_code"] = 0
    time = picture.scales.get("T", Scale(1.0))
    steps["T"] = time.step if time.unit in _TIME_NAMES else None
    header["pixdim"][1:4] = [abs(steps.get(at) or 1) for at in "XYZ"]
    if steps["T"]:
        header["pixdim"][4] = steps["T"]
    time_name = _TIME_NAMES.get(time.unit or "", header.get_xyzt_units()[1])
    header.set_xyzt_units(_LENGTH_NAMES[unit] if steps.get("X") else "unknown", time_name)
    return all(steps.get(letter) for letter in picture.scales)


def _new_header(picture: Picture) -> Any:
    nibabel, source = library("nibabel", "nifti"), picture.note(_HEADER)
    is_wide = max(picture.pixels.shape) > _LONGEST_SIDE or isinstance(source, nibabel.Nifti2Header)
    header = (nibabel.Nifti2Header if is_wide else nibabel.Nifti1Header).from_header(source)
    if "tones" in picture.storage["changes"]:
        header["cal_min"] = header["cal_max"] = 0
        header.set_intent(_LABEL_INTENT if picture.kind == "labels" else 0)
    header["vox_offset"] = 0  # nibabel then works it out
    return header


def _write(path: str, pictures: list[Picture]) -> set[str]:
    picture = only_picture(pictures, "NIfTI")
    is_colour = picture.colours == "rgb" and picture.dtype == np.uint8 and picture.alpha is None
    is_colour = is_colour and picture.length("S") == 3
    picture = volumes.with_axes_of(picture, _ORDER + "S" * is_colour, "NIfTI")
    header, held = _new_header(picture), {_HEADER, IN_THE_BODY, "names of the axes"}
    header.set_data_dtype("RGB" if is_colour else picture.dtype)
    header.set_data_shape(picture.pixels.shape[::-1][is_colour:])
    header.set_slope_inter(1, 0)
    if (scale := picture.value_scale) and len(scale.scales) == 1 and not scale.units[0]:
        header.set_slope_inter(scale.scales[0], scale.offsets[0])
        held.add(VALUE_SCALE)
    if _set_sizes(header, picture):
        held.add("pixel size")
    with volumes.packed_by_name(path) as file:
        header.write_to(file)
        file.write(bytes(header.get_data_offset() - file.tell()))
        volumes.write_values(file, picture.pixels, picture.dtype.newbyteorder(header.endianness))
    return held


NIFTI = Format(
    "nifti",
    (".nii.gz", ".nii"),
    _read,
    _write,
    tuple(name for name in dtypes.NAMES if name not in ("bool", "float16")),
    is_shown=False,
)
