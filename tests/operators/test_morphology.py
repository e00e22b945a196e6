import cv2
import numpy as np
import pytest
from scipy import ndimage

import gpuops
from gpuops.footprints import box, diamond, disk, line

from support import LOPSIDED, MODES, SCIPY_MODES, assert_close, assert_same, noise, photo, tied

WINDOWS = {"even": box((2, 4)), "lopsided": LOPSIDED, "disk": disk(2), "slant": line(5, 30)}


@pytest.mark.parametrize("mode", SCIPY_MODES)
@pytest.mark.parametrize(
    "footprint", [box((4, 3)), box((15, 20)), box((1, 140)), LOPSIDED, disk(7)], ids=np.shape
)
def test_erosion_and_dilation_are_scipys(backend, footprint, mode):
    options = {"footprint": footprint, "mode": mode, "cval": 90}
    assert_same(gpuops.erosion(photo(), **options), ndimage.grey_erosion(photo(), **options))
    assert_same(gpuops.dilation(photo(), **options), ndimage.grey_dilation(photo(), **options))


def test_non_flat_elements_are_scipys(backend):
    image, options = (
        photo().astype(np.float32),
        {"footprint": LOPSIDED, "structure": noise(3, 4), "mode": "reflect"},
    )
    assert_close(gpuops.erosion(photo(), **options), ndimage.grey_erosion(image, **options))
    assert_close(gpuops.dilation(photo(), **options), ndimage.grey_dilation(image, **options))


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("erosion", cv2.MORPH_ERODE),
        ("opening", cv2.MORPH_OPEN),
        ("closing", cv2.MORPH_CLOSE),
        ("white_tophat", cv2.MORPH_TOPHAT),
        ("black_tophat", cv2.MORPH_BLACKHAT),
        ("morphological_gradient", cv2.MORPH_GRADIENT),
    ],
)
@pytest.mark.parametrize("footprint", [diamond(4), box(51)], ids=np.shape)
def test_whole_photograph_is_opencvs(kernels, footprint, name, code):
    image = np.tile(photo("coins", 303, 384), (3, 2))
    assert_same(
        getattr(gpuops, name)(image, footprint=footprint),
        cv2.morphologyEx(image, code, footprint.astype(np.uint8)),
    )


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", WINDOWS)
def test_laws_hold_up_to_the_border(backend, name, mode):
    image, options = tied(7, 9, levels=9), {"footprint": WINDOWS[name], "mode": mode}
    opened, closed = (
        gpuops.opening(image, cval=4, **options),
        gpuops.closing(image, cval=4, **options),
    )
    assert (opened <= image).all() and (image <= closed).all()
    assert_same(gpuops.opening(opened, cval=4, **options), opened)
    assert_same(gpuops.closing(closed, cval=4, **options), closed)
    assert (gpuops.opening(image + tied(7, 9, seed=1), cval=4, **options) >= opened).all()
    # 0 is the least value, as it is for an empty window.
    assert_same(gpuops.opening(image * image, cval=16, **options), opened * opened)


@pytest.mark.parametrize("mode", MODES)
def test_duality(backend, mode):
    image, footprint = noise(7, 9), np.pad(LOPSIDED, ((0, 0), (0, 1)))
    for one, dual in ((gpuops.erosion, gpuops.dilation), (gpuops.opening, gpuops.closing)):
        assert_same(
            one(image, footprint=footprint, mode=mode),
            -dual(-image, footprint=footprint[::-1, ::-1], mode=mode),
        )


def test_masks(backend):
    mask = photo() > 100
    assert_same(gpuops.dilation(mask, 3), ndimage.binary_dilation(mask, box(3)))
    assert_same(
        gpuops.morphological_gradient(mask, 3),
        gpuops.dilation(mask, 3) & ~ndimage.binary_erosion(mask, box(3), border_value=1),
    )


@pytest.mark.parametrize("dtype", ["int8", "int64"])
def test_differences_never_wrap(backend, dtype):
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    assert gpuops.white_tophat(np.array([low, high, low], dtype), 3).tolist() == [0, high - low, 0]


def test_tophat_lets_isodata_find_the_text_of_an_unevenly_lit_page(kernels):
    page = photo("page", 191, 384)
    dark_margin, text = np.s_[20:135, :4], np.s_[48:135, 8:370]
    assert (~gpuops.binarize(page))[dark_margin].mean() > 0.9
    ink = gpuops.binarize(gpuops.black_tophat(page, 15))
    assert ink[dark_margin].mean() < 0.02
    assert all(0.08 < part.mean() < 0.3 for part in np.array_split(ink[text], 4, axis=1))


def test_footprints():
    y, x = np.mgrid[-3:4, -3:4]
    assert_same(disk(3), np.hypot(y, x) <= 3)
    assert_same(diamond(3), abs(y) + abs(x) <= 3)
    assert disk(1, ndim=3).sum() == 7
    assert (line(4, 0).shape, line(5, 90).shape) == ((1, 4), (5, 1))
    for angle in range(0, 360, 7):
        mask = line(6, angle)
        assert mask.sum() == 6 and mask[mask.shape[0] // 2, mask.shape[1] // 2]


def scattered(shape, share, seed=0):
    return np.random.default_rng(seed).random(shape) < share


@pytest.mark.parametrize("shape", [(2, 5), (33, 64), (40, 131), (3, 1100), (300,), (7, 9, 70)])
def test_repeated_probes_of_masks_are_scipys(backend, shape):
    random = np.random.default_rng(len(shape))
    for number in range(12):
        sides = random.integers(1, 6, len(shape))
        sides[-1] = (sides[-1], 2 * sides[-1], 75, 150)[number % 4]
        footprint = random.random(sides) < (0.5, 0.97, 1)[number % 3]
        footprint.flat[-1] = True
        iterations, cval = (1, 2, 11)[number // 2 % 3], number // 3 % 2
        mask = scattered(shape, 0.7, 1) if number % 5 < 2 else None
        seeds = scattered(shape, 0.3 / footprint.sum() / iterations, number)
        ours = {"footprint": footprint, "iterations": iterations, "mask": mask, "cval": cval}
        theirs = footprint, iterations, mask, None, cval, 0, True
        found = gpuops.dilation(seeds, **ours, mode="constant")
        assert_same(found, ndimage.binary_dilation(seeds, *theirs))
        found = gpuops.erosion(~seeds, **ours, mode="constant")
        assert_same(found, ndimage.binary_erosion(~seeds, *theirs))


@pytest.mark.parametrize("footprint", [box((3, 3)), box((2, 4)), LOPSIDED, disk(2)], ids=np.shape)
@pytest.mark.parametrize("iterations", [1, 3])
def test_repeated_openings_and_closings_of_masks_are_scipys(backend, footprint, iterations):
    mask, options = photo() > 60, {"footprint": footprint, "iterations": iterations}
    eroded = ndimage.binary_erosion(mask, footprint, iterations, border_value=1)
    expected = ndimage.binary_dilation(eroded, footprint, iterations)
    assert_same(gpuops.opening(mask, **options), expected)
    framed = np.pad(mask, 15)
    for ours, theirs in (
        (gpuops.opening, ndimage.binary_opening),
        (gpuops.closing, ndimage.binary_closing),
    ):
        expected = theirs(framed, footprint, iterations)
        assert_same(ours(framed, **options), expected)
        assert_same(ours(mask, **options, mode="constant"), expected[15:-15, 15:-15])


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("window", ["even", "lopsided", "square"])
def test_iterations_repeat_the_single_step(backend, window, mode):
    image, mask = tied(9, 30, levels=99), scattered((9, 30), 0.8)
    options = {"footprint": WINDOWS.get(window, box((3, 3))), "mode": mode, "cval": 40}
    for probe in (gpuops.erosion, gpuops.dilation):
        free = confined = image
        for _ in range(6):
            free = probe(free, **options)
            confined = np.where(mask, probe(confined, **options), confined)
        assert_same(probe(image, **options, iterations=6), free)
        assert_same(probe(image, **options, iterations=6, mask=mask), confined)
    opened = gpuops.opening(image, **options, iterations=2)
    assert (opened <= gpuops.opening(image, **options)).all()
    assert_same(gpuops.opening(opened, **options, iterations=2), opened)


def test_masks_run_on_packed_bits(kernels):
    steps = gpuops.explain(gpuops.opening, photo() > 99, footprint=disk(6), iterations=9)
    assert [(step.primitive, step.implementation) for step in steps] == [("probe_mask", "kernel")]


@pytest.mark.parametrize(
    ("hit", "miss"),
    [
        (diamond(1), None),
        (box((2, 3)), None),
        (~box((3, 3)), None),
        ([[1, 1], [0, 1]], [[1, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1]]),
        ([[0, 1, 1]], [[1], [0], [0]]),
    ],
)
def test_hit_or_miss_is_scipys(backend, hit, miss):
    mask = scattered((70, 90), 0.5)
    expected = ndimage.binary_hit_or_miss(mask, np.array(hit), miss and np.array(miss))
    assert expected.any()
    assert_same(gpuops.hit_or_miss(mask, hit, miss), expected)


@pytest.mark.full
@pytest.mark.parametrize("mode", ["reflect", "wrap", "constant"])
@pytest.mark.parametrize(
    ("shape", "sides", "dtype"),
    [
        ((40, 70), (45, 45), "uint16"),
        ((33, 130), (40, 90), "float64"),
        ((4, 20, 40), (3, 12, 9), "int8"),
    ],
)
def test_footprints_in_chords_and_pieces_on_the_device(cupy, vgpu, shape, sides, dtype, mode):
    image, footprint = noise(*shape, dtype=dtype), noise(*sides, seed=1) > 8
    with vgpu.profile() as launches:
        found = gpuops.maximum_filter(cupy.asarray(image), footprint=footprint, mode=mode, cval=3)
    assert [launch.name for launch in launches] == ["maximum_of_chords"]
    assert_same(found.get(), ndimage.maximum_filter(image, footprint=footprint, mode=mode, cval=3))
