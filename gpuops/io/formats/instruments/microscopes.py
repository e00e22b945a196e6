"""The files of microscope makers, through bioio and its plug-ins. Each scene is a picture."""

import math
import os
import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.core import dtypes, unit_names
from gpuops.graph.meaning import unused_letters
from gpuops.io.extras import library
from gpuops.io.formats.base import Format, Reading, check_room
from gpuops.io.picture import Picture, Scale
from gpuops.tiling import regions

#: The plug-in for each suffix. The extra installs the first three.
_PLUG_INS = {".czi": "bioio_czi", ".nd2": "bioio_nd2", ".lif": "bioio_lif", ".dv": "bioio_dv"}


def _pixels(image: Any, reading: Reading, lock: threading.Lock) -> regions.Pixels:
    """The pixels of the present scene. The plug-in decodes whole chunks of a Dask array."""
    lazy, scene = image.dask_data, image.current_scene_index
    dtype = dtypes.checked_dtype("the dtype of its pixels", lazy.dtype)

    def read_block(block: regions.Region) -> NDArray[Any]:
        with lock:
            return np.asarray(lazy[block].compute(scheduler="synchronous"))

    def read_whole() -> NDArray[Any]:
        with lock:
            image.set_scene(scene)
            return np.asarray(image.data)

    # Where the array parts the samples of a pixel, bioio-czi 3.0 gives the first for each.
    if image.dims.order.endswith("S") and lazy.chunksize[-1] < lazy.shape[-1]:
        return reading.whole(lazy.shape, dtype, read_whole)
    check_room(math.prod(lazy.chunksize) * dtype.itemsize)
    return regions.in_blocks(lazy.shape, dtype, lazy.chunksize, read_block, threaded=False)


def _scene(image: Any, pixels: regions.Pixels, is_bgr: bool) -> Picture:
    letters = ""
    for letter in image.dims.order:
        letters += letter if letter in "TCZYXS" else unused_letters(letters)[0]
    sizes = image.physical_pixel_sizes._asdict()
    scales = {at: Scale(abs(step), unit_names.MICROMETRE) for at, step in sizes.items() if step}
    if image.time_interval:
        scales["T"] = Scale(image.time_interval.total_seconds(), "s")
    picture = Picture(pixels, letters, name=image.current_scene)
    if picture.length("S") == 3:
        pixels = regions.flipped(picture.pixels, letters.index("S")) if is_bgr else picture.pixels
        picture = picture.but(pixels=pixels, colours="rgb")
    picture = picture.arranged(
        "".join(at for at in letters if picture.length(at) > 1 or at in "YX")
    )
    names = tuple(map(str, image.channel_names or ()))
    return picture.but(
        scales={letter: scale for letter, scale in scales.items() if letter in picture.axes},
        channel_names=names if len(names) == picture.channels else (),
    )


def _read(reading: Reading) -> list[Picture]:
    suffix = os.path.splitext(reading.path)[1].lower()
    bioio, plug_in = library("bioio", "microscopes"), library(_PLUG_INS[suffix], "microscopes")
    image, lock = bioio.BioImage(reading.path, reader=plug_in.Reader), threading.Lock()
    reading.remarks.append("dropped: its maker's own metadata")
    is_czi, pictures = suffix == ".czi", []
    for number in range(len(image.scenes)):
        image.set_scene(number)
        pictures.append(_scene(image, _pixels(image, reading, lock), is_bgr=is_czi))
    if is_czi and (count := int(image.metadata.findtext(".//SizeS") or 1)) > len(pictures):
        reading.remarks.append(f"of its {count} scenes, only {len(pictures)} are listed and read")
    return pictures


MICROSCOPES = Format("microscope", tuple(_PLUG_INS), _read, written_as="ome-tiff")
