"""Denoising, deconvolution, and the smoothers of signals."""

import cv2
import diplib as dip
import numpy as np
import scipy.signal
import skimage.restoration

from peers.registry import REFLECT, as_real, correlated, peer, white
from peers.tones import convert


@peer("non_local_means", colour=False, agrees=correlated(0.999))  # its weights are from a table
def non_local_means(image, h, **_):
    if image.dtype.kind == "f":
        return None
    norm = cv2.NORM_L2 if image.dtype == np.uint8 else cv2.NORM_L1
    return cv2.fastNlMeansDenoising(image, [h], None, 5, 11, norm)


@peer("non_local_means", "scikit-image", colour=False, slow=True, agrees=correlated(0.99))
def sk_non_local_means(image, h, **_):
    return skimage.restoration.denoise_nl_means(image, 5, 5, h)


@peer("denoise_tv", "scikit-image", colour=False, slow=True)
def total_variation(image, weight, **_):
    floats = as_real(image)
    found = skimage.restoration.denoise_tv_chambolle(floats, weight, eps=0, max_num_iter=50)
    return convert(found, image.dtype.name)


@peer("richardson_lucy", colour=False, tolerance=1e-3)
def richardson_lucy(image, psf, **_):
    """It has none, so this is the loop that its users write."""
    floats, estimate = as_real(image), np.full(image.shape, 0.5, as_real(image).dtype)
    is_product = np.linalg.matrix_rank(psf) == 1

    def blurred(values):
        if is_product:
            return cv2.sepFilter2D(values, -1, psf.sum(0), psf.sum(1), **REFLECT)
        return cv2.filter2D(values, -1, psf, **REFLECT)

    for _ in range(10):
        estimate = cv2.multiply(
            estimate, blurred(cv2.divide(floats, cv2.max(blurred(estimate), 1e-20)))
        )
    return convert(estimate, image.dtype.name)


@peer("ssim", "DIPlib", colour=False, agrees=lambda ours, theirs: abs(ours - theirs) < 0.03)
def ssim(image, reference):
    """It keeps the rim, and takes the range from the images."""
    low, high, *_ = cv2.minMaxLoc(reference)
    factor = white(reference) / (high - low or 1)
    return dip.SSIM(image, reference, K1=0.01 * factor, K2=0.03 * factor)


@peer("root_median", colour=False, outliers=1e-3)
def root_median(image, size):
    before, earlier = None, None
    while not any(
        each is not None and cv2.norm(image, each, cv2.NORM_INF) == 0 for each in (before, earlier)
    ):
        image, before, earlier = cv2.medianBlur(image, size), image, before
    return image


@peer("exponential_smooth", "SciPy")
def exponential_smooth(image, alpha, **_):
    found = as_real(image)
    weights = np.float32([1 - alpha]), np.float32([1, -alpha])
    for axis in (0, 1):
        found, _ = scipy.signal.lfilter(*weights, found, axis, alpha * found.take([0], axis))
    return convert(np.ascontiguousarray(found), image.dtype.name)


@peer("haar_smooth")
def haar_smooth(image, levels, **_):
    side = 2**levels
    if image.shape[0] % side or image.shape[1] % side:
        return None
    means = cv2.resize(image, None, fx=1 / side, fy=1 / side, interpolation=cv2.INTER_AREA)
    return cv2.resize(means, None, fx=side, fy=side, interpolation=cv2.INTER_NEAREST)
