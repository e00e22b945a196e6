"""Tells a caller how each step of a call ran."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple

from gpuops.core.docstrings import documented


class ExplainedStep(NamedTuple):
    """How one call of a primitive ran, or which pointwise functions ran as one loop."""

    primitive: str
    backend: str
    implementation: str  # "kernel", "fused", "portable", or "composed" of the steps that follow
    reason: str = ""

    def __str__(self) -> str:
        why = f" ({self.reason})" if self.reason else ""
        return f"{self.primitive}: {self.implementation} on {self.backend}{why}"


recorded: ContextVar[list[ExplainedStep] | None] = ContextVar("gpuops_recorded", default=None)


def note_step(*fields: str) -> None:
    steps = recorded.get()
    if steps is not None:
        steps.append(ExplainedStep(*fields))


class Explanation(tuple[ExplainedStep, ...]):
    """The steps of a call, in order. Prints one to a line."""

    def __repr__(self) -> str:
        return "\n".join(map(str, self)) or "array API calls only"


@documented()
def explain(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Explanation:
    """Run an operator or a pipeline, and tell which implementation each step took, and why.

    Parameters
    ----------
    function
        What to run.
    *args
        Its arguments by position.
    **kwargs
        Its arguments by keyword.

    Returns
    -------
    Explanation
        The steps in their order, each with its primitive, backend, implementation and reason.

    See Also
    --------
    use_backend

    Examples
    --------
    >>> gpuops.explain(gpuops.median_filter, np.zeros((4, 4), "uint8"), 3)
    rank: kernel on numpy
    """
    steps: list[ExplainedStep] = []
    token = recorded.set(steps)
    try:
        function(*args, **kwargs)
    finally:
        recorded.reset(token)
    return Explanation(steps)
