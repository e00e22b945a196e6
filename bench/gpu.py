"""Counts the CUDA kernels' work beside cupyx: tests/vgpu/run python bench/gpu.py [WORD ...]

Counts are a guide to cost and no speed. gpu_report.py times a real card.
"""

import collections
import sys
from functools import partial
from math import inf

import cupy
import numpy as np
import vgpu
from common import CONNECTED, header, row, spiral, verdict, with_noise
from cupyx.scipy import ndimage
from objects import blobs
from skimage import data

import gpuops
from gpuops.footprints import disk

U8 = data.camera()
F32, MASK = with_noise(U8), U8 > 128
LOWERED = np.maximum(U8, 30) - 30
SEEDS = np.zeros(U8.shape, np.int32)
SEEDS[20::41, 20::41].flat = np.arange(1, SEEDS.size)
MOST_SERIAL = 300_000


def suppress(image):
    return cupy.where(image >= ndimage.maximum_filter(image, 5, mode="nearest"), image, 0)


def cases():
    """(name, input, ours, the peer or None, times fewer than it or else most instructions)"""
    for size, fewer in ((3, 5), (5, 6), (7, 8), (15, 10)):
        for image in (U8, F32):
            yield (
                f"median {size}x{size}",
                image,
                partial(gpuops.median_filter, size=size),
                partial(ndimage.median_filter, size=size),
                fewer,
            )
    for size, fewer in ((15, 4), (51, 8)):
        for image in (U8, F32):
            yield (
                f"erosion {size}x{size}",
                image,
                partial(gpuops.erosion, size=size),
                partial(ndimage.grey_erosion, size=size),
                fewer,
            )
    for image in (U8, F32):
        yield "suppression 5x5", image, partial(gpuops.non_maximum_suppression, size=5), suppress, 4
    yield (
        "Gaussian, sigma 2",
        F32,
        partial(gpuops.gaussian_filter, sigma=2),
        partial(ndimage.gaussian_filter, sigma=2),
        3,
    )
    for size, most in ((31, 10_000), (41, 10_000), (101, 20_000)):
        for image in (U8, F32):
            ours = partial(gpuops.median_filter, size=size)
            yield f"median {size}x{size}", image, ours, None, 3000 if image is U8 else most
    yield "erosion 1x129", U8, partial(gpuops.erosion, size=(1, 129)), None, 200
    yield "distance along one signal", MASK.ravel(), gpuops.distance_transform, None, 200
    labels = cupy.asarray(gpuops.label(MASK))
    yield "region_table", U8, lambda image: gpuops.region_table(labels, image)["area"], None, 400
    yield "labelling", MASK, gpuops.label, lambda mask: ndimage.label(mask)[0], 1
    yield (
        "Euclidean distance",
        MASK,
        gpuops.distance_transform,
        partial(ndimage.distance_transform_edt, float64_distances=False),
        1,
    )
    for image, sigma in ((U8, 25), (F32, 0.1)):
        yield (
            "bilateral, radius 4",
            image,
            partial(gpuops.bilateral_filter, sigma_spatial=2, sigma_range=sigma, radius=4),
            None,
            550,
        )
    yield "Canny, sigma 1.5", U8, partial(gpuops.canny, sigma=1.5), None, 1200


def check(name, found, expected):
    found, expected = cupy.asnumpy(found), cupy.asnumpy(expected)
    if name == "labelling":  # the peer numbers the same regions in another order
        agree = (
            len(np.unique(found.astype(np.int64) << 32 | expected))
            == found.max() + 1
            == expected.max() + 1
        )
    else:
        wrong = np.abs(found - expected.astype(np.float64)) > 1e-5 * expected.max()
        agree = wrong.mean() <= (1e-3 if name.startswith("Canny") else 0)
    if not agree:
        sys.exit(f"{name}: the answers differ")


def counted(work, image):
    with vgpu.measure() as counts, vgpu.profile() as counts.each:
        result = work(image)
    return result, counts.warp_instructions * 32 / image.size, counts


def counted_plainly(work, image):
    with vgpu.measure() as counts:
        result = work(cupy.asarray(image))
    return result, counts.warp_instructions * 32 / image.size


def use_of_the_card(launches, pixels):
    """The worst of the launches that do a twentieth of the work or more."""
    total = sum(each.warp_instructions for each in launches)
    main = [each for each in launches if 20 * each.warp_instructions >= total] or launches
    by_name = collections.defaultdict(list)
    for each in main:
        by_name[each.name].append(each)
    shares = [
        sum(each.used_bytes for each in alike) / fetched
        for alike in by_name.values()
        if (fetched := sum(each.fetched_bytes for each in alike))
    ]
    occupancy = (min(each.occupancy(chip) for each in main) for chip in ("sm_80", "sm_89"))
    return (
        f"{min(shares):.0%}",
        " / ".join(f"{share:.0%}" for share in occupancy),
        f"{min(each.blocks for each in main):,}",
        f"{32 * sum(each.double_instructions for each in launches) / pixels:.2g}",
    )


CARD_COLUMNS = ("sectors", "occupancy", "blocks", "doubles")


def count(name, image, ours, peer, target):
    found, own, counts = counted(ours, cupy.asarray(image))
    expected, other = counted_plainly(peer, image) if peer else (ours(image), None)
    check(name, found, expected)
    is_met = other / own >= target if peer else own <= target
    is_sound = (
        counts.serial_instructions < MOST_SERIAL
        and not counts.most_stack_bytes
        and not counts.host_calls
    )
    compared = (f"{other:,.0f}", f"{other / own:.1f}") if peer else ("", "")
    goal = verdict(f"{target} times fewer" if peer else f"at most {target:,}", is_met and is_sound)
    serial, card = f"{counts.serial_instructions:,}", use_of_the_card(counts.each, image.size)
    row(f"{name}, {image.dtype}", f"{own:,.0f}", *compared, goal, serial, *card)


FUSED = (
    ("gamma(2) | quantize(8, value_range=(0, 255)) | convert(uint8)", U8),
    ("gaussian_filter(2, dtype=uint8)", U8),
    ("stretch_contrast(dtype=uint8)", U8),
    ("equalize_histogram(dtype=uint8)", U8),
    ("binarize(otsu)", U8),
    ("gradient_magnitude", U8),
    ("corner_response", U8),
    ("binarize(valley)", U8),
    ("resize(400, dtype=uint8)", U8),
    ("mean_filter(101, dtype=uint8)", U8),
    ("rotate(30, dtype=uint8)", U8),
    ("rgb_to_gray | gaussian_filter(sigma=2) | stretch_contrast | binarize", data.astronaut()),
)


def count_passes(text, image):
    work = partial(gpuops.Pipeline.parse(text), axes=(0, 1))
    found, _, counts = counted(work, cupy.asarray(image))
    expected = work(image)
    if np.mean(np.abs(found.get().astype(float) - expected) > 1e-5 * expected.max()) > 1e-3:
        sys.exit(f"{text}: the answers differ")
    pixels = image.shape[0] * image.shape[1]
    traffic = (counts.loaded_bytes + counts.stored_bytes, image.nbytes + found.nbytes)
    cells = *(f"{each / pixels:.1f}" for each in traffic), *use_of_the_card(counts.each, pixels)
    row(text.replace("|", "\\|"), counts.launches, *cells)


# (name, input, the call, most instructions, most launches)
CONNECTED_CASES = (
    ("area opening, 65", U8, partial(gpuops.area_opening, area=65), 950, 14),
    ("area opening, 65", F32, partial(gpuops.area_opening, area=65), 4000, 60),
    ("area opening, 20000", U8, partial(gpuops.area_opening, area=20_000), 950, 14),
    ("area opening, 20000", F32, partial(gpuops.area_opening, area=20_000), 4000, 60),
    ("L_4", U8, partial(gpuops.lulu.lower, n=4), 700, 4),
    ("lulu.smooth, 8", U8, partial(gpuops.lulu.smooth, n=8), 4000, 100),
    ("pulse_filter, from 33", U8, partial(gpuops.pulse_filter, min_area=33), inf, 400),
    ("pulse transform and its sum", U8, lambda a: gpuops.dpt(a).reconstruct(), inf, inf),
    ("component tree", U8, lambda a: gpuops.component_tree(a).node, inf, inf),
    ("component tree", F32, lambda a: gpuops.component_tree(a).node, inf, inf),
    ("diameter opening, 12", U8, lambda a: gpuops.attribute_opening(a, "diameter", 12), 2500, inf),
    ("reconstruction", U8, lambda a: gpuops.reconstruction(LOWERED, a), 2000, inf),
    ("filling holes", U8, gpuops.fill_holes, 2000, inf),
    ("seeded watershed", U8, lambda a: gpuops.watershed(a, SEEDS), 6000, 200),
    ("watershed", U8, gpuops.watershed, 6000, 200),
)


def calls_on_cells():
    """As `CONNECTED_CASES`."""
    cells, deep = blobs(U8.shape, 4) > 1, (np.clip(F32, 0, 1) * 65535).astype(np.uint16)
    shrink = partial(gpuops.resize, shape=(500, 500), axes=(0, 1), dtype="uint8")
    yield "label", MASK, gpuops.label, 120, 6
    yield "filling holes", MASK, gpuops.fill_holes, 220, 6
    yield "opening, disk of 6", MASK, partial(gpuops.opening, footprint=disk(6)), 80, inf
    yield "erosion, disk of 22", deep, partial(gpuops.erosion, footprint=disk(22)), 900, inf
    yield "split_objects", cells, gpuops.split_objects, 3000, inf
    yield "median 45x45", deep, partial(gpuops.median_filter, size=45), 5000, inf
    yield "Gaussian, sigma 2", F32, partial(gpuops.gaussian_filter, sigma=2), 170, inf
    yield "linear resize of colours", data.astronaut(), shrink, 200, inf
    yield "local_threshold", deep, partial(gpuops.local_threshold, size=31), inf, inf


def count_connected(name, image, work, most_instructions, most_launches):
    given = cupy.asarray(image)
    with gpuops.use_backend("cupy"):
        found, own, counts = counted(work, given)
    own *= image.size // U8.size  # for each pixel, with all its channels
    found, expected = cupy.asnumpy(found), work(image)
    is_computed = name.startswith(("Gaussian", "linear"))
    if np.mean(np.abs(found - expected.astype(float)) > 1e-5 * is_computed) > 0.01 * is_computed:
        sys.exit(f"{name}: the answers differ")
    row(
        f"{name}, {image.dtype}",
        verdict(f"{own:,.0f}", own <= most_instructions),
        verdict(counts.launches, counts.launches <= most_launches),
        f"{counts.serial_instructions:,}",
        f"{counts.downloaded_bytes / image.size:.1f}",
        *use_of_the_card(counts.each, image.size),
    )


def count_growth():
    """Instructions per pixel at ten times the pixels, over those before. Linear work gives 1."""
    random = np.random.default_rng(0)
    patterns = {
        "float noise": lambda side: random.random((side, side), np.float32),
        "ramp": lambda side: np.arange(side * side, dtype=np.float32).reshape(side, side),
        "spiral": spiral,
        "plateau": lambda side: np.ones((side, side), np.float32),
        "chessboard": lambda side: np.indices((side, side), np.float32).sum(0) % 2,
    }
    header("growth of the work per pixel", *patterns)
    for name, work in CONNECTED.items():
        counts = (
            [counted_plainly(work, make(n))[1] for n in (96, 304)] for make in patterns.values()
        )
        row(f"`{name}`", *(f"{many / few:.1f}" for few, many in counts))


def main(words):
    print("Counts for each pixel on the simulated device. These are no speeds.")
    header("case", "gpuops", "cupyx", "ratio", "target", "serial", *CARD_COLUMNS)
    for case in cases():
        if not words or any(word in case[0] for word in words):
            count(*case)
    header("on 8 bits", "launches", "bytes per pixel", "input and result alone", *CARD_COLUMNS)
    for text, image in FUSED:
        if not words or any(word in text for word in words):
            count_passes(text, image)
    header("case", "instructions", "launches", "serial", "bytes to the host", *CARD_COLUMNS)
    for case in (*calls_on_cells(), *CONNECTED_CASES):
        if not words or any(word in case[0] or word == "connected" for word in words):
            count_connected(*case)
    if not words or "growth" in words:
        count_growth()


if __name__ == "__main__":
    main(sys.argv[1:])
