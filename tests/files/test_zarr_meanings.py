"""What xarray and the writers of OME-Zarr mean by a store stays true, or is said to be lost."""

import csv
import shutil

import numpy as np
import pytest
import tifffile
import xarray
import zarr

import gpuops

from support import ROOT, assert_same, noise

SAME = "median_filter(1)"
pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def ome_image(group, axes="zyx", translations=False, **attributes):
    types = {"angle": "angle"}
    datasets = []
    for level in range(2):
        group.create_array(str(level), data=noise(3, 16 >> level, 16 >> level, dtype="uint16"))
        changes = [{"type": "scale", "scale": [1, -(2.0**level), 2.0**level]}]
        changes += [{"type": "translation", "translation": [0, 7, 7]}] * translations
        datasets.append({"path": str(level), "coordinateTransformations": changes})
    named = [{"name": each, "type": types.get(each, "space")} for each in axes]
    group.attrs.update(multiscales=[{"axes": named, "datasets": datasets}], **attributes)
    return group


def new_group(path):
    return zarr.create_group(path, zarr_format=2)


@pytest.mark.parametrize("version", [2, 3])
def test_xarrays_missing_values_zeros_and_coordinates(version, run, source, out):
    heights, latitudes = np.zeros((6, 7), np.float32), noise(6, 7)
    heights[2, 3] = np.nan
    variables = {"height": (("y", "x"), heights), "count": (("y", "x"), np.zeros((6, 7), "int16"))}
    dataset = xarray.Dataset(variables, {"lat": (("y", "x"), latitudes)})
    encoding = {"height": {"_FillValue": -999.0}}
    dataset.to_zarr(source / "a.zarr", zarr_format=version, encoding=encoding)
    run("mean_filter(3, nan_policy='omit')")
    found = xarray.open_zarr(out / "a.zarr", consolidated=False)
    assert_same(found["height"].values, heights)
    assert_same(found["count"].values, dataset["count"].values)
    assert_same(found["lat"].values, latitudes)


def test_a_plate_is_measured_by_well_and_field(source, tmp_path):
    plate = new_group(source / "a.zarr")
    plate.attrs["plate"] = {"name": "screen"}
    for well in ("B/10", "B/2"):
        ome_image(plate.require_group(f"{well}/0"))
    gpuops.Pipeline.parse("binarize(100)").measure(source, tmp_path / "a.csv")
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    assert list(rows[0])[:4] == ["file", "series", "well", "field"]
    assert {(row["well"], row["field"]) for row in rows} == {("B/10", "0"), ("B/2", "0")}


def test_new_levels_have_their_own_translations(run, source, out):
    ome_image(new_group(source / "a.zarr"), translations=True)
    run(SAME)
    datasets = zarr.open(out / "a.zarr").attrs["multiscales"][0]["datasets"]
    shifts = [each["coordinateTransformations"][1]["translation"] for each in datasets]
    assert shifts == [[0, 7, 7], [0, 6.5, 7.5]]


def test_a_sum_has_its_own_display_window(run, source, out):
    window = {"min": 0, "max": 65535, "start": 0, "end": 120}
    ome_image(new_group(source / "a.zarr"), omero={"channels": [{"window": window}]})
    run("project(Z, method='sum')")
    found = zarr.open(out / "a.zarr")
    assert found.attrs["omero"]["channels"][0]["window"]["end"] == found["0"][...].max() > 120


def test_the_xml_of_bioformats2raw_goes_with_the_dtype(run, source, out):
    root = new_group(source / "a.zarr")
    ome_image(root.create_group("0"))
    root.create_group("OME")
    assert not run(SAME).notes and (out / "a.zarr/OME").exists()
    assert "dropped: its OME-XML" in run(SAME, dtype="float32", overwrite=True).notes
    assert not (out / "a.zarr/OME").exists()


def test_what_cannot_be_kept_is_named(run, source, out):
    group = ome_image(new_group(source / "a.zarr"), ["angle", "y", "x"])
    group.attrs["multiscales"] = group.attrs["multiscales"] * 2
    lost = {"dropped: its further multiscales", "dropped: its name of the axis angle"}
    assert lost <= set(run(SAME).notes)
    assert "dropped: its origin or direction of an axis" in run(SAME, format="ome-tiff").notes
    assert b'PhysicalSizeY="1.0"' in (out / "a.ome.tif").read_bytes()


def test_several_images_in_one_store_are_declared_at_its_root(run, source, out):
    with tifffile.TiffWriter(source / "a.ome.tif") as file:
        for side in (8, 9):
            file.write(noise(side, side))
    run(SAME, format="ome-zarr")
    assert zarr.open(out / "a.ome.zarr").attrs["ome"]["bioformats2raw.layout"] == 3


def test_ome_tiff_refuses_what_its_types_cannot_hold(tmp_path):
    with pytest.raises(ValueError, match="OME-TIFF cannot hold"):
        gpuops.write(tmp_path / "a.ome.tif", np.full((3, 3), 2**40))


def test_the_zeros_of_a_released_versions_result_are_values(run, source, out):
    shutil.copytree(ROOT / "tests/fixtures/result-2.zarr", source / "a.zarr")
    run("dilation(3)")
    assert_same(zarr.open(out / "a.zarr")["count"][...], np.full((2, 3), 5, np.int16))


def test_a_zero_that_xarray_calls_missing_stays_so(run, source, out):
    dataset = xarray.Dataset({"count": (("y", "x"), np.int16([[0, 0, 3], [0, 5, 0]]))})
    dataset.to_zarr(source / "a.zarr", zarr_format=2, encoding={"count": {"_FillValue": 0}})
    run(SAME)
    assert xarray.open_zarr(out / "a.zarr", consolidated=False)["count"].isnull().sum() == 4
