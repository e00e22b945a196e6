"""Exact, fast image operators for NumPy and CuPy."""

from gpuops import footprints, lulu, ndimage
from gpuops.backends.base import Backend
from gpuops.backends.choice import set_backend, use_backend
from gpuops.backends.cpu.jit.threads import get_num_threads, set_num_threads
from gpuops.backends.registry import available_backends, register_backend
from gpuops.core.errors import BackendError, Decline
from gpuops.files import read, write
from gpuops.io.file_formats import FileFormat, register_format
from gpuops.io.image import Image
from gpuops.jobs.report import Report
from gpuops.lulu.pulses import Pulses
from gpuops.lulu.transform import dpt, pulse_filter
from gpuops.operators.connected.area import area_closing, area_opening
from gpuops.operators.connected.attributes import (
    attribute_closing,
    attribute_opening,
    attribute_thinning,
)
from gpuops.operators.connected.basins import (
    regional_maxima,
    regional_minima,
    watershed,
)
from gpuops.operators.connected.component_tree import ComponentTree, component_tree
from gpuops.operators.connected.geodesic import (
    clear_border,
    fill_holes,
    geodesic_distance,
    reconstruction,
)
from gpuops.operators.connected.regions import (
    distance_transform,
    expand_labels,
    label,
    select_components,
)
from gpuops.operators.connected.splitting import split_objects
from gpuops.operators.filters.bilateral import bilateral_filter
from gpuops.operators.filters.blobs import difference_of_gaussians, find_blobs
from gpuops.operators.filters.corners import corner_response, harris_corners, structure_tensor
from gpuops.operators.filters.deconvolution import richardson_lucy
from gpuops.operators.filters.denoising import denoise_tv, non_local_means
from gpuops.operators.filters.derivatives import (
    derivative,
    gradient,
    gradient_direction,
    gradient_magnitude,
    laplacian,
    laplacian_sharpen,
)
from gpuops.operators.filters.diffusion import diffuse, fourier_filter
from gpuops.operators.filters.edges import canny, hysteresis_threshold
from gpuops.operators.filters.linear import convolve, correlate, filter_bank
from gpuops.operators.filters.local_statistics import local_deviation, local_entropy, mode_filter
from gpuops.operators.filters.matrices import filter_matrix
from gpuops.operators.filters.morphology import (
    black_tophat,
    closing,
    dilation,
    erosion,
    morphological_gradient,
    opening,
    white_tophat,
)
from gpuops.operators.filters.rank import (
    maximum_filter,
    median_filter,
    minimum_filter,
    percentile_filter,
    rank_filter,
)
from gpuops.operators.filters.ridges import hessian_eigenvalues, ridge_filter
from gpuops.operators.filters.roots import root_median
from gpuops.operators.filters.shapes import hit_or_miss, skeletonize
from gpuops.operators.filters.signals import exponential_smooth, recursive_median, smooth_53h
from gpuops.operators.filters.smoothing import (
    binomial_filter,
    duto_blur,
    gaussian_filter,
    mean_filter,
    unsharp_mask,
)
from gpuops.operators.filters.suppression import (
    directional_non_maximum_suppression,
    find_peaks,
    non_maximum_suppression,
)
from gpuops.operators.geometry.blocks import block_reduce, haar_smooth
from gpuops.operators.geometry.framing import crop, extend, flip
from gpuops.operators.geometry.registration import align, phase_correlation
from gpuops.operators.geometry.resizing import resize
from gpuops.operators.geometry.templates import match_template
from gpuops.operators.geometry.warping import affine_transform, map_coordinates, rotate, shift
from gpuops.operators.measuring.contours import find_contours
from gpuops.operators.measuring.filtering import filter_labels
from gpuops.operators.measuring.label_tools import find_boundaries, label_overlap, relabel
from gpuops.operators.measuring.measures import (
    mse,
    psnr,
    relative_error,
    snr,
    ssim,
    total_variation,
)
from gpuops.operators.measuring.overlays import overlay_labels
from gpuops.operators.measuring.polygons import fill_polygons, label_polygons
from gpuops.operators.measuring.region_tables import region_properties, region_table
from gpuops.operators.measuring.texture import texture_table
from gpuops.operators.projection import project
from gpuops.operators.values.colour import (
    channel,
    direction_to_rgb,
    hsv_to_rgb,
    rgb_to_gray,
    rgb_to_hsv,
)
from gpuops.operators.values.colour_spaces import lab_to_rgb, rgb_to_lab, separate_stains
from gpuops.operators.values.histograms import (
    equalize_histogram,
    histogram,
    standardize,
    stretch_contrast,
)
from gpuops.operators.values.illumination import (
    equalize_adaptive,
    local_threshold,
    subtract_background,
)
from gpuops.operators.values.point import apply_lut, clip, convert, gamma, invert, quantize
from gpuops.operators.values.thresholds import binarize, multi_otsu, threshold_value
from gpuops.pipeline import Pipeline, compile
from gpuops.runtime.explaining import explain

__version__ = "0.1.0"

__all__ = [
    "Backend",
    "BackendError",
    "ComponentTree",
    "Decline",
    "FileFormat",
    "Image",
    "Pipeline",
    "Pulses",
    "Report",
    "affine_transform",
    "align",
    "apply_lut",
    "area_closing",
    "area_opening",
    "attribute_closing",
    "attribute_opening",
    "attribute_thinning",
    "available_backends",
    "bilateral_filter",
    "binarize",
    "binomial_filter",
    "black_tophat",
    "block_reduce",
    "canny",
    "channel",
    "clear_border",
    "clip",
    "closing",
    "compile",
    "component_tree",
    "convert",
    "convolve",
    "corner_response",
    "correlate",
    "crop",
    "denoise_tv",
    "derivative",
    "difference_of_gaussians",
    "diffuse",
    "dilation",
    "direction_to_rgb",
    "directional_non_maximum_suppression",
    "distance_transform",
    "dpt",
    "duto_blur",
    "equalize_adaptive",
    "equalize_histogram",
    "erosion",
    "expand_labels",
    "explain",
    "exponential_smooth",
    "extend",
    "fill_holes",
    "fill_polygons",
    "filter_bank",
    "filter_labels",
    "filter_matrix",
    "find_blobs",
    "find_boundaries",
    "find_contours",
    "find_peaks",
    "flip",
    "footprints",
    "fourier_filter",
    "gamma",
    "gaussian_filter",
    "geodesic_distance",
    "get_num_threads",
    "gradient",
    "gradient_direction",
    "gradient_magnitude",
    "haar_smooth",
    "harris_corners",
    "hessian_eigenvalues",
    "histogram",
    "hit_or_miss",
    "hsv_to_rgb",
    "hysteresis_threshold",
    "invert",
    "lab_to_rgb",
    "label",
    "label_overlap",
    "label_polygons",
    "laplacian",
    "laplacian_sharpen",
    "local_deviation",
    "local_entropy",
    "local_threshold",
    "lulu",
    "map_coordinates",
    "match_template",
    "maximum_filter",
    "mean_filter",
    "median_filter",
    "minimum_filter",
    "mode_filter",
    "morphological_gradient",
    "mse",
    "multi_otsu",
    "ndimage",
    "non_local_means",
    "non_maximum_suppression",
    "opening",
    "overlay_labels",
    "percentile_filter",
    "phase_correlation",
    "project",
    "psnr",
    "pulse_filter",
    "quantize",
    "rank_filter",
    "read",
    "reconstruction",
    "recursive_median",
    "region_properties",
    "region_table",
    "regional_maxima",
    "regional_minima",
    "register_backend",
    "register_format",
    "relabel",
    "relative_error",
    "resize",
    "rgb_to_gray",
    "rgb_to_hsv",
    "rgb_to_lab",
    "richardson_lucy",
    "ridge_filter",
    "root_median",
    "rotate",
    "select_components",
    "separate_stains",
    "set_backend",
    "set_num_threads",
    "shift",
    "skeletonize",
    "smooth_53h",
    "snr",
    "split_objects",
    "ssim",
    "standardize",
    "stretch_contrast",
    "structure_tensor",
    "subtract_background",
    "texture_table",
    "threshold_value",
    "total_variation",
    "unsharp_mask",
    "use_backend",
    "watershed",
    "white_tophat",
    "write",
]
