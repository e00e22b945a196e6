"""The operators in plain loops. Nothing here uses gpuops."""

import itertools
import math

import numpy as np
from scipy import ndimage


def source(index, length, mode):
    while not 0 <= index < length:
        if mode in ("constant", "ignore"):
            return None
        if mode == "nearest" or length == 1:
            return min(max(index, 0), length - 1)
        if mode == "wrap":
            return index % length
        repeats = mode == "reflect"
        index = -index - repeats if index < 0 else 2 * length - 2 + repeats - index
    return index


def window(image, pixel, footprint, mode, cval=0):
    """Yields (offset, value) for each sample that exists."""
    for tap in np.argwhere(footprint):
        offset = tap - np.array(footprint.shape) // 2
        at = tuple(
            source(int(i), n, mode) for i, n in zip(pixel + offset, image.shape, strict=False)
        )
        if None not in at:
            yield offset, image[at]
        elif mode == "constant":
            yield offset, np.full(image.shape[footprint.ndim :], cval, image.dtype)[()]


def rank_filter(image, rank, footprint, mode, cval=0, omit=False):
    result, taps = image.copy(), int(footprint.sum())
    for pixel in np.ndindex(image.shape):
        values = [value for _, value in window(image, pixel, footprint, mode, cval)]
        numbers = sorted(value for value in values if value == value)
        if len(numbers) < len(values) and not omit:
            result[pixel] = math.nan
        elif numbers:
            result[pixel] = numbers[(2 * rank + 1) * len(numbers) // (2 * taps)]
    return result


def suppression(image, footprint, mode, cval=0):
    result = image.copy()
    for pixel in np.ndindex(image.shape):
        if any(value > image[pixel] for _, value in window(image, pixel, footprint, mode, cval)):
            result[pixel] = 0
    return result


def bilateral(image, sigma_spatial, sigma_range, footprint, mode, cval=0, lorentzian=False):
    """Axes beyond the footprint's are channels. Samples with NaN are left out."""
    image = image.astype(np.float64)
    result = image.copy()
    for pixel in np.ndindex(image.shape[: footprint.ndim]):
        total = weights = 0
        for offset, value in window(image, pixel, footprint, mode, cval):
            if not np.isnan(value).any():
                share = np.sum((value - image[pixel]) ** 2) / sigma_range**2
                weight = math.exp(-(offset @ offset) / (2 * sigma_spatial**2))
                weight *= 1 / (1 + share) if lorentzian else math.exp(-share / 2)
                total, weights = total + weight * value, weights + weight
        result[pixel] = total / weights if weights else math.nan
    return result


def area_opening(image, area, connectivity=1, cval=None):
    """Level by level. With `cval`, the image lies in an endless plane of that value."""
    framed = image if cval is None else np.pad(image, 1, constant_values=cval)
    structure = ndimage.generate_binary_structure(image.ndim, connectivity)
    result = np.full_like(framed, framed.min())
    for level in np.unique(framed):
        labels, _ = ndimage.label(framed >= level, structure)
        sizes = np.bincount(labels.ravel())
        if cval is not None:
            sizes[[labels.flat[0], labels.flat[-1]]] = area
        result[(labels > 0) & (sizes[labels] >= area)] = level
    return result if cval is None else result[(slice(1, -1),) * image.ndim]


def lower(image, n, connectivity=1, cval=None):
    return area_opening(image, n + 1, connectivity, cval)


def upper(image, n, connectivity=1, cval=None):
    return -lower(-image, n, connectivity, None if cval is None else -cval)


def composed(image, n, order, *setting):
    first, second = (upper, lower) if order == "lu" else (lower, upper)
    return second(first(image, n, *setting), n, *setting)


def recursive(image, n, orders, *setting):
    for size, order in zip(range(1, n + 1), itertools.cycle(orders)):
        image = composed(image, size, order, *setting)
    return image


def pulses(image, order, connectivity=1, cval=None):
    """Sorted (area, height, flat indices of the support), and what is left."""
    structure, found = ndimage.generate_binary_structure(image.ndim, connectivity), []
    for n in range(1, image.size + 1):
        for half_step in (upper, lower) if order == "lu" else (lower, upper):
            smoothed = half_step(image, n, connectivity, cval)
            layer, image = image - smoothed, smoothed
            labels, count = ndimage.label(layer, structure)
            for number in range(1, count + 1):
                (height,) = set(layer[labels == number].tolist())
                found.append((n, height, np.flatnonzero(labels == number).tolist()))
    return sorted(found), image


def distances(mask, metric, spacing):
    zeros, result = np.argwhere(mask == 0), np.full(mask.shape, math.inf)
    order = {"euclidean": 2, "cityblock": 1, "chessboard": math.inf}[metric]
    for pixel in np.ndindex(mask.shape) if len(zeros) else ():
        result[pixel] = np.linalg.norm((zeros - pixel) * spacing, order, axis=1).min()
    return result


def structure_for(image, connectivity):
    return ndimage.generate_binary_structure(image.ndim, connectivity)


def components(image, connectivity=1):
    """Each (level, mask), by rising level."""
    for level in np.unique(image):
        labels, count = ndimage.label(image >= level, structure_for(image, connectivity))
        yield from ((level, labels == number) for number in range(1, count + 1))


def attribute(mask, name):
    places = np.argwhere(mask)
    sides = (np.ptp(places, axis=0) + 1).tolist()
    if name == "inradius":
        if mask.all():
            return math.inf
        squares = ((places[:, None] - np.argwhere(~mask)) ** 2).sum(axis=2).min(axis=1)
        return math.isqrt(int(squares.max()) - 1)
    n = len(places)
    return {
        "area": n,
        "diameter": max(sides),
        "diagonal": math.sqrt(sum(side**2 for side in sides)),
        "rectangularity": n / math.prod(sides),
        "elongation": int((n * (places**2).sum(axis=0) - places.sum(axis=0) ** 2).sum()) / n**3,
    }[name]


def connected_filter(image, passes, connectivity=1):
    result = np.full_like(image, image.min())
    for level, mask in components(image, connectivity):
        if passes(level, mask):
            result[mask] = level
    return result


def neighbours_of(pixel, shape, connectivity):
    for step in itertools.product((-1, 0, 1), repeat=len(shape)):
        other = tuple(at + way for at, way in zip(pixel, step, strict=True))
        is_inside = all(0 <= at < side for at, side in zip(other, shape, strict=True))
        if is_inside and 0 < np.count_nonzero(step) <= connectivity:
            yield other


def regional_maxima(image, depth, connectivity=1):
    result, values = np.zeros(image.shape, bool), image.astype(object)
    for level, mask in components(image, connectivity):
        if image[mask].max() == image[mask].min() == level and not mask.all():
            near = (level.item() - values < depth) | (image >= level)
            labels, _ = ndimage.label(near, structure_for(image, connectivity))
            result[mask] = image[labels == labels[mask][0]].max() == level
    return result


def watershed(image, markers, mask, connectivity=1):
    """Offers are made again and again, until none is taken."""
    pixels = [pixel for pixel in np.ndindex(image.shape) if mask[pixel]]
    keys = {pixel: (image[pixel], 0) for pixel in pixels if markers[pixel]}
    known = None
    while known != keys:
        known = dict(keys)
        for pixel in pixels:
            for other in filter(keys.__contains__, neighbours_of(pixel, image.shape, connectivity)):
                level, steps = keys[other]
                offer = (image[pixel], 1) if image[pixel] > level else (level, steps + 1)
                keys[pixel] = min(keys.get(pixel, offer), offer)
    labels = np.zeros(image.shape, np.int32)
    for pixel in sorted(keys, key=keys.get):
        around = filter(keys.__contains__, neighbours_of(pixel, image.shape, connectivity))
        labels[pixel] = markers[pixel] or labels[min(around, key=keys.get)]
    return labels
