"""Volumes, which OpenCV does not take."""

import functools

import cc3d
import diplib as dip
import edt
import numpy as np
import scipy.ndimage
import skimage.measure

from peers import ranks, regions, tones
from peers.registry import as_many, correlated, peer, same_regions

in_diplib = functools.partial(peer, library="DIPlib", volume=True)


@in_diplib("gaussian_filter", tolerance=1e-3)
def gaussian(image, sigma, **_):
    return dip.GaussFIR(image, [sigma], truncation=4)


@in_diplib("mean_filter")
def mean(image, size, **_):
    return dip.Uniform(image, dip.Kernel(size, "rectangular"))


@in_diplib("median_filter", slow=True)
def median(image, size):
    return dip.MedianFilter(image, dip.Kernel(size, "rectangular"))


for names, function in {
    "erosion;minimum_filter": dip.Erosion,
    "dilation;maximum_filter": dip.Dilation,
    "opening": dip.Opening,
    "white_tophat": dip.Tophat,
    "morphological_gradient": dip.MorphologicalGradientMagnitude,
}.items():
    in_diplib(names)(lambda image, size, f=function: f(image, dip.SE(size, "rectangular")))


@in_diplib("gradient_magnitude", agrees=correlated(0.8))  # its derivative is a Gaussian's
def gradient_magnitude(image):
    return dip.GradientMagnitude(image, [0.7], "gaussFIR")


@peer("laplacian", "SciPy", volume=True)
def laplacian(image):
    return scipy.ndimage.laplace(image)


@peer("label", "cc3d", volume=True, agrees=same_regions)
def label(mask):
    return cc3d.connected_components(mask, connectivity=6)


@peer("distance_transform", "edt", volume=True)
def distance(mask):
    return edt.edt(mask, parallel=0)


@peer("resize", "SciPy", volume=True, outliers=0.01)
def resize(image, shape, **_):
    zoom = np.divide(shape, image.shape)
    return scipy.ndimage.zoom(image, zoom, order=1, mode="nearest", grid_mode=True)


@peer("block_reduce", "scikit-image", volume=True)
def block_mean(image, size, **_):
    return skimage.measure.block_reduce(image, size, np.mean)


in_diplib("area_opening", slow=True)(ranks.area_opening)
in_diplib("reconstruction", slow=True)(ranks.reconstruction)
in_diplib("watershed", slow=True, agrees=as_many(np.max, 0.2))(ranks.watershed)
in_diplib("select_components")(regions.select)
peer("project", "NumPy", volume=True)(regions.project)
peer("stretch_contrast", volume=True)(tones.stretch)
