import cv2
import numpy as np
import pytest

import gpuops
from gpuops.footprints import disk

import definitions
from support import LOPSIDED, MODES, assert_close, noise, photo


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("weight", ["gaussian", "lorentzian"])
def test_follows_the_definition(backend, weight, mode):
    image = noise(8, 11)
    found = gpuops.bilateral_filter(image, 0.9, 25, range_weight=weight, mode=mode, cval=60)
    assert_close(
        found, definitions.bilateral(image, 0.9, 25, disk(3), mode, 60, weight == "lorentzian")
    )


def test_float64_is_that_precise(backend):
    image = noise(8, 11, dtype="float64")
    found = gpuops.bilateral_filter(image, 2, 40, footprint=LOPSIDED, mode="wrap")
    assert_close(found, definitions.bilateral(image, 2, 40, LOPSIDED, "wrap"), 1e-12)


def test_colours_weigh_by_euclidean_distance_and_omit_nan(backend):
    image = noise(7, 9, 3)
    image[3, 4, 1] = np.nan
    found = gpuops.bilateral_filter(image, 1, 50, radius=2, channel_axis=-1, nan_policy="omit")
    assert_close(found, definitions.bilateral(image, 1, 50, disk(2), "ignore"))
    assert np.isnan(found).sum() == 3


def test_thin_volume(backend):
    volume = noise(5, 3, 4)
    found = gpuops.bilateral_filter(volume, 1, 30, radius=1)
    assert_close(found, definitions.bilateral(volume, 1, 30, disk(1, 3), "ignore"))


def test_nan_reaches_exactly_its_windows(backend):
    image = noise(11, 11)
    image[5, 5] = np.nan
    assert np.array_equal(
        np.isnan(gpuops.bilateral_filter(image, 1, 9, radius=3)), np.pad(disk(3), 2)
    )


def test_infinity_stays_and_weighs_nothing(backend):
    image = np.ones((5, 5), np.float32)
    image[2, 2] = np.inf
    assert np.array_equal(gpuops.bilateral_filter(image, 1, 9), image)


def test_is_opencvs_on_a_photograph(backend):
    image = photo().astype(np.float32)
    found = gpuops.bilateral_filter(image, 2, 25, radius=4, mode="mirror")
    assert_close(found, cv2.bilateralFilter(image, 9, 25, 2), 1e-4)  # OpenCV interpolates a table
