"""Pairs each input of a job with the files of a recipe's further inputs."""

import glob
import os
import re
from collections.abc import Collection, Mapping, Sequence

from gpuops.core import checks
from gpuops.core.errors import BadType, BadValue
from gpuops.core.host.storage import PathLike
from gpuops.io import formats, remote
from gpuops.io.formats.zarr_stores import is_store
from gpuops.jobs import discovery
from gpuops.jobs.real_paths import RealPaths
from gpuops.jobs.report import Report

_WILDCARD = re.compile(r"(\*\*/|\*+|\?|\[.[^]]*\])")
_CAPTURES = {"**/": "((?:.*/)?)", "**": "(.*)", "?": "([^/])"}


def _is_glob(path: str) -> bool:
    return not os.path.lexists(path) and glob.has_magic(path)


def _is_one(path: str) -> bool:
    return isinstance(path, remote.Url) or os.path.isfile(path) or is_store(path)


def _stem(name: str) -> str:
    stem = formats.stem_of(name)
    return (stem[:-4] if stem.lower().endswith(".ome") else stem).replace(os.sep, "/")


def _matched(pattern: str, path: str) -> str | None:
    """What the wildcards of a glob stand for in a path. Any suffix counts as the same."""
    pattern, path = (os.path.normpath(each).replace(os.sep, "/") for each in (pattern, path))
    if pattern.endswith(("*", "/")):
        pattern, path = pattern.removesuffix(".*"), _stem(path)
    pieces = _WILDCARD.split(pattern)
    pieces[::2] = map(re.escape, pieces[::2])
    pieces[1::2] = [
        _CAPTURES.get(each, "([^/]*)" if "*" in each else "([^/])") for each in pieces[1::2]
    ]
    # A glob may match folders, whose files then pair by their names.
    found = re.fullmatch("".join(pieces) + "(/.*)?", path, re.DOTALL)
    if found is None:
        return None
    *captures, within = found.groups()
    return "/".join(each.strip("/") for each in (*captures, _stem(within or "")) if each)


def _keys(path: str, name: str, given: Sequence[str]) -> list[str]:
    """The keys by which an input finds its partner: what a glob matched, and its relative path."""
    matches = (_matched(pattern, path) for pattern in given if _is_glob(pattern))
    return [*(each for each in matches if each is not None), _stem(name)]


def _by_key(given: str, outputs: Collection[str], stack: str | None) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for path, name in discovery.found(
        [given], outputs, Report(), None if _is_one(given) else stack
    ):
        found.setdefault(_keys(path, name, [given])[0], []).append(path)
    return found


def paired(
    images: list[tuple[str, str]],
    inputs: Sequence[str],
    others: Mapping[str, PathLike],
    outputs: Collection[str],
    report: Report,
    stack: str | None = None,
) -> dict[str, tuple[str, ...]]:
    """The partners' paths for each image that has all of them. The others fail in the report.

    An image that is only found because it lies beside the inputs as a partner is left out.
    """
    if not others:
        return {path: () for path, _ in images}
    found: dict[str, list[str]] = {path: [] for path, _ in images}
    lonely: dict[str, str] = {}
    for input_name, place in others.items():
        if not isinstance(place, str | os.PathLike):
            raise BadType(f"{input_name} must be a path or a glob, not {checks.shown(place)}")
        given = remote.path_or_url(os.fspath(place))
        by_key = _by_key(given, outputs, stack)
        for path, name in images:
            keys = list(by_key) if _is_one(given) else _keys(path, name, inputs)
            partners = next((by_key[key] for key in keys if key in by_key), [])
            found[path] += partners[:1]
            if len(partners) > 1:
                lonely[path] = f"both {partners[0]!r} and {partners[1]!r} would be its {input_name}"
            elif not partners:
                lonely[path] = (
                    f"it has no partner for {input_name}: nothing in {given!r} matches {keys[0]!r}"
                )
    real = RealPaths()
    used = {
        real.resolved(each)
        for path in found
        for each in found[path]
        if isinstance(each, remote.Url)
        or isinstance(path, remote.Url)
        or not os.path.samefile(each, path)
    }
    for path in [path for path in found if real.resolved(path) in used and path not in inputs]:
        del found[path]
        lonely.pop(path, None)
    if lonely.keys() >= found.keys():
        path, why = next(iter(lonely.items()), (images[0][0], "it is the partner of another input"))
        raise BadValue(f"{path}: {why}. A glob pairs by its wildcards, so put each in quotes")
    report.failed |= lonely
    return {path: tuple(partners) for path, partners in found.items() if path not in lonely}
