"""The exceptions that gpuops raises on purpose."""

import contextlib
from collections.abc import Iterable, Iterator

from gpuops.core.host.forking import loading


class BackendError(RuntimeError):
    """A backend that was asked for cannot run, or cannot run a kernel that was required."""


class Decline(Exception):
    """Raised by a kernel, with its reason, to hand a call to the portable definition."""


class FileFault(Exception):
    """Why one file cannot be read, or its result cannot be stored."""


class Refusal(Exception):
    """A caller's mistake. The operator that was called puts its name in front."""


class BadValue(Refusal, ValueError):
    """An argument of the right type is out of range."""


class BadType(Refusal, TypeError):
    """An argument has the wrong type."""


@contextlib.contextmanager
def named(caller: str) -> Iterator[None]:
    """Turn a refusal into a plain ValueError or TypeError that starts with the caller's name."""
    try:
        yield
    except Refusal as refusal:
        raise (TypeError if isinstance(refusal, TypeError) else ValueError)(
            f"{caller}: {refusal}"
        ) from None


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence to append to a message, offering the known name nearest to `word`."""
    with loading():
        import difflib

    names = sorted(known)
    close = [name for name in names if name.rpartition(".")[2] == word]
    close = close or difflib.get_close_matches(word, names, n=1)
    close = close or [name for name in names if name.startswith(word)]
    return f" Did you mean {close[0]}?" if close else ""


@contextlib.contextmanager
def at_line(line: int | str | None) -> Iterator[None]:
    """Put the line of a recipe in front of a mistake's message."""
    try:
        yield
    except (ValueError, TypeError) as error:
        if line is None:
            raise
        kind = BadType if isinstance(error, TypeError) else BadValue
        raise kind(f"line {line}: {error}").with_traceback(error.__traceback__) from None
