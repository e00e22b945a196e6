"""Photographs, interleaved timing and tables for the benchmarks."""

import functools
import statistics
import subprocess
import sys
import time

import numpy as np
import skimage.color
import skimage.data

import gpuops

NAMES = ("astronaut", "camera", "immunohistochemistry", "moon", "brick", "grass", "gravel", "cell")
TURN_SECONDS = 2e-3
# A child's peak counts from its parent's size, so a small process in between does the measuring.
PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


@functools.cache
def mosaic(side, colour=False):
    """scikit-image's photographs side by side, at their own resolution."""
    names = ("astronaut", "immunohistochemistry", "hubble_deep_field") if colour else NAMES
    photos = [getattr(skimage.data, name)()[:512, :512] for name in names]
    if not colour:
        photos = [
            (skimage.color.rgb2gray(p) * 255).round().astype(np.uint8) if p.ndim == 3 else p
            for p in photos
        ]
    count = -(-side // 512)
    rows = [
        np.hstack([photos[(3 * i + j + i // 2) % len(photos)] for j in range(count)])
        for i in range(count)
    ]
    return np.ascontiguousarray(np.vstack(rows)[:side, :side])


def picture(height, width, colour):
    return mosaic(max(height, width), colour)[:height, :width]


def with_noise(image):
    """float32 from about 0 to 1, with hardly any ties."""
    return (image / 255 + np.random.default_rng(0).normal(0, 0.02, image.shape)).astype(np.float32)


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def seconds_in_a_loop(work):
    """A short call is repeated, or it would mostly time how the other side's threads give way."""
    times = [seconds(work)]
    while sum(times) < TURN_SECONDS:
        times.append(seconds(work))
    return statistics.median(times)


def interleaved(ours, peer, budget=3.0, least=3):
    """Median seconds of each, and the median of the peer's time over ours in each pair of turns."""
    pairs, start = [], time.perf_counter()
    while len(pairs) < least or time.perf_counter() - start < budget:
        pairs.append((seconds_in_a_loop(ours), seconds_in_a_loop(peer)))
    return (
        *map(statistics.median, zip(*pairs, strict=True)),
        statistics.median(b / a for a, b in pairs),
    )


def peak_of(*words):
    """Runs Python, and returns its peak memory in megabytes."""
    peak = int(subprocess.check_output([sys.executable, "-c", PEAK, sys.executable, *words]))
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def peak_of_gpuops(*words):
    return peak_of("-m", "gpuops", *words, "--backend", "numpy", "--quiet")


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def verdict(target, is_met):
    return f"{target}" if is_met else f"{target}, **missed**"


def spiral(side):
    """A path two pixels wide that rises as it winds outwards."""
    y, x = np.mgrid[:side, :side] - side / 2
    turn = np.hypot(y, x) / 4 + np.arctan2(y, x) / (2 * np.pi)
    return np.where(turn % 1 < 0.5, np.hypot(y, x), -1).astype(np.float32)


def _one_seed(image):
    """In the middle, from where the paths are longest."""
    seed = np.zeros_like(image, bool)
    seed[(slice(len(image) // 2 - 2, len(image) // 2 + 3),) * 2] = True
    return seed


# Operators whose cost might grow faster than the pixels.
CONNECTED = {
    "dpt": gpuops.dpt,
    "component_tree": gpuops.component_tree,
    "area_opening": lambda image: gpuops.area_opening(image, image.size // 10),
    "reconstruction": lambda image: gpuops.reconstruction(
        np.where(_one_seed(image), image, image.min()), image
    ),
    "geodesic_distance": lambda image: gpuops.geodesic_distance(image >= 0.3, _one_seed(image)),
    "watershed": lambda image: gpuops.watershed(-1.0 * image, _one_seed(image)),
}
