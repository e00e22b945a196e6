"""Tones and colours."""

import cv2
import diplib as dip
import numpy as np
import skimage.color
import skimage.filters

from peers.registry import DEPTHS, as_real, correlated, peer, real_depth, white


@peer("convert")
def convert(image, dtype):
    if np.dtype(dtype).kind == "f":
        return image.astype(dtype, copy=False)
    return cv2.add(image, 0.0, dtype=DEPTHS.get(dtype, cv2.CV_16S))


@peer("apply_lut")
def lut(image, table):
    return cv2.LUT(image, table)


def through_table(image, function):
    values = np.arange(white(image) + 1) / white(image)
    return cv2.LUT(image, np.rint(function(values) * white(image)).astype(image.dtype))


@peer("gamma")
def gamma(image, gamma, **_):
    return (
        cv2.pow(image, gamma)
        if image.dtype.kind == "f"
        else through_table(image, lambda v: v**gamma)
    )


@peer("quantize", outliers=1e-4)
def quantize(image, levels, **_):
    if image.dtype.kind != "f":
        return through_table(image, lambda v: np.rint(v * (levels - 1)) / (levels - 1))
    steps = cv2.convertScaleAbs(image, alpha=levels - 1)
    return cv2.LUT(steps, np.arange(256, dtype=image.dtype) / (levels - 1))


def same_counts(ours, theirs):
    """Its last bin is open."""
    return np.abs(ours[0] - theirs.ravel())[:-1].sum() <= 1e-3 * ours[0].sum()


@peer("histogram", colour=False, agrees=same_counts)
def histogram(image):
    return cv2.calcHist([image], [0], None, [256], [0, white(image)])


@peer("stretch_contrast", colour=False)
def stretch(image, percentiles=None, **_):
    if percentiles is None:
        return cv2.normalize(image, None, 0, white(image), cv2.NORM_MINMAX)
    result = dip.Image()
    dip.ContrastStretch(
        image, out=result, lowerBound=percentiles[0], upperBound=percentiles[1], outMax=white(image)
    )
    return convert(np.asarray(result), image.dtype.name)


@peer("equalize_histogram", colour=False, agrees=correlated(0.999))  # it starts from black
def equalize(image, **_):
    return cv2.equalizeHist(image) if image.dtype == np.uint8 else None


@peer("equalize_histogram", "DIPlib", colour=False, agrees=correlated(0.999))
def dip_equalize(image, **_):
    return dip.HistogramEqualization(image, 65536) if image.dtype == np.uint16 else None


@peer("binarize", colour=False, outliers=0.01)
def binarize(image, threshold):
    if threshold != "otsu":
        return cv2.compare(image, threshold, cv2.CMP_GT).view(bool)
    if image.dtype.kind == "f":
        return np.asarray(dip.OtsuThreshold(image))
    return cv2.threshold(image, 0, 1, cv2.THRESH_OTSU)[1]


@peer("threshold_value", colour=False, tolerance=0.02)
def otsu(image, method):
    if method != "otsu":
        return None
    if image.dtype.kind == "f":
        return dip.OtsuThreshold(dip.Histogram(image))
    return cv2.threshold(image, 0, 1, cv2.THRESH_OTSU | cv2.THRESH_DRYRUN)[0]


@peer("rgb_to_gray", tolerance=0.15)  # its weights are older
def gray(image, **_):
    return cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)


@peer("rgb_to_hsv", outliers=0.34)  # its hue is in degrees
def hsv(image, **_):
    return cv2.cvtColor(as_real(image), cv2.COLOR_RGB2HSV)


@peer("hsv_to_rgb", outliers=0.67)
def rgb(image, **_):
    return cv2.cvtColor(image, cv2.COLOR_HSV2RGB)


@peer("threshold_value", colour=False, tolerance=0.05)
def triangle(image, method):
    if method != "triangle" or image.dtype != np.uint8:
        return None
    return cv2.threshold(image, 0, 1, cv2.THRESH_TRIANGLE | cv2.THRESH_DRYRUN)[0]


@peer("threshold_value", "scikit-image", colour=False, slow=True, tolerance=1e-3)
def li_triangle_or_yen(image, method):
    return getattr(skimage.filters, f"threshold_{method}")(image)


@peer("multi_otsu", "scikit-image", colour=False, slow=True, tolerance=0.02)
def multi_otsu(image):
    """It would try every pair of the 65,536 values."""
    return skimage.filters.threshold_multiotsu(image * 1.0 if image.dtype == np.uint16 else image)


@peer("standardize", colour=False)
def standardize(image):
    mean, deviation = (each.item() for each in cv2.meanStdDev(image))
    factor = 1 / deviation if deviation else 0
    return cv2.addWeighted(image, factor, image, 0, -mean * factor, dtype=real_depth(image))


def shares(image):
    return (
        image
        if image.dtype.kind == "f"
        else cv2.multiply(image, (1 / white(image),) * 3, dtype=real_depth(image))
    )


@peer("rgb_to_lab", tolerance=0.01)  # it interpolates in a table
def lab(image, **_):
    return cv2.cvtColor(shares(image), cv2.COLOR_RGB2Lab)


@peer("lab_to_rgb", tolerance=0.01)
def from_lab(image, **_):
    return cv2.cvtColor(image, cv2.COLOR_Lab2RGB)


@peer("separate_stains", "scikit-image", slow=True)
def stains(image, **_):
    return skimage.color.rgb2hed(shares(image))
