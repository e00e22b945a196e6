"""DICOM: the files that pydicom ships, and series made of one of them."""

import gzip
import importlib

import numpy as np
import pytest

import gpuops

from support import assert_close, assert_same

pytestmark = pytest.mark.full

SAME = "median_filter(1)"
FILES = (
    "CT_small MR_small_bigendian MR_small_RLE MR_small_jp2klossless image_dfl rtdose "
    "SC_rgb_rle_2frame examples_palette examples_ybr_color liver_1frame"
)


@pytest.fixture
def pydicom():
    return importlib.import_module("pydicom")


@pytest.fixture
def series(pydicom, source):
    def write(heights, number=1, folder="ct"):
        """Each slice is raised by 10 times its height. The names are in another order."""
        (source / folder).mkdir(exist_ok=True)
        for at, height in enumerate(heights):
            file = pydicom.dcmread(pydicom.data.get_testdata_file("CT_small.dcm", download=False))
            file.SeriesInstanceUID, file.SeriesNumber, file.InstanceNumber = (
                f"1.{number}",
                number,
                at,
            )
            file.ImagePositionPatient, file.RescaleIntercept = [5, 6, height], 10 * height
            file.save_as(source / folder / f"IM{number}{7 * at % 10}")
        return file.pixel_array.astype(np.int32)

    return write


@pytest.mark.parametrize("name", FILES.split())
def test_a_file_is_read_in_true_units(name, pydicom, shipped):
    path = shipped("pydicom", f"data/test_files/{name}.dcm")
    file = pydicom.dcmread(path)
    look_up = pydicom.pixels.apply_color_lut if "palette" in name else pydicom.pixels.apply_rescale
    expected = look_up(file.pixel_array, file) * float(file.get("DoseGridScaling", 1))
    assert_close(np.asarray(gpuops.read(path), np.float64), expected, 1e-7)


def test_a_series_is_a_volume_in_the_order_of_its_places(series, run, source, out):
    plane = series([4, 0, 2, 6])
    assert run(SAME).total == 1
    found = importlib.import_module("nibabel").load(out / "ct.nii.gz")
    assert_same(np.asarray(found.dataobj).T, plane + np.arange(0, 80, 20, np.int32)[:, None, None])
    expected = [[-0.661468, 0, 0, -5], [0, -0.661468, 0, -6], [0, 0, 2, 0], [0, 0, 0, 1]]
    assert np.allclose(found.affine, expected)
    assert gpuops.read(source / "ct").spacing == pytest.approx((2, 0.661468, 0.661468))


def test_no_result_names_the_patient(series, pydicom, run, source, out):
    series([0, 1])
    name = str(pydicom.dcmread(source / "ct/IM10").PatientName).encode()
    run(SAME)
    assert name in (source / "ct/IM10").read_bytes()
    assert name not in gzip.decompress((out / "ct.nii.gz").read_bytes())


def test_the_series_of_a_folder_are_told_apart(series, run, source, out):
    series([0, 1, 2])
    series([0, 5, 0, 5], number=2)
    run(SAME)
    assert gpuops.read(out / "ct-1.nii.gz").shape == (3, 128, 128)
    assert gpuops.read(out / "ct-2.nii.gz").axes == gpuops.read(source, series=1).axes == "TZYX"


def test_an_uneven_gap_is_named(series, run):
    series([0, 1, 2, 4, 5])
    assert "2 mm between IM14 and IM11, and mostly 1" in str(run(SAME).notes)


def test_a_slice_that_occurs_twice_is_named(series, run):
    series([0, 1, 1, 2])
    assert "2 slice(s) lie at the place of IM14" in str(run(SAME, fails=1).failed)


def test_one_series_may_go_to_one_name_and_is_redone_if_a_slice_changes(series, run, source, out):
    series([0, 1, 2])
    assert gpuops.Pipeline.parse(SAME).run(source, out / "scan.tif").ok
    assert gpuops.read(out / "scan.tif").shape == (3, 128, 128)
    run(SAME)
    assert run(SAME, resume=True).skipped == 1
    (source / "ct/IM14").unlink()
    assert run(SAME, resume=True).written == 1


def test_a_disc_with_its_directory(shipped, run, source):
    shipped("pydicom", "data/test_files/dicomdirtests/98892001")
    shipped("pydicom", "data/test_files/dicomdirtests/DICOMDIR")
    assert run(SAME).ignored == 1
    shapes = [batch.shape for _, batch in gpuops.Pipeline.parse(SAME).stream(source)]
    assert (1, 5, 16, 16) in shapes
