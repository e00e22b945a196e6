import numpy as np
import pytest
import skimage.morphology

import gpuops

import definitions
from support import assert_same, noise, photo, tied


@pytest.mark.parametrize("cval", [None, 2])
@pytest.mark.parametrize(
    ("shape", "connectivity"),
    [
        ((60,), 1),
        ((9, 13), 1),
        ((9, 13), 2),
        ((1, 30), 2),
        ((30, 1), 1),
        ((4, 5, 6), 1),
        ((4, 5, 6), 2),
        ((4, 5, 6), 3),
    ],
)
def test_opening_follows_the_definition(backend, shape, connectivity, cval):
    image = tied(*shape)
    border = {} if cval is None else {"mode": "constant", "cval": cval}
    for area in (1, 2, 3, 12, image.size, image.size + 1):
        found = gpuops.area_opening(image, area, connectivity=connectivity, **border)
        assert_same(found, definitions.area_opening(image, area, connectivity, cval))


@pytest.mark.parametrize("name", ["area_opening", "area_closing"])
@pytest.mark.parametrize("connectivity", [1, 2])
def test_is_scikit_images(kernels, name, connectivity):
    expected = getattr(skimage.morphology, name)(photo().copy(), 65, connectivity)
    assert_same(getattr(gpuops, name)(photo(), 65, connectivity=connectivity), expected)


@pytest.mark.parametrize("area", [5, 65, 3000])
def test_tiles_leave_no_seams(area):
    image = np.tile(photo("coins", 303, 384) // 16, (3, 2))
    assert_same(gpuops.area_opening(image, area), definitions.area_opening(image, area))


def test_floats_on_a_winding_path(backend):
    image = noise(21, 21)
    image[1::4, :-1] = image[3::4, 1:] = -np.inf
    assert_same(gpuops.area_opening(image, 150), definitions.area_opening(image, 150))
    assert_same(gpuops.area_closing(-image, 150), -definitions.area_opening(image, 150))


def test_four_axes_take_the_portable_definition(kernels):
    image = tied(3, 4, 3, 4)
    assert_same(gpuops.area_opening(image, 6), definitions.area_opening(image, 6))
    (step,) = gpuops.explain(gpuops.area_opening, image, 6)
    assert (step.implementation, step.reason) == (
        "portable",
        "the kernel filters up to 3 axes, not 4",
    )
