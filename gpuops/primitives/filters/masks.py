"""Repeated erosion and dilation of masks, which kernels do on packed bits."""

from collections.abc import Sequence

import numpy as np

from gpuops.core.arrays import Array, dtype_of, namespace
from gpuops.core.borders import Border
from gpuops.core.plans import Probe
from gpuops.core.windows import Window
from gpuops.graph.rules import ArraySpec, Neighbourhood, Rule
from gpuops.primitives.filters.selection import extremum
from gpuops.runtime.operations import primitive
from gpuops.runtime.pointwise import pointwise

_LEAST_WIDTH = 4  # in narrower rows, most bits of a word would be unused
_TALLEST_BOX = 256  # beyond this, `extremum` takes fewer steps for each pixel


def suits_bits(stack: Array, window: Window, border: Border) -> bool:
    is_mask = dtype_of(stack) == np.bool_ and stack.ndim <= 4 and stack.shape[-1] >= _LEAST_WIDTH
    is_tall = window.is_box and max(window.shape[:-1], default=0) > _TALLEST_BOX
    return is_mask and not is_tall and border.mode in ("constant", "ignore")


@pointwise
def within(mask: Array, changed: Array, unchanged: Array) -> Array:
    return namespace(mask).where(mask, changed, unchanged)


def _rule(stack: Array, probes: Sequence[Probe], iterations: int, border: Border) -> Rule:
    region = Neighbourhood.of(probes[0].window, border, iterations * len(probes))
    return Rule(ArraySpec.of(stack), region, 1)


@primitive(_rule, composed=True, fused_inputs=1)
def probe_mask(stack: Array, probes: Sequence[Probe], iterations: int, border: Border) -> Array:
    """Repeat one probe. If the border is ignored, its mirror image of the other kind may follow."""
    for window, largest in probes:
        for _ in range(iterations):
            stack = extremum(stack, window, border, largest)
    return stack


@primitive(lambda stack, _, probe, *rest: _rule(stack, [probe], *rest), composed=True)
def probe_mask_within(
    stack: Array, mask: Array, probe: Probe, iterations: int, border: Border
) -> Array:
    """As `probe_mask` for one probe, but in each round only the pixels of `mask` change."""
    for _ in range(iterations):
        stack = within(mask, extremum(stack, probe.window, border, probe.largest), stack)
    return stack
