import numpy as np
import pytest
from scipy import ndimage, signal

import gpuops

from support import assert_close, assert_same, noise, photo, tied


def recursive_median(line, size):
    padded = np.pad(line, size // 2, "edge")
    for at in range(len(line)):
        padded[at + size // 2] = np.median(padded[at : at + size])
    return padded[size // 2 :][: len(line)]


@pytest.mark.parametrize("size", [3, 5, 41])
@pytest.mark.parametrize("dtype", ["int8", "float32"])
@pytest.mark.parametrize("axis", [0, 1])
def test_the_recursive_median_is_its_loop(backend, size, dtype, axis):
    lines = (noise(70, 90) - 60).astype(dtype)
    if dtype == "float32":
        lines[50, 60] = np.nan
    expected = np.apply_along_axis(recursive_median, axis, lines, size)
    assert_same(gpuops.recursive_median(lines, size, axes=axis), expected)


def test_the_recursive_median_is_a_root_of_the_median(kernels):
    found = gpuops.recursive_median(noise(500), 7)
    assert_same(gpuops.median_filter(found, 7, mode="nearest")[3:-3], found[3:-3])


@pytest.mark.parametrize("alpha", [0, 0.5, 0.999, 1])
@pytest.mark.parametrize(("shape", "axis"), [((5000,), 0), ((40, 1100), 0), ((3, 70, 2), 1)])
def test_exponential_smoothing_is_scipys_filter(backend, alpha, shape, axis):
    values = noise(*shape)
    start = alpha * values.take([0], axis).astype(float)
    expected, _ = signal.lfilter([1 - alpha], [1, -alpha], values, axis, start)
    assert_close(gpuops.exponential_smooth(values, alpha, axes=axis), expected, 1e-7)


def test_several_axes_are_taken_in_turn(kernels):
    image = photo()
    for smoother in (
        lambda a, **axes: gpuops.recursive_median(a, 5, **axes),
        lambda a, **axes: gpuops.exponential_smooth(a, 0.7, **axes),
        gpuops.smooth_53h,
    ):
        assert_same(smoother(image), smoother(smoother(image, axes=0), axes=1))


def test_53h_is_its_definition(backend):
    def once(values):
        for size in (5, 3):
            values = ndimage.median_filter(values, size, mode="nearest")
        return ndimage.correlate1d(values, [0.25, 0.5, 0.25], mode="nearest")

    line = noise(200, dtype="uint8")
    smooth = once(line.astype(float))
    assert_close(gpuops.smooth_53h(line, twice=False), smooth)
    assert_close(gpuops.smooth_53h(line), smooth + once(line - smooth))


@pytest.mark.parametrize("levels", [0, 2, 9])
def test_haar_smoothing_gives_each_block_its_mean(backend, levels):
    image, side = noise(19, 32), 2**levels
    expected = np.empty_like(image)
    for y, x in np.ndindex(image.shape):
        top, left = y // side * side, x // side * side
        expected[y, x] = image[top : top + side, left : left + side].mean()
    assert_close(gpuops.haar_smooth(image, levels), expected)


@pytest.mark.parametrize("image", [noise(300), photo(rows=30, columns=40)], ids=["line", "photo"])
def test_the_root_is_where_the_median_stops(backend, image):
    root, following = None, image
    while not np.array_equal(root, following):
        root, following = following, ndimage.median_filter(following, 3)
    assert_same(gpuops.root_median(image, 3), root)


def test_a_cycle_ends_with_a_warning_alone_and_in_a_batch(backend):
    batch = np.stack([np.arange(60) % 2, np.minimum(np.arange(60), 58) % 2, tied(60)])
    with pytest.warns(UserWarning, match="root_median: .*cycle"):
        found = gpuops.root_median(batch, 3, axes=1, mode="wrap")
    assert set(found[0, ::2]) | set(found[0, 1::2]) == {0, 1} and np.ptp(found[0, ::2]) == 0
    assert_same(found[1:], gpuops.root_median(batch[1:], 3, axes=1, mode="wrap"))


def test_a_long_cycle_is_found():
    with pytest.warns(UserWarning, match="cycle"):
        found = gpuops.root_median(np.arange(37), footprint=[1, 0, 0], mode="wrap")
    assert sorted(found) == list(range(37))
