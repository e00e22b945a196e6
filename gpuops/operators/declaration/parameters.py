"""What `help` says of the parameters that operators share."""

from gpuops.core.docstrings import Shared

SHARED = {
    "image": Shared("An image or a batch: an array of NumPy, CuPy, PyTorch or JAX, or an `Image`."),
    "signal": Shared("A signal or a batch: an array of NumPy, CuPy, PyTorch or JAX."),
    "mask": Shared("A mask or a batch. Any pixel that is not 0 belongs to it."),
    "labels": Shared("Integers that name each pixel's object, with 0 for the background."),
    "reference": Shared("The true image, in the same shape."),
    "size": Shared("The window's side: one number, or one for each filtered axis."),
    "footprint": Shared("A boolean window in place of a box, such as `footprints.disk(3)`."),
    "structure": Shared("Heights for the window's samples, for morphology that is not flat."),
    "sigma": Shared("The Gaussian's standard deviation in pixels, for all axes or for each."),
    "sigmas": Shared("The standard deviations of the Gaussians to try, in pixels."),
    "spacing": Shared("The size of a pixel: one number, or one for each filtered axis."),
    "connectivity": Shared(
        "How many coordinates may differ between neighbours. In a plane, 1 gives\n"
        "4 neighbours and 2 gives 8."
    ),
    "by_value": Shared(
        "Whether each nonzero value is an object of its own. By default that is\n"
        "so only for labels in a pipeline."
    ),
    "value_range": Shared(
        "Black and white. By default they are those of uint8 or uint16, and\n(0, 1) for floats."
    ),
    "channel_axis": Shared("The axis of the array that holds the colours or channels."),
    "method": Shared(
        "How it is computed:",
        choices={
            "auto": "whichever of the others takes less time",
            "direct": "a sum over each window",
            "fft": "a product of spectra",
            "linear": "between the nearest two samples along each axis",
            "nearest": "the nearest sample, in the image's own dtype",
            "area": "the mean over each new pixel's cell",
            "cubic": "Keys's kernel on four samples along each axis",
            "spline": "the B-spline through the samples",
            "sobel": "central differences, smoothed across by 1, 2, 1",
            "prewitt": "central differences, smoothed across by 1, 1, 1",
            "central": "central differences alone",
            "gaussian": "the derivative of a Gaussian",
            "min_eigenvalue": "the smaller eigenvalue of the structure tensor",
            "harris": "its determinant, less k times its trace squared",
        },
    ),
    "order": Shared('The degree of the spline for method "spline": 2 to 5, by default 3.'),
    "nan_policy": Shared(
        "What becomes of NaN:",
        choices={
            "propagate": "it spreads to each result that it is part of",
            "omit": "it is left out",
        },
    ),
    "axes": Shared(
        "The filtered axes, by default all. Each index of the others is an image\nof its own."
    ),
    "mode": Shared(
        "What lies before an image whose row begins with a b c:",
        choices={
            "reflect": "c b a, which repeats the edge",
            "mirror": "c b, which does not",
            "nearest": "a a a",
            "wrap": "the row's other end",
            "constant": "`cval`",
            "ignore": "nothing, so windows are smaller at the border",
        },
    ),
    "cval": Shared('The value outside, if `mode` is "constant".'),
    "dtype": Shared(
        "The result's dtype. Values are rounded half to even, and saturate.\n"
        "Without it, computed values are float32 for float32 and for inputs of\n"
        "up to 16 bits, and else float64.",
        "dtype",
    ),
}
