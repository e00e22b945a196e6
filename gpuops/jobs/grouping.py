"""Gathers the files that are one input: the series of DICOM folders, and numbered slices."""

import collections
import os
import re
from collections.abc import Hashable

from gpuops.core import checks
from gpuops.core.errors import BadValue
from gpuops.io import formats
from gpuops.io.formats.instruments import dicom
from gpuops.io.formats.stacking import numbers_in
from gpuops.io.remote import Url
from gpuops.io.slices import Slices
from gpuops.jobs.report import Report

#: Each input, with its path from the folder that it was found in.
Named = list[tuple[str, str]]
_SEPARATORS = " _-."


def checked_letter(stack: object) -> str | None:
    letter = stack.strip().upper() if isinstance(stack, str) else stack
    return None if stack is None else checks.choice("stack", letter, ["Z", "T"])


def _folder_name(path: str, name: str) -> str:
    return os.path.dirname(name) or os.path.basename(os.path.dirname(os.path.abspath(path)))


def with_series(images: Named, report: Report) -> Named:
    """Gather DICOM files into series.

    Each has its folder's name, and its number if it needs one.
    """
    found: Named = []
    series: dict[tuple[str, str, Hashable], Named] = collections.defaultdict(list)
    for path, name in dict.fromkeys(images):
        if not formats.is_dicom(path):
            found.append((path, name))
            continue
        try:
            facts = dicom.series_of(path)
        except Exception:  # it fails in its turn, and the series then has a gap
            facts = "", path
        if facts is None:
            report.ignored_files.append(path)
        else:
            series[os.path.dirname(path), *facts].append((path, name))
    in_folder = collections.Counter(key[0] for key, files in series.items() if len(files) > 1)
    taken = collections.Counter[str]()
    for (folder, number, _), files in series.items():
        if len(files) == 1:
            found += files
            continue
        name = _folder_name(*files[0]) + (f"-{number}" if in_folder[folder] > 1 else "")
        taken[name] += 1
        if taken[name] > 1:
            name += f"-{taken[name]}"
        found.append((Slices([path for path, _ in files]), name + dicom.DICOM.suffixes[0]))
    return found


def _stacks(files: Named, letter: str) -> Named:
    """Stack files whose names differ only in numbers. The last that changes counts the slices."""
    columns = list(zip(*(numbers_in(path) for path, _ in files), strict=True))
    counting = max((at for at, each in enumerate(columns) if len(set(each)) > 1), default=0)
    stacks: dict[str, Named] = collections.defaultdict(list)
    for path, name in sorted(files, key=lambda file: numbers_in(file[0])):
        pieces = re.split("([0-9]+)", os.path.basename(name))
        before, after = "".join(pieces[: 2 * counting + 1]), "".join(pieces[2 * counting + 2 :])
        suffix = name.removeprefix(formats.stem_of(name))
        stem = (before.rstrip(_SEPARATORS) + after.removesuffix(suffix)).strip(_SEPARATORS)
        own = os.path.join(os.path.dirname(name), stem) if stem else _folder_name(path, name)
        stacks[own + suffix].append((path, name))
    return [(Slices([path for path, _ in own], letter), name) for name, own in stacks.items()]


def with_stacks(images: Named, letter: str) -> Named:
    """Gather numbered files into stacks, named without the number. A lone file stays as it is."""
    alike: dict[tuple[str, str], Named] = collections.defaultdict(list)
    for path, name in images:
        is_whole = isinstance(path, Slices | Url)
        pattern = name if is_whole else re.sub("[0-9]+", "0", os.path.basename(path))
        alike[os.path.dirname(path), pattern].append((path, name))
    if all(len(files) == 1 for files in alike.values()):
        raise BadValue("stack needs files whose names differ only in a number, but there are none")
    found: Named = []
    for files in alike.values():
        found += _stacks(files, letter) if len(files) > 1 else files
    return found
