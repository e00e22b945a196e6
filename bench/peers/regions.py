"""Regions."""

import cc3d
import cv2
import diplib as dip
import numpy as np
import skimage.segmentation

from peers.registry import REFLECT, as_real, correlated, peer, real_depth, same_regions, white


@peer("label", "cc3d", agrees=same_regions)
def label(mask, connectivity=1):
    return cc3d.connected_components(mask, connectivity=4 * connectivity)


@peer("label", agrees=same_regions)
def opencv_label(mask, connectivity=1):
    return cv2.connectedComponents(mask.view(np.uint8), connectivity=4 * connectivity)[1]


@peer("select_components", "DIPlib")
def select(mask, marker):
    return dip.BinaryPropagation(marker & mask, mask, 1)


@peer(
    "region_properties",
    "cc3d",
    agrees=lambda ours, areas: np.array_equal(ours.area, areas[1:][areas[1:] > 0]),
)
def properties(labels):
    return cc3d.statistics(labels.view(np.uint32), no_slice_conversion=True)["voxel_counts"]


@peer(
    "region_table",
    "DIPlib",
    agrees=lambda ours, theirs: np.array_equal(ours["area"], np.asarray(theirs[0]["Size"]).ravel()),
)
def table(labels, properties=None):
    features = ["Size", "Inertia"] if properties else ["Size", "Center", "Minimum", "Maximum"]
    return (dip.MeasurementTool.Measure(labels.view(np.uint32), features=features),)


@peer("relabel", "scikit-image", colour=False)
def relabel(labels):
    return skimage.segmentation.relabel_sequential(labels)[0]


@peer("find_boundaries", "scikit-image", colour=False)
def boundaries(labels, side="inner"):
    return skimage.segmentation.find_boundaries(labels, mode=side)


@peer("flip")
def flip(image, axis):
    return cv2.flip(image, axis)


@peer("expand_labels", "scikit-image", outliers=0.02)  # it breaks ties in another way
def expansion(labels, distance):
    return skimage.segmentation.expand_labels(labels, distance)


@peer("local_threshold", colour=False, outliers=0.02)  # it rounds the mean
def local_threshold(image, size, offset=0, method="mean"):
    if method == "mean" and image.dtype == np.uint8:
        kind = cv2.ADAPTIVE_THRESH_MEAN_C, cv2.THRESH_BINARY
        return cv2.adaptiveThreshold(image, 1, *kind, size, offset)
    mean = cv2.boxFilter(image, real_depth(image), (size, size), **REFLECT)
    if method == "mean":
        return image > mean - offset
    squares = cv2.sqrBoxFilter(image, cv2.CV_64F, (size, size), **REFLECT)
    deviation = cv2.sqrt(cv2.max(cv2.subtract(squares, mean * mean, dtype=real_depth(image)), 0))
    return image > mean * cv2.addWeighted(deviation, 0.4 / white(image), deviation, 0, 0.8)


@peer("equalize_adaptive", colour=False, tolerance=0.01)  # it rounds its limit to whole counts
def clahe(image, dtype=None):
    return cv2.createCLAHE(2).apply(image) if image.dtype.kind == "u" else None


@peer("subtract_background", "DIPlib", colour=False)
def background(image, radius, dtype=None):
    ball = dip.SE((2 * radius) ** 0.5, "parabolic")
    values = as_real(image)
    found = values - np.asarray(dip.Opening(values, ball))
    return np.rint(found).astype(dtype) if dtype else found


@peer("invert")
def invert(image):
    return 1 - image if image.dtype.kind == "f" else cv2.bitwise_not(image)


@peer("project", "NumPy", agrees=correlated(0.999))
def project(image, axis, method="max", dtype=None):
    found = getattr(np, method)(image, axis)
    return np.rint(found).astype(dtype) if dtype else found


@peer("distance_transform", outliers=0.2)  # in a thumbnail without zeros, it has no infinity
def distance(mask, metric="euclidean"):
    kind, size = {
        "euclidean": (cv2.DIST_L2, cv2.DIST_MASK_PRECISE),
        "cityblock": (cv2.DIST_L1, 3),
        "chessboard": (cv2.DIST_C, 3),
    }[metric]
    return cv2.distanceTransform(mask.view(np.uint8), kind, size)


def as_long(ours, theirs):
    """It follows the centres of the outermost pixels, and closes its lines along the border."""
    return 0.5 < sum(map(len, theirs)) / sum(map(len, ours)) < 1.5


@peer("find_contours", colour=False, agrees=as_long)
def find_contours(image, level):
    mask = cv2.compare(image, level, cv2.CMP_GT)
    return cv2.findContours(mask, cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE)[0]
