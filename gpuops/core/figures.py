"""Makes figures with Matplotlib, which is optional and is imported on first use."""

from typing import TYPE_CHECKING

from gpuops.core.host.forking import loading

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def new_figure(width: float, height: float) -> "Figure":
    """A figure that needs no screen. Sizes are in inches."""
    try:
        with loading():
            from matplotlib.figure import Figure
    except ImportError:
        raise ImportError(
            'drawing needs Matplotlib; from the gpuops checkout: pip install ".[plot]"'
        ) from None
    return Figure((width, height), layout="constrained")
