import cv2
import numpy as np
import pytest
import skimage.measure
from scipy import ndimage

import gpuops

import definitions
from support import assert_close, assert_same, noise, photo


@pytest.mark.parametrize(
    ("shape", "connectivity"),
    [
        ((200,), 1),
        ((40, 70), 1),
        ((40, 70), 2),
        ((50, 1), 2),
        ((7, 1, 9), 2),
        ((7, 9, 40), 1),
        ((7, 9, 40), 2),
        ((7, 9, 40), 3),
    ],
)
def test_labels_are_scipys(backend, shape, connectivity):
    mask = noise(*shape) > (50, 75, 100)[connectivity - 1]
    structure = ndimage.generate_binary_structure(mask.ndim, connectivity)
    assert_same(gpuops.label(mask, connectivity=connectivity), ndimage.label(mask, structure)[0])
    marker = noise(*shape, seed=1) > 115
    found = gpuops.select_components(mask, marker, connectivity=connectivity)
    assert_same(found, ndimage.binary_propagation(marker & mask, structure, mask))


@pytest.mark.parametrize(("shape", "connectivity"), [((700, 800), 2), ((60, 90, 100), 3)])
def test_labels_join_across_threads(shape, connectivity):
    mask = noise(*shape) > 35 * connectivity
    expected, _ = ndimage.label(mask, ndimage.generate_binary_structure(mask.ndim, connectivity))
    assert_same(gpuops.label(mask, connectivity=connectivity), expected)


def test_region_properties_are_scikit_images(backend):
    labels = ndimage.label(photo("coins") > 120)[0] * 3
    found, expected = gpuops.region_properties(labels), skimage.measure.regionprops(labels)
    for name in found._fields:
        assert_close(getattr(found, name), [getattr(region, name) for region in expected], 1e-12)
    assert [
        len(each.area)
        for each in gpuops.region_properties(np.stack([labels, 0 * labels]), axes=(1, 2))
    ] == [len(expected), 0]


@pytest.mark.parametrize("metric", ["euclidean", "cityblock", "chessboard"])
@pytest.mark.parametrize(
    ("shape", "spacing"),
    [((90,), 1), ((150, 11), 1), ((150, 11), (0.3, 1.7)), ((5, 70, 6), (2, 0.5, 1))],
)
@pytest.mark.parametrize("share", [0, 0.01, 0.3])
def test_distances_follow_the_definition(backend, share, shape, spacing, metric):
    mask = noise(*shape) >= 120 * share
    found = gpuops.distance_transform(mask, metric=metric, spacing=spacing, dtype="float64")
    assert_close(found, definitions.distances(mask, metric, spacing), 0 if spacing == 1 else 1e-12)


def test_distances_in_a_photograph_are_scipys_and_opencvs(kernels):
    mask = photo("camera", 512, 512) > 100
    found = gpuops.distance_transform(mask)
    assert_same(found, ndimage.distance_transform_edt(mask).astype(np.float32))
    assert_close(
        found, cv2.distanceTransform(mask.astype(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)
    )
