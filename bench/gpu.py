"""The CUDA kernels beside cupyx and cuCIM: python bench/gpu.py [WORD ...]

On the simulated device (tests/vgpu/run python bench/gpu.py) it counts instructions, which is a
guide to cost and no speed. On a real GPU it measures time.
"""

import importlib
import importlib.util
import os
import sys
from functools import partial

import cupy
import numpy as np
from common import header, interleaved, mosaic, row, verdict, with_noise
from cupyx.scipy import ndimage
from skimage import data

import gpuops

IS_SIMULATED = "VGPU_BUILD" in os.environ
U8 = data.camera() if IS_SIMULATED else mosaic(4096)
F32, MASK = with_noise(U8), U8 > 128
MOST_SERIAL = 300_000


def cucim(module, name):
    """None unless cuCIM is installed."""
    found = importlib.util.find_spec("cucim")
    return found and getattr(importlib.import_module(f"cucim.skimage.{module}"), name)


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
    for area in (65, 20_000):
        for image, most in ((U8, 3000), (F32, 8000)):
            yield (
                f"area opening, {area}",
                image,
                partial(gpuops.area_opening, area=area),
                None,
                most,
            )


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
    import vgpu

    with vgpu.measure() as counts:
        result = work(image)
    return result, counts.warp_instructions * 32 / image.size, counts


def count(name, image, ours, peer, target):
    found, own, counts = counted(ours, cupy.asarray(image))
    expected, other, _ = counted(peer, cupy.asarray(image)) if peer else (ours(image), None, None)
    check(name, found, expected)
    is_met = other / own >= target if peer else own <= target
    is_sound = (
        counts.serial_instructions < MOST_SERIAL
        and not counts.most_stack_bytes
        and not counts.host_calls
    )
    compared = (f"{other:,.0f}", f"{other / own:.1f}") if peer else ("", "")
    goal = verdict(f"{target} times fewer" if peer else f"at most {target:,}", is_met and is_sound)
    row(f"{name}, {image.dtype}", f"{own:,.0f}", *compared, goal, f"{counts.serial_instructions:,}")


FUSED = (
    ("gamma(2) | quantize(8, value_range=(0, 255)) | convert(uint8)", U8),
    ("gaussian_filter(2, dtype=uint8)", U8),
    ("stretch_contrast(dtype=uint8)", U8),
    ("equalize_histogram(dtype=uint8)", U8),
    ("binarize(otsu)", U8),
    ("gradient_magnitude", U8),
    ("corner_response", U8),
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
    row(text.replace("|", "\\|"), counts.launches, *(f"{each / pixels:.1f}" for each in traffic))


def finished(work, image):
    work(image)
    cupy.cuda.Device().synchronize()


def time_beside(name, image, ours, peer, _):
    on_device, rival = cupy.asarray(image), "cupyx" if peer else "a device copy"
    check(name, ours(on_device), peer(on_device) if peer else ours(image))
    if name.startswith("Canny") and (canny := cucim("feature", "canny")):
        peer, rival = partial(canny, sigma=1.5), "cuCIM"
    peers = [(rival, peer or cupy.copy)]
    if name.startswith("median") and (median := cucim("filters", "median")):
        peers.append(
            ("cuCIM", partial(median, footprint=(ours.keywords["size"],) * 2, mode="reflect"))
        )
    for rival, peer in peers:
        finished(peer, on_device)
        own, other, ratio = interleaved(
            partial(finished, ours, on_device), partial(finished, peer, on_device), budget=1
        )
        row(
            f"{name}, {image.dtype}",
            rival,
            f"{own * 1e3:.3g}",
            f"{other * 1e3:.3g}",
            f"{ratio:.2f}",
        )


def main(words):
    if IS_SIMULATED and "--time" not in words:
        print("Instructions per pixel on the simulated device. These are no speeds.")
        header("case", "gpuops", "cupyx", "ratio", "target", "serial")
        measure = count
    else:
        print(
            "These times are meaningless: the device is simulated."
            if IS_SIMULATED
            else f"{U8.shape} pixels"
        )
        header("case", "peer", "gpuops ms", "peer ms", "ratio")
        measure = time_beside
    words = [word for word in words if word != "--time"]
    for case in cases():
        if not words or any(word in case[0] for word in words):
            measure(*case)
    if measure is count:
        header("on 8 bits", "launches", "bytes per pixel", "input and result alone")
        for text, image in FUSED:
            if not words or any(word in text for word in words):
                count_passes(text, image)


if __name__ == "__main__":
    main(sys.argv[1:])
