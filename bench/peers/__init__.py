"""For each operator, the other libraries' ways to do the same job in the same dtype.

A job takes one image and the operator's arguments. It returns None where it cannot do a call.
"""

from peers import (
    derivatives,
    geometry,
    linear,
    measures,
    pipelines,
    ranks,
    regions,
    restoration,
    structures,
    tones,
    volumes,
)
from peers.registry import PEERS

__all__ = [
    "PEERS",
    "derivatives",
    "geometry",
    "linear",
    "measures",
    "pipelines",
    "ranks",
    "regions",
    "restoration",
    "structures",
    "tones",
    "volumes",
]
