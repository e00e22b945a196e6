import itertools

import numpy as np
import pytest
from scipy import ndimage
from skimage import feature, filters

import gpuops
from gpuops.primitives.eigenvalues import eigenvalues
from gpuops.runtime.context import on_host

from support import assert_close, assert_same, noise, photo


def curvatures(image, sigma):
    """Largest first."""
    axes = range(image.ndim)
    hessian = np.empty((*image.shape, image.ndim, image.ndim))
    for pair in itertools.product(axes, axes):
        orders = [pair.count(axis) for axis in axes]
        hessian[..., *pair] = gpuops.gaussian_filter(image.astype(float), sigma, order=orders)
    return np.moveaxis(np.linalg.eigvalsh(hessian)[..., ::-1], -1, 0)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("gap", [1, 1e-3, 1e-7, 0])
def test_close_eigenvalues_keep_all_their_digits(dtype, gap):
    random = np.random.default_rng(0)
    turns = np.linalg.qr(random.normal(size=(900, 3, 3))).Q
    values = random.integers(-1, 2, (900, 1, 3)) + gap * random.normal(size=(900, 1, 3))
    matrices = (turns * values @ turns.mT).astype(dtype)
    with on_host():
        found = eigenvalues(*matrices[:, *np.triu_indices(3)].T)
    expected = np.linalg.eigvalsh(matrices.astype(float), "U")[:, ::-1]
    assert_close(np.transpose(found), expected, 8 * np.finfo(dtype).eps)


@pytest.mark.parametrize("image", [photo(), noise(9, 20, 30)], ids=["plane", "volume"])
def test_hessian_eigenvalues_are_numpys(backend, image):
    assert_close(gpuops.hessian_eigenvalues(image, 1.5), curvatures(image, 1.5))


def frangi(image, sigmas, contrast=None):
    by_size = [sigma**2 * curvatures(image, sigma) for sigma in sigmas]
    by_size = [np.take_along_axis(each, np.abs(each).argsort(0), 0) for each in by_size]
    c = contrast or max(np.linalg.norm(each, axis=0).max() for each in by_size) / 2
    found = []
    for each in by_size:
        blobness = each[0] ** 2 / np.abs(each[1] * each[-1])
        value = np.exp(-blobness / 0.5) * (1 - np.exp(-np.sum(each**2, 0) / (2 * c**2)))
        value *= 1 - np.exp(-((each[1] / each[2]) ** 2) / 0.5) if image.ndim == 3 else 1
        found.append(np.where((each[1:] > 0).any(0), 0, value))
    return np.max(found, 0)


def sato(image, sigmas):
    found = []
    for sigma in sigmas:
        along, across, *_ = sigma**2 * curvatures(image, sigma)
        weight = 1 - np.where(along > 0, 0.25, 1) * np.abs(along / across)
        found.append(np.where((across < 0) & (weight > 0), -across * weight, 0))
    return np.max(found, 0)


@pytest.mark.parametrize("shape", [(40, 50), (9, 20, 30)], ids=["plane", "volume"])
def test_ridge_measures_are_those_of_their_papers(backend, shape):
    image, sigmas = noise(*shape, dtype="float64"), (1, 2.5)
    assert_close(gpuops.ridge_filter(image, sigmas), frangi(image, sigmas), 1e-12)
    assert_close(
        gpuops.ridge_filter(-image, sigmas, dark=True, contrast=4), frangi(image, sigmas, 4), 1e-12
    )
    assert_close(gpuops.ridge_filter(image, sigmas, method="sato"), sato(image, sigmas), 1e-12)


@pytest.mark.parametrize("method", ["frangi", "sato"])
def test_lines_of_any_width_respond_alike(kernels, method):
    x = np.arange(200.0)
    lines = np.exp(-((x - 40) ** 2) / 8) + np.exp(-((x - 130) ** 2) / 72) + np.zeros((3, 1))
    found = gpuops.ridge_filter(lines, [2, 3, 6, 9], method=method)[1]
    assert found[40] == pytest.approx(found[130], rel=0.01) and found[[40, 130]].min() > 0.3


def test_the_difference_of_gaussians_is_scikit_images(backend):
    image = photo().astype(float)
    for sigmas in ((1, 3), ((0, 1.5), 2), (2,)):
        found = gpuops.difference_of_gaussians(image, *sigmas, mode="nearest")
        assert_close(found, filters.difference_of_gaussians(image, *sigmas), 1e-12)


def test_blobs_are_scikit_images(backend):
    image = photo("hubble_deep_field", 100, 120)[..., 1] / 255
    table = gpuops.find_blobs(image, [2, 3, 4, 5], threshold=0.05)
    expected = feature.blob_log(image, 2, 5, 4, threshold=0.05, overlap=1)
    found = np.column_stack([table[name] for name in ("centroid-0", "centroid-1", "sigma")])
    assert len(found) > 8 and found.tolist() == sorted(expected.tolist())
    for y, x, sigma, response in zip(*table.values(), strict=True):
        exact = -(sigma**2) * ndimage.gaussian_laplace(image, sigma)[y, x]
        assert response == pytest.approx(exact, abs=2e-3)


def test_a_blob_between_pixels_is_listed_once(backend):
    z, y, x = np.indices((20, 22, 24))
    ball = 100 * np.exp(-((z - 9.5) ** 2 + (y - 10.5) ** 2 + (x - 11.5) ** 2) / 18)
    table = gpuops.find_blobs(np.stack([0 * ball, ball]), [1, 2.5, 4], threshold=9, axes=(1, 2, 3))
    assert_same(table["image"], np.array([1]))
    assert table["sigma"] == 2.5 and table["centroid-2"] in (11, 12)


def test_eigenvalues_are_the_channels_of_a_file(tmp_path):
    gpuops.write(tmp_path / "in.tif", photo())
    gpuops.Pipeline.parse("hessian_eigenvalues(2)").run(tmp_path / "in.tif", tmp_path / "out")
    found = gpuops.read(tmp_path / "out/in.tif")
    channels = np.moveaxis(np.asarray(found), found.shape.index(2), 0)
    assert_same(channels, gpuops.hessian_eigenvalues(photo(), 2))
