"""Finds the input files of a job and names their outputs, refusing names that would lose data."""

import functools
import glob
import os
import re
import sys
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path

from gpuops.core import checks
from gpuops.core.errors import BadType, BadValue
from gpuops.core.host.storage import PARTIAL_SUFFIX, PathLike
from gpuops.io import formats, remote
from gpuops.io.formats.base import Format
from gpuops.io.formats.zarr_stores import is_store, library
from gpuops.io.slices import Slices, files_of
from gpuops.jobs import grouping, own_outputs
from gpuops.jobs.real_paths import RealPaths
from gpuops.jobs.report import Report
from gpuops.jobs.task import Paths

OWN_PREFIX = ".gpuops"  # of records, which are no inputs
_KNOWN = "PNG, JPEG, TIFF, Zarr, .npy and others"


def _walk(folder: str, skipped: Collection[str], report: Report) -> Iterator[str]:
    """Follows links, but not in circles, and stays out of the folders `skipped`."""

    def unreadable(error: OSError) -> None:
        report.failed[error.filename] = f"the folder cannot be read: {error.strerror}"

    above = {folder: {os.path.realpath(folder), *skipped}}
    for parent, folders, names in os.walk(folder, onerror=unreadable, followlinks=True):
        closed = above.pop(parent)
        folders[:] = [name for name in folders if not name.startswith(OWN_PREFIX)]
        real = {name: os.path.realpath(os.path.join(parent, name)) for name in folders}
        stores = [name for name in folders if real[name] not in closed and is_store(real[name])]
        folders[:] = sorted(
            name for name in folders if real[name] not in closed and name not in stores
        )
        above.update((os.path.join(parent, name), closed | {real[name]}) for name in folders)
        yield from (os.path.join(parent, name) for name in sorted(names + stores))


def _expanded(given: str, outputs: Collection[str], report: Report) -> tuple[str, Iterable[str]]:
    """The folder that the output tree starts from, and the files."""
    if is_store(given):
        store = os.path.abspath(given) if given.strip("./") == "" else os.path.normpath(given)
        return os.path.dirname(store), [store]
    if os.path.isdir(given):
        return given, _walk(given, outputs, report)
    if os.path.lexists(given):
        if not formats.is_image(given):
            raise BadValue(f"{given!r} is not of a supported format ({_KNOWN})")
        return os.path.dirname(given), [given]
    matches = sorted(glob.glob(given, recursive=True))
    if not matches:
        raise BadValue(f"no file or folder matches {given!r}")
    root = os.path.dirname(re.split(r"[*?[]", given)[0])
    files: list[str] = []
    for match in matches:
        is_folder = os.path.isdir(match) and not is_store(match)
        files += _walk(match, outputs, report) if is_folder else [os.path.normpath(match)]
    stores = tuple(os.path.join(path, "") for path in files if os.path.isdir(path))
    files = [path for path in files if not path.startswith(stores)]
    real_root = os.path.join(os.path.realpath(root), "")
    if within := tuple(each + os.sep for each in outputs if each.startswith(real_root)):
        files = [path for path in files if not os.path.realpath(path).startswith(within)]
    return root, dict.fromkeys(files)


def _same_name_key(path: str) -> str:
    """A key that is equal for names of one file. macOS and Windows usually ignore case."""
    ignores_case = sys.platform in ("darwin", "win32")
    return unicodedata.normalize("NFC", path).casefold() if ignores_case else path


def _with_folders_above(paths: Iterable[str]) -> Iterator[tuple[str, list[str]]]:
    above = functools.cache(lambda folder: [folder, *map(str, Path(folder).parents)])
    return ((path, above(os.path.dirname(path))) for path in paths)


def listed(inputs: PathLike | Iterable[PathLike]) -> list[str]:
    is_many = isinstance(inputs, Iterable) and not isinstance(inputs, str)
    given: list[PathLike] = list(inputs) if is_many else [inputs]  # type: ignore[arg-type, list-item]
    if not all(isinstance(each, str | os.PathLike) for each in given):
        raise BadType(f"inputs must be paths or globs, not {checks.shown(inputs)}")
    return [remote.path_or_url(os.fspath(each)) for each in given]


def found(
    inputs: list[str], outputs: Collection[str], report: Report, stack: str | None = None
) -> list[tuple[str, str]]:
    """Each image, with its path from the folder that it was found in.

    `outputs` are real paths. Ignored files and unreadable folders are noted in `report`.
    Numbered files are gathered along the axis `stack`.
    """
    images, real = list[tuple[str, str]](), RealPaths()
    for given in inputs:
        if isinstance(given, remote.Url):
            images.append((given, given.name))
            continue
        root, paths = _expanded(given, outputs, report)
        own = []
        for path in paths:
            name = os.path.basename(path)
            if name.endswith(PARTIAL_SUFFIX) or name.startswith(OWN_PREFIX):
                continue
            if formats.is_image(path) and not name.startswith("._"):  # macOS leaves such notes
                own.append(path)
            else:
                report.ignored_files.append(path)
        made = own_outputs.among(own, root) if len(own) > 1 else set()
        images += [(path, real.relative(path, root)) for path in own if path not in made]
        for _ in made:
            report._add_note("left out, since an earlier job made it from one of the inputs")
    images = grouping.with_series(images, report)
    report.ignored = len(report.ignored_files)
    if not images:
        raise BadValue(
            f"no image files ({_KNOWN}) were found in {', '.join(map(repr, inputs)) or 'no inputs'}"
        )
    return grouping.with_stacks(images, stack) if stack else images


def searched(inputs: Iterable[str], images: Iterable[str]) -> Callable[[str], bool]:
    """Tells for a real folder whether it lies in one that was given, or in one with an image."""
    folders = {*filter(os.path.isdir, inputs), *map(os.path.dirname, images)}
    starts = tuple(os.path.join(os.path.realpath(each), "") for each in folders)
    return lambda folder: os.path.join(folder, "").startswith(starts)


def result_names(path: str, name: str, wanted: Format | None) -> tuple[str, str]:
    """Two names for the result: the usual one, and one that keeps the input's suffix."""
    wanted = wanted or formats.result_format(path)
    if name.lower().endswith(wanted.suffixes):
        return name, name
    stem, suffix = formats.stem_of(name), wanted.suffixes[0]
    if suffix.startswith(".ome") and stem.lower().endswith(".ome"):
        stem = os.path.splitext(stem)[0]
    return stem + suffix, name + suffix


def check_inputs_survive(files: list[Paths], outputs: Collection[str]) -> None:
    real = RealPaths()
    targets = {_same_name_key(real.entry(output)) for output in outputs}
    given = (path for paths in files for path in (paths.input, *paths.partners))
    inputs = dict.fromkeys(file for path in given for file in files_of(path))
    resolved = {_same_name_key(real.resolved(path)): path for path in inputs}
    entries = resolved | {_same_name_key(real.entry(path)): path for path in inputs}
    for entry, folders in _with_folders_above(entries):
        if entry in targets or not targets.isdisjoint(folders):
            raise BadValue(
                f"an output would replace the input {entries[entry]!r}; choose another "
                "output folder"
            )
    for target, folders in _with_folders_above(targets):
        if any(folder in resolved and os.path.isdir(folder) for folder in folders):
            raise BadValue(f"the output {target!r} would lie within an input store")
    if all(os.path.isdir(paths.input) for paths in files) or all(
        each.endswith(".zarr") for each in outputs
    ):
        library()  # without it, no file could be done


def plan(images: list[tuple[str, str]], output: str, format_name: str | None) -> list[Paths]:
    wanted = formats.format_named(format_name) if format_name else None
    real = RealPaths()
    by_target: dict[str, Paths] = {}
    # Files that are only read give way in a clash of names, since their results have a new suffix.
    for path, name in sorted(images, key=lambda image: not formats.format_of(image[0])):
        for target in (os.path.join(output, each) for each in result_names(path, name, wanted)):
            first = by_target.setdefault(
                _same_name_key(real.entry(target)), Paths(path, target)
            ).input
            if first is path or os.path.realpath(first) == os.path.realpath(path):
                break
            if formats.format_of(path):
                raise BadValue(f"{first!r} and {path!r} would both be written to {target!r}")
        else:
            raise BadValue(f"{first!r} and {path!r} would both be written to {target!r}")
    return list(by_target.values())


def one_to_one(inputs: list[str], output: PathLike, format_name: str | None) -> Paths | None:
    """The paths if a single image is to become a file of the given name, and else None.

    An existing folder stays a folder.
    """
    name = os.path.expanduser(output)
    first = inputs[0] if len(inputs) == 1 else ""
    is_one = isinstance(first, remote.Url) or os.path.isfile(first) or (first and is_store(first))
    if not is_one or (os.path.isdir(name) and not is_store(name)):
        return None
    name = name.rstrip(os.sep) if name.rstrip(os.sep).lower().endswith(".zarr") else name
    known = formats.format_of(name)
    if formats.is_only_read(name):
        raise BadValue(f"{name!r} is of a format that is only read; name it .tif or .png")
    if known is None:
        return None
    if format_name and not name.lower().endswith(formats.format_named(format_name).suffixes):
        raise BadValue(f"the format {format_name} does not suit the name {name!r}")
    is_plain = not isinstance(first, Slices | remote.Url)
    return Paths(os.path.normpath(first) if is_plain else first, os.path.abspath(name))
