"""Values that are easy to get wrong without any error, on every backend."""

import numpy as np
import pytest
from scipy import ndimage

import gpuops
from gpuops.footprints import disk

from support import SCIPY_MODES, assert_close, assert_same, noise, photo

pytestmark = pytest.mark.usefixtures("backend")
SIGNED = np.int16([0, 100, 400, 1000])


@pytest.mark.parametrize("dtype", ["int8", "int16", "uint32", "int64"])
@pytest.mark.parametrize(
    "call",
    [
        gpuops.histogram,
        gpuops.invert,
        gpuops.equalize_adaptive,
        lambda image: gpuops.quantize(image, 4),
        lambda image: gpuops.gamma(image, 2),
        lambda image: gpuops.psnr(image, image),
        lambda image: gpuops.local_threshold(image, 3, method="sauvola"),
    ],
)
def test_integers_without_a_nominal_range_ask_for_one(call, dtype):
    with pytest.raises(ValueError, match=f"{dtype} does not tell .* give value_range"):
        call((SIGNED // 10).astype(dtype))


def test_a_stated_range_is_in_pixel_units():
    assert gpuops.histogram(SIGNED, 2, value_range=(0, 1000))[0].tolist() == [3, 1]
    assert gpuops.quantize(SIGNED, 3, value_range=(0, 1000)).tolist() == [0, 0, 500, 1000]


@pytest.mark.parametrize("operator", [gpuops.stretch_contrast, gpuops.equalize_histogram])
@pytest.mark.parametrize(
    ("source", "dtype"), [("int16", "int16"), ("uint16", "uint8"), ("float32", "uint16")]
)
def test_an_integer_result_is_filled(operator, source, dtype):
    found = operator(SIGNED.astype(source), dtype=dtype)
    assert found[-1] == np.iinfo(dtype).max and (np.diff(found) > 0).all()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("huge", [-3.4e38, 1e12])
@pytest.mark.parametrize("radius", [18, 32])
def test_a_huge_pixel_stays_in_its_windows(radius, huge, dtype):
    image = np.ones((50, 90), dtype)
    image[0, 0] = huge
    assert_close(
        gpuops.mean_filter(image, footprint=disk(radius))[:, radius + 1 :],
        np.ones((50, 89 - radius)),
        1e-7,
    )
    sums = gpuops.correlate(image, np.ones((3, 3)), method="fft")
    assert (sums[:, 2:] == 9).all()


def test_the_fft_leaves_darkness_dark():
    image = np.zeros((60, 150), np.uint16)
    image[:3, :3] = 65535
    found = gpuops.mean_filter(image, footprint=disk(32))
    assert "correlate_by_fft" in str(gpuops.explain(gpuops.mean_filter, image, footprint=disk(32)))
    assert_same(found > 0, gpuops.dilation(image, footprint=disk(32)) > 0)
    assert found.min() == 0


@pytest.mark.parametrize(
    ("shape", "name", "arguments"),
    [
        ((700,), "mean_filter", {"size": 603}),
        ((9, 9), "mean_filter", {"size": 251, "mode": "constant", "cval": 65535}),
        ((9, 9), "mean_filter", {"footprint": disk(25)}),
        ((9, 9), "correlate", {"weights": np.full((47, 47), 47.0**-2)}),
        ((700,), "correlate", {"weights": np.full(2900, 1 / 2900)}),
        ((700,), "gaussian_filter", {"sigma": 900, "truncate": 8}),
        ((700,), "binomial_filter", {"size": 2001}),
        ((5000,), "resize", {"shape": 1, "method": "area"}),
        ((900, 700), "resize", {"shape": 1, "method": "area"}),
    ],
)
def test_long_sums_do_not_drift(shape, name, arguments):
    white = np.full(shape, 65535, np.uint16)
    assert np.abs(getattr(gpuops, name)(white, **arguments) - 65535).max() < 0.25


@pytest.mark.parametrize("mode", SCIPY_MODES)
@pytest.mark.parametrize("sigma", [0.2, 0.5, 2, 30])
def test_a_constant_has_no_derivative(sigma, mode):
    for flat in (np.full((9, 70), 100.1, np.float32), np.full((4, 5, 6), 100.1, np.float32)):
        border = {"mode": mode, "cval": 100.1}
        for order in (1, 2, 3, 4):
            for orders in order * np.eye(flat.ndim, dtype=int):
                assert not gpuops.gaussian_filter(flat, sigma, order=orders, **border).any()
        assert not gpuops.laplacian(flat, sigma=sigma, **border).any()
        assert not gpuops.gradient_magnitude(flat, method="gaussian", sigma=sigma, **border).any()
        assert_close(gpuops.laplacian_sharpen(flat, sigma, 1, **border), flat)


@pytest.mark.parametrize("width", [{"sigma": 0}, {"sigma": 0.1}, {"sigma": 2, "radius": 0}])
def test_a_derivative_needs_a_width(width):
    with pytest.raises(ValueError, match="order=1 needs a Gaussian wider than one pixel"):
        gpuops.gaussian_filter([5.0, 5, 5], order=1, **width)


@pytest.mark.parametrize("dtype", ["int16", "int32", "uint64", "float16", "float32", "float64"])
def test_otsu_does_not_cut_a_class(dtype):
    assert gpuops.binarize(np.array([0, 1, 300, 300], dtype), "otsu").tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize("values", [[0, 0.3, 100.1, 100.1], [0, 30_001, 10**7, 10**7]])
def test_otsu_does_not_cut_a_bin_before_a_gap(values):
    assert gpuops.binarize(values, "otsu").tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize("method", ["isodata", "otsu", "valley", "midpoint"])
def test_thresholds_of_unlike_images_in_a_batch_and_in_tiles(method):
    grey = photo("coins", 40, 50)
    batch = np.float32([grey, grey / 7, grey * 200.0 + grey[::-1], 0 * grey])
    alone = [gpuops.threshold_value(image, method) for image in batch]
    assert gpuops.threshold_value(batch, method, axes=(1, 2)).tolist() == alone
    assert alone[0] == gpuops.threshold_value(grey, method)
    assert (batch[2] > alone[2]).sum() == gpuops.binarize(np.uint16(batch[2]), method).sum()
    tiled = gpuops.Pipeline.parse(f"binarize({method})").map(
        batch, axes=(1, 2), memory_limit=40_000
    )
    assert_same(tiled, batch > np.reshape(alone, (4, 1, 1)))


@pytest.mark.parametrize("dtype", ["float16", "float32", "float64"])
@pytest.mark.parametrize("level", [0.1, 0.7])
def test_limits_compare_as_in_numpy(dtype, level):
    pixel = np.array([level], dtype)
    assert gpuops.hysteresis_threshold(pixel, level, level).all()
    assert not gpuops.binarize(pixel, level).any()
    for ends in ((level, 0.9), (0, level)):
        assert gpuops.histogram(pixel, 4, value_range=ends)[0].sum() == 1
    tenths = (np.arange(11) / 10).astype(dtype)
    edges = np.linspace(0, 1, 11).astype(dtype)
    assert_same(gpuops.histogram(tenths, 10)[0], np.histogram(tenths, edges)[0])


@pytest.mark.parametrize("method", ["min_eigenvalue", "harris"])
@pytest.mark.parametrize("dtype", ["uint8", "float32", "float64"])
def test_a_crossing_is_one_corner(dtype, method):
    board = np.kron([[0, 200], [200, 0]], np.ones((8, 8))).astype(dtype)
    (place,) = np.argwhere(gpuops.harris_corners(board, method=method))
    assert set(place) <= {7, 8}


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("offset", [0, 1e5])
def test_a_ramp_has_no_corners(offset, dtype):
    y, x = np.mgrid[:50, :60]
    ramp = (offset + 0.1 * x + 0.3 * y).astype(dtype)
    assert not gpuops.harris_corners(ramp)[8:-8, 8:-8].any()
    assert not gpuops.harris_corners(ramp, method="harris", k=0)[8:-8, 8:-8].any()


@pytest.mark.parametrize("bright", [1e-20, 0.001, 1000])
def test_a_sparse_image_is_stretched_in_any_units(bright):
    image = np.float32([0] * 99 + [bright, np.nan])
    assert_same(gpuops.stretch_contrast(image, percentiles=(2, 98)), image / np.float32(bright))


@pytest.mark.parametrize(
    ("dtype", "step"),
    [("float32", 1e20), ("float32", 1e-25), ("float64", 1e200), ("float64", 1e-200)],
)
def test_extreme_slopes(dtype, step):
    found = gpuops.gradient_magnitude(np.array([0, step], dtype))
    np.testing.assert_allclose(found, step / 2, rtol=1e-6)


def test_extreme_colours():
    colours = np.float32([[0, np.inf, 0], [np.inf] * 3, [3e38, -3e38, 0]])
    np.testing.assert_allclose(gpuops.rgb_to_gray(colours), [np.inf, np.inf, -1.5087e38], rtol=1e-6)


def test_a_border_that_the_dtype_cannot_hold_is_refused():
    with pytest.raises(ValueError, match="cval must be at most 65504 in size for float16"):
        gpuops.dilation(np.float16([1, 2]), 3, mode="constant", cval=70000)
    with pytest.raises(ValueError, match="cval must be at most .* for float32"):
        gpuops.mean_filter(np.uint8([1, 2]), 3, mode="constant", cval=1e40)


@pytest.mark.parametrize("mode", ["ignore", "reflect", "constant"])
def test_openings_by_a_structure_keep_their_order(mode):
    image, element = noise(500) / 120, {"structure": [0.1, 0.3, 0.1], "mode": mode}
    assert (gpuops.opening(image, **element) <= image).all()
    assert (gpuops.closing(image, **element) >= image).all()


def test_claims_of_the_manual():
    oblong = noise(4, 7)
    assert_same(gpuops.rotate(oblong, 90, expand=True), np.rot90(oblong))
    assert_same(gpuops.rotate(oblong[:, :6], 90)[:, 1:5], np.rot90(oblong[:, :6])[1:5])
    ours = gpuops.median_filter(oblong, (1, 3), axes=(1, 0))
    assert_same(ours, ndimage.median_filter(oblong, (3, 1)))
    with pytest.raises(ValueError, match="axis"):
        gpuops.median_filter(np.float32(1), 3)
