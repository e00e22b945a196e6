import itertools

import numpy as np
import pytest
from skimage import filters

import gpuops

from support import assert_same, noise, photo, tied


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


def sums_of_boxes(image, size, mode):
    """In Python's own integers."""
    padded = np.pad(image.astype(object), size // 2, {"reflect": "symmetric"}.get(mode, mode))
    for axis in range(image.ndim):
        padded = np.lib.stride_tricks.sliding_window_view(padded, size, axis).sum(-1)
    return padded


@pytest.mark.parametrize("mode", ["reflect", "constant"])
@pytest.mark.parametrize(
    ("shape", "size", "dtype"),
    [((20, 90), 31, "uint16"), ((9, 30), 201, "int16"), ((5, 6, 20), 7, "uint16")],
)
def test_local_means_of_integers_are_exact(backend, shape, size, dtype, mode):
    image = (np.iinfo(dtype).max - tied(*shape, levels=2).astype(int)).astype(dtype)
    excess = image.astype(object) * size**image.ndim - sums_of_boxes(image, size, mode)
    for bar in np.unique(excess)[[0, -1]]:  # so that some pixels lie just under it, or just over
        for nudge in (-0.5, 0.5):
            offset = -(bar + nudge) / size**image.ndim
            found = gpuops.local_threshold(image, size, offset=offset, mode=mode)
            assert_same(found, (excess > bar + nudge).astype(bool))


@pytest.mark.full
@pytest.mark.parametrize("method", ["mean", "sauvola"])
@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_local_thresholds_of_integers_need_no_doubles(cupy, vgpu, dtype, method):
    image = noise(40, 70, dtype=dtype)
    with vgpu.profile() as launches:
        found = gpuops.local_threshold(cupy.asarray(image), 31, method=method)
    assert launches and not any(launch.double_instructions for launch in launches)
    assert_same(
        found.get(),
        gpuops.local_threshold(
            image.astype(float), 31, method=method, value_range=(0, np.iinfo(dtype).max)
        ),
    )


def test_a_flat_background_does_not_queue_at_one_counter(cupy, vgpu):
    image = np.full((128, 256), 1000, np.uint16)
    image[40:70] = np.random.default_rng(0).integers(0, 2**16, (30, 256))
    with vgpu.profile() as launches:
        found, _ = gpuops.histogram(cupy.asarray(image), 2**16)
    assert_same(found.get(), np.bincount(image.ravel(), minlength=2**16))
    assert 0 < max(launch.atomics_on_one_address for launch in launches) < image.size / 100
