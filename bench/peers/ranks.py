"""Ranks and morphology."""

import functools

import cv2
import diplib as dip
import higra
import numpy as np
import skimage.feature

from peers.registry import as_many, element, peer


@peer("median_filter")
def median(image, size=None, weights=None):
    if weights is not None:
        return None
    return cv2.medianBlur(image, size) if size <= 5 or image.dtype == np.uint8 else None


@peer("median_filter;percentile_filter;rank_filter", "DIPlib", colour=False, slow=True)
def dip_rank(image, size=None, percentile=50, rank=None, weights=None):
    if weights is not None:
        return None
    index = int(size * size * percentile / 100) if rank is None else rank
    return dip.PercentileFilter(
        image, 100 * index / (size * size - 1), dip.Kernel(size, "rectangular")
    )


def morphology(operation, image, iterations=1, **window):
    samples = image.view(np.uint8) if image.dtype == bool else image
    return cv2.morphologyEx(samples, operation, element(**window), iterations=iterations)


for names, operation in {
    "erosion;minimum_filter": cv2.MORPH_ERODE,
    "dilation;maximum_filter": cv2.MORPH_DILATE,
    "opening": cv2.MORPH_OPEN,
    "closing": cv2.MORPH_CLOSE,
    "white_tophat": cv2.MORPH_TOPHAT,
    "black_tophat": cv2.MORPH_BLACKHAT,
    "morphological_gradient": cv2.MORPH_GRADIENT,
}.items():
    peer(names)(functools.partial(morphology, operation))

for names, function in {"erosion": dip.Erosion, "dilation;maximum_filter": dip.Dilation}.items():
    peer(names, "DIPlib", colour=False)(
        lambda image, size=0, f=function, **_: (
            f(image, dip.SE(size, "rectangular")) if size > 15 else None
        )
    )


@peer("non_maximum_suppression")
def suppression(image, size):
    return image * (image >= cv2.dilate(image, element(size)))


@peer(
    "find_peaks", "scikit-image", colour=False, slow=True, agrees=as_many(len, 0.5)
)  # ties differ
def peaks(image, size, threshold):
    return skimage.feature.peak_local_max(image, size // 2, threshold, exclude_border=False)


@peer("bilateral_filter", tolerance=0.03, outliers=0.001)  # its colour distance is city-block
def bilateral(image, sigma_spatial, sigma_range, radius=None, **_):
    diameter = 2 * (radius or 3 * sigma_spatial) + 1
    if image.dtype == np.uint16:
        return (
            cv2.bilateralFilter(image.astype(np.float32), diameter, sigma_range, sigma_spatial)
            .round()
            .astype(np.uint16)
        )
    return cv2.bilateralFilter(
        image, diameter, sigma_range * (1.7 if image.ndim == 3 else 1), sigma_spatial
    )


@peer("area_opening;lulu.lower", "DIPlib", colour=False, slow=True)
def area_opening(image, area=None, n=None):
    return dip.AreaOpening(image, filterSize=area or n + 1, connectivity=1)


@peer("component_tree", "Higra", colour=False, slow=True, agrees=lambda a, b: len(a) == b[0])
def tree(image):
    graph = higra.get_4_adjacency_implicit_graph(image.shape)
    return (higra.component_tree_max_tree(graph, image)[0].num_vertices() - image.size,)


@peer("reconstruction", "DIPlib", colour=False, slow=True)
def reconstruction(marker, mask):
    return dip.MorphologicalReconstruction(marker, mask, 1)


for name, function in {"regional_maxima": dip.Maxima, "regional_minima": dip.Minima}.items():
    peer(name, "DIPlib", colour=False, slow=True)(
        lambda image, depth=0, f=function: None if depth else f(image, 1)
    )


@peer("watershed", "DIPlib", colour=False, slow=True, agrees=as_many(np.max, 0.2))
def watershed(image):
    seeds = dip.Minima(image, 1, "labels")
    flags = {"labels", "no gaps"}
    return np.asarray(dip.SeededWatershed(image, seeds, connectivity=1, maxDepth=-1, flags=flags))


@peer("area_closing;lulu.upper", "DIPlib", colour=False, slow=True)
def area_closing(image, area=None, n=None):
    return dip.AreaClosing(image, filterSize=area or n + 1, connectivity=1)
