"""The file format of saved pulses: one .npz without pickle.

Version 1 holds `format` ("gpuops-pulses"), `version`, and the arrays of `Forest`.
"""

import os

import numpy as np

from gpuops.core.dtypes import SUPPORTED
from gpuops.core.host.storage import PathLike, atomically
from gpuops.core.plans import Forest

_FORMAT, _VERSION = "gpuops-pulses", 1


def write(path: PathLike, forest: Forest) -> None:
    with atomically(path) as file:
        np.savez_compressed(file, format=_FORMAT, version=_VERSION, **forest._asdict())


def read(path: PathLike) -> Forest:
    def refusal(reason: str) -> ValueError:
        return ValueError(f"Pulses.load: {os.fspath(path)!r} {reason}")

    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise refusal("is not a file of saved pulses")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                is_ours = "format" in archive and archive["format"].tolist() == _FORMAT
                version = int(archive["version"]) if is_ours else None
                arrays = [archive[name] for name in Forest._fields] if version == _VERSION else []
        except Exception as error:  # zipfile, zlib and NumPy each have their own
            raise refusal(f"is damaged ({error})") from None
    if version is None:
        raise refusal("is not a file of saved pulses")
    if version > _VERSION:
        raise refusal(
            f"has version {version}, which needs a newer gpuops; this one reads {_VERSION}"
        )
    if version < _VERSION:
        raise refusal(f"is damaged (there is no version {version})")
    forest = Forest(*(np.asarray(a, a.dtype.newbyteorder("="), order="C") for a in arrays))
    if not _is_sound(forest):
        raise refusal("is damaged (its arrays do not form a forest of pulses)")
    return forest


def _is_sound(forest: Forest) -> bool:
    """Whether the arrays form a forest. Compiled code will follow their indices without checks."""
    area, level, parent, leaf, base = forest
    has_shapes = area.ndim == 1 and area.shape == level.shape == parent.shape
    has_indices = area.dtype == parent.dtype == leaf.dtype == np.int32
    has_levels = level.dtype == base.dtype in SUPPORTED and leaf.ndim > base.ndim == 0
    if not (has_shapes and has_indices and has_levels):
        return False
    count = len(area)
    points_on = (parent == -1) | ((parent > np.arange(count)) & (parent < count))
    points_in = (leaf >= -1) & (leaf < count)
    if not (points_on.all() and points_in.all() and (np.diff(area) >= 0).all()):
        return False
    own_pixels = np.bincount(leaf.ravel() + 1, minlength=count + 1)
    held = own_pixels + np.bincount(parent + 1, area, count + 1)
    return bool(np.array_equal(held[1:], area) and (area > 0).all())
