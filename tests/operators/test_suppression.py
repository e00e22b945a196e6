import numpy as np
import pytest
import skimage.feature

import gpuops

import definitions
from support import LOPSIDED, MODES, assert_same, noise, tied


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    "footprint", [np.ones((3, 3), bool), LOPSIDED, np.ones((8, 11), bool)], ids=np.shape
)
def test_window_follows_the_definition(backend, footprint, mode):
    image = tied(12, 17, levels=30).astype(np.float32) - 25
    found = gpuops.non_maximum_suppression(image, footprint=footprint, mode=mode, cval=-2)
    assert_same(found, definitions.suppression(image, footprint, mode, -2))


def test_window_taken_one_axis_at_a_time(backend):
    image = noise(40, 45, 50)
    image[3, 4, 5] = np.nan
    highest = gpuops.maximum_filter(image, 21, mode="ignore")
    expected = np.where(np.isnan(highest) | (image == highest), highest, np.float32(0))
    assert_same(gpuops.non_maximum_suppression(image, 21), expected)


@pytest.mark.parametrize("eighths", range(-4, 9))
def test_direction_picks_the_two_neighbours(backend, eighths):
    image, angle = noise(7, 8), eighths * np.pi / 4
    down, right = round(np.sin(angle)), round(np.cos(angle))
    padded = np.pad(image, 1)
    rivals = [np.roll(padded, (side * down, side * right), (0, 1))[1:-1, 1:-1] for side in (1, -1)]
    found = gpuops.directional_non_maximum_suppression(image, np.full(image.shape, angle + 0.3))
    assert_same(found, image * (image > np.maximum(*rivals)))


@pytest.mark.parametrize("angle", [0, np.pi])
def test_one_of_two_equal_maxima_stays(backend, angle):
    found = gpuops.directional_non_maximum_suppression(
        np.float32([[0, 5, 5, 0]]), np.full((1, 4), angle)
    )
    assert found.tolist() == [[0, 5, 0, 0]]


def test_peaks_are_scikit_images(backend):
    image = noise(40, 50)
    expected = skimage.feature.peak_local_max(image, 2, threshold_abs=100, exclude_border=False)
    assert_same(gpuops.find_peaks(image, 5, threshold=100), expected)
    assert_same(gpuops.find_peaks(image, 5, limit=4), expected[:4])


def test_peaks_tie_in_raster_order_and_skip_shoulders(backend):
    image = np.uint8([[0, 4, 0, 2, 2, 2, 2, 3], [0, 0, 0, 0, 0, 0, 0, 0], [4, 4, 0, 9, 0, 0, 0, 0]])
    assert gpuops.find_peaks(image).tolist() == [[2, 3], [0, 1], [2, 0], [0, 7]]
    assert gpuops.find_peaks(np.ones((4, 5), np.uint8)).shape == (0, 2)


def test_peaks_of_a_batch_are_those_of_its_images(backend):
    batch = noise(9, 3, 11)
    expected = [[r, i, c] for i in range(3) for r, c in gpuops.find_peaks(batch[:, i], limit=2)]
    assert gpuops.find_peaks(batch, limit=2, axes=(0, 2)).tolist() == expected
