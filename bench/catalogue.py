"""Every operator beside its fastest peer: python bench/catalogue.py [PATTERN ...]

The calls come from the declarations, and those that no peer can do are left out. One table has
large images, and a second frames, tiles, views and volumes. `--chart PATH` also draws the ratios.
"""

import argparse
import collections
import functools
import re
import statistics
import sys
import warnings

import cv2
import numpy as np
from common import header, interleaved, picture, row, seconds
from peers import PEERS

import gpuops
from gpuops.benchmark import catalogue
from gpuops.benchmark.chart import dot_chart
from gpuops.operators.declaration.record import OPERATORS

SIDE, SIDE_FOR_SLOW_PEERS = 2048, 512
Result = collections.namedtuple("Result", "call peer copy ours theirs ratio")


def as_array(result):
    return np.stack(result, axis=-1) if isinstance(result, tuple) else np.asarray(result)


def whole_job(peer, call, images):
    """The peer on each thumbnail or channel, where it cannot take them all at once."""

    def one(*parts):
        return peer.job(*parts, **call.arguments)

    def is_image(result):
        is_list = call.name in OPERATORS and OPERATORS[call.name].result == "table"
        if isinstance(result, tuple) or is_list:
            return False
        return np.ndim(result) >= 2 and np.shape(result)[1] > 2

    def thumbnails():
        results = list(map(one, *images))
        if results[0] is None or not is_image(results[0]):
            return results[0] if results[0] is None else results
        return np.stack(results)

    def channels():
        results = list(map(one, *map(cv2.split, images)))
        if results[0] is None or not is_image(results[0]):
            return results[0] if results[0] is None else results
        planes = [np.asarray(result) for result in results]
        return cv2.merge([p.view(np.uint8) if p.dtype == bool else p for p in planes])

    if call.form.name == "thumbnails" and "axis" not in call.arguments:
        return thumbnails
    return channels if call.form.is_colour and not peer.colour else lambda: one(*images)


def first_image(call, peer, images):
    """Of a batch, or of the channels if the peer takes them one by one."""
    if call.form.name == "thumbnails":
        return [image[len(image) // 3] for image in images]
    if call.form.is_colour and not peer.colour:
        return [np.ascontiguousarray(image[..., 0]) for image in images]
    return images


def share_that_differs(call, ours, theirs, peer):
    """Away from the border, which the libraries extend in their own ways."""
    ours = as_array(ours)
    theirs = np.stack(list(map(as_array, theirs))) if isinstance(theirs, list) else as_array(theirs)
    if ours.size != theirs.size:
        return 1.0
    theirs = theirs.reshape(ours.shape)
    if ours.ndim >= 2 and ours.shape[1] > 3:
        inner = tuple(
            slice(n // 6, -(n // 6)) if axis in call.form.axes else slice(None)
            for axis, n in enumerate(ours.shape)
        )
        ours, theirs = ours[inner], theirs[inner]
    if ours.dtype == bool:
        return np.mean(ours != (theirs.astype(np.float64) != 0))
    allowed = peer.tolerance * np.abs(ours[np.isfinite(ours)]).max() + (ours.dtype.kind != "f")
    with np.errstate(invalid="ignore"):
        apart = np.abs(ours - theirs.astype(np.float64))
        return np.mean(~(np.minimum(apart, np.abs(apart - peer.turn)) <= allowed))


def check(call, peer, images, theirs):
    if peer.agrees:
        one = first_image(call, peer, images)
        ours = call.function(
            *one,
            axes=(0, 1) if call.form.name == "thumbnails" else call.form.axes,
            **call.arguments,
        )
        agree = peer.agrees(ours, peer.job(*one, **call.arguments))
    else:
        agree = share_that_differs(call, call.run(*images), theirs, peer) <= peer.outliers
    if not agree:
        sys.exit(f"{call}, {call.form.name} {call.dtype}: {peer.library} gives another answer")


def attempted(job):
    try:
        return job()
    except cv2.error as error:
        if "unsupported" not in str(error).lower() and "assertion failed" not in str(error).lower():
            raise
        return None  # many of its functions refuse float64


def fastest_peer(call, peers):
    """Among those that can do the call, after checking their answers."""
    images, found = call.images(picture), []
    for peer in peers:
        job = whole_job(peer, call, images)
        if (theirs := attempted(job)) is not None:
            check(call, peer, images, theirs)
            best = min(seconds(job) for _ in range(3)) if len(peers) > 1 else 0
            found.append((best, peer.library, job))
    return min(found, key=lambda each: each[0])[1:] if found else None


def compared(call, smaller, budget):
    """None if no peer can do it."""
    peers = [peer for peer in PEERS[call.name] if peer.volume == (call.form.name == "volume")]
    found = fastest_peer(call, [peer for peer in peers if not peer.slow])
    if not found:
        call, found = smaller, fastest_peer(smaller, [peer for peer in peers if peer.slow])
    if not found:
        return None
    images, (library, job) = call.images(picture), found
    ours = functools.partial(call.run, *images)
    copy = min(seconds(images[0].copy) for _ in range(3))
    return Result(call, library, copy, *interleaved(ours, job, budget))


def draw(results, path):
    dots = [(result.call.name, result.peer, result.ratio) for result in results]
    figure = dot_chart(dots, "the fastest peer's time over ours; a dot for each call")
    figure.axes[0].axvline(1, color="black", lw=0.8)
    figure.savefig(path, dpi=100)


def table(calls, words, budget):
    header("call", "image", "peer", "a copy, ms", "gpuops ms", "peer ms", "ratio")
    results = []
    both = (calls(side, picture) for side in (SIDE, SIDE_FOR_SLOW_PEERS))
    for call, smaller in zip(*both, strict=True):
        image = f"{call.form.name} {call.dtype}"
        is_wanted = not words or any(re.search(word, f"{call} {image}") for word in words)
        if is_wanted and (result := compared(call, smaller, budget)):
            times = (f"{1e3 * each:.3g}" for each in (result.copy, result.ours, result.theirs))
            row(str(call).replace("|", "\\|"), image, result.peer, *times, f"{result.ratio:.2f}")
            results.append(result)
    if results:
        ratios = sorted(result.ratio for result in results)
        mean, median = statistics.geometric_mean(ratios), statistics.median(ratios)
        print(f"\n{len(ratios)} calls: geometric mean {mean:.2f}, median {median:.2f},")
        under = (f"{sum(ratio < bar for ratio in ratios)} under {bar}" for bar in (0.8, 1))
        print(f"from {ratios[0]:.2f} to {ratios[-1]:.1f}; {', '.join(under)}.")
    return results


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", help="of a call's text, followed by its image's")
    parser.add_argument("--chart")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "root_median: the medians go round")  # as on photographs
    print(f"{gpuops.get_num_threads()} threads; OpenCV {cv2.__version__}")
    results = table(catalogue.calls, options.patterns, budget=0.08)
    results += table(catalogue.held_calls, options.patterns, budget=0.02)
    if options.chart:
        draw(results, options.chart)


if __name__ == "__main__":
    main()
