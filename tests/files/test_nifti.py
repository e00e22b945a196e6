"""NIfTI: the files that nibabel ships, and our results as nibabel reads them."""

import csv
import importlib

import numpy as np
import pytest
from scipy import ndimage

import gpuops

from support import assert_close, assert_same, noise

pytestmark = pytest.mark.full

FILES = ["anatomical.nii", "functional.nii", "example4d.nii.gz", "example_nifti2.nii.gz"]


@pytest.fixture
def nibabel():
    return importlib.import_module("nibabel")


@pytest.mark.parametrize("name", FILES)
def test_values_and_header_survive(name, nibabel, shipped, run, out):
    given = nibabel.load(shipped("nibabel", f"tests/data/{name}"))
    assert not run("median_filter(3)", volume=True).notes
    found = nibabel.load(out / name)
    expected = ndimage.median_filter(given.get_fdata(), 3, axes=(0, 1, 2))
    assert_close(found.get_fdata(), expected, 1e-6)
    assert type(found) is type(given) and found.header.extensions == given.header.extensions
    assert np.allclose(found.header.get_zooms(), given.header.get_zooms())
    assert np.allclose(found.header.get_qform(), given.header.get_qform(), atol=1e-3)
    for field in ("srow_x", "srow_z", "sform_code", "qform_code", "descrip", "xyzt_units"):
        assert_same(found.header[field], given.header[field])


@pytest.mark.parametrize(
    "steps",
    ["resize(scale=(0.5, 2, 1.5))", "flip(0) | crop((1, 2, 3), (6, 8, 10))", "rotate(30, axes=YX)"],
)
def test_each_voxel_stays_where_it_is_in_the_body(steps, nibabel, source, run, out):
    """Each voxel holds a linear function of its place, which interpolation keeps true."""
    affine = np.array([[0, -2, 0, 9], [1.5, 0, 0.2, -4], [0, 0, 3, 7], [0, 0, 0, 1]])

    def field(image_affine, shape):
        places = nibabel.affines.apply_affine(image_affine, np.moveaxis(np.indices(shape), 0, -1))
        return places @ [1, 10, 100]

    nibabel.save(nibabel.Nifti1Image(field(affine, (20, 24, 16)), affine), source / "a.nii")
    run(steps, volume=True)
    found = nibabel.load(out / "a.nii")
    inner = tuple(slice(side // 3, -(side // 3)) for side in found.shape)
    assert_close(found.get_fdata()[inner], field(found.affine, found.shape)[inner], 1e-5)
    assert np.allclose(found.header.get_zooms(), nibabel.affines.voxel_sizes(found.affine))


def test_volumes_are_measured_in_millimetres(nibabel, source, tmp_path):
    values = np.zeros((9, 9, 9), np.uint8)
    values[2:5, 2:5, 2:4] = 7
    nibabel.save(nibabel.Nifti1Image(values, np.diag([0.5, 1, 3, 1])), source / "a.nii.gz")
    table, labels = tmp_path / "a.csv", tmp_path / "labels"
    gpuops.Pipeline.parse("binarize(3)").measure(source, table, volume=True, labels=labels)
    (row,) = csv.DictReader(table.read_text().splitlines())
    assert (float(row["area"]), row["unit"]) == (18 * 1.5, "mm")
    assert_same(nibabel.load(labels / "a.nii.gz").get_fdata(), values / 7)


@pytest.mark.parametrize(
    ("axes", "shape"), [("ZYX", (3, 4, 5)), ("CYX", (2, 4, 5)), ("YXC", (4, 5, 3))]
)
def test_any_image_is_written(axes, shape, nibabel, tmp_path):
    pixels = noise(*shape, dtype="uint8")
    gpuops.write(tmp_path / "a.nii.gz", gpuops.Image(pixels, axes, spacing=0.25, unit="um"))
    header, found = nibabel.load(tmp_path / "a.nii.gz").header, gpuops.read(tmp_path / "a.nii.gz")
    assert header.get_zooms()[:2] == (0.25, 0.25) and header.get_xyzt_units()[0] == "micron"
    assert_same(np.squeeze(found), pixels)


@pytest.mark.parametrize("name", ["anatomical.nii", "example4d.nii.gz"])
def test_a_truncated_file_fails_by_name(name, shipped, run):
    path = shipped("nibabel", f"tests/data/{name}")
    path.write_bytes(path.read_bytes()[:9000])
    assert list(run("median_filter(3)", fails=1).failed) == [str(path)]
