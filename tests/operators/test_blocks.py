"""block_reduce against NumPy on each block."""

import functools

import numpy as np
import pytest

import gpuops

from support import assert_close, assert_same, noise

METHODS = ("mean", "sum", "min", "max", "median")


def by_blocks(image, size, method):
    sides = np.broadcast_to(size, image.ndim)
    found = np.zeros(-(-np.array(image.shape) // sides))
    for at in np.ndindex(found.shape):
        block = tuple(slice(i * side, (i + 1) * side) for i, side in zip(at, sides, strict=True))
        found[at] = getattr(np, method)(image[block].astype(np.float64))
    return found


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("shape", "size"), [((12, 20), 4), ((13, 21), (5, 4)), ((31,), 200), ((5, 6, 7), (2, 1, 3))]
)
def test_each_block_counts_its_own_pixels(backend, method, shape, size):
    image = noise(*shape) - 60
    assert_close(gpuops.block_reduce(image, size, method=method), by_blocks(image, size, method))


@pytest.mark.parametrize("method", METHODS)
def test_nan_and_infinity_stay_in_their_blocks(backend, method):
    image = noise(7, 8)
    image[2, 3], image[6, 7], image[6, 0] = np.nan, np.nan, np.inf
    assert_close(gpuops.block_reduce(image, 3, method=method), by_blocks(image, 3, method))


@pytest.mark.parametrize("dtype", ["bool", "uint8", "uint16", "int32"])
def test_sums_of_integers_are_exact(backend, dtype):
    image = np.random.default_rng(0).integers(0, 2**31, (70, 45)).astype(dtype)
    expected = by_blocks(image, (33, 20), "sum").astype(np.int64)
    assert_same(gpuops.block_reduce(image, (33, 20), method="sum"), expected)
    assert gpuops.block_reduce(image, 2, method="max").dtype == dtype


@pytest.mark.parametrize("method", METHODS)
def test_tiles_equal_the_whole(thirds, method):
    image, step = noise(50, 61), functools.partial(gpuops.block_reduce, size=(4, 3), method=method)
    assert_same(gpuops.Pipeline(step).map(image), step(image))
    assert len(thirds) == 9


def test_labels_are_not_blended():
    mask = noise(12, 12) > 80
    found = gpuops.Pipeline.parse("label | block_reduce(2)")(mask)
    assert_same(found, gpuops.block_reduce(gpuops.label(mask), 2, method="max"))


@pytest.mark.parametrize("dtype", ["uint8", "int16", "float32", "float64"])
@pytest.mark.parametrize("shape", [(1, 1, 200), (2, 7, 301), (1, 10, 9000)])
def test_projections_of_long_rows_are_numpys(shape, dtype):
    image = noise(*shape, dtype=dtype)
    if image.dtype.kind == "f":
        image[0, 0, 3] = image[0, -1, 150] = np.nan
    assert [step.implementation for step in gpuops.explain(gpuops.project, image, 1)] == ["kernel"]
    assert_same(gpuops.project(image, 1), image.max(axis=1))
    assert_same(gpuops.project(image, 1, method="min"), image.min(axis=1))
    assert_close(gpuops.project(image, 1, method="sum"), image.sum(axis=1, dtype=float), 1e-7)
