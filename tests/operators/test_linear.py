import cv2
import numpy as np
import pytest
from scipy import ndimage

import gpuops
from gpuops.footprints import disk

from support import SCIPY_MODES, assert_close, assert_same, noise, photo

IMAGE = photo().astype(np.float64)
WEIGHTS = np.random.default_rng(0).normal(size=(4, 5))


@pytest.mark.parametrize("mode", SCIPY_MODES)
@pytest.mark.parametrize("method", ["direct", "fft"])
@pytest.mark.parametrize("name", ["correlate", "convolve"])
def test_correlation_is_scipys(backend, name, method, mode):
    found = getattr(gpuops, name)(IMAGE, WEIGHTS, method=method, mode=mode, cval=3)
    assert_close(found, getattr(ndimage, name)(IMAGE, WEIGHTS, mode=mode, cval=3), 1e-12)


@pytest.mark.parametrize("mode", SCIPY_MODES)
@pytest.mark.parametrize(
    ("shape", "window", "dtype"),
    [
        ((300, 520), (4, 5), "float64"),
        ((3, 1100), (8, 3), "uint16"),
        ((200_000,), (6,), "float64"),
        ((50, 45, 41), (3, 2, 4), "float32"),
    ],
)
def test_the_fft_takes_large_images_in_blocks(shape, window, dtype, mode):
    images, weights = noise(2, *shape, dtype=dtype), noise(*window, dtype="float64") - 0.3
    given = {"method": "fft", "axes": tuple(range(1, images.ndim)), "mode": mode, "cval": 3}
    steps = gpuops.explain(gpuops.correlate, images, weights, **given)
    assert "correlate_by_fft: kernel" in str(steps)
    expected = ndimage.correlate(images.astype(float), weights[None], mode=mode, cval=3)
    found = gpuops.correlate(images, weights, **given)
    assert_close(found, expected.astype(found.dtype), 1e-12 if dtype == "float64" else 1e-6)


def scipys_gaussian(sigma, order, mode="reflect", cval=0):
    """Of the extended image, and less the share of each pixel that a constant would give."""
    margin = int(4 * np.max(sigma) + 1)
    names = {"reflect": "symmetric", "mirror": "reflect", "nearest": "edge"}
    outside = {"constant_values": cval} if mode == "constant" else {}
    result = np.pad(IMAGE, margin, names.get(mode, mode), **outside)
    for axis, (width, power) in enumerate(np.broadcast(np.broadcast_to(sigma, 2), order)):
        if width:
            leak = ndimage.gaussian_filter1d([1.0], width, order=power) if power else 0
            result = ndimage.gaussian_filter1d(result, width, axis, power) - leak * result
    return result[margin:-margin, margin:-margin]


@pytest.mark.parametrize("mode", SCIPY_MODES)
@pytest.mark.parametrize(
    ("sigma", "order"), [(2, 0), ((1.5, 0), 0), (1.2, (1, 0)), (2, (2, 3)), (30, 0)]
)
def test_gaussian_is_scipys(backend, sigma, order, mode):
    found = gpuops.gaussian_filter(IMAGE, sigma, order=order, mode=mode, cval=9)
    assert_close(found, scipys_gaussian(sigma, order, mode, cval=9), 1e-12)


def test_gaussian_of_a_whole_photograph_is_opencvs():
    image = photo("camera", 512, 512).astype(np.float32)
    assert_close(
        gpuops.gaussian_filter(image, 2, mode="mirror"), cv2.GaussianBlur(image, (17, 17), 2)
    )


def test_volume_with_a_constant_border(backend):
    volume = noise(20, 25, 30, dtype="float64")
    found = gpuops.gaussian_filter(volume, 3, truncate=3, mode="constant", cval=50)
    assert_close(
        found, ndimage.gaussian_filter(volume, 3, truncate=3, mode="constant", cval=50), 1e-12
    )


def test_convolution_is_linear_and_commutes(backend):
    a, b = noise(7, 9, dtype="float64"), noise(7, 9, dtype="float64", seed=1)
    assert_close(
        gpuops.convolve(2 * a - b, WEIGHTS),
        2 * gpuops.convolve(a, WEIGHTS) - gpuops.convolve(b, WEIGHTS),
        1e-12,
    )
    assert_close(
        gpuops.convolve(a, b, mode="constant"), gpuops.convolve(b, a, mode="constant"), 1e-12
    )


@pytest.mark.parametrize("method", ["auto", "fft"])
def test_large_weights_keep_nan_in_its_windows(backend, method):
    image = noise(61, 61)
    image[30, 30] = np.nan
    assert np.array_equal(
        np.isnan(gpuops.correlate(image, disk(20), method=method)), np.pad(disk(20), 10)
    )


@pytest.mark.parametrize("dtype", ["bool", "int8", "uint8", "int16", "uint16"])
@pytest.mark.parametrize("size", [(2, 2), (3, 3), (5, 8), (3, 9), (16, 16), (17, 16)])
def test_means_of_integers_are_rounded_from_exact_sums(size, dtype):
    image = noise(40, 173, 3, dtype=dtype)
    image[:20, :30] = True if dtype == "bool" else np.iinfo(dtype).max
    sums = ndimage.correlate(image.astype(np.int64), np.ones((*size, 1), np.int64))
    expected = sums.astype(np.float32) * np.float32(1 / (size[0] * size[1]))
    assert_same(gpuops.mean_filter(image, size, axes=(0, 1)), expected)


def test_averages(backend):
    assert_close(gpuops.mean_filter(IMAGE, (4, 7)), ndimage.uniform_filter(IMAGE, (4, 7)), 1e-12)
    assert_close(
        gpuops.mean_filter(IMAGE, footprint=disk(2)), ndimage.correlate(IMAGE, disk(2) / 13), 1e-12
    )
    row = np.array([1, 4, 6, 4, 1]) / 16
    assert_close(
        gpuops.binomial_filter(IMAGE, 5), ndimage.correlate(IMAGE, np.outer(row, row)), 1e-12
    )
    bank = np.stack([ndimage.correlate(IMAGE, w) for w in (WEIGHTS, -WEIGHTS[::-1])], axis=-1)
    assert_close(gpuops.filter_bank(IMAGE, [WEIGHTS, -WEIGHTS[::-1]]), bank, 1e-12)


def test_blends_of_the_gaussian(backend):
    blur = ndimage.gaussian_filter(IMAGE, 1.5)
    curvature = scipys_gaussian(1.5, (2, 0)) + scipys_gaussian(1.5, (0, 2))
    assert_close(gpuops.duto_blur(IMAGE, 1.5, 0.3), 0.3 * IMAGE + 0.7 * blur, 1e-12)
    assert_close(gpuops.unsharp_mask(IMAGE, 1.5, 2), IMAGE + 2 * (IMAGE - blur), 1e-12)
    assert_close(gpuops.laplacian_sharpen(IMAGE, 1.5, 2), blur - 2 * curvature, 1e-12)


@pytest.mark.parametrize(
    ("mode", "numpy_mode"),
    [
        ("reflect", "symmetric"),
        ("mirror", "reflect"),
        ("nearest", "edge"),
        ("wrap", "wrap"),
        ("constant", "constant"),
    ],
)
def test_extend_is_numpys_pad(backend, mode, numpy_mode):
    image = noise(3, 4)
    assert_same(
        gpuops.extend(image, (7, (0, 9)), mode=mode), np.pad(image, ((7, 7), (0, 9)), numpy_mode)
    )


def test_diffusion_tends_to_the_gaussian(backend):
    assert_close(gpuops.diffuse(IMAGE, 18), ndimage.gaussian_filter(IMAGE, 6, truncate=8), 1e-4)
    assert_same(gpuops.diffuse(IMAGE, 0), IMAGE)


@pytest.mark.parametrize("mode", SCIPY_MODES)
def test_diffusion_takes_explicit_steps(backend, mode):
    expected = signal = noise(15, dtype="float64")
    for _ in range(72):
        expected = expected + ndimage.laplace(expected, mode=mode, cval=5) / 6
    assert_close(gpuops.diffuse(signal, 12, mode=mode, cval=5), expected, 1e-12)


def test_fourier_filter_parts_waves(backend):
    y, x = np.mgrid[:20, :30]
    slow, diagonal = np.cos(2 * np.pi * 0.1 * x), np.sin(2 * np.pi * 0.2 * (x + y))
    assert_close(gpuops.fourier_filter(slow + diagonal, 0.2), slow + diagonal, 1e-12)
    assert_close(gpuops.fourier_filter(slow + diagonal, 0.2, kind="disk"), slow, 1e-12)
    assert_close(
        gpuops.fourier_filter(slow + diagonal, 0.2, kind="disk", band="high"), diagonal, 1e-12
    )
    assert_close(gpuops.fourier_filter(slow, 0.1, kind="gaussian"), slow * np.exp(-0.5), 1e-12)


def test_derivatives(backend):
    assert_close(
        gpuops.derivative(IMAGE, 0, scheme="forward", spacing=2)[:-1], np.diff(IMAGE, axis=0) / 2
    )
    assert_close(gpuops.derivative(IMAGE, -1, scheme="backward")[:, 1:], np.diff(IMAGE))
    assert_close(gpuops.derivative(IMAGE, 1)[:, 1:-1], np.gradient(IMAGE, axis=1)[:, 1:-1])
    assert_close(
        gpuops.derivative(IMAGE, 0, order=2, spacing=2)[1:-1], np.diff(IMAGE, 2, axis=0) / 4
    )
    assert_close(gpuops.laplacian(IMAGE), ndimage.laplace(IMAGE), 1e-12)
    down, right = (ndimage.sobel(IMAGE, axis) / 8 for axis in (0, 1))
    assert_close(gpuops.gradient(IMAGE), (down, right), 1e-12)
    assert_close(gpuops.gradient(IMAGE, method="prewitt")[1], ndimage.prewitt(IMAGE, 1) / 6, 1e-12)
    assert_close(gpuops.gradient_magnitude(IMAGE), np.hypot(down, right), 1e-12)
    assert_close(gpuops.gradient_direction(IMAGE), np.arctan2(down, right), 1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "sobel"},
        {"method": "prewitt"},
        {"method": "central"},
        {"method": "gaussian", "sigma": 0.1},
        {"method": "gaussian", "sigma": 0.5},
        {"method": "gaussian", "sigma": 2},
    ],
    ids=str,
)
def test_gradient_of_a_ramp_and_of_a_constant(backend, options):
    ramp = np.add.outer(np.arange(21.0), 3 * np.arange(21.0))
    slopes = gpuops.gradient(ramp, spacing=(1, 2), **options)
    assert_close([slope[10, 10] for slope in slopes], [1, 1.5], 1e-12)
    assert not np.any(gpuops.gradient(np.full((50, 70), 0.37, np.float32), **options))
