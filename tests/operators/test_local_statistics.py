import numpy as np
import pytest
from scipy import ndimage, stats
from skimage.filters import rank

import gpuops
from gpuops.footprints import box, disk

from support import LOPSIDED, MODES, SCIPY_MODES, assert_close, assert_same, noise, photo, tied

every_window = pytest.mark.parametrize(
    "footprint", [box((4, 5)), LOPSIDED], ids=["box", "lopsided"]
)


def of_each_window(function, image, footprint, mode, cval):
    """In float64. What is ignored is left out, and a pixel with an empty window stays."""
    border = (
        {"mode": "constant", "cval": np.nan} if mode == "ignore" else {"mode": mode, "cval": cval}
    )

    def of_present(samples):
        present = samples[~np.isnan(samples)]
        return function(present) if len(present) else np.nan

    return ndimage.generic_filter(image.astype(float), of_present, footprint=footprint, **border)


@every_window
@pytest.mark.parametrize("mode", SCIPY_MODES)
@pytest.mark.parametrize("dtype", ["uint8", "uint16", "float32"])
def test_the_deviation_is_numpys(backend, footprint, mode, dtype):
    image = photo(rows=20, columns=30).astype(dtype)
    found = gpuops.local_deviation(image, footprint=footprint, mode=mode, cval=90)
    assert_close(found, of_each_window(np.std, image, footprint, mode, 90), 1e-6)


@pytest.mark.parametrize(
    ("dtype", "level"), [("uint16", 65000), ("float32", 1e7), ("int64", 2**40), ("float64", 1e12)]
)
def test_a_small_deviation_is_found_far_from_zero(backend, dtype, level):
    volume = tied(6, 9, 20, levels=2)
    volume[:, :, :9] = 1
    found = gpuops.local_deviation(volume.astype(dtype) + level, (3, 4, 5))
    expected = of_each_window(np.std, volume, box((3, 4, 5)), "reflect", 0)
    # The means along one axis are rounded to the spacing of float64 at that level.
    assert_close(found, expected, max(np.spacing(float(level)), 1e-6))
    assert not found[:, :, :7].any()


@every_window
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("dtype", "step"), [("uint8", 1), ("int16", -900), ("int64", 2**50)])
def test_entropy_and_mode_are_their_definitions(backend, footprint, mode, dtype, step):
    image = tied(21, 14, levels=6).astype(dtype) * step
    options = {"footprint": footprint, "mode": mode, "cval": step}

    def entropy(samples):
        return stats.entropy(np.unique_counts(samples).counts, base=2)

    def commonest(samples):
        values, counts = np.unique(samples, return_counts=True)
        return values[counts.argmax()]

    expected = of_each_window(entropy, image, **options)
    assert_close(
        gpuops.local_entropy(image, **options, dtype=float), np.nan_to_num(expected), 1e-12
    )
    expected = of_each_window(commonest, image, **options)
    expected = np.where(np.isnan(expected), image, expected).astype(dtype)
    assert_same(gpuops.mode_filter(image, **options), expected)


def test_entropy_and_mode_are_scikit_images(kernels):
    image, options = photo(rows=200, columns=300).copy(), {"footprint": disk(4), "mode": "ignore"}
    assert_close(gpuops.local_entropy(image, **options), rank.entropy(image, disk(4)))
    assert_same(gpuops.mode_filter(image, **options), rank.modal(image, disk(4)))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("dtype", ["uint8", "float32"])
@pytest.mark.parametrize("heavy", [2, 200])
def test_a_weighted_median_repeats_its_samples(backend, mode, dtype, heavy):
    image, weights = (
        noise(12, 70, dtype=dtype),
        np.array([[1, 0, 2, 1], [0, 3, heavy, 1], [2, 1, 0, heavy]]),
    )
    border = {"mode": "constant", "cval": np.nan} if mode == "ignore" else {"mode": mode, "cval": 9}

    def median(samples):
        repeated = np.sort(np.repeat(samples, weights.ravel()))
        return repeated[np.sum(~np.isnan(repeated)) // 2]

    expected = ndimage.generic_filter(image.astype(float), median, weights.shape, **border)
    found = gpuops.median_filter(image, weights=weights, mode=mode, cval=9)
    assert_same(found, expected.astype(dtype))


@pytest.mark.parametrize("nan_policy", ["omit", "propagate"])
def test_equal_weights_give_the_plain_median(backend, nan_policy):
    image = np.where(noise(15, 20) < 30, np.nan, noise(15, 20, seed=1))
    found = gpuops.median_filter(image, weights=3 * LOPSIDED, nan_policy=nan_policy)
    assert_same(found, gpuops.median_filter(image, footprint=LOPSIDED, nan_policy=nan_policy))


@pytest.mark.parametrize("weights", [[1, -1, 1], [0.5, 1, 0.5], [0, 0], [np.inf]])
def test_weights_that_count_nothing_whole_are_refused(weights):
    with pytest.raises(ValueError, match="median_filter: weights must"):
        gpuops.median_filter([1, 2, 3], weights=weights)


@pytest.mark.parametrize("dtype", ["uint8", "int16"])
def test_long_windows_of_integers_have_the_same_deviation(kernels, dtype):
    image = np.iinfo(dtype).max - tied(20, 150).astype(dtype)
    assert_close(
        gpuops.local_deviation(image, (3, 99)), gpuops.local_deviation(image * 1.0, (3, 99))
    )
