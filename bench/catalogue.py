"""Every operator beside its fastest peer: python bench/catalogue.py [WORD ...]

The calls come from the declarations. One that no peer can do stands beside a memory copy, and is
left out of the mean. With `--chart PATH` it also draws the ratios.
"""

import argparse
import collections
import statistics
import sys

import cv2
import numpy as np
from common import header, interleaved, picture, row, seconds
from peers import PEERS

import gpuops
from gpuops.benchmark import catalogue
from gpuops.benchmark.chart import dot_chart
from gpuops.operators.declaration.record import OPERATORS

SIDE, SIDE_FOR_SLOW_PEERS = 2048, 512
Result = collections.namedtuple("Result", "call peer ours theirs ratio")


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
        ours = call.function(*one, axes=(0, 1), **call.arguments)
        agree = peer.agrees(ours, peer.job(*one, **call.arguments))
    else:
        agree = share_that_differs(call, call.run(*images), theirs, peer) <= peer.outliers
    if not agree:
        sys.exit(f"{call}, {call.form.name} {call.dtype}: {peer.library} gives another answer")


def fastest_peer(call, peers):
    """Among those that can do the call, after checking their answers."""
    images, found = call.images(picture), []
    for peer in peers:
        job = whole_job(peer, call, images)
        if (theirs := job()) is not None:
            check(call, peer, images, theirs)
            best = min(seconds(job) for _ in range(3 if len(peers) > 1 else 1))
            found.append((best, peer.library, job))
    return min(found, key=lambda each: each[0])[1:] if found else None


def smaller_will_do(call):
    images = call.images(picture)
    return min(seconds(lambda: call.run(*images)) for _ in range(2)) > 0.02


def compared(call, smaller):
    peers = PEERS[call.name]
    found = fastest_peer(call, [peer for peer in peers if not peer.slow])
    if not found and (peers or smaller_will_do(smaller)):
        call, found = smaller, fastest_peer(smaller, peers)
    images = call.images(picture)
    library, job = found or ("a copy", images[0].copy)
    return Result(call, library, *interleaved(lambda: call.run(*images), job, budget=0.3))


def draw(results, path):
    dots = [(result.call.name, result.peer, result.ratio) for result in results]
    figure = dot_chart(dots, "the fastest peer's time over ours; a dot for each call")
    figure.axes[0].axvline(1, color="black", lw=0.8)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--chart")
    options = parser.parse_args()
    print(f"{gpuops.get_num_threads()} threads; OpenCV {cv2.__version__}")
    header("call", "image", "peer", "gpuops ms", "peer ms", "ratio")
    results = []
    both = (catalogue.calls(side, picture) for side in (SIDE, SIDE_FOR_SLOW_PEERS))
    for call, smaller in zip(*both, strict=True):
        if not options.words or any(word in str(call) for word in options.words):
            result = compared(call, smaller)
            times = (f"{1e3 * each:.1f}" for each in (result.ours, result.theirs))
            image = f"{call.form.name} {call.dtype}"
            row(str(call).replace("|", "\\|"), image, result.peer, *times, f"{result.ratio:.2f}")
            results += [result] * (result.peer != "a copy")
    if results:
        ratios = sorted(result.ratio for result in results)
        mean, median = statistics.geometric_mean(ratios), statistics.median(ratios)
        print(f"\n{len(ratios)} calls with a peer: geometric mean {mean:.2f}, median {median:.2f},")
        under = (f"{sum(ratio < bar for ratio in ratios)} under {bar}" for bar in (0.7, 1))
        print(f"from {ratios[0]:.2f} to {ratios[-1]:.1f}; {', '.join(under)}.")
    if options.chart:
        draw(results, options.chart)


if __name__ == "__main__":
    main()
