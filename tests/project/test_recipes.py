"""The commands of docs/recipes.md do what the page says of them."""

import csv
import runpy

import numpy as np
import tifffile
import zarr
from PIL import Image
from scipy import ndimage

import gpuops

from support import ROOT


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def check_stack():
    median = ndimage.median_filter(tifffile.imread("stacks/beads.tif"), 3)
    expected = ndimage.gaussian_filter(median / 1.0, (0.5, 1, 1))
    with tifffile.TiffFile("denoised/beads.tif") as tiff:
        assert np.abs(tiff.asarray() - expected).max() < 0.501
        assert (tiff.series[0].axes, tiff.imagej_metadata["spacing"]) == ("ZYX", 1)


def check_objects():
    nuclei = rows_of("nuclei.csv")
    assert len(nuclei) == 60 and len(rows_of("coins.csv")) == 24
    # They are drawn with half-axes of 5 and about 6 micrometres.
    assert all(row["unit"] == "\u00b5m" and 70 < float(row["area"]) < 115 for row in nuclei)


def check_map():
    heights = tifffile.imread("maps/hills.tif").astype(float)
    exists = heights != -9999
    totals, weights = (
        ndimage.gaussian_filter(each * 1.0, 3) for each in (heights * exists, exists)
    )
    with tifffile.TiffFile("smooth/hills.tif") as tiff:
        smooth = tiff.asarray()
        assert tiff.geotiff_metadata["ModelTiepoint"][3:5] == [500_000, 5_200_000]
    assert np.allclose(smooth[exists], totals[exists] / weights[exists], rtol=1e-5)
    assert (smooth[~exists] == -9999).all()


def check_volume():
    mask = gpuops.binarize(gpuops.gaussian_filter(tifffile.imread("stacks/beads.tif"), 1), "otsu")
    expected, count = ndimage.label(mask)
    assert count > 50 and np.array_equal(zarr.open("beads.zarr/0")[:], expected)


def check_pulses():
    assert ndimage.label(np.asarray(Image.open("pulses/coins.png")) > 10)[1] == 24


def test_the_recipes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GPUOPS_BACKEND", "numpy")
    runpy.run_path(ROOT / "docs/make_figures.py")["follow_recipes"]()
    for check in (check_stack, check_objects, check_map, check_volume, check_pulses):
        check()
