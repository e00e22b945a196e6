"""Linear filters."""

import cv2
import numpy as np
import scipy.fft

from peers.registry import REFLECT, as_real, blurred, peer
from peers.tones import convert


@peer("extend")
def extend(image, width):
    return cv2.copyMakeBorder(image, *[width] * 4, cv2.BORDER_REFLECT)


@peer("correlate")
def correlate(image, weights, **_):
    return cv2.filter2D(image, -1, weights.astype(np.float32), **REFLECT)


@peer("convolve")
def convolve(image, weights, **_):
    return correlate(image, np.flip(weights))


@peer("filter_bank", colour=False)
def filter_bank(image, weights, **_):
    return cv2.merge([correlate(image, each) for each in weights])


@peer("mean_filter")
def mean(image, size, **_):
    return cv2.blur(image, (size, size), **REFLECT)


@peer("gaussian_filter", tolerance=0.01)  # it rounds the weights for integers
def gaussian(image, sigma, **_):
    return blurred(image, sigma)


@peer("gaussian_filter")
def gaussian_in_floats(image, sigma, **_):
    return blurred(image, sigma, -1)


@peer("binomial_filter")
def binomial(image, size, **_):
    return cv2.GaussianBlur(image, (size, size), 0, **REFLECT)


@peer("diffuse", tolerance=0.01)
def diffuse(image, time, **_):
    return blurred(image, (2 * time) ** 0.5, -1)


@peer("duto_blur")
def duto(image, sigma, **_):
    return cv2.addWeighted(image, 0.5, blurred(image, sigma, -1), 0.5, 0)


@peer("unsharp_mask", tolerance=0.005)
def unsharp(image, sigma, **_):
    return cv2.addWeighted(image, 2, blurred(image, sigma, -1), -1, 0)


@peer("fourier_filter", "SciPy", colour=False)
def fourier(image, cutoff, **_):
    spectrum = scipy.fft.rfft2(as_real(image), workers=-1)
    spectrum[np.abs(np.fft.fftfreq(image.shape[0])) > cutoff] = 0
    spectrum[:, np.fft.rfftfreq(image.shape[1]) > cutoff] = 0
    return convert(scipy.fft.irfft2(spectrum, image.shape, workers=-1), image.dtype.name)
