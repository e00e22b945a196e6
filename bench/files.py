"""`gpuops run` beside a plain OpenCV loop, and its memory for many files: python bench/files.py"""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import cv2
import numpy as np
from common import header, interleaved, mosaic, peak_of_gpuops, row

COUNT = 500
LOOP = """
import cv2, pathlib, sys
source, out = map(pathlib.Path, sys.argv[1:])
out.mkdir(exist_ok=True)
for path in sorted(source.iterdir()):
    cv2.imwrite(out / path.name, cv2.medianBlur(cv2.imread(path, cv2.IMREAD_UNCHANGED), 5))
"""


def write_photos(folder):
    """Different megapixel crops of photographs, every other one in colour."""
    sources, random = (mosaic(2048), mosaic(2048, colour=True)), np.random.default_rng(0)
    for part in ("all", "tenth"):
        (folder / part).mkdir()
    for number in range(COUNT):
        top, left = random.integers(0, 1048, 2)
        cv2.imwrite(
            folder / f"all/{number}.png", sources[number % 2][top : top + 1000, left : left + 1000]
        )
        if number < COUNT // 10:
            os.link(folder / f"all/{number}.png", folder / f"tenth/{number}.png")


def run_gpuops(source, out):
    text = "median_filter(size=5, mode='nearest')"
    return peak_of_gpuops("run", text, source, out, "--overwrite")


def main(folder):
    write_photos(folder)
    few = [run_gpuops(folder / "tenth", folder / "few") for _ in range(3)][-1]  # the first compiles
    peaks = []
    own, other, ratio = interleaved(
        lambda: peaks.append(run_gpuops(folder / "all", folder / "ours")),
        lambda: subprocess.run(
            [sys.executable, "-c", LOOP, folder / "all", folder / "peer"], check=True
        ),
    )
    for path in (folder / "peer").iterdir():
        if not np.array_equal(cv2.imread(path), cv2.imread(folder / "ours" / path.name)):
            sys.exit(f"{path.name}: the answers differ")
    ours, peer = (
        sum(p.stat().st_size for p in (folder / name).glob("*.png")) / 1e6
        for name in ("ours", "peer")
    )
    many = statistics.median(peaks)
    header("", "gpuops", "against", "ratio")
    row(f"time for {COUNT} files", f"{own:.1f} s", f"OpenCV loop, {other:.1f} s", f"{ratio:.2f}")
    row(
        "size of the results", f"{ours:.0f} MB", f"OpenCV loop, {peer:.0f} MB", f"{ours / peer:.2f}"
    )
    row("peak memory", f"{many:.0f} MB", f"{COUNT // 10} files, {few:.0f} MB", f"{many / few:.2f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
