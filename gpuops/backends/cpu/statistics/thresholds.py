"""The thresholds that are read from histograms, one histogram to a thread."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu.jit.compiling import Input, Writable, helper, inlined, kernel
from gpuops.backends.cpu.launching import empty, launch
from gpuops.core.plans import READ_METHODS

_LI, _TRIANGLE = map(READ_METHODS.index, ("li", "triangle"))


@kernel
def _split(first: int, last: int, counts: Input, is_otsu: bool, result: Writable) -> None:
    for image in range(first, last):
        row = counts[image]
        total = total_moment = dark = moment = 0.0
        for at in range(len(row)):
            total += row[at]
            total_moment += row[at] * np.float64(at)
        best = -1.0
        for at in range(len(row)):
            dark += row[at]
            moment += row[at] * np.float64(at)
            if dark == total:
                if best < 0:
                    result[image] = at
                break
            if dark == 0 or (is_otsu and row[at] == 0):
                continue
            bright = total - dark
            dark_part, bright_part = moment * bright, (total_moment - moment) * dark
            gap = bright_part - dark_part
            if is_otsu and gap * gap / (dark * bright) > best:
                best = gap * gap / (dark * bright)
                result[image] = at
            elif not is_otsu and dark_part + bright_part < 2 * (at + 1) * (dark * bright):
                result[image] = at
                break


def split_histogram(counts: NDArray[np.int64], method: str) -> NDArray[np.float64]:
    result, rows = empty(counts, len(counts), np.float64), counts.ravel().reshape(counts.shape)
    launch(_split, len(counts), 8 * counts.size, rows, method == "otsu", result)
    return result


@helper
def _running_sums(row: Input, used: Writable, sizes: Writable, moments: Writable) -> int:
    """List the bins in use, and sum up those before each. Moments are about the first."""
    count = 0
    used[0] = sizes[0] = moments[0] = 0
    for at in range(len(row)):
        if row[at]:
            used[count] = at
            sizes[count + 1] = sizes[count] + row[at]
            moments[count + 1] = moments[count] + row[at] * np.float64(at - used[0])
            count += 1
    return count


def _sums_scratch(bins: int) -> tuple[NDArray[Any], ...]:
    return np.empty(bins, np.int64), np.empty(bins + 1), np.empty(bins + 1)


@helper
def _yen(row: Input, used: Writable, sizes: Writable) -> int:
    all_squares = dark_squares = best = 0.0
    for at in used:
        all_squares += np.float64(row[at]) * row[at]
    found = used[0]
    for number in range(len(used) - 1):
        dark_squares += np.float64(row[used[number]]) * row[used[number]]
        dark, bright = sizes[number + 1], sizes[len(used)] - sizes[number + 1]
        bright_squares = max(all_squares - dark_squares, bright)
        score = (dark * bright) * (dark * bright) / (dark_squares * bright_squares)
        if score > best:
            best, found = score, used[number]
    return found


@helper
def _triangle(row: Input, low: int, high: int) -> int:
    peak = low
    for at in range(low, high + 1):
        peak = at if row[at] > row[peak] else peak
    end, way = (high, -1) if peak - low < high - peak else (low, 1)
    width, found, deepest = abs(peak - end), end, -math.inf
    for from_end in range(width):
        depth = row[peak] * np.float64(from_end) - row[end + way * from_end] * np.float64(width)
        if depth > deepest:
            deepest, found = depth, end + way * from_end
    return found


@helper
def _li(used: Writable, sizes: Writable, moments: Writable, is_continuous: bool) -> float:
    count, gap = len(used), used[-1] - used[0]
    for number in range(1, count):
        gap = min(gap, used[number] - used[number - 1])
    level, step, split = moments[count] / sizes[count], math.inf, 1
    while step > (gap if is_continuous else 1) / 2:
        while split < count - 1 and used[split] - used[0] <= level:
            split += 1
        while used[split - 1] - used[0] > level:
            split -= 1
        if split == 1:
            break
        dark = moments[split] / sizes[split]
        bright = (moments[count] - moments[split]) / (sizes[count] - sizes[split])
        following = (dark - bright) / math.log(dark / bright)
        step, level = abs(following - level), following
    return used[0] + level


@kernel
def _read(
    first: int,
    last: int,
    counts: Input,
    method: int,
    is_continuous: bool,
    result: Writable,
    used: Writable,
    sizes: Writable,
    moments: Writable,
) -> None:
    for image in range(first, last):
        count = _running_sums(counts[image], used, sizes, moments)
        if count < 2:
            result[image] = used[0]
        elif method == _LI:
            result[image] = _li(used[:count], sizes, moments, is_continuous)
        elif method == _TRIANGLE:
            result[image] = _triangle(counts[image], used[0], used[count - 1])
        else:
            result[image] = _yen(counts[image], used[:count], sizes)


def read_threshold(counts: NDArray[np.int64], method: str, is_continuous: bool) -> NDArray[Any]:
    result, rows = empty(counts, len(counts), np.float64), counts.ravel().reshape(counts.shape)
    arguments = rows, READ_METHODS.index(method), is_continuous, result
    scratch = functools.partial(_sums_scratch, counts.shape[1])
    launch(_read, len(counts), 8 * counts.size, *arguments, scratch=scratch)
    return result


@inlined
def _best_start(
    best: Writable, sizes: Writable, moments: Writable, end: int, low: int, high: int
) -> tuple[float, int]:
    greatest, found = -math.inf, low
    for start in range(low, min(high, end - 1) + 1):
        moment = moments[end] - moments[start]
        score = best[start] + moment * moment / (sizes[end] - sizes[start])
        if score > greatest:
            greatest, found = score, start
    return greatest, found


@helper
def _add_class(
    best: Writable, sizes: Writable, moments: Writable, following: Writable, starts: Writable
) -> None:
    """Add a class. A later end never has an earlier best start, so two ends bound those between."""
    count, step = len(best) - 1, 1
    while 2 * step <= count:
        step *= 2
    following[0], starts[0] = -math.inf, 0
    while step:
        for end in range(step, count + 1, 2 * step):
            high = starts[end + step] if end + step <= count else count
            following[end], starts[end] = _best_start(
                best, sizes, moments, end, starts[end - step], high
            )
        step //= 2


@kernel
def _split_classes(
    first: int,
    last: int,
    counts: Input,
    result: Writable,
    used: Writable,
    sizes: Writable,
    moments: Writable,
    scores: Writable,
    starts: Writable,
) -> None:
    splits = result.shape[1]
    for image in range(first, last):
        count = _running_sums(counts[image], used, sizes, moments)
        if count <= splits:
            for split in range(splits):
                result[image, split] = used[max(min(split, count - 1), 0)]
            continue
        scores[0, 0] = -math.inf
        for end in range(1, count + 1):
            scores[0, end] = moments[end] * moments[end] / sizes[end]
        for split in range(1, splits):
            best = scores[1 - split % 2, : count + 1]
            _add_class(best, sizes, moments, scores[split % 2], starts[split])
        end = _best_start(scores[1 - splits % 2], sizes, moments, count, 0, count)[1]
        for split in range(splits - 1, -1, -1):
            result[image, split] = used[end - 1]
            end = starts[split, end]


def split_classes(counts: NDArray[np.int64], classes: int) -> NDArray[np.float64]:
    images, bins = counts.shape

    def scratch() -> tuple[NDArray[Any], ...]:
        tables = np.empty((2, bins + 1)), np.empty((classes - 1, bins + 1), np.int64)
        return *_sums_scratch(bins), *tables

    result, rows = empty(counts, (images, classes - 1), np.float64), counts.ravel()
    work = 50 * classes * counts.size
    launch(_split_classes, images, work, rows.reshape(images, bins), result, scratch=scratch)
    return result
