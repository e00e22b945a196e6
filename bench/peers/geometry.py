"""Geometry."""

import cv2
import numpy as np
import scipy.ndimage
import skimage.measure
from PIL import Image

from peers.registry import as_real, peer


@peer("resize", tolerance=1e-3, outliers=0.01)
def resize(image, shape, method="linear", antialias=False, **_):
    if antialias or method in ("cubic", "spline"):
        return None
    way = {"linear": cv2.INTER_LINEAR, "area": cv2.INTER_AREA, "nearest": cv2.INTER_NEAREST_EXACT}
    return cv2.resize(image, shape[::-1], interpolation=way[method])


@peer("resize", tolerance=0.03, outliers=0.01)  # its kernel has a = -0.75
def cubic_resize(image, shape, method="linear", **_):
    return (
        cv2.resize(image, shape[::-1], interpolation=cv2.INTER_CUBIC) if method == "cubic" else None
    )


@peer("resize", "Pillow", colour=False, tolerance=1e-3, outliers=0.01)
def antialiased_resize(image, shape, antialias=False, **_):
    return (
        np.asarray(Image.fromarray(image).resize(shape[::-1], Image.BILINEAR))
        if antialias
        else None
    )


@peer("resize", "SciPy", colour=False, slow=True, outliers=0.01)
def spline_resize(image, shape, method="linear", **_):
    zoom = np.divide(shape, image.shape)
    return (
        scipy.ndimage.zoom(image, zoom, mode="nearest", grid_mode=True)
        if method == "spline"
        else None
    )


WAYS = {"nearest": cv2.INTER_NEAREST, "linear": cv2.INTER_LINEAR, "cubic": cv2.INTER_CUBIC}
# Its cubic kernel has a = -0.75, and it rounds places to 1/32 of a pixel.
LIKE_OPENCV = {"tolerance": 0.03, "outliers": 0.03}


@peer("rotate", **LIKE_OPENCV)
def rotate(image, angle, method="linear", **_):
    size = image.shape[1::-1]
    matrix = cv2.getRotationMatrix2D([(side - 1) / 2 for side in size], angle, 1)
    return cv2.warpAffine(image, matrix, size, flags=WAYS[method])


@peer("affine_transform", **LIKE_OPENCV)
def affine_transform(image, matrix, method="linear", **_):
    if method == "spline":
        return None
    in_x_and_y, flags = matrix[[1, 0, 2]][:, [1, 0, 2]], WAYS[method] | cv2.WARP_INVERSE_MAP
    if matrix[2, :2].any():
        return cv2.warpPerspective(image, in_x_and_y, image.shape[1::-1], flags=flags)
    return cv2.warpAffine(image, in_x_and_y[:2], image.shape[1::-1], flags=flags)


@peer("affine_transform", "SciPy", colour=False, slow=True, outliers=0.01)
def spline_transform(image, matrix, method="linear", **_):
    if method != "spline":
        return None
    return scipy.ndimage.affine_transform(image, matrix, mode="grid-constant")


@peer("shift", **LIKE_OPENCV)
def shift(image, offset, method="linear", **_):
    matrix = np.array([[1, 0, offset], [0, 1, offset]])
    return cv2.warpAffine(image, matrix, image.shape[1::-1], flags=WAYS[method])


@peer("map_coordinates", **LIKE_OPENCV)
def remap(image, coordinates, method="linear", **_):
    return cv2.remap(image, coordinates[1], coordinates[0], WAYS[method])


@peer("block_reduce")
def block_mean(image, size, method="mean", **_):
    if method != "mean" or np.remainder(image.shape[:2], size).any():
        return None
    return cv2.resize(image, None, fx=1 / size, fy=1 / size, interpolation=cv2.INTER_AREA)


@peer("block_reduce")
def block_maximum(image, size, method="mean", **_):
    if method != "max":
        return None
    return cv2.dilate(image, np.ones((size, size), np.uint8), anchor=(0, 0))[::size, ::size].copy()


@peer("block_reduce", "scikit-image", colour=False)
def block_reduce(image, size, method="mean", **_):
    return skimage.measure.block_reduce(image, size, getattr(np, method))


def same_offset(ours, theirs):
    """It whitens the spectrum, and takes the centroid of the peak."""
    return np.abs(ours[::-1] - theirs).max() < 0.6


@peer("phase_correlation", colour=False, agrees=same_offset)
def phase_correlation(reference, image, **_):
    return np.array(cv2.phaseCorrelate(*(as_real(each) for each in (image, reference)))[0])


@peer("match_template", colour=False, tolerance=0.01, outliers=0.05)  # it sums in float32
def match_template(image, template, **_):
    return cv2.matchTemplate(as_real(image), template.astype(np.float32), cv2.TM_CCOEFF_NORMED)
