"""How a peer is declared and judged, and what several peers share."""

import collections
from typing import NamedTuple

import cv2
import numpy as np

PEERS = collections.defaultdict(list)
REFLECT = {"borderType": cv2.BORDER_REFLECT}
DEPTHS = {"uint8": cv2.CV_8U, "uint16": cv2.CV_16U, "float32": cv2.CV_32F, "float64": cv2.CV_64F}


class Peer(NamedTuple):
    library: str
    job: object
    colour: bool = True  # whether it takes interleaved channels
    volume: bool = False  # whether it is for volumes, and not for planes
    slow: bool = False  # so slow that both sides get a smaller image
    tolerance: float = 1e-4  # as a share of the largest value; integers may be 1 off besides
    outliers: float = 0.0  # the share of the values that may be further off
    turn: float = np.inf  # values that differ by this are the same
    agrees: object = None  # in place of those three, a test of our result and theirs


def peer(names, library="OpenCV", **facts):
    def register(job):
        for name in names.split(";"):
            PEERS[name].append(Peer(library, job, **facts))
        return job

    return register


def same_regions(ours, theirs):
    """Each library numbers them in its own order."""
    pairs = np.unique(ours.astype(np.int64) << 32 | theirs)
    return len(pairs) == len(np.unique(ours)) == len(np.unique(theirs))


def correlated(least):
    """For a job that is like ours in kind and cost, but has another definition."""
    return lambda ours, theirs: np.corrcoef(np.ravel(ours), np.ravel(theirs))[0, 1] >= least


def as_many(count, share):
    return lambda ours, theirs: abs(count(ours) - count(theirs)) <= share * count(ours) + 2


def white(image):
    return 1 if image.dtype.kind == "f" else int(np.iinfo(image.dtype).max)


def real_depth(image):
    """Of the floats that gpuops gives for it."""
    return cv2.CV_64F if image.dtype == np.float64 else cv2.CV_32F


def as_real(image):
    return image if image.dtype.kind == "f" else image.astype(np.float32)


def element(size=None, footprint=None):
    return np.ones((size, size), np.uint8) if footprint is None else footprint.astype(np.uint8)


def blurred(image, sigma, depth=None):
    side = 2 * int(4 * sigma + 0.5) + 1
    if depth is None:
        return cv2.GaussianBlur(image, (side, side), sigma, **REFLECT)
    bell = cv2.getGaussianKernel(side, sigma)
    return cv2.sepFilter2D(image, depth, bell, bell, **REFLECT)
