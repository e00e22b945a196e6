"""The colours of labels, and the black and white of a picture that a person is to look at."""

import colorsys
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Labels that follow each other get hues that are far apart.
_HUES = [(0.618034 * number) % 1 for number in range(34)]
LABEL_COLOURS = np.array([colorsys.hsv_to_rgb(hue, 0.85, 255) for hue in _HUES]).astype(np.uint8)
_SAMPLES = 2**14
_SATURATED = 0.1  # percent at each end


def sampling_step(pixels: int) -> int:
    """The step between sampled pixels. It is odd, so that rows are sampled at other columns."""
    return pixels // _SAMPLES | 1


def likely_ends(samples: NDArray[Any]) -> list[float]:
    """Black and white for showing, so that a few hot pixels do not leave the rest black.

    The list is empty if no sample is finite.
    """
    finite = samples[np.isfinite(samples)].astype(np.float64)
    return np.percentile(finite, [_SATURATED, 100 - _SATURATED]).tolist() if finite.size else []
