"""Reconstruction, extrema, geodesic distances and the watershed, against definitions and peers."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import graph, morphology, segmentation

import gpuops

import definitions
from support import SCIPY_MODES, assert_close, assert_same, noise, photo, spiral, tied

shapes = pytest.mark.parametrize(
    ("shape", "connectivity"), [((70,), 1), ((9, 12), 1), ((9, 12), 2), ((4, 5, 6), 2), ((7, 1), 2)]
)


@shapes
@pytest.mark.parametrize("dtype", ["uint8", "float32"])
def test_reconstruction_is_scikit_images(every_backend, shape, connectivity, dtype):
    mask = noise(*shape, dtype=dtype)
    marker = noise(*shape, dtype=dtype, seed=1) * (tied(*shape, levels=9) == 0)
    footprint = definitions.structure_for(mask, connectivity)
    expected = morphology.reconstruction(np.minimum(marker, mask), mask, footprint=footprint)
    assert_same(
        gpuops.reconstruction(marker, mask, connectivity=connectivity), expected.astype(dtype)
    )
    dual = gpuops.reconstruction(
        200 - marker, 200 - mask, method="erosion", connectivity=connectivity
    )
    assert_same(dual, 200 - expected.astype(dtype))


@pytest.mark.parametrize("dtype", ["bool", "uint8", "int16", "float32", "float64"])
def test_reconstruction_follows_a_spiral_across_stripes_and_tiles(kernels, dtype):
    inside, path = spiral(181)
    mask, marker, expected = np.zeros((3, *inside.shape), dtype)
    mask[path] = np.linspace(250, 2, inside.sum()) + np.random.default_rng(0).random(inside.sum())
    marker[0, 0] = mask.max()
    expected[path] = np.minimum.accumulate(mask[path])
    assert_same(gpuops.reconstruction(marker, mask), expected)
    distances = gpuops.geodesic_distance(inside, marker)
    assert distances[path].tolist() == list(range(inside.sum()))
    assert np.isinf(distances[~inside]).all()


@pytest.mark.parametrize("connectivity", [1, 2])
def test_filling_and_clearing_are_the_peers(backend, connectivity):
    image = photo("coins", 150, 200)
    mask, structure = image > 110, definitions.structure_for(image, connectivity)
    filled = gpuops.fill_holes(image, connectivity=connectivity)
    assert_same(filled > 110, ndimage.binary_fill_holes(mask, structure))
    assert_same(gpuops.fill_holes(mask, connectivity=connectivity), filled > 110)
    assert_same(gpuops.fill_holes(filled, connectivity=connectivity), filled)
    for regions in (mask, (image // 60).astype(np.int32)):
        assert_same(
            gpuops.clear_border(regions, connectivity=2), segmentation.clear_border(regions)
        )
    assert gpuops.clear_border([[1, 0, 0], [0, 1, 0], [0, 0, 0]]).sum() == 1


@shapes
def test_regional_extrema_follow_the_definition(backend, shape, connectivity):
    for image in (tied(*shape), tied(*shape).astype(np.int8) * 63 - 126, noise(*shape) / 30):
        for depth in (0, 1, 1.5, 3, 200, np.inf):
            expected = definitions.regional_maxima(image, depth, connectivity)
            options = {"depth": depth, "connectivity": connectivity}
            assert_same(gpuops.regional_maxima(image, **options), expected)
            dual = -image if image.dtype.kind == "f" else ~image
            assert_same(gpuops.regional_minima(dual, **options), expected)
    assert not gpuops.regional_maxima(np.ones(shape), depth=2).any()


@shapes
def test_geodesic_distances_are_shortest_paths(every_backend, shape, connectivity):
    mask, marker = tied(*shape) > 0, tied(*shape, levels=20, seed=1) == 0
    marker.flat[0] = mask.flat[0] = True
    steps = np.argwhere(definitions.structure_for(mask, connectivity)) - 1
    search = graph.MCP(np.where(mask, 1.0, -1), offsets=steps[steps.any(axis=1)])
    expected = search.find_costs(np.argwhere(mask & marker))[0] - 1
    found = gpuops.geodesic_distance(mask, marker, connectivity=connectivity)
    assert_same(found, expected.astype(np.float32))


@shapes
@pytest.mark.parametrize("levels", [1, 4, 256])
def test_the_watershed_follows_its_rule(every_backend, shape, connectivity, levels):
    image = 255 - tied(*shape, levels=levels)
    markers = tied(*shape, levels=9, seed=1) * (tied(*shape, levels=12, seed=2) == 0)
    for mask in (None, tied(*shape, seed=3) > 0):
        inside = np.ones(shape, bool) if mask is None else mask
        expected = definitions.watershed(image, markers, inside, connectivity)
        assert_same(
            gpuops.watershed(image, markers, mask=mask, connectivity=connectivity), expected
        )


def test_without_ties_the_watershed_is_scikit_images(kernels):
    image = ndimage.gaussian_filter(noise(150, 170, dtype="float64"), 2)
    assert_same(gpuops.watershed(image), segmentation.watershed(image).astype(np.int32))


def test_touching_disks_are_split_and_thin_objects_stay(backend):
    y, x = np.indices((40, 70))
    left, right = (np.hypot(y - 18, x - centre) <= 12 for centre in (20, 41))
    labels = gpuops.split_objects(left | right | (y == 37))
    assert np.unique(labels).tolist() == [0, 1, 2, 3]
    assert (labels[left & (x < 30)] == 1).all() and (labels[right & (x > 31)] == 2).all()
    assert (labels[37] == 3).all()
    assert gpuops.split_objects(left | right, depth=9).max() == 1
    assert (gpuops.split_objects(np.ones((3, 4))) == 1).all()


@pytest.mark.parametrize("mode", SCIPY_MODES)
@pytest.mark.parametrize(
    ("shape", "window"), [((9,), (4,)), ((4, 6), (7, 2)), ((3, 4, 5), (2, 3, 3))]
)
def test_the_filter_matrix_correlates(mode, shape, window):
    image, weights = noise(*shape, dtype="float64"), noise(*window, seed=1) - 60
    found = gpuops.filter_matrix(weights, shape, mode=mode) @ image.ravel()
    assert_close(found, gpuops.correlate(image, weights, mode=mode).ravel(), 1e-12)
    assert_close(found, ndimage.correlate(image, weights, mode=mode).ravel(), 1e-12)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: gpuops.reconstruction([1, 2], [1, np.nan]), "mask holds NaN"),
        (lambda: gpuops.reconstruction([1, 2], [1, 2, 3]), "mask must have the shape of marker"),
        (lambda: gpuops.watershed([1, 2], [0, -3]), "markers must not be negative.*-3"),
        (lambda: gpuops.watershed([1, 2], [0, 2**31]), "markers must fit int32"),
        (lambda: gpuops.watershed([1, 2], [0, 1.5]), "markers must be integers"),
        (lambda: gpuops.regional_maxima([1, 2], depth=-1), "depth must be at least 0"),
        (lambda: gpuops.geodesic_distance([1, 1], [np.nan, 0]), "marker holds NaN"),
        (lambda: gpuops.filter_matrix([[1]], (10**5, 10**5)), "more than the free memory"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()


@pytest.mark.parametrize("connectivity", [1, 2])
def test_watershed_lines_part_the_basins_and_spare_the_markers(backend, connectivity):
    image, markers = noise(24, 30), tied(24, 30, levels=200).astype(np.int32)
    markers[markers > 9] = 0
    basins = gpuops.watershed(image, markers, connectivity=connectivity)
    expected, rank = basins.copy(), basins + 1000 * (markers == 0)
    for here in np.ndindex(image.shape):
        for step in np.argwhere(ndimage.generate_binary_structure(2, connectivity)) - 1:
            there = tuple(np.clip(here + step, 0, np.subtract(image.shape, 1)))
            if basins[there] != basins[here] and rank[there] < rank[here]:
                expected[here] = 0
    assert not expected.all()
    assert_same(gpuops.watershed(image, markers, connectivity=connectivity, lines=True), expected)


def split_by_its_definition(mask, depth, connectivity, spacing=1):
    d, given = gpuops.distance_transform(mask, spacing=spacing), {"connectivity": connectivity}
    tops = mask & gpuops.regional_maxima(gpuops.reconstruction(d - depth, d, **given), **given)
    tops |= mask & ~gpuops.select_components(mask, tops, **given)
    return gpuops.watershed(-d, gpuops.label(tops, **given), mask=mask, **given)


@pytest.mark.parametrize("depth", [0, 0.3, 1, 2**0.5, 4])
@pytest.mark.parametrize(
    ("shape", "sigma", "spacing", "dtype"),
    [
        ((90, 120), 2, 1, "uint8"),
        ((200, 260), 25, 1, "uint16"),
        ((20, 30, 30), 2, 1, "uint8"),
        ((1500,), 50, 1, "uint16"),
        ((90, 120), 3, (1, 0.7), "float32"),
    ],
)
def test_splitting_by_ranks_is_the_definition(
    monkeypatch, fresh_plans, shape, sigma, spacing, dtype, depth
):
    from gpuops.operators.connected import splitting

    seen, reconstruct = [], splitting.reconstruct
    monkeypatch.setattr(
        splitting, "reconstruct", lambda *a: seen.append(a[0].dtype) or reconstruct(*a)
    )
    smooth = ndimage.gaussian_filter(noise(*shape), sigma)
    mask = smooth > np.quantile(smooth, 0.4)
    for connectivity in {1, len(shape)}:
        found = gpuops.split_objects(mask, depth, connectivity=connectivity, spacing=spacing)
        assert_same(found, split_by_its_definition(mask, depth, connectivity, spacing))
    assert seen[0] == dtype
