from unittest import mock

import cv2
import numpy as np
import pytest
import rasterio
import skimage.transform
from PIL import Image
from scipy import ndimage

import gpuops
from gpuops.backends.cpu.geometry import halving

from support import assert_close, assert_same, noise, photo

IMAGE = photo().astype(np.float32)


@pytest.mark.parametrize("shape", [(40, 33), (200, 131)])
def test_resize_is_opencvs_and_scikit_images(backend, shape):
    assert_close(gpuops.resize(IMAGE, shape), cv2.resize(IMAGE, shape[::-1]), 1e-4)
    expected = skimage.transform.resize_local_mean(IMAGE.astype(float), shape)
    assert_close(gpuops.resize(IMAGE, shape, method="area"), expected)
    expected = skimage.transform.resize(
        IMAGE, shape, mode="constant", cval=9, anti_aliasing=False, clip=False
    )
    assert_close(gpuops.resize(IMAGE, shape, mode="constant", cval=9), expected)


SCIPYS_MODES = {"constant": "grid-constant", "wrap": "grid-wrap"}


@pytest.mark.parametrize("order", [2, 3, 4, 5])
@pytest.mark.parametrize("mode", ["nearest", "reflect", "mirror", "wrap", "constant"])
def test_a_spline_resize_is_scipys_zoom(backend, order, mode):
    for old, new in (((70,), (163,)), ((40, 37), (25, 80)), ((30, 31, 32), (41, 31, 9))):
        image = noise(*old)
        options = {"mode": SCIPYS_MODES.get(mode, mode), "cval": 9, "grid_mode": True}
        expected = ndimage.zoom(image.astype(float), np.divide(new, old), order=order, **options)
        found = gpuops.resize(image, new, method="spline", order=order, mode=mode, cval=9)
        assert_close(found, expected)


def test_a_spline_has_the_digits_of_float64(backend):
    signal = noise(90, dtype="float64")
    expected = ndimage.zoom(signal, 2.5, order=5, mode="grid-wrap", grid_mode=True)
    found = gpuops.resize(signal, scale=2.5, method="spline", order=5, mode="wrap")
    assert_close(found, expected, 1e-12)


@pytest.mark.parametrize("method", ["cubic", "spline"])
def test_interpolation_goes_through_the_samples(every_backend, method):
    image = IMAGE.copy()
    image[40, 50] = np.nan
    np.testing.assert_array_equal(gpuops.resize(image, scale=3, method=method)[1::3, 1::3], image)


@pytest.mark.parametrize("shape", [(40, 33), (200, 131), (17, 300)])
@pytest.mark.parametrize(
    ("method", "kernel"), [("linear", Image.BILINEAR), ("cubic", Image.BICUBIC)]
)
def test_an_antialiased_resize_is_pillows_away_from_the_border(backend, shape, method, kernel):
    expected = np.asarray(Image.fromarray(IMAGE).resize(shape[::-1], kernel))
    found = gpuops.resize(IMAGE, shape, method=method, antialias=True)
    assert_close(found[5:-5, 5:-5], expected[5:-5, 5:-5])


def test_a_cubic_resize_keeps_a_parabola(backend):
    for new in (13, 95):
        places = (np.arange(new) + 0.5) * 40 / new - 0.5
        found = gpuops.resize(np.arange(40.0) ** 2, new, method="cubic")
        assert_close(found[5:-5], places[5:-5] ** 2, 1e-12)


@pytest.mark.parametrize("text", ["1.4, method=spline", "0.4, method=cubic, antialias=True"])
def test_wide_kernels_give_the_same_in_tiles(kernels, tiles, text):
    pipeline, image = gpuops.Pipeline.parse(f"resize(scale={text})"), noise(300, 320)
    assert_same(pipeline.map(image, memory_limit="400kB"), pipeline(image))
    assert len(tiles) > 3


def test_a_resize_to_a_spacing(tmp_path):
    volume = noise(6, 20, 24, dtype="uint8")
    expected = gpuops.resize(volume, (18, 10, 12))
    assert_same(gpuops.resize(volume, to_spacing=1, spacing=(3, 0.5, 0.5)), expected)
    image = gpuops.Image(volume, "ZYX", spacing=(3, 0.5, 0.5), unit="um")
    for size in ("1", "1000nm"):
        found = gpuops.Pipeline.parse(f"resize(to_spacing={size})")(image, axes="ZYX")
        assert found.shape == (18, 10, 12) and found.spacing == pytest.approx((1, 1, 1))


def test_what_a_cubic_resize_overshoots_in_a_file_gets_a_note(tmp_path):
    Image.fromarray(np.eye(9, dtype=np.uint8) * 255).save(tmp_path / "a.png")
    report = gpuops.Pipeline.parse("resize(20, method=cubic)").run(
        tmp_path, tmp_path / "out", dtype="uint8"
    )
    assert not report.failed and "clipped" in str(report)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"shape": 9, "order": 3}, 'order is for method="spline"'),
        ({"shape": 9, "method": "spline", "order": 6}, "order must be"),
        ({"shape": 9, "method": "spline", "antialias": True}, "antialias is for"),
        ({"to_spacing": 2}, "together with spacing"),
        ({"shape": 9, "to_spacing": 2, "spacing": 1}, "give either"),
    ],
)
def test_resize_refuses_options_that_do_not_go_together(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        gpuops.resize(IMAGE, **options)


def test_nearest_keeps_values(backend):
    assert_same(
        gpuops.resize(photo(), (32, 240), method="nearest"), photo()[1::3].repeat(2, axis=1)
    )


@pytest.mark.parametrize("dtype", ["uint8", "int16", "float32", "float64"])
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_whole_pixels_are_picked(channels, dtype):
    image, given = noise(45, 405, channels, dtype=dtype), {"axes": (0, 1), "method": "nearest"}
    assert_same(gpuops.resize(image, (15, 135), **given), image[1::3, 1::3])
    assert_same(gpuops.resize(image, (5, 27), **given), image[4::9, 7::15])
    assert_same(gpuops.resize(image, (45, 810), **given), image.repeat(2, axis=1))
    assert_same(
        gpuops.extend(image, 9, axes=(0, 1), mode="constant", cval=7),
        np.pad(image, ((9, 9), (9, 9), (0, 0)), constant_values=7),
    )


@pytest.mark.parametrize(
    "dtype", ["bool", "int8", "uint8", "uint16", "int32", "float32", "float64"]
)
@pytest.mark.parametrize("channels", [1, 3, 4])
def test_halving_has_a_kernel_that_rounds_like_any_resize(
    fresh_plans, monkeypatch, channels, dtype
):
    images = noise(2, 6, 150, channels, dtype=dtype)
    images[:, :2, :20] = np.iinfo(dtype).max if "int" in dtype else 0
    code = mock.Mock(wraps=halving._code)
    monkeypatch.setattr(halving, "_code", code)
    found = gpuops.resize(images, scale=0.5, axes=(1, 2))
    assert_same(found[:, :, 5:15], gpuops.resize(images[:, :, 10:30], scale=0.5, axes=(1, 2)))
    assert code.call_count == 1  # the narrow strip went by tables
    sums = images.astype(float).reshape(2, 3, 2, 75, 2, channels).sum(axis=(2, 4))
    assert_close(found, (sums / 4).astype(found.dtype), 1e-6)
    found = gpuops.block_reduce(images, 2, method="sum", axes=(1, 2))
    assert_close(found, sums.astype(found.dtype), 1e-6)


@pytest.mark.parametrize("expand", [False, True])
@pytest.mark.parametrize(
    ("mode", "scipy_mode"),
    [
        ("constant", "grid-constant"),
        ("wrap", "grid-wrap"),
        ("nearest", "nearest"),
        ("mirror", "mirror"),
    ],
)
def test_rotation_is_scipys(backend, mode, scipy_mode, expand):
    expected = ndimage.rotate(IMAGE, 33, reshape=expand, order=1, mode=scipy_mode, cval=5)
    assert_close(gpuops.rotate(IMAGE, 33, expand=expand, mode=mode, cval=5), expected)


@pytest.mark.parametrize("turns", range(-1, 5))
@pytest.mark.parametrize("method", ["linear", "nearest"])
def test_quarter_turns_are_exact(backend, method, turns):
    image = IMAGE[:7, :10].copy()
    image[2, 3] = np.nan
    assert_same(
        gpuops.rotate(image, 90 * turns, method=method, expand=True), np.rot90(image, turns)
    )


def test_a_crop_is_a_slice(every_backend):
    image = np.arange(2 * 9 * 11 * 3, dtype=np.uint16).reshape(2, 9, 11, 3)
    assert_same(gpuops.crop(image, (2, 3), (7, 4), axes=(1, 2)), image[:, 2:9, 3:7])
    with pytest.raises(ValueError, match=r"crop: a box of shape \(8, 4\) at \(2, 3\) does not lie"):
        gpuops.crop(image, (2, 3), (8, 4), axes=(1, 2))


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_flip_is_numpys(backend, axis):
    image = noise(5, 40, 33, dtype="int16")
    assert_same(gpuops.flip(image, axis), np.flip(image, axis))
    pipeline = gpuops.Pipeline.parse(f"flip({axis})")
    assert_same(pipeline.map(image, memory_limit="20kB"), np.flip(image, axis))


@pytest.mark.parametrize("letter", "YX")
def test_a_flipped_file_keeps_its_alpha_and_its_place(tmp_path, letter):
    colours, axis = noise(6, 8, 4, dtype="uint8"), "YX".index(letter)
    options = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 500, 0, -10, 900)}
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 8, 6, 4, dtype="uint8", **options) as file:
        file.write(np.moveaxis(colours, 2, 0))
    assert gpuops.Pipeline.parse(f"flip({letter})").run(tmp_path / "a.tif", tmp_path / "b.tif").ok
    with rasterio.open(tmp_path / "a.tif") as old, rasterio.open(tmp_path / "b.tif") as new:
        assert_same(np.moveaxis(new.read(), 0, 2), np.flip(colours, axis))
        assert new.xy(0, 0) == old.xy(*((5, 0), (0, 7))[axis])
