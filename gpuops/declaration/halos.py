"""How far from a pixel an operator looks. Tiling reads these through the declarations."""

import numpy as np

from gpuops.core import checks
from gpuops.declaration.record import Arguments, Halo


def fixed(reach: int) -> Halo:
    return lambda arguments, ndim: reach


POINTWISE = fixed(0)


def window(passes: int = 1) -> Halo:
    """For `passes` over whichever of `structure`, `footprint`, `weights` and `size` is given."""

    def halo(arguments: Arguments, ndim: int) -> list[int]:
        for name in ("structure", "footprint", "weights"):
            if arguments.get(name) is not None:
                sides = checks.host_array(name, arguments[name]).shape[-ndim:]
                break
        else:
            sides = np.broadcast_to(arguments["size"] or 3, ndim).tolist()
        return [passes * (side // 2) for side in sides]

    return halo


def gaussian(arguments: Arguments, ndim: int) -> list[int]:
    """Covers a Gaussian or its derivatives, and a plain difference if there is no sigma."""
    radius = arguments.get("radius")
    sigma = arguments["sigma"]
    if radius is None:
        radius = np.multiply(arguments.get("truncate", 4.0), 0 if sigma is None else sigma) + 0.5
    return [max(int(reach), 1) for reach in np.broadcast_to(radius, ndim)]


def summed(*halos: Halo) -> Halo:
    """For steps that follow each other."""

    def halo(arguments: Arguments, ndim: int) -> list[int]:
        reaches = [np.broadcast_to(np.asarray(each(arguments, ndim)), ndim) for each in halos]
        return np.sum(reaches, axis=0).tolist()

    return halo
