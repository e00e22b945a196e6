"""gpuops.ndimage beside scipy.ndimage: python bench/ndimage.py [--sizes] [WORD ...]

The functions are those that public projects call most. Each answer is checked before it is timed.
With --sizes, the calls run on squares from 8 to 512 pixels, to show what small arrays lose.
"""

import statistics
import sys
from functools import partial

import numpy as np
from common import header, interleaved, mosaic, row, with_noise
from scipy import ndimage as scipy

from gpuops import ndimage

SIDES = (8, 32, 64, 128, 181, 182, 256, 362, 363, 512)


def image_of(shape):
    """float32 photographs. A volume moves across one as it goes deeper."""
    photo = with_noise(mosaic(1024))
    if len(shape) == 2:
        return photo[: shape[0], : shape[1]].copy()
    return np.stack([photo[z : z + shape[1], 200 : 200 + shape[2]] for z in range(shape[0])])


def calls_on(shape):
    image, ndim = image_of(shape), len(shape)
    smooth = scipy.gaussian_filter(np.random.default_rng(0).normal(size=shape), 3)
    mask = smooth > 0.7 * smooth.std()
    labels, count = scipy.label(mask)
    by_label = image, labels, np.arange(1, count + 1)
    places = np.indices(shape) + 3 * smooth / smooth.std()
    turn = np.eye(ndim)
    turn[-2:, -2:] = [[0.95, 0.31], [-0.31, 0.95]]
    arguments = {
        "gaussian_filter": (image, 2),
        "label": (mask,),
        "sum": by_label,
        "distance_transform_edt": (mask,),
        "binary_dilation": (mask,),
        "map_coordinates": (image, places),
        "center_of_mass": by_label,
        "mean": by_label,
        "find_objects": (labels,),
        "zoom": (image, 1.5),
        "maximum_filter": (image, 5),
        "binary_erosion": (mask,),
        "gaussian_filter1d": (image, 2),
        "binary_fill_holes": (mask,),
        "median_filter": (image, 3),
        "percentile_filter": (image, 20, 3),
        "affine_transform": (image, turn, 2.5),
        "uniform_filter": (image, 5),
    }
    words = [word for word in sys.argv[1:] if not word.startswith("-")]
    for name, given in arguments.items():
        if not words or any(word in name for word in words):
            yield name, *(partial(getattr(library, name), *given) for library in (ndimage, scipy))


def agree(ours, theirs):
    if isinstance(theirs, tuple | list):
        return len(ours) == len(theirs) and all(map(agree, ours, theirs))
    if isinstance(theirs, slice):
        return ours == theirs
    return np.allclose(ours, theirs, rtol=1e-5, atol=1e-5)


def timed(name, ours, theirs, budget):
    if not agree(ours(), theirs()):
        sys.exit(f"{name}: SciPy gives another answer")
    return interleaved(ours, theirs, budget)


def large():
    ratios = []
    for shape in ((1024, 1024), (128, 128, 128)):
        header(" x ".join(map(str, shape)), "gpuops ms", "SciPy ms", "ratio")
        for name, *pair in calls_on(shape):
            own, other, ratio = timed(name, *pair, budget=0.5)
            row(name, f"{1e3 * own:.2f}", f"{1e3 * other:.1f}", f"{ratio:.1f}")
            ratios.append(ratio)
    print(f"\nGeometric mean {statistics.geometric_mean(ratios):.1f}, least {min(ratios):.1f}")


def small():
    lost = {}
    for side in SIDES:
        for name, *pair in calls_on((side, side)):
            own, other, _ = timed(name, *pair, budget=0.1)
            lost.setdefault(name, []).append(f"{1e6 * (own - other):.0f}")
    header("microseconds more than SciPy", *map(str, SIDES))
    for name, times in lost.items():
        row(name, *times)


if __name__ == "__main__":
    small() if "--sizes" in sys.argv else large()
