"""FITS: the files that astropy ships, and our results as astropy reads them."""

import importlib

import numpy as np
import pytest

import gpuops

from support import assert_close, assert_same, noise

pytestmark = [pytest.mark.full, pytest.mark.filterwarnings("ignore:::astropy")]

SAME = "median_filter(1)"
FILES = [
    *(f"io/fits/tests/data/{name}.fits" for name in ("scale", "arange", "test0", "comp", "blank")),
    "io/fits/tests/data/o4sp040b0_raw.fits",
    "io/fits/hdu/compressed/tests/data/m13_rice.fits",
]
STRUCTURE = ("", "BITPIX", "BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")


@pytest.fixture
def fits():
    return importlib.import_module("astropy.io.fits")


def images_of(fits, path):
    with fits.open(path, memmap=False) as hdus:
        headers = [hdu.header.copy(strip=True) for hdu in hdus]
        pairs = zip(headers, hdus, strict=True)
        return [(header, hdu.data) for header, hdu in pairs if hdu.is_image and hdu.size]


@pytest.mark.parametrize("name", FILES)
def test_values_and_headers_survive(name, fits, shipped, run, out):
    path = shipped("astropy", name)
    run(SAME)
    for given, found in zip(images_of(fits, path), images_of(fits, out / path.name), strict=True):
        assert np.allclose(found[1], given[1], rtol=1e-6, equal_nan=True)
        assert all(found[0][key] == given[0][key] for key in given[0] if key not in STRUCTURE)
    with fits.open(out / path.name) as hdus:
        hdus.verify("exception")


@pytest.mark.parametrize(
    "dtype", ["int8", "uint8", "int16", "uint16", "uint32", "uint64", "float64"]
)
def test_each_dtype_is_exact_both_ways(dtype, fits, source, run, out):
    cube = noise(3, 5, 7, dtype=dtype)
    if cube.dtype.kind != "f":
        cube.flat[:2] = np.iinfo(dtype).min, np.iinfo(dtype).max
    fits.writeto(source / "a.fits", cube)
    assert_same(np.asarray(gpuops.read(source / "a.fits")), cube)
    run(SAME)
    assert_same(images_of(fits, out / "a.fits")[0][1].astype(dtype), cube)


def test_blank_pixels_are_left_out_and_stay_blank(fits, source, run, out):
    values = np.full((9, 9), 50, np.int16)
    values[4, 4] = -999
    fits.writeto(source / "a.fits", values, fits.Header({"BLANK": -999}))
    run("gaussian_filter(1, nan_policy='omit')")
    assert_same(
        images_of(fits, out / "a.fits")[0][1], np.where(values < 0, np.nan, 50).astype("f4")
    )


@pytest.mark.parametrize(
    "matrix", [{"CDELT1": -0.001, "CDELT2": 0.002, "CROTA2": 20}, {"CD1_2": 0.001, "CD2_1": 0.002}]
)
@pytest.mark.parametrize(
    "steps", ["resize(scale=(0.5, 2))", "flip(0) | crop((3, 5), (20, 22))", "rotate(30)"]
)
def test_each_pixel_stays_where_it_is_on_the_sky(steps, matrix, fits, source, run, out):
    """Each pixel holds its declination."""
    wcs = importlib.import_module("astropy.wcs")

    def declinations(header, shape):
        return wcs.WCS(header).wcs_pix2world(*np.indices(shape)[::-1], 0)[1]

    centre = {"CRPIX1": 9, "CRPIX2": 14, "CRVAL1": 80, "CRVAL2": 1}
    header = fits.Header({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"} | centre | matrix)
    fits.writeto(source / "a.fits", declinations(header, (30, 36)), header)
    assert not run(steps).notes
    ((header, found),) = images_of(fits, out / "a.fits")
    inner = tuple(slice(side // 3, -(side // 3)) for side in found.shape)
    assert_close(found[inner].astype(float), declinations(header, found.shape)[inner], 1e-7)


@pytest.mark.parametrize(
    "name", ["nddata/tests/data/sip-wcs.fits", "wcs/tests/data/dss.14.29.56-62.41.05.fits.gz"]
)
def test_a_distortion_that_no_longer_holds_is_dropped_with_the_place(name, fits, shipped, run, out):
    path = shipped("astropy", name)
    assert "dropped: its place on the sky" in run("resize(scale=2)").notes
    assert not {"CRPIX1", "A_ORDER", "AMDX1"} & set(fits.getheader(out / path.name))


def test_a_file_of_tables_is_refused(shipped, run):
    shipped("astropy", "io/fits/tests/data/tb.fits")
    assert "it holds no image" in str(run(SAME, fails=1).failed)
