"""Finds the input files of a job and names their outputs, refusing names that would lose data."""

import glob
import os
import re
import sys
import unicodedata
from collections.abc import Iterable, Iterator

from gpuops.core import checks
from gpuops.core.errors import BadType, BadValue
from gpuops.core.storage import PARTIAL_SUFFIX, PathLike
from gpuops.files import formats
from gpuops.files.conveyor import Paths
from gpuops.files.report import Report

_KNOWN = ", ".join(known.name.upper() for known in formats.FORMATS)


def _walk(folder: str, skipped: str, report: Report) -> Iterator[str]:
    """Follows links, but not in circles, and stays out of the folder `skipped`."""

    def unreadable(error: OSError) -> None:
        report.failed[error.filename] = f"the folder cannot be read: {error.strerror}"

    above = {folder: {os.path.realpath(folder), skipped}}
    for parent, folders, names in os.walk(folder, onerror=unreadable, followlinks=True):
        closed = above.pop(parent)
        real = {name: os.path.realpath(os.path.join(parent, name)) for name in folders}
        folders[:] = sorted(name for name in folders if real[name] not in closed)
        above.update((os.path.join(parent, name), closed | {real[name]}) for name in folders)
        yield from (os.path.join(parent, name) for name in sorted(names))


def _expanded(given: str, output: str, report: Report) -> tuple[str, Iterable[str]]:
    """The folder that the output tree starts from, and the files."""
    if os.path.isdir(given):
        return given, _walk(given, output, report)
    if os.path.lexists(given):
        if not formats.format_of(given):
            raise BadValue(f"{given!r} is not of a supported format ({_KNOWN})")
        return os.path.dirname(given), [given]
    matches = sorted(glob.glob(given, recursive=True))
    if not matches:
        raise BadValue(f"no file or folder matches {given!r}")
    root = os.path.dirname(re.split(r"[*?[]", given)[0])
    files: list[str] = []
    for match in matches:
        files += _walk(match, output, report) if os.path.isdir(match) else [match]
    if output.startswith(os.path.join(os.path.realpath(root), "")):
        files = [path for path in files if not os.path.realpath(path).startswith(output + os.sep)]
    return root, dict.fromkeys(files)


def _same_name_key(path: str) -> str:
    """The usual file systems of macOS and Windows take more names for the same."""
    ignores_case = sys.platform in ("darwin", "win32")
    return unicodedata.normalize("NFC", path).casefold() if ignores_case else path


def _entry(path: str, real_folders: dict[str, str]) -> str:
    """The directory entry that writing to `path` replaces."""
    folder, name = os.path.split(path)
    if folder not in real_folders:
        real_folders[folder] = os.path.realpath(folder)
    return _same_name_key(os.path.join(real_folders[folder], name))


def plan(
    inputs: PathLike | Iterable[PathLike], output: str, format_name: str | None, report: Report
) -> list[Paths]:
    """`output` is a real path. Ignored files and unreadable folders are noted in `report`."""
    is_many = isinstance(inputs, Iterable) and not isinstance(inputs, str)
    listed: list[PathLike] = list(inputs) if is_many else [inputs]  # type: ignore[arg-type, list-item]
    if not all(isinstance(given, str | os.PathLike) for given in listed):
        raise BadType(f"inputs must be paths or globs, not {checks.shown(inputs)}")
    wanted = formats.format_named(format_name) if format_name else None
    real_folders: dict[str, str] = {}
    by_target: dict[str, Paths] = {}
    for given in listed:
        root, paths = _expanded(os.path.expanduser(os.fspath(given)), output, report)
        for path in paths:
            name = os.path.basename(path)
            known = formats.format_of(path)
            if not known or name.startswith("._"):  # macOS leaves such notes beside files
                is_ours = name.endswith(PARTIAL_SUFFIX) or name.startswith(".gpuops")
                report.ignored += not is_ours
                continue
            target = os.path.join(output, os.path.relpath(path, root or os.curdir))
            if wanted and wanted is not known:
                target = os.path.splitext(target)[0] + wanted.suffixes[0]
            first, _ = by_target.setdefault(_entry(target, real_folders), (path, target))
            if first is not path and os.path.realpath(first) != os.path.realpath(path):
                raise BadValue(f"{first!r} and {path!r} would both be written to {target!r}")
    if not by_target:
        raise BadValue(
            f"no image files ({_KNOWN}) were found in "
            f"{', '.join(repr(str(given)) for given in listed) or 'no inputs'}"
        )
    for path, _ in by_target.values():
        entries = [_entry(path, real_folders)]
        if os.path.islink(path):
            entries.append(_same_name_key(os.path.realpath(path)))
        if any(entry in by_target for entry in entries):
            raise BadValue(
                f"an output would replace the input {path!r}; choose another output folder"
            )
    return list(by_target.values())
