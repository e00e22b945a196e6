"""Counts our work beside cuCIM's: tests/vgpu/run python bench/cucim_counts.py [WORD ...]

Counts are a guide to cost and no speed. They leave out sorts, which only cuCIM makes here.
"""

import functools
import sys

import cupy
import numpy as np
import vgpu
from common import header, row
from cucim import skimage
from cucim.core.operations.morphology import distance_transform_edt
from skimage import data

import gpuops
from gpuops.footprints import disk

U8 = cupy.asarray(data.camera())
F32, MASK = U8.astype(np.float32) / 255, U8 > 128
LABELS = gpuops.label(MASK)
RGB, DIMMED, BLOBS = (
    cupy.asarray(data.astronaut()),
    F32 * F32,
    cupy.asarray(data.binary_blobs(rng=0)),
)
LAB = gpuops.rgb_to_lab(RGB)
CROSS, DISK = disk(1), disk(6)
PROPERTIES = ["area", "centroid", "intensity_mean"]

# By name: our call, cuCIM's, and the share of values that may differ by their definitions.
# Where that is None, the definitions differ throughout, and the results need only go together.
CALLS = {
    "median 5x5, uint8": (
        lambda: gpuops.median_filter(U8, 5),
        lambda: skimage.filters.median(U8, (5, 5), mode="reflect"),
        0,
    ),
    "erosion 15x15, uint8": (
        lambda: gpuops.erosion(U8, 15),
        lambda: skimage.morphology.erosion(U8, (15, 15)),
        0,
    ),
    "Gaussian, sigma 2, float32": (
        lambda: gpuops.gaussian_filter(F32, 2),
        lambda: skimage.filters.gaussian(F32, sigma=2, mode="reflect"),
        0,
    ),
    "linear resize to 800x800, float32": (
        lambda: gpuops.resize(F32, (800, 800)),
        lambda: skimage.transform.resize(F32, (800, 800), 1, "edge", anti_aliasing=False),
        0,
    ),
    "Otsu's mask, uint8": (
        lambda: gpuops.binarize(U8, "otsu"),
        lambda: skimage.filters.threshold_otsu(U8) < U8,
        0,
    ),
    "Canny, sigma 1.5, float32": (
        lambda: gpuops.canny(F32, 1.5, low=0.1 / 8, high=0.2 / 8),
        lambda: skimage.feature.canny(F32, 1.5, 0.1, 0.2),
        0.02,
    ),
    "labelling": (
        lambda: gpuops.label(MASK),
        lambda: skimage.measure.label(MASK, connectivity=1),
        0,
    ),
    "removing small objects": (
        lambda: gpuops.area_opening(MASK, 64),
        lambda: skimage.morphology.remove_small_objects(MASK, max_size=63),
        0,
    ),
    "Euclidean distance": (
        lambda: gpuops.distance_transform(MASK),
        lambda: distance_transform_edt(MASK),
        0,
    ),
    "area, centroid and mean of regions": (
        lambda: gpuops.region_table(LABELS, U8, properties=PROPERTIES)["intensity_mean"],
        lambda: skimage.measure.regionprops_table(LABELS, U8, PROPERTIES)["intensity_mean"],
        0,
    ),
    "5 dilations of a mask by a cross": (
        lambda: gpuops.dilation(MASK, footprint=CROSS, iterations=5),
        lambda: skimage.morphology.dilation(MASK, ((cupy.asarray(CROSS), 5),)),
        0,
    ),
    "opening of a mask by a disk of radius 6": (
        lambda: gpuops.opening(MASK, footprint=DISK),
        lambda: skimage.morphology.opening(MASK, cupy.asarray(DISK)),
        0,
    ),
    "thinning of blobs": (
        lambda: gpuops.skeletonize(BLOBS),
        lambda: skimage.morphology.thin(BLOBS),
        0.05,
    ),
    **{
        f"threshold by {method.title()}, {image.dtype}": (
            functools.partial(gpuops.threshold_value, image, method),
            functools.partial(getattr(skimage.filters, f"threshold_{method}"), image),
            0,
        )
        for method, image in (("li", U8), ("triangle", U8), ("yen", F32))
    },
    "three classes by Otsu": (
        lambda: gpuops.multi_otsu(U8),
        lambda: skimage.filters.threshold_multiotsu(U8),
        0,
    ),
    "RGB to Lab": (lambda: gpuops.rgb_to_lab(RGB), lambda: skimage.color.rgb2lab(RGB), 0),
    "Lab to RGB": (lambda: gpuops.lab_to_rgb(LAB), lambda: skimage.color.lab2rgb(LAB), 0),
    "separating stains": (
        lambda: gpuops.separate_stains(RGB),
        lambda: skimage.color.rgb2hed(RGB),
        0,
    ),
    "difference of Gaussians": (
        lambda: gpuops.difference_of_gaussians(F32, 1, 3, mode="nearest"),
        lambda: skimage.filters.difference_of_gaussians(F32, 1, 3),
        0,
    ),
    "Hessian eigenvalues, sigma 2": (
        lambda: gpuops.hessian_eigenvalues(F32, 2),
        lambda: skimage.feature.hessian_matrix_eigvals(
            skimage.feature.hessian_matrix(F32, 2, "reflect", use_gaussian_derivatives=True)
        ),
        None,
    ),
    "Frangi, 2 scales": (
        lambda: gpuops.ridge_filter(F32, (1.5, 3)),
        lambda: skimage.filters.frangi(F32, (1.5, 3), black_ridges=False),
        None,
    ),
    "blobs, 3 scales": (
        lambda: gpuops.find_blobs(F32, (2, 3, 4), threshold=0.1)["sigma"].max(),
        lambda: skimage.feature.blob_log(F32, 2, 4, 3, 0.1, overlap=1)[:, 2].max(),
        0,
    ),
    "total variation, 10 iterations": (
        lambda: gpuops.denoise_tv(F32, 0.1, iterations=10),
        lambda: skimage.restoration.denoise_tv_chambolle(F32, 0.1, eps=0, max_num_iter=10),
        0,
    ),
    "SSIM, float32": (
        lambda: gpuops.ssim(F32, DIMMED),
        lambda: skimage.metrics.structural_similarity(
            F32, DIMMED, data_range=1, gaussian_weights=True, use_sample_covariance=False
        ),
        0,
    ),
}


def counted(call):
    call()  # which uploads its tables
    with vgpu.measure() as work:
        result = call()
    instructions = 32 * work.warp_instructions / U8.size
    return cupy.asnumpy(result).astype(float), instructions, work.launches, work.waits


def main():
    print("Counts for a 512x512 photograph on the simulated device. These are no speeds.")
    header("call", "instructions per pixel", "cuCIM", "launches", "cuCIM", "waits", "cuCIM")
    for name, (ours, theirs, may_differ) in CALLS.items():
        if sys.argv[1:] and not any(word in name for word in sys.argv[1:]):
            continue
        (found, *own), (expected, *other) = counted(ours), counted(theirs)
        if name == "labelling":  # cuCIM may number the same regions in another order
            found, expected = (each.max() * (each > 0) for each in (found, expected))
        if may_differ is None:
            agree = np.corrcoef(found.ravel(), expected.ravel())[0, 1] > 0.7
        else:
            agree = np.mean(np.abs(found - expected) > 1e-4 * expected.max()) <= may_differ
        if not agree:
            sys.exit(f"{name}: the answers differ")
        row(name, *(f"{count:,.0f}" for pair in zip(own, other, strict=True) for count in pair))


if __name__ == "__main__":
    main()
