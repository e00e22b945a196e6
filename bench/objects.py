"""Counting and measuring objects, beside other libraries: python bench/objects.py [PART ...]

The parts are table, files and volume.
"""

import csv
import shutil
import sys
import tempfile
import time
from pathlib import Path

import diplib as dip
import numpy as np
import tifffile
import zarr
from common import header, interleaved, mosaic, peak_of, peak_of_gpuops, row

import gpuops

FILES, TEXT = 200, "gaussian_filter(2) | binarize(otsu) | fill_holes | area_opening(20)"
LOOP = """
import csv, pathlib, sys
import tifffile
from scipy import ndimage
from skimage import filters, measure, morphology
names = "label area centroid bbox intensity_mean intensity_min intensity_max".split()
with open(sys.argv[2], "w", newline="") as file:
    writer = csv.writer(file)
    for path in sorted(pathlib.Path(sys.argv[1]).iterdir()):
        image = tifffile.imread(path)
        smooth = filters.gaussian(image, 2, mode="reflect", preserve_range=True)
        mask = ndimage.binary_fill_holes(smooth > filters.threshold_otsu(smooth))
        labels = measure.label(morphology.remove_small_objects(mask, max_size=19), connectivity=1)
        columns = measure.regionprops_table(labels, image, names).values()
        writer.writerows((path.name, *values) for values in zip(*columns))
"""
DASK_IMAGE = """
import sys, dask.array, dask_image.ndmeasure
labels, _ = dask_image.ndmeasure.label(dask.array.from_zarr(sys.argv[1]))
labels.to_zarr(sys.argv[2])
"""
CHUNK = 128


def blobs(shape, sigma, seed=0):
    """Smooth noise in units of its deviation, which repeats without a seam."""
    noise = np.random.default_rng(seed).standard_normal(shape, np.float32)
    smooth = gpuops.gaussian_filter(noise, sigma, mode="wrap")
    return smooth / smooth.std()


def table(folder):
    image = mosaic(2048)
    features = ["Size", "Center", "Minimum", "Maximum", "Mean", "MinVal", "MaxVal"]
    header("region_table with an image", "objects", "gpuops ms", "DIPlib ms", "ratio")
    for name, mask in (("a photograph", image > 128), ("blobs", blobs(image.shape, 4) > 1)):
        labels = gpuops.label(mask)

        def ours(labels=labels):
            return gpuops.region_table(labels, image)

        def peer(labels=labels):
            return dip.MeasurementTool.Measure(labels.view(np.uint32), image, features)

        theirs = peer()  # its columns do not keep it alive
        if not np.allclose(ours()["intensity_mean"], np.asarray(theirs["Mean"]).ravel()):
            sys.exit(f"{name}: the answers differ")
        own, other, ratio = interleaved(ours, peer)
        row(name, labels.max(), f"{1e3 * own:.1f}", f"{1e3 * other:.0f}", f"{ratio:.1f}")


def total_area(path, has_names):
    with open(path, newline="", encoding="utf-8") as file:
        areas = [float(line[2]) for line in list(csv.reader(file))[has_names:]]
    return len(areas), sum(areas)


def files(folder):
    (folder / "in").mkdir()
    for number in range(FILES):
        light = 200 + 900 * gpuops.gaussian_filter(blobs((1024, 1024), 6, number) > 1.2, 1)
        counts = np.random.default_rng(number).normal(light, np.sqrt(light))
        tifffile.imwrite(folder / f"in/{number:03}.tif", counts.astype(np.uint16))

    def ours():
        peak_of_gpuops("measure", TEXT, folder / "in", folder / "ours.csv", "--overwrite")

    ours()  # compiles
    own, other, ratio = interleaved(
        ours, lambda: peak_of("-c", LOOP, folder / "in", folder / "peer.csv")
    )
    found = total_area(folder / "ours.csv", True)
    if not np.allclose(found, total_area(folder / "peer.csv", False), rtol=1e-3):
        sys.exit("the tables differ")
    header("gpuops measure", "objects", "gpuops s", "scikit-image s", "ratio")
    row(f"{FILES} files", found[0], f"{own:.1f}", f"{other:.1f}", f"{ratio:.1f}")


def timed(run, *words):
    start = time.perf_counter()
    peak = run(*words)
    return f"{time.perf_counter() - start:.0f} s, {peak:.0f} MB"


def volume(folder):
    block = blobs((2 * CHUNK,) * 3, 3) > 1.3
    header("labelling a Zarr", "objects", "gpuops", "dask-image")
    for side in (256, 1024):
        source, ours, peer = (folder / f"{name}{side}.zarr" for name in ("in", "ours", "peer"))
        mask = zarr.create_array(source, shape=(side,) * 3, dtype=bool, chunks=(CHUNK,) * 3)
        for top in range(0, side, len(block)):
            mask[top : top + len(block)] = np.tile(block, (1, *[side // len(block)] * 2))
        options = "--axes", "ZYX", "--volume", "--memory-limit", "500MB"
        times = [timed(peak_of_gpuops, "run", "label", source, ours, *options), ""]
        count = zarr.open(ours)[-CHUNK:].max()
        if side == 256:
            times[1] = timed(peak_of, "-c", DASK_IMAGE, source, peer)
            is_same = np.array_equal(zarr.open(ours)[:], gpuops.label(mask[:]))
            if not is_same or zarr.open(peer)[:].max() != count:
                sys.exit("the labels differ")
        row(f"{side}\u00b3", count, *times)


if __name__ == "__main__":
    for part in [table, files, volume]:
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            scratch = Path(tempfile.mkdtemp())
            try:
                part(scratch)
            finally:
                shutil.rmtree(scratch)
