"""The CPU kernels beside the fastest peers: python bench/cpu.py [WORD ...]"""

import sys
from functools import partial

import cc3d
import cv2
import diplib
import higra
import numpy as np
from common import header, interleaved, mosaic, row, verdict, with_noise
from scipy import ndimage
from skimage.segmentation import watershed

import gpuops

SIDE = 2048
U8, RGB = mosaic(SIDE), mosaic(SIDE, colour=True)
F32 = with_noise(U8)
U16 = (F32.clip(0, 1) * 65535).astype(np.uint16)
MASK = U8 > 128
MASK_BYTES = MASK.view(np.uint8)


def equal(ours, theirs):
    return np.array_equal(ours, theirs)


def within(tolerance):
    return lambda ours, theirs: np.abs(ours - np.asarray(theirs, np.float64)).max() <= tolerance


def mostly_near(ours, theirs):
    """OpenCV rounds its blur to 8 bits and adds a Sobel filter, so edges may lie a pixel apart."""
    pairs = ((ours, theirs > 0), (theirs > 0, ours))
    return all(ndimage.maximum_filter(a, 3)[b].mean() > 0.9 for a, b in pairs)


def dilate_and_compare(image):
    return cv2.compare(image, cv2.dilate(image, np.ones((5, 5), np.uint8)), cv2.CMP_GE)


def dip_median(image):
    return diplib.MedianFilter(image, diplib.Kernel(15, "rectangular"), ["zero order"])


def dip_opening(image):
    return diplib.AreaOpening(image, filterSize=65, connectivity=1)


def blur_and_canny():
    # OpenCV's Sobel slopes are 8 times the true ones.
    return cv2.Canny(cv2.GaussianBlur(U8, (13, 13), 1.5), 8 * 3, 8 * 6, L2gradient=True)


def cases():
    """(name, peer's name, target, ours, the peer, whether the answers agree)"""
    median = partial(gpuops.median_filter, mode="nearest", axes=(0, 1))
    for size, image in ((3, U8), (3, F32), (5, U8), (5, F32), (5, RGB), (15, U8)):
        name = f"median {size}x{size}, {'RGB' if image is RGB else image.dtype}"
        yield (
            name,
            "OpenCV",
            1.2 if size == 15 else 1,
            partial(median, image, size),
            partial(cv2.medianBlur, image, size),
            equal,
        )
    for image in (F32, U16):
        yield (
            f"median 15x15, {image.dtype}",
            "DIPlib",
            10,
            partial(median, image, 15),
            partial(dip_median, image),
            equal,
        )
    for image, sigma, target, tolerance in ((F32, 0.1, 1, 1e-4), (U8, 25, 2, 0.51)):
        ours = partial(gpuops.bilateral_filter, image, 2, sigma, radius=4, mode="mirror")
        yield (
            f"bilateral, radius 4, {image.dtype}",
            "OpenCV",
            target,
            ours,
            partial(cv2.bilateralFilter, image, 9, sigma, 2),
            within(tolerance),
        )
    for image in (U8, F32):
        ours, peer = (
            partial(gpuops.non_maximum_suppression, image, 5),
            partial(dilate_and_compare, image),
        )
        yield (
            f"suppression 5x5, {image.dtype}",
            "OpenCV dilate and compare",
            1.5,
            ours,
            peer,
            lambda a, b, image=image: equal(a, image * (b > 0)),
        )
    for image, target in ((U8, 4), (F32, 2.5)):
        yield (
            f"area opening, 65, {image.dtype}",
            "DIPlib",
            target,
            partial(gpuops.area_opening, image, 65),
            partial(dip_opening, image),
            equal,
        )
    yield (
        "pulse transform, uint8",
        "one DIPlib area opening",
        0.6,
        partial(gpuops.dpt, U8),
        partial(dip_opening, U8),
        lambda a, _: equal(a.reconstruct(), U8),
    )
    for size, image in ((15, U8), (15, F32), (51, U8), (51, F32)):
        peer = partial(cv2.erode, image, np.ones((size, size), np.uint8))
        yield (
            f"erosion {size}x{size}, {image.dtype}",
            "OpenCV",
            1,
            partial(gpuops.erosion, image, size),
            peer,
            equal,
        )
    yield (
        "Gaussian, sigma 2, float32",
        "OpenCV",
        1,
        partial(gpuops.gaussian_filter, F32, 2, mode="mirror"),
        partial(cv2.GaussianBlur, F32, (17, 17), 2),
        within(1e-5),
    )
    peer = partial(cv2.distanceTransform, MASK_BYTES, cv2.DIST_L2, cv2.DIST_MASK_PRECISE)
    yield (
        "Euclidean distance",
        "OpenCV",
        1,
        partial(gpuops.distance_transform, MASK),
        peer,
        within(1e-3),
    )
    yield (
        "labelling",
        "connected-components-3d",
        1,
        partial(gpuops.label, MASK),
        partial(cc3d.connected_components, MASK, connectivity=4),
        equal,
    )
    yield (
        "Canny, sigma 1.5, uint8",
        "OpenCV blur and Canny",
        0.7,
        partial(gpuops.canny, U8, 1.5, low=3, high=6),
        blur_and_canny,
        mostly_near,
    )
    yield from connected_cases()


def dip_watershed(image, seeds):
    flags = {"labels", "no gaps"}
    return diplib.SeededWatershed(image, seeds, connectivity=1, maxDepth=-1, flags=flags)


def same_tree(ours, theirs):
    return equal(np.sort(ours.level), np.sort(theirs[1][ours.node.size :]))


def like_basins(image, seeds, ours, theirs):
    """Each library parts plateaus by its own rule, and scikit-image's is the nearest to ours."""
    return np.mean(ours == theirs) > 0.5 and np.mean(ours == watershed(image, seeds)) > 0.98


def connected_cases():
    graph = higra.get_4_adjacency_implicit_graph(U8.shape)
    seeds = np.zeros(U8.shape, np.uint32)
    seeds[20::41, 20::41].flat = np.arange(1, seeds.size)
    for image, depth in ((U8, np.uint8(30)), (F32, np.float32(0.12))):
        marker = np.maximum(image, depth) - depth if image is U8 else image - depth
        yield (
            f"component tree, {image.dtype}",
            "Higra",
            3,
            partial(gpuops.component_tree, image),
            partial(higra.component_tree_max_tree, graph, image),
            same_tree,
        )
        yield (
            f"reconstruction, {image.dtype}",
            "DIPlib",
            2,
            partial(gpuops.reconstruction, marker, image),
            partial(diplib.MorphologicalReconstruction, marker, image, 1),
            equal,
        )
        yield (
            f"seeded watershed, {image.dtype}",
            "DIPlib",
            2,
            partial(gpuops.watershed, image, seeds),
            partial(dip_watershed, image, seeds),
            partial(like_basins, image, seeds),
        )
    peer = partial(diplib.FillHoles, MASK, 1)
    yield "filling holes", "DIPlib", 3, partial(gpuops.fill_holes, MASK), peer, equal


def main(words):
    print(
        f"{SIDE}x{SIDE}; {gpuops.get_num_threads()} threads; OpenCV {cv2.__version__}, DIPlib "
        f"{diplib.__version__}"
    )
    header("case", "peer", "gpuops ms", "peer ms", "ratio", "target")
    for name, peer_name, target, ours, peer, agree in cases():
        if words and not any(word in name for word in words):
            continue
        if not agree(ours(), peer()):
            sys.exit(f"{name}: the answers differ")
        own, other, ratio = interleaved(ours, peer)
        row(
            name,
            peer_name,
            f"{own * 1e3:.3g}" if own < 1 else round(own * 1e3),
            f"{other * 1e3:.3g}" if other < 1 else round(other * 1e3),
            f"{ratio:.2f}",
            verdict(target, ratio >= target),
        )
    small, large, _ = interleaved(U8.copy, F32.copy, budget=0.5)
    print(
        f"\nA memory copy on one thread: {small * 1e3:.2f} ms for uint8, {large * 1e3:.2f} ms for "
        "float32."
    )


if __name__ == "__main__":
    main(sys.argv[1:])
