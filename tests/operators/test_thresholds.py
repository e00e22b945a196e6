import itertools

import numpy as np
import pytest
from skimage import filters

import gpuops

from support import assert_same, noise, photo


def in_many_dtypes(name):
    grey = photo(name, 200, 200)
    rough = grey + noise(*grey.shape, dtype="float64") / 120
    return [
        grey,
        (rough * 16).astype(np.uint16),
        (rough * 3 - 500).astype(np.int32),
        grey / 255,
        (rough / 7 - 3).astype(np.float32),
    ]


@pytest.mark.parametrize("method", ["li", "triangle", "yen"])
@pytest.mark.parametrize("name", ["camera", "coins", "page", "cell"])
def test_thresholds_are_scikit_images(backend, name, method):
    for image in in_many_dtypes(name):
        expected = getattr(filters, f"threshold_{method}")(image)
        allowed = np.ptp(image) * (1e-4 if method == "li" else 1e-6)
        assert abs(gpuops.threshold_value(image, method) - expected) <= allowed, image.dtype


@pytest.mark.parametrize("method", ["li", "triangle", "yen"])
@pytest.mark.parametrize("dtype", ["uint8", "int64", "float32"])
def test_images_of_one_or_two_values(backend, method, dtype):
    batch = np.array([[7, 7, 7, 7], [3, 3, 3, 9], [3, 9, 9, 9]], dtype)
    expected = [[0, 0, 0, 0], [0, 0, 0, 1], [0, 1, 1, 1]]
    assert gpuops.binarize(batch, method, axes=1).tolist() == expected


def test_limits_keep_a_blank_well_empty(backend):
    wells = np.stack([noise(40, 50) / 20, noise(40, 50)])
    free = gpuops.threshold_value(wells, "otsu", axes=(1, 2))
    assert_same(
        gpuops.threshold_value(wells, "otsu", low=9, high=40, axes=(1, 2)), free.clip(9, 40)
    )
    blank, full = gpuops.binarize(wells, "otsu", low=9, axes=(1, 2))
    assert not blank.any()
    assert_same(full, wells[1] > free[1])
    with pytest.raises(ValueError, match="low must not be above high"):
        gpuops.binarize(wells, "li", low=9, high=1)
    with pytest.raises(ValueError, match="low and high bound a threshold that a method finds"):
        gpuops.binarize(wells, 5, low=9)


@pytest.mark.parametrize("name", ["camera", "coins", "cell"])
@pytest.mark.parametrize("classes", [2, 3, 4])
def test_multi_otsu_is_scikit_images(backend, name, classes):
    grey, *_, floats = in_many_dtypes(name)
    for image in (grey, floats):
        expected = filters.threshold_multiotsu(image, classes)
        np.testing.assert_allclose(gpuops.multi_otsu(image, classes), expected, rtol=1e-5)


@pytest.mark.parametrize("classes", [2, 3, 5, 7])
def test_no_other_thresholds_leave_less_variance(backend, classes):
    random = np.random.default_rng(classes)
    levels = np.sort(random.choice(60_000, 13, replace=False)).astype(np.uint16)
    signal = np.repeat(levels, random.integers(1, 30, 13))

    def variance_within(thresholds):
        numbers = np.digitize(signal, thresholds, right=True)
        return sum(signal[numbers == n].var() * np.sum(numbers == n) for n in range(classes))

    best = min(itertools.combinations(levels[:-1], classes - 1), key=variance_within)
    assert gpuops.multi_otsu(signal, classes).tolist() == list(best)


def test_too_few_values_repeat_the_greatest(backend):
    batch = np.uint8([[4, 4, 4], [4, 9, 9], [1, 4, 9]])
    assert gpuops.multi_otsu(batch, 4, axes=1).tolist() == [[4, 4, 4], [4, 9, 9], [1, 4, 9]]


def test_a_flat_background_does_not_queue_at_one_counter(cupy, vgpu):
    image = np.full((128, 256), 1000, np.uint16)
    image[40:70] = np.random.default_rng(0).integers(0, 2**16, (30, 256))
    with vgpu.profile() as launches:
        found, _ = gpuops.histogram(cupy.asarray(image), 2**16)
    assert_same(found.get(), np.bincount(image.ravel(), minlength=2**16))
    assert 0 < max(launch.atomics_on_one_address for launch in launches) < image.size / 100
