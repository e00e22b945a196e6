"""GeoTIFF, written and read back by rasterio."""

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import tifffile
from PIL import Image
from rasterio.control import GroundControlPoint
from rasterio.enums import Resampling
from rasterio.transform import Affine
from scipy import ndimage

import gpuops

from support import assert_same, noise

PLACE = Affine(10, 0, 500_000, 0, -20, 4_000_000)
pytestmark = pytest.mark.filterwarnings("ignore:Use `@` matmul:PendingDeprecationWarning")


def created(path, bands, **options):
    count, height, width = bands.shape
    options = {"crs": "EPSG:32633", "transform": PLACE, "dtype": bands.dtype} | options
    file = rasterio.open(path, "w", "GTiff", width, height, count, **options)
    file.write(bands)
    return file


@pytest.mark.parametrize("dtype", ["int16", "float32"])
@pytest.mark.parametrize("text", ["gaussian_filter(1)", "mean_filter(3, dtype=int16) | erosion(3)"])
def test_no_data_never_leaks(every_backend, run, source, out, dtype, text):
    heights = np.full((1, 40, 50), 500, dtype)
    heights[0, 10:13, 20:25] = -9999
    created(source / "a.tif", heights, nodata=-9999).close()
    assert not run(text).notes
    with rasterio.open(out / "a.tif") as file:
        found = file.read(masked=True)
        assert (file.transform, file.crs.to_epsg(), file.nodata) == (PLACE, 32633, -9999)
    assert np.allclose(found.compressed(), 500) and found.count() > 1500
    assert found.mask[heights < 0].all()


@pytest.mark.parametrize(
    "text",
    [
        "binarize(60)",
        "binarize(60) | label",
        "median_filter(3, nan_policy=omit)",
        "stretch_contrast",
    ],
)
def test_exactly_the_same_pixels_are_no_data_again(run, source, out, text):
    bands = noise(2, 30, 40, dtype="uint8") + 1
    bands[0, 5:9], bands[1, :, 7] = 0, 0
    created(source / "a.tif", bands, nodata=0).close()
    run(text)
    with rasterio.open(out / "a.tif") as file:
        assert_same(file.read(masked=True).mask, bands == 0)


@pytest.mark.parametrize("kind", ["Area", "Point"])
@pytest.mark.parametrize(
    "text",
    [
        "resize((60, 70))",
        "rotate(30, expand=True)",
        "extend(((3, 0), (5, 1)))",
        "shift((2.5, -3), method=cubic)",
        "affine_transform([[0.9, 0.2, -1], [-0.1, 1.1, 3]], (25, 33))",
        "block_reduce((3, 2))",
    ],
)
def test_the_same_ground_lies_under_each_pixel(run, source, out, text, kind):
    rows, columns = np.mgrid[:30, :40]
    ground = np.reshape(rasterio.transform.xy(PLACE, rows, columns), (2, 30, 40))
    with created(source / "a.tif", ground) as file:
        file.update_tags(AREA_OR_POINT=kind)
    run(text)
    with rasterio.open(out / "a.tif") as file:
        row, column = file.height // 2, file.width // 3 + 3
        np.testing.assert_allclose(
            file.read()[:, row, column], file.xy(row, column), atol=1e-6, rtol=0
        )


def test_control_points_move_too(run, source, out):
    points = [GroundControlPoint(r, c, 7.0 * c, 9.0 * r) for r, c in ((0, 0), (8, 20), (30, 4))]
    created(source / "a.tif", noise(1, 30, 40), transform=None, gcps=points).close()
    run("resize((60, 20))")
    with rasterio.open(out / "a.tif") as file:
        assert [(p.row, p.col, p.x) for p in file.gcps[0]] == [
            (0, 0, 0),
            (16, 10, 140),
            (60, 2, 28),
        ]


@pytest.mark.parametrize("interleave", ["band", "pixel"])
def test_bands_overviews_and_masks(run, source, out, interleave):
    bands, mask = noise(5, 70, 90, dtype="uint16"), noise(70, 90) > 9
    options = {"tiled": True, "blockxsize": 32, "blockysize": 32, "compress": "lzw", "predictor": 2}
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
        created(source / "a.tif", bands, interleave=interleave, **options) as file,
    ):
        file.descriptions = "blue", "green", "red", "NIR", "\u00e9"
        file.scales = (0.5,) * 5
        file.update_tags(sensor="ours")
        file.write_mask(mask)
        file.build_overviews([2, 4], Resampling.average)
    assert not any("dropped" in note for note in run("median_filter(3)").notes)
    with rasterio.open(out / "a.tif") as file:
        assert_same(file.read(), ndimage.median_filter(bands, 3, axes=(1, 2)))
        assert_same(file.read_masks(1) > 0, mask)
        assert (file.overviews(1), file.descriptions[3:]) == ([2, 4], ("NIR", "\u00e9"))
        assert (file.tags()["sensor"], file.scales[0]) == ("ours", 0.5)
    assert (
        "dropped: its scale, offset and unit of the values"
        in run("laplacian", overwrite=True).notes
    )


def test_overviews_are_no_pages_and_what_is_lost_is_named(run, source, out):
    band = noise(1, 70, 90, dtype="uint8")
    with created(source / "a.tif", band) as file:
        file.build_overviews([2], Resampling.average)
    notes = run("median_filter(1)", format="png").notes
    assert set(notes) == {"dropped: its place on the map", "dropped: its pyramid"}
    with Image.open(out / "a.png") as image:
        assert_same(np.asarray(image), band[0])


def test_a_perspective_leaves_the_map_and_says_so(run, source, out):
    created(source / "a.tif", noise(1, 30, 40)).close()
    report = run("affine_transform([[1, 0, 0], [0, 1, 0], [0.01, 0, 1]])")
    assert "after affine_transform, the result has no place on the map" in str(report.notes)
    with (
        pytest.warns(rasterio.errors.NotGeoreferencedWarning),
        rasterio.open(out / "a.tif") as file,
    ):
        assert file.crs is None


def test_matches_lie_at_the_centres_of_their_windows_and_keep_the_gaps(run, source, out):
    bands = noise(1, 30, 40, dtype="uint8") + 1
    bands[0, 20, 30] = 0
    created(source / "a.tif", bands, nodata=0).close()
    run(f"match_template({bands[0, 4:7, 9:14].tolist()})")
    with rasterio.open(out / "a.tif") as file:
        scores = file.read(1, masked=True)
        assert file.xy(*np.unravel_index(scores.argmax(), scores.shape)) == PLACE * (11.5, 5.5)
    assert scores.mask.sum() == scores.mask[18:21, 26:31].sum() == 15


@pytest.mark.parametrize("pixel", [np.finfo("float32").min, -3.402823e38])
def test_a_no_data_value_with_too_few_digits_is_the_end_of_float32(pixel, run, source, out):
    heights = np.full((9, 9), 5, np.float32)
    heights[4, 4] = pixel
    tifffile.imwrite(source / "a.tif", heights, extratags=[(42113, "s", 0, "-3.402823e+38")])
    run("mean_filter(3, nan_policy='omit')")
    image = gpuops.read(out / "a.tif")
    assert_same(np.asarray(image), np.where(heights < 0, np.finfo("float32").min, heights))


def test_a_no_data_value_of_64_bits_is_written_exactly(run, source, out):
    tag = (42113, "s", 0, str(-(2**63)))
    tifffile.imwrite(source / "a.tif", np.array([[1, -(2**63)]] * 2), extratags=[tag])
    run("flip(0)")
    with tifffile.TiffFile(out / "a.tif") as file:
        assert (file.pages[0].tags[42113].value, file.asarray()[0, 1]) == (tag[3], -(2**63))


@pytest.mark.parametrize("compression", ["lerc", "lerc_zstd"])
def test_the_nan_of_lerc_are_kept(compression, source):
    heights = noise(1, 20, 30)
    heights[0, 3, 4] = np.nan
    created(source / "a.tif", heights, compress=compression).close()
    assert_same(np.asarray(gpuops.read(source / "a.tif")), heights[0])


@pytest.mark.parametrize(
    ("crs", "unit"),
    [("EPSG:32633+5773", "m"), ("EPSG:27700", "m"), ("EPSG:2263", "US survey foot")],
)
@pytest.mark.parametrize("version", ["1.0", "1.1"])
def test_the_unit_of_the_map_is_known(version, crs, unit, source):
    created(source / "a.tif", noise(1, 5, 5), crs=crs, geotiff_version=version).close()
    assert gpuops.read(source / "a.tif").unit == unit


def test_places_and_layouts_that_are_not_kept_are_named(run, source):
    created(source / "a.tif", noise(1, 40, 40, dtype="uint8")).close()
    for driver, name in {"COG": "b.tif", "JP2OpenJPEG": "c.jp2", "PNG": "d.png"}.items():
        rasterio.shutil.copy(source / "a.tif", source / name, driver)
    (source / "d.pgw").write_text("1\n0\n0\n-1\n5\n5\n")
    lost = "cloud-optimised layout", "GeoJP2 place on the map", "world file", ".aux.xml file"
    assert {f"dropped: its {name}" for name in lost} <= set(run("flip(0)").notes)


def test_a_screens_resolution_is_no_pixel_size_after_resizing_and_a_microscopes_is(source):
    Image.new("L", (8, 8)).save(source / "a.png", dpi=(72, 72))
    assert gpuops.resize(gpuops.read(source / "a.png"), scale=2).unit is None
    gpuops.write(source / "b.png", gpuops.Image(np.eye(8, dtype="uint8"), spacing=0.5, unit="um"))
    assert repr(gpuops.read(source / "b.png")) == "<Image YX (8, 8) uint8, 0.5 x 0.5 µm>"
