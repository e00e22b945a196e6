"""Texture, ridges, blobs and skeletons."""

import cv2
import diplib as dip
import numpy as np
import skimage.feature
import skimage.filters.rank

from peers.registry import REFLECT, as_many, as_real, blurred, correlated, element, peer, real_depth


@peer("local_deviation", tolerance=2e-3)  # its float32 means cancel
def deviation(image, size):
    window = real_depth(image), (size, size)
    mean, squares = (f(image, *window, **REFLECT) for f in (cv2.boxFilter, cv2.sqrBoxFilter))
    return cv2.sqrt(cv2.absdiff(squares, cv2.multiply(mean, mean)))


for name, function in {
    "local_entropy": skimage.filters.rank.entropy,
    "mode_filter": skimage.filters.rank.modal,
}.items():
    peer(name, "scikit-image", colour=False, slow=True)(
        lambda image, f=function, **window: (
            f(image, element(**window)) if image.dtype == np.uint8 else None
        )
    )


@peer("difference_of_gaussians", tolerance=0.02)  # it rounds each blur of integers
def difference_of_gaussians(image, low, high, **_):
    return cv2.subtract(blurred(image, low), blurred(image, high))


@peer(
    "hessian_eigenvalues",
    "DIPlib",
    colour=False,
    slow=True,
    agrees=lambda ours, theirs: correlated(0.99)(ours.sum(0), np.sum(theirs, -1)),
)
def hessian_eigenvalues(image, sigma):
    return dip.Eigenvalues(dip.Hessian(image, sigmas=[sigma]))


@peer("ridge_filter", "DIPlib", colour=False, slow=True, agrees=correlated(0.5))  # its c is fixed
def frangi(image, sigmas, method="frangi"):
    if method != "frangi":
        return None
    contrast = 0.15 * float(image.max())
    scales = (dip.FrangiVesselness(image, [s], [0.5, contrast / s**2]) for s in sigmas)
    return np.max([np.asarray(each) for each in scales], axis=0)


@peer("ridge_filter", "scikit-image", colour=False, slow=True, agrees=correlated(0.7))
def sato(image, sigmas, method="frangi"):
    floats = as_real(image)
    return skimage.filters.sato(floats, sigmas, black_ridges=False) if method == "sato" else None


def blob_count(found):
    return len(found["sigma"] if isinstance(found, dict) else found)


@peer("find_blobs", "scikit-image", colour=False, slow=True, agrees=as_many(blob_count, 0.05))
def blobs(image, sigmas, threshold):
    floats = as_real(image)
    return skimage.feature.blob_log(
        floats, sigmas[0], sigmas[-1], len(sigmas), threshold, overlap=1
    )


def inner_length(skeleton):
    """It leaves a rim of two pixels as it is."""
    return np.sum(np.asarray(skeleton)[2:-2, 2:-2])


@peer("skeletonize", "DIPlib", colour=False, agrees=as_many(inner_length, 0.6))
def skeleton(mask):
    return dip.EuclideanSkeleton(mask)


@peer("hit_or_miss", colour=False)
def hit_or_miss(mask, hit, miss):
    return cv2.morphologyEx(mask.view(np.uint8), cv2.MORPH_HITMISS, np.subtract(hit, miss)) & 1
