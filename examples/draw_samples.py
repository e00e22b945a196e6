"""Writes the files that the recipes use: python examples/draw_samples.py FOLDER

The coins are scikit-image's photograph, from the Brooklyn Museum. The others are drawn here.
"""

import pathlib
import shutil
import sys

import numpy as np
import skimage.data
import tifffile

import gpuops

NUCLEI = 60
NO_DATA = -9999


def nuclei(random, side=400):
    """Two channels of a fluorescence picture, in uneven light. Some nuclei touch."""
    y, x = np.mgrid[:side, :side]
    centres, picture = [], np.zeros((2, side, side))
    while len(centres) < NUCLEI:
        centre = random.uniform(20, side - 20, 2)
        if all(np.hypot(*(centre - other)) > 21 for other in centres):
            centres.append(centre)
            turned = (y - centre[0] + 1j * (x - centre[1])) * np.exp(1j * random.uniform(0, 3.2))
            inside = np.hypot(turned.real / random.uniform(11, 13), turned.imag / 10) < 1
            picture[:, inside] = [[random.uniform(700, 1000)], [random.choice([60, 600])]]
    return random.poisson(gpuops.gaussian_filter(picture, 1.2, axes=(1, 2)) + 150 + x)


def beads(random, shape=(24, 160, 160)):
    """A Z stack with few photons."""
    points = random.random(shape) < 3e-4
    balls = gpuops.expand_labels(points, 5, spacing=(2, 1, 1))
    return random.poisson(3 + 9 * gpuops.gaussian_filter(balls, 0.7))


def hills(random, side=240):
    """Heights in metres, with a lake and some gaps."""
    ground = 500 + 2000 * gpuops.gaussian_filter(random.normal(size=(side, side)), 14)
    is_missing = (ground < np.percentile(ground, 8)) | (random.random(ground.shape) < 0.004)
    return np.where(is_missing, NO_DATA, ground + random.normal(0, 9, ground.shape))


def write_samples(folder):
    folder, random = pathlib.Path(folder), np.random.default_rng(1)
    for name in ("photos", "cells", "stacks", "maps"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    shutil.copy(pathlib.Path(skimage.data.__file__).with_name("coins.png"), folder / "photos")
    microscope = {"imagej": True, "resolution": (2, 2)}
    for name, values, facts in (
        ("cells/nuclei.tif", nuclei(random), {"axes": "CYX"}),
        ("stacks/beads.tif", beads(random), {"axes": "ZYX", "spacing": 1}),
    ):
        metadata = facts | {"unit": "um"}
        tifffile.imwrite(folder / name, values.astype(np.uint16), metadata=metadata, **microscope)
    place = [
        (33550, "d", 3, (30, 30, 0)),  # the pixel size
        (33922, "d", 6, (0, 0, 0, 500_000, 5_200_000, 0)),  # where the first corner lies
        (34735, "H", 12, (1, 1, 0, 2, 1024, 0, 1, 1, 3072, 0, 1, 32632)),  # UTM zone 32 north
        (42113, "s", 0, str(NO_DATA)),
    ]
    tifffile.imwrite(folder / "maps/hills.tif", hills(random).astype(np.float32), extratags=place)


if __name__ == "__main__":
    write_samples(sys.argv[1])
