"""TIFF and its kinds, through tifffile."""

import functools

from gpuops.core import dtypes
from gpuops.io.formats.base import Format
from gpuops.io.formats.tiff import ome_writing, reading, writing

SLIDE_SUFFIXES = ".lsm .svs .ndpi .scn .stk .qptiff .bif .ptif .gel"
_ENDINGS = (".tif", ".tiff", ".btf", ".tf8", ".tf2")

TIFF = Format(
    "tiff",
    _ENDINGS,
    reading.read,
    writing.write,
    dtypes.NAMES,
    (b"II*", b"II+", b"MM\0"),
    holds_cmyk=True,
    holds_bits=True,
    holds_no_data=True,
    holds_pyramids=True,
)
OME_TIFF = TIFF._replace(
    name="ome-tiff",
    suffixes=tuple(f".ome{ending}" for ending in _ENDINGS),
    dtypes=tuple(ome_writing.TYPES),
    write=functools.partial(writing.write, wants_ome=True),
)
