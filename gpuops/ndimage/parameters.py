"""What `help` says of the parameters that SciPy's functions share."""

from gpuops.core.docstrings import Shared

_PER_AXIS = "number or sequence"

SHARED = {
    "input": Shared("An array of NumPy or of CuPy."),
    "output": Shared("An array to fill, or the result's dtype.", "array or dtype"),
    "mode": Shared(
        "What lies outside: the row reflected with its edge or mirrored without\n"
        "it, the nearest pixel, the row's other end, or `cval`. Most filters\n"
        'take one for each axis. Warps also take "grid-constant", "grid-mirror"\n'
        'and "grid-wrap", which interpolate up to the outer pixels\' edges.',
        '{"reflect", "mirror", "nearest", "wrap", "constant"}',
    ),
    "cval": Shared('The value outside, if `mode` is "constant".'),
    "origin": Shared("How far the window is moved towards lower indices.", "int or sequence"),
    "axes": Shared("The axes to filter, by default all.", "sequence of int"),
    "axis": Shared("The axis to work along."),
    "size": Shared("The window's side, for all axes or for each.", "int or sequence"),
    "footprint": Shared("A boolean window, in place of a box."),
    "structure": Shared(
        "For masks, the boolean window, by default a pixel and its direct\n"
        "neighbours. For grey values, heights for the window's samples."
    ),
    "weights": Shared("The kernel."),
    "sigma": Shared("The Gaussian's standard deviation, in pixels.", _PER_AXIS),
    "truncate": Shared("At how many deviations the Gaussian ends."),
    "radius": Shared("At how many pixels it ends, in place of `truncate`.", "int or sequence"),
    "order": Shared("The degree of the spline, from 0 to 5."),
    "prefilter": Shared("Whether to run `spline_filter` first, as orders above 1 need."),
    "output_shape": Shared("The result's shape, by default the input's.", "sequence of int"),
    "iterations": Shared("How often. Below 1, until nothing changes."),
    "mask": Shared("The pixels that may change."),
    "border_value": Shared("The value outside the array."),
    "brute_force": Shared("It only chooses SciPy's algorithm, and never changes the result."),
    "labels": Shared("Each pixel's label. Without them, the whole input is measured."),
    "index": Shared(
        "The labels to measure. By default all above 0 count as one.", "int or sequence"
    ),
    "sampling": Shared("The size of a pixel, for all axes or for each.", _PER_AXIS),
    "return_distances": Shared("Whether the distances are wanted."),
    "return_indices": Shared("Whether the indices of the nearest zeros are wanted."),
    "distances": Shared("An array to fill with the distances."),
    "indices": Shared("An int32 array to fill with the indices."),
    "n": Shared("For the spectrum of a real transform, the length before it. Else -1."),
    "extra_arguments": Shared("Further arguments for the function.", "tuple"),
    "extra_keywords": Shared("Further keywords for the function.", "dict"),
    "kwargs": Shared("Further keywords for `gaussian_filter`, such as `truncate`."),
}
