import cv2
import numpy as np
import pytest
from scipy import ndimage

import gpuops
from gpuops.footprints import disk

import definitions
from support import LOPSIDED, MODES, SCIPY_MODES, assert_same, noise, photo, tied


@pytest.mark.parametrize("mode", SCIPY_MODES)
@pytest.mark.parametrize("size", [3, (2, 5), 9])
def test_median_is_scipys(backend, size, mode):
    found = gpuops.median_filter(photo(), size, mode=mode, cval=7)
    assert_same(found, ndimage.median_filter(photo(), size, mode=mode, cval=7))


@pytest.mark.parametrize("size", [3, 5, 7, 15, 41])
def test_median_of_a_whole_colour_photograph_is_opencvs(size):
    image = photo("astronaut", 512, 512)
    assert_same(
        gpuops.median_filter(image, size, axes=(0, 1), mode="nearest"), cv2.medianBlur(image, size)
    )


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("rank_filter", (3,)),
        ("rank_filter", (-2,)),
        ("percentile_filter", (30,)),
        ("percentile_filter", (100,)),
        ("minimum_filter", ()),
        ("maximum_filter", ()),
    ],
)
@pytest.mark.parametrize("footprint", [LOPSIDED, disk(5)], ids=["lopsided", "disk"])
def test_ranks_are_scipys(backend, name, arguments, footprint):
    image = noise(40, 50)
    found, expected = (
        getattr(library, name)(image, *arguments, footprint=footprint)
        for library in (gpuops, ndimage)
    )
    assert_same(found, expected)


@pytest.mark.parametrize("size", [(3, 3, 3), (1, 4, 2), (5, 6, 7)])
def test_volumes_are_scipys(backend, size):
    volume = tied(9, 20, 31, levels=200)
    assert_same(gpuops.median_filter(volume, size), ndimage.median_filter(volume, size))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("policy", ["propagate", "omit"])
@pytest.mark.parametrize("footprint", [LOPSIDED, np.ones((8, 9), bool)], ids=["lopsided", "box"])
def test_missing_samples_follow_the_definition(backend, footprint, policy, mode):
    image = noise(9, 14)
    image[2:5, 3:8], image[8, 0], image[0, 13] = np.nan, -np.nan, np.inf
    found = gpuops.rank_filter(image, 2, footprint=footprint, mode=mode, cval=50, nan_policy=policy)
    assert_same(found, definitions.rank_filter(image, 2, footprint, mode, 50, policy == "omit"))


@pytest.mark.parametrize("policy", ["propagate", "omit"])
def test_nan_in_one_tile_of_many(kernels, policy):
    image = noise(300, 310)
    image[[0, 150, 299], [0, 77, 200]] = np.nan
    found = gpuops.median_filter(image, 5, mode="ignore", nan_policy=policy)
    with gpuops.use_backend("numpy", kernels=False):
        assert_same(found, gpuops.median_filter(image, 5, mode="ignore", nan_policy=policy))


def test_per_axis_sizes_follow_the_order_of_axes(backend):
    image = tied(12, 3, 15, levels=99)
    assert_same(
        gpuops.median_filter(image, (5, 2), axes=(2, 0)), ndimage.median_filter(image, (2, 1, 5))
    )


def test_only_so_many_networks_are_ever_assembled(monkeypatch, fresh_plans):
    from gpuops.backends.cpu.selection import small_windows

    monkeypatch.setattr(small_windows, "_networks", {})
    monkeypatch.setattr(small_windows, "_MOST_NETWORKS", 2)
    small_windows._planned.cache_clear()
    image = noise(70, 90, dtype="uint8")
    for rank in range(1, 5):
        assert_same(gpuops.rank_filter(image, rank, 3), ndimage.rank_filter(image, rank, 3))
    small_windows._planned.cache_clear()
    assert len(small_windows._networks) == 2


@pytest.mark.parametrize("shape", [(70, 90), (5, 9000), (70, 90, 3)])
def test_nan_spreads_through_an_assembled_network_to_its_windows_alone(shape):
    image = noise(*shape)
    image[3, 40] = image[-1, 0] = np.nan
    expected = ndimage.median_filter(np.nan_to_num(image), 3, axes=(0, 1))
    expected[ndimage.maximum_filter(np.isnan(image), 3, axes=(0, 1))] = np.nan
    assert_same(gpuops.median_filter(image, 3, axes=(0, 1)), expected)
