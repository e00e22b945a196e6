"""Derivatives, edges and corners."""

import cv2
import numpy as np
import skimage.filters

from peers.ranks import suppression
from peers.registry import (
    DEPTHS,
    REFLECT,
    as_many,
    as_real,
    blurred,
    correlated,
    peer,
    real_depth,
    white,
)


@peer("derivative")
def derivative(image, axis):
    across = axis == 1 + (image.shape[0] == 64)  # thumbnails have a batch axis before their rows
    return cv2.Sobel(
        image, real_depth(image), int(across), int(not across), ksize=1, scale=0.5, **REFLECT
    )


@peer("gradient")
def gradient(image, method="sobel", sigma=None):
    if method == "sobel":
        return tuple(
            cv2.Sobel(image, real_depth(image), *order, scale=1 / 8, **REFLECT)
            for order in ((0, 1), (1, 0))
        )
    bell = cv2.getGaussianKernel(8 * sigma + 1, sigma)
    slope = bell * np.arange(-4 * sigma, 4 * sigma + 1)[:, None] / sigma**2
    return tuple(
        cv2.sepFilter2D(image, real_depth(image), *pair, **REFLECT)
        for pair in ((bell, slope), (slope, bell))
    )


@peer("gradient_magnitude", tolerance=1e-3)
def magnitude(image, **arguments):
    return cv2.magnitude(*gradient(image, **arguments))


@peer("gradient_direction", tolerance=1e-3, turn=2 * np.pi)
def direction(image):
    down, right = gradient(image)
    return cv2.phase(right, down)


@peer("laplacian", tolerance=0.1)
def laplacian(image, sigma=None):
    smooth = blurred(image, sigma, real_depth(image)) if sigma else image
    return cv2.Laplacian(smooth, real_depth(image), **REFLECT)


@peer("laplacian_sharpen", tolerance=0.03, outliers=1e-4)  # it takes plain differences
def sharpen(image, sigma, tau, **_):
    smooth = blurred(image, sigma, real_depth(image))
    return cv2.addWeighted(smooth, 1, laplacian(smooth), -tau, 0, dtype=DEPTHS[image.dtype.name])


@peer("structure_tensor")
def tensor(image, sigma=1):
    down, right = gradient(image)
    pairs = ((down, down), (down, right), (right, right))
    return tuple(blurred(cv2.multiply(*pair), sigma) for pair in pairs)


@peer("corner_response", colour=False, agrees=correlated(0.5))  # its window is a box
def corners(image, sigma=1, method="min_eigenvalue"):
    image = image if image.dtype == np.uint8 else as_real(image)
    side = 4 * sigma + 1
    return (
        cv2.cornerHarris(image, side, 3, 0.05)
        if method == "harris"
        else cv2.cornerMinEigenVal(image, side)
    )


@peer("harris_corners", colour=False, agrees=as_many(lambda r: (r > r.max() / 99).sum(), 0.9))
def harris(image):
    return suppression(corners(image), 3)


@peer("canny", colour=False, outliers=0.12)  # it rounds the blur, and adds a Sobel filter
def canny(image, sigma, low, high):
    if image.dtype != np.uint8:
        image, low, high = (
            cv2.convertScaleAbs(image, alpha=255 / white(image)),
            *(255 * each / white(image) for each in (low, high)),
        )
    return cv2.Canny(blurred(image, sigma), 8 * low, 8 * high, L2gradient=True) > 0


@peer("hysteresis_threshold", "scikit-image", colour=False, outliers=0.01)
def hysteresis(image, low, high):
    return skimage.filters.apply_hysteresis_threshold(image, low, high)
