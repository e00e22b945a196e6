"""What `help` says of the parameters that jobs share."""

from gpuops.core.docstrings import Shared

SHARED = {
    "inputs": Shared("Files, folders, globs or URLs.", "path or sequence of paths"),
    "others": Shared(
        "The further inputs by name. For files, each is one file for all, a folder\n"
        "that pairs by relative path, or a glob that pairs by what its wildcards\n"
        "match."
    ),
    "sample": Shared("Do only so many inputs, evenly chosen."),
    "format": Shared('The format of the images to write, such as "tiff". By default the input\'s.'),
    "dtype": Shared("The dtype of the images to write. By default it suits the input's.", "dtype"),
    "volume": Shared("Whether to filter along Z, besides Y and X."),
    "axes": Shared('Letters such as "ZCYX", which name the axes of files that do not.'),
    "indices": Shared("Whether to keep a palette's classes, which else become colours."),
    "stack": Shared(
        "Take files whose names differ only in a number as the slices of one input,\n"
        "along this axis.",
        '{"Z", "T"}',
    ),
    "overwrite": Shared("Whether to replace results that exist."),
    "resume": Shared("Whether to finish a job that was cut short."),
    "max_pixels": Shared("Larger files fail without being decoded."),
    "memory_limit": Shared(
        'In bytes, or such as "2GB". Larger images are cut into tiles. By default\n'
        "it follows from the free memory.",
        "int or str",
    ),
    "client": Shared("A dask.distributed cluster, whose workers then do the work.", "Client"),
    "devices": Shared("The GPUs to spread the work over."),
    "progress": Shared("Whether to show a bar on a terminal."),
    "profile": Shared("Whether to report how long reading, transfers, computing and writing took."),
    "settings": Shared("Values for the settings of a recipe, or of a compiled function."),
}
