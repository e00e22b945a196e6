import numpy as np
import pytest
from scipy import ndimage
from skimage import metrics, restoration

import gpuops
from gpuops.footprints import disk

from support import SCIPY_MODES, assert_close, noise, photo

PADDING = {"reflect": "symmetric", "mirror": "reflect", "nearest": "edge"}


def non_local_means(image, h, patch, search, mode):
    reach = np.add(patch, search) // 2 - 1
    padded = np.pad(image.astype(float), np.column_stack([reach, reach]), PADDING.get(mode, mode))
    patches = np.lib.stride_tricks.sliding_window_view(padded, patch)
    within, result = tuple(range(-image.ndim, 0)), np.empty(image.shape)
    for place in np.ndindex(image.shape):
        others = patches[
            tuple(slice(at, at + side) for at, side in zip(place, search, strict=True))
        ]
        own = others[*np.floor_divide(search, 2)]
        weights = np.exp(-np.mean((others - own) ** 2, axis=within) / h**2)
        result[place] = np.average(others[..., *np.floor_divide(patch, 2)], weights=weights)
    return result


@pytest.mark.parametrize(
    ("shape", "patch", "search", "mode"),
    [
        *(((20, 33), (5, 5), (11, 11), mode) for mode in SCIPY_MODES),
        ((9, 61), (3, 7), (5, 1), "reflect"),
        ((70,), (5,), (21,), "mirror"),
        ((5, 6, 7), (3, 3, 3), (3, 5, 5), "reflect"),
    ],
)
def test_non_local_means_is_its_definition(backend, shape, patch, search, mode):
    image = noise(*shape, dtype="uint8")
    found = gpuops.non_local_means(image, 30, patch=patch, search=search, mode=mode)
    assert_close(found, non_local_means(image, 30, patch, search, mode))


@pytest.mark.parametrize("shape", [(300, 1100), (40, 50, 140)], ids=["plane", "volume"])
def test_the_kernels_tiles_leave_no_seams(shape):
    image = noise(*shape)
    calls = {
        "patch_means": lambda: gpuops.non_local_means(image, 40, patch=3, search=3),
        "chambolle_rounds": lambda: gpuops.denoise_tv(image, 50, iterations=14),
    }
    for name, call in calls.items():
        assert (name, "numpy", "kernel", "") in gpuops.explain(call)
        found = call()
        with gpuops.use_backend("numpy", kernels=False):
            assert_close(found, call())


@pytest.mark.parametrize("shape", [(90,), (30, 41), (7, 8, 19), (3, 4, 5, 6)], ids=len)
@pytest.mark.parametrize("iterations", [1, 2, 30])
def test_total_variation_denoising_is_scikit_images(backend, shape, iterations):
    image = noise(*shape, dtype="float64")
    expected = restoration.denoise_tv_chambolle(image, 20, eps=0, max_num_iter=iterations)
    assert_close(gpuops.denoise_tv(image, 20, iterations=iterations), expected, 1e-12)


def test_denoising_brings_a_photograph_nearer():
    clean = photo(rows=200, columns=200)
    noisy = clean + np.random.default_rng(0).normal(0, 15, clean.shape)
    for denoised in (gpuops.non_local_means(noisy, 18), gpuops.denoise_tv(noisy, 12)):
        assert gpuops.psnr(denoised, clean) > gpuops.psnr(noisy, clean) + 4


PSFS = {
    "disk": disk(2) * 1.0,
    "even": noise(4, 5, dtype="float64"),
    "separable": np.outer([1.0, 3, 2], [1, 2, 5, 1]),
    "for the FFT": noise(55, 56, dtype="float64") ** 9,
}


@pytest.mark.parametrize("name", PSFS)
def test_richardson_lucy_is_scikit_images(backend, name):
    image, psf = photo(rows=60, columns=70) + 9.0, PSFS[name] / PSFS[name].sum()
    expected = restoration.richardson_lucy(image, psf, 7, clip=False)
    # It adds 1e-12 to what it divides by.
    assert_close(gpuops.richardson_lucy(image, psf, iterations=7, mode="constant"), expected, 1e-10)
    steps = {step.primitive for step in gpuops.explain(gpuops.richardson_lucy, image, psf)}
    assert {"separable": "correlate_separable", "for the FFT": "correlate_by_fft"}.get(
        name, "correlate"
    ) in steps


def test_richardson_lucy_keeps_the_light_and_the_dark(backend):
    sharp, psf = np.pad(photo(rows=40, columns=40), 20).astype(float), disk(2) / disk(2).sum()
    blurred = ndimage.convolve(sharp, psf)
    found = gpuops.richardson_lucy(blurred, psf, iterations=20)
    assert found.sum() == pytest.approx(sharp.sum()) and not found[:15].any()
    assert gpuops.mse(found, sharp) < gpuops.mse(blurred, sharp) / 2


@pytest.mark.parametrize("dtype", ["uint8", "float32", "float64"])
@pytest.mark.parametrize("shape", [(96, 120), (12, 24, 40)], ids=["plane", "volume"])
def test_ssim_is_scikit_images(backend, dtype, shape):
    reference = photo().reshape(shape).astype(dtype)
    image = (reference // 2 + noise(*shape) // 4).astype(dtype)
    options = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": 255}
    expected = metrics.structural_similarity(
        image.astype(float), reference.astype(float), **options
    )
    found = gpuops.ssim(image, reference, value_range=(0, 255))
    assert_close(found, expected, 1e-12 if dtype == "float64" else 1e-5)
    assert gpuops.ssim(image, image, value_range=(0, 255)) == 1
