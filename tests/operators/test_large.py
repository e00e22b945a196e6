"""The ways that kernels take only for large images or windows, against independent references."""

import cv2
import numpy as np
import pytest
import skimage.measure
from scipy import ndimage

import gpuops

from support import MODES, SCIPY_MODES, assert_close, assert_same, noise, photo


def by_definition(function, *arguments, **options):
    with gpuops.use_backend("numpy", kernels=False):
        return function(*arguments, **options)


@pytest.mark.parametrize("mode", SCIPY_MODES)
@pytest.mark.parametrize(
    ("shape", "axes"),
    [((9000,), None), ((300, 170), None), ((90, 70, 3), (0, 1)), ((70, 9, 40), None)],
)
def test_long_boxes_and_gaussians_are_scipys(kernels, shape, axes, mode):
    image = noise(*shape)
    options = {"axes": axes, "mode": mode, "cval": 7}
    for size in (66, 301):
        assert_close(
            gpuops.mean_filter(image, size, **options),
            ndimage.uniform_filter(image.astype(float), size, **options),
        )
    for sigma in (17, 40):
        assert_close(
            gpuops.gaussian_filter(image, sigma, **options),
            ndimage.gaussian_filter(image.astype(float), sigma, **options),
        )


def test_a_wide_gaussian_in_float64_and_on_a_single_spike(kernels):
    image = noise(200, 150, dtype="float64")
    assert_close(gpuops.gaussian_filter(image, 20), ndimage.gaussian_filter(image, 20), 1e-12)
    spike = np.float32(np.arange(400) == 170)
    found, expected = gpuops.gaussian_filter(spike, 20), ndimage.gaussian_filter(spike, 20)
    np.testing.assert_allclose(found, expected, rtol=0.01)  # so 0 where that is, and never below


@pytest.mark.parametrize("value", [np.nan, np.inf, -3e38])
@pytest.mark.parametrize(
    ("blur", "reach"),
    [(lambda a: gpuops.mean_filter(a, 71), 35), (lambda a: gpuops.gaussian_filter(a, 17), 68)],
)
def test_an_odd_value_stays_within_its_long_windows(kernels, blur, reach, value):
    image = np.ones((300, 280), np.float32)
    image[150, 140] = value
    found = blur(image)
    near = found[150 - reach : 151 + reach, 140 - reach : 141 + reach]
    assert (
        (near < -1e20).all()
        if np.isfinite(value)
        else np.array_equal(near, np.full_like(near, value), equal_nan=True)
    )
    near[...] = 1
    assert_close(found, np.ones_like(found))


def test_a_long_mean_of_the_largest_value_does_not_drift(kernels):
    white = np.full((700, 650), 65535, np.uint16)
    for size in (255, 603):
        assert_same(gpuops.mean_filter(white, size, dtype="uint16"), white)


@pytest.mark.parametrize("size", [15, 35, 101, 255])
def test_large_medians_of_bytes_are_opencvs(size):
    image = np.tile(photo("camera", 300, 400), (1, 3))
    assert_same(gpuops.median_filter(image, size, mode="nearest"), cv2.medianBlur(image, size))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("dtype", "size"), [("int8", (14, 17)), ("uint8", (301, 260)), ("bool", (1, 200))]
)
def test_ranks_by_counting_are_those_of_the_sliding_set(mode, dtype, size):
    image = (noise(2, 40, 57, dtype="int8") - 60).astype(dtype)
    for rank in (1, 150, -2):
        found, expected = (
            gpuops.rank_filter(a, rank, size, axes=(1, 2), mode=mode, cval=1)
            for a in (image, image.astype(np.int16))
        )
        assert_same(found, expected.astype(dtype))


@pytest.mark.parametrize("channels", [2, 3, 4])
@pytest.mark.parametrize(
    "text",
    [
        "median_filter(3)",
        "erosion((4, 17), mode=mirror)",
        "dilation(footprint=disk(5), mode=wrap)",
        "non_maximum_suppression(5)",
        "gaussian_filter(3, mode=wrap)",
        "correlate([[1, 2, 0], [3, 0, 4]])",
        "rotate(-50, mode=reflect)",
        "rotate(30, method=nearest)",
        "resize((50, 1999))",
        "resize((31, 100), method=area)",
        "resize((200, 77), method=nearest)",
        "extend(9)",
    ],
)
def test_interleaved_channels_are_each_filtered_alone(text, channels):
    pipeline = gpuops.Pipeline.parse(text)
    for dtype in ("uint8", "float32"):
        image = noise(60, 2900, channels, dtype=dtype)
        alone = [pipeline(image[..., channel].copy()) for channel in range(channels)]
        assert_same(pipeline(image, axes=(0, 1)), np.stack(alone, axis=-1))


@pytest.mark.parametrize("dtype", ["uint8", "int16", "float32", "float64"])
@pytest.mark.parametrize(
    "shape", [(150, 200), (100, 100), (75, 50), (210, 280), (450, 777), (7, 3)]
)
@pytest.mark.parametrize("method", ["linear", "area"])
def test_resizing_by_any_factor(method, shape, dtype):
    for image in (noise(300, 400, dtype=dtype), noise(300, 400, 3, dtype=dtype)):
        options = {"method": method, "axes": (0, 1)}
        assert_close(
            gpuops.resize(image, shape, **options),
            by_definition(gpuops.resize, image, shape, **options),
        )


@pytest.mark.parametrize("dtype", ["float32", "float64", "int32", "uint16"])
def test_percentiles_of_a_large_image_are_numpys(dtype):
    image = (
        (noise(600, 500, dtype="float64") - 30) ** 3 % 60000 - 20000 * (dtype != "uint16")
    ).astype(dtype)
    if image.dtype.kind == "f":
        image[0, :40] = np.repeat([np.nan, np.inf, -np.inf, -np.nan], 10)
    low, high = np.percentile(image[np.isfinite(image)], (3.3, 97))
    found = gpuops.stretch_contrast(image, percentiles=(3.3, 97), value_range=(0, 1))
    assert_close(found, np.clip((image - low) / (high - low), 0, 1))


@pytest.mark.parametrize("dtype", ["uint8", "int16", "float32", "float64"])
def test_histograms_of_a_large_image_are_numpys(kernels, dtype):
    image = np.concatenate([noise(150_000), np.linspace(0, 100, 1001)]).astype(dtype)
    for bins in (7, 100, 5000):
        counts, edges = gpuops.histogram(image, bins, value_range=(0, 100))
        assert_same(counts, np.histogram(image, bins, (0, 100))[0])
        assert_same(edges, np.linspace(0, 100, bins + 1))


@pytest.mark.parametrize("connectivity", [1, 2])
def test_area_filters_on_masks_are_those_on_levels(kernels, connectivity):
    mask = noise(530, 510) > 55
    for area_filter in (gpuops.area_opening, gpuops.area_closing):
        with gpuops.use_backend("numpy"):
            expected = area_filter(mask.astype(np.int8), 12, connectivity=connectivity)
        assert_same(area_filter(mask, 12, connectivity=connectivity), expected > 0)
        assert_same(
            area_filter(mask * np.uint8(250) + 3, 12, connectivity=connectivity),
            expected.view(np.uint8) * 250 + 3,
        )


@pytest.mark.parametrize(
    ("metric", "scipy_metric"), [("cityblock", "taxicab"), ("chessboard",) * 2]
)
def test_counted_steps_are_scipys(metric, scipy_metric):
    for mask in (noise(70, 2100) > 0.1, noise(300, 64) > 0.02, noise(200, 1) > 5):
        assert_close(
            gpuops.distance_transform(mask, metric=metric),
            ndimage.distance_transform_cdt(mask, scipy_metric),
            0,
        )


def test_peaks_and_regions_of_a_photograph():
    image = photo("coins", 300, 380) // 8
    assert_same(gpuops.find_peaks(image, 5), by_definition(gpuops.find_peaks, image, 5))
    labels = gpuops.label(np.tile(image, (2, 2)) > 14)
    found, expected = gpuops.region_properties(labels), skimage.measure.regionprops(labels)
    assert found.bbox.tolist() == [list(region.bbox) for region in expected]
    assert_close(found.centroid, [region.centroid for region in expected], 1e-12)


@pytest.mark.parametrize("shape", [(400, 301), (50, 41, 60)])
def test_fourier_filter_in_blocks(shape):
    image = noise(*shape)
    assert_close(
        gpuops.fourier_filter(image, 0.2, kind="disk"),
        by_definition(gpuops.fourier_filter, image, 0.2, kind="disk"),
    )


@pytest.mark.parametrize("mode", ["reflect", "mirror", "nearest", "wrap"])
@pytest.mark.parametrize(("dtype", "channels"), [("uint8", 3), ("int16", 1), ("bool", 4)])
def test_running_sums_of_integers_are_scipys(mode, dtype, channels):
    image = np.random.default_rng(0).integers(-(2**15), 2**15, (2, 70, 99, channels)).astype(dtype)
    for size in ((7, 8), (1, 40), (150, 131)):
        expected = ndimage.uniform_filter(image.astype(float), size, mode=mode, axes=(1, 2))
        assert_close(gpuops.mean_filter(image, size, mode=mode, axes=(1, 2)), expected)


@pytest.mark.parametrize("mode", SCIPY_MODES)
@pytest.mark.parametrize("shape", [(7, 5000), (1, 9001), (3, 5, 2500)])
def test_rows_of_several_segments(mode, shape):
    image, weights = noise(*shape), noise(*(3, 4, 5)[-len(shape) :])
    border = {"mode": mode, "cval": 7}
    for call in (
        lambda library: library.gaussian_filter(image, 1.5, **border),
        lambda library: library.correlate(image, weights, **border),
    ):
        assert_close(call(gpuops), call(ndimage))
