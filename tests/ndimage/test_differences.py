"""Where SciPy is wrong, the results are those of the definitions."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage as scipy

from gpuops import ndimage

from support import assert_close, assert_same, noise

pytestmark = pytest.mark.usefixtures("no_size_is_small")


def sorted_windows(signal, side):
    return np.sort(sliding_window_view(np.pad(signal, side // 2, "symmetric"), side))


def test_large_integers_do_not_pass_through_doubles():
    signal = 2**60 + noise(50, dtype="uint8").astype(np.int64)
    assert_same(ndimage.maximum_filter(signal, 5), sorted_windows(signal, 5)[:, -1])


def test_a_nan_reaches_the_windows_that_hold_it():
    signal = noise(50, dtype="float32")
    signal[20] = np.nan
    expected = sorted_windows(signal, 5)[:, 2]
    expected[18:23] = np.nan
    assert_same(ndimage.median_filter(signal, 5), expected)


def test_a_footprint_along_one_axis_keeps_its_holes():
    signal, footprint = noise(50, dtype="uint8"), np.array([1, 0, 1, 0, 1], bool)
    windows = sliding_window_view(np.pad(signal, 2, "symmetric"), 5)[:, footprint]
    assert_same(ndimage.median_filter(signal, footprint=footprint), np.sort(windows)[:, 1])


def test_the_ranks_of_a_signal_fill_an_output_of_another_dtype():
    signal, output = noise(50, dtype="uint8").astype(np.float64), np.zeros(50, np.int32)
    ndimage.rank_filter(signal, 1, 5, output=output)
    assert_same(output, sorted_windows(signal, 5)[:, 1].astype(np.int32))


def test_iterations_under_a_mask_fill_an_output_of_wide_numbers():
    image, mask = noise(20, 30, dtype="uint8") > 113, noise(20, 30, dtype="uint8", seed=1) > 30
    found = ndimage.binary_dilation(image, iterations=4, mask=mask, output=np.zeros((20, 30)))
    assert_same(found, scipy.binary_dilation(image, iterations=4, mask=mask) * 1.0)


def test_the_median_of_a_label_that_does_not_occur_is_0():
    assert ndimage.median(np.array([4, 5, 9]), np.array([1, 1, 3]), [1, 2, 3]).tolist() == [
        4.5,
        0,
        9,
    ]


def test_a_spline_goes_through_the_samples_of_a_short_axis():
    signal = np.array([3.0, 50.0])
    coefficients = ndimage.spline_filter(signal, mode="reflect")
    assert_close(scipy.correlate(coefficients, np.array([1, 4, 1]) / 6), signal, 1e-12)
