"""The component tree and the attribute filters, against threshold decomposition and two peers."""

import pickle

import higra
import numpy as np
import pytest
from skimage import morphology

import gpuops

import definitions
from support import assert_same, noise, photo, spiral, tied

GROWING = ("area", "diameter", "diagonal", "inradius")
SMALL = [
    pytest.param(image, connectivity, id=f"{image.dtype}-{image.shape}-{connectivity}")
    for image, connectivity in (
        (tied(60), 1),
        (tied(11, 13), 1),
        (photo("coins", 14, 17) // 16, 2),
        (noise(7, 9) - 60, 1),
        (tied(4, 5, 6, levels=3), 1),
        (tied(4, 5, 6, levels=9), 3),
    )
]
small_images = pytest.mark.parametrize(("image", "connectivity"), SMALL)


@small_images
def test_the_tree_holds_every_component_once_and_in_order(every_backend, image, connectivity):
    tree = gpuops.component_tree(image, connectivity=connectivity)
    found = definitions.components(image, connectivity)
    own = [(level, mask) for level, mask in found if image[mask].min() == level]
    own.sort(key=lambda node: (node[0], np.argmax(node[1] & (image == node[0]))))
    assert_same(tree.level, np.array([level for level, _ in own]))
    node, parent = np.full(image.shape, -1, np.int32), []
    for number, (_, mask) in enumerate(own):
        parent.append(node[mask][0])
        node[mask] = number
    assert_same(tree.node, node)
    assert_same(tree.parent, np.int32(parent))
    for name in (*GROWING, "rectangularity", *["elongation"] * (image.ndim == 2)):
        assert tree.attribute(name).tolist() == [definitions.attribute(m, name) for _, m in own]


@small_images
@pytest.mark.parametrize("name", GROWING)
def test_openings_follow_the_definition_and_the_laws(backend, image, connectivity, name):
    last = image
    for threshold in (0, 1, 2.5, 4, 1e9):
        found = gpuops.attribute_opening(image, name, threshold, connectivity=connectivity)
        expected = definitions.connected_filter(
            image, lambda _, mask, t=threshold: definitions.attribute(mask, name) >= t, connectivity
        )
        assert_same(found, expected)
        assert (found <= last).all()
        last = gpuops.attribute_opening(found, name, threshold, connectivity=connectivity)
        assert_same(last, found)
        closed = gpuops.attribute_closing(255 - image, name, threshold, connectivity=connectivity)
        assert_same(closed, 255 - found)


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [("area", 2, 20), ("diagonal", 3, 8), ("rectangularity", 0.6, 0.9), ("elongation", 0.125, 0.4)],
)
def test_thinning_follows_the_definition(backend, name, low, high):
    image = tied(15, 17, levels=7)
    expected = definitions.connected_filter(
        image, lambda _, mask: low <= definitions.attribute(mask, name) <= high
    )
    assert_same(gpuops.attribute_thinning(image, name, low=low, high=high), expected)
    tree = gpuops.component_tree(image)
    assert_same(
        tree.filter((low <= tree.attribute(name)) & (tree.attribute(name) <= high)), expected
    )


def hard_images():
    mask, path = spiral(101)
    winding = np.zeros(mask.shape, np.uint16)
    winding[path] = np.arange(mask.sum()) + 1
    rough = photo(rows=100, columns=150)
    yield from (rough, rough + noise(100, 150) / 50, winding, noise(70, 90, dtype="float64"))
    yield np.indices((90, 140)).sum(axis=0).astype(np.uint8) % 2


@pytest.mark.parametrize("image", list(hard_images()), ids=lambda image: image.dtype.name)
@pytest.mark.parametrize("dark", [False, True])
def test_trees_of_several_tiles_are_higras(kernels, image, dark):
    graph = (higra.get_8_adjacency_graph if dark else higra.get_4_adjacency_graph)(image.shape)
    build = higra.component_tree_min_tree if dark else higra.component_tree_max_tree
    theirs, levels = build(graph, image)
    tree = gpuops.component_tree(image, dark=dark, connectivity=1 + dark)
    assert len(tree) == theirs.num_vertices() - image.size
    own, node = theirs.parents()[: image.size], tree.node.ravel()
    assert_same(tree.attribute("area")[node], higra.attribute_area(theirs)[own].astype(np.int64))
    assert_same(tree.level[np.maximum(tree.parent, 0)][node], levels[theirs.parents()[own]])
    for area in (4, 40, 3000):
        area_filter = gpuops.area_closing if dark else gpuops.area_opening
        expected = tree.filter(tree.attribute("area") >= area)
        assert_same(area_filter(image, area, connectivity=1 + dark), expected)


def test_the_diameter_opening_is_scikit_images(kernels):
    image = photo("coins").copy()
    assert_same(
        gpuops.attribute_opening(image, "diameter", 9), morphology.diameter_opening(image, 9)
    )


def test_wide_components_have_their_inradius(kernels):
    image = (photo("coins", 40, 44) // 32).astype(np.int16)
    tree = gpuops.component_tree(image)
    radii = tree.attribute("inradius")
    assert np.sort(radii)[-2] > 8
    for radius in (2, 5, 8, 12):
        assert_same(
            tree.filter(radii >= radius), gpuops.attribute_opening(image, "inradius", radius)
        )


def test_both_zeros_are_one_level(backend):
    assert len(gpuops.component_tree(np.float32([0.0, -0.0, 0.0]))) == 1


def test_a_tree_survives_pickling_and_cannot_be_broken():
    tree = pickle.loads(pickle.dumps(gpuops.component_tree([1, 7, 1, 5, 6, 1])))
    assert tree.filter([True, True, False, False]).tolist() == [1, 1, 1, 5, 5, 1]
    with pytest.raises(ValueError, match="read-only"):
        tree.parent[1] = 9


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda a: gpuops.attribute_opening(a, "volume", 3), "attribute .*area.*volume"),
        (lambda a: gpuops.attribute_opening(a, "elongation", 3), "attribute_thinning takes"),
        (lambda a: gpuops.attribute_thinning(a, "inradius", low=1), "attribute_opening takes"),
        (lambda a: gpuops.attribute_thinning(a[0], "elongation", low=1), "planar"),
        (lambda a: gpuops.attribute_thinning(a, "area", low=3, high=2), "low must not exceed"),
        (lambda a: gpuops.component_tree(a).attribute("height"), "name .*height"),
        (lambda a: gpuops.component_tree(a).filter([True]), "keep .*each of the .* nodes"),
        (lambda a: gpuops.component_tree(a).filter([1.0]), "keep must hold bools"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call(tied(5, 6))
