"""Draws docs/figures, by running the code in lulu.md and the commands in recipes.md."""

import contextlib
import re
import runpy
import shlex
import tempfile
from pathlib import Path

import matplotlib
import numpy as np
import skimage.data
import tifffile
import zarr
from click.testing import CliRunner
from matplotlib.figure import Figure
from PIL import Image

import gpuops
from gpuops.cli import main

DOCS = Path(__file__).parent


def save(figure, name, dpi=85):
    figure.savefig(DOCS / "figures" / name, dpi=dpi, pil_kwargs={"quality": 82, "optimize": True})


def show(axis, title, image, **style):
    axis.imshow(image, **{"cmap": "gray"} | style)
    axis.set_title(title, fontsize=11)
    axis.set_axis_off()


def results():
    photo = skimage.data.astronaut()[:384, 64:384]
    panels = {
        "input": "convert(uint8)",
        "median_filter(9)": "median_filter(9)",
        "bilateral_filter(4, 40)": "bilateral_filter(4, 40, channel_axis=-1, dtype=uint8)",
        "lulu.smooth(600)": "lulu.smooth(600)",
        "canny(1.5)": "rgb_to_gray | canny(1.5)",
    }
    figure = Figure((12, 3.1), layout="constrained")
    for axis, (title, text) in zip(figure.subplots(1, 5), panels.items(), strict=True):
        show(axis, title, gpuops.Pipeline.parse(text)(photo, axes=(0, 1)))
    save(figure, "results.jpg")


def lulu_examples():
    made = {}
    exec(
        "\n".join(re.findall(r"```python\n(.*?)```", (DOCS / "lulu.md").read_text("utf-8"), re.S)),
        made,
    )

    figure = Figure((11, 3.4), layout="constrained")
    line, before, after = figure.subplots(1, 3, width_ratios=(1.5, 1, 1))
    line.plot(made["spiky"], color="0.7", linewidth=1, label="with impulses")
    line.plot(made["signal"], color="#0072b2", linewidth=2, label="smooth(n=5)")
    line.legend(frameon=False, loc="upper left")
    line.spines[["top", "right"]].set_visible(False)
    show(before, "20% salt and pepper", made["noisy"][60:320, 140:400])
    show(after, 'smooth(n="auto")', made["cleaned"][60:320, 140:400])
    save(figure, "impulses.jpg")

    figure = Figure((11, 7), layout="constrained")
    axes = figure.subplots(3, 3, sharex=True, sharey=True).flat
    for axis, (title, smoothed) in zip(axes, made["compared"].items(), strict=True):
        axis.plot(made["rough"], color="0.75", linewidth=1)
        axis.plot(smoothed, color="#0072b2", linewidth=1.8)
        axis.set_title(title, fontsize=11)
        axis.spines[["top", "right"]].set_visible(False)
    save(figure, "smoothers.jpg")

    save(gpuops.lulu.plot_transform(gpuops.dpt(made["coins"])), "transform.jpg")

    figure = Figure((10, 5.6), layout="constrained")
    titles = {
        "coins": "coins", "grass": "a target in grass", "glinting": "glint",
        "objects": "900 to 3,200 pixels", "target": "large and rectangular",
        "calm": "without small, high peaks",
    }  # fmt: skip
    for axis, (name, title) in zip(figure.subplots(2, 3).flat, titles.items(), strict=True):
        show(axis, title, made[name].clip(0))
    save(figure, "selection.jpg")


def follow_recipes():
    """In the current folder."""
    runpy.run_path(DOCS.parent / "examples/draw_samples.py")["write_samples"](".")
    for words in re.findall(r"^gpuops (.*)", (DOCS / "recipes.md").read_text("utf-8"), re.M):
        done = CliRunner().invoke(main, shlex.split(words), catch_exceptions=False)
        assert done.exit_code == 0, done.output


def pair(name, panels, **style):
    figure = Figure((8, 3.7), layout="constrained")
    for axis, (title, image) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        show(axis, title, np.asarray(image), **style)
    save(figure, name)


def recipes():
    stack, denoised = (tifffile.imread(f"{folder}/beads.tif") for folder in ("stacks", "denoised"))
    pair("stack.jpg", {"plane 12": stack[12], "denoised": denoised[12]}, vmin=0, vmax=15)
    overlays = {"60 nuclei": "check/nuclei.png", "24 coins": "check/coins.png"}
    pair("objects.jpg", {title: Image.open(path) for title, path in overlays.items()})
    maps = {"heights": "maps/hills.tif", "smoothed": "smooth/hills.tif"}
    colours = matplotlib.colormaps["terrain"].with_extremes(under="black")
    heights = {title: tifffile.imread(path) for title, path in maps.items()}
    pair("map.jpg", heights, cmap=colours, vmin=350, vmax=650, interpolation="nearest")
    steps = Image.open("steps.png")
    steps.crop((0, 0, steps.width, 880)).save(DOCS / "figures/steps.jpg", quality=65)
    image, found = (tifffile.imread(f"network/a_{name}.tif") for name in ("image", "labels"))
    cleaned = Image.open("check/a_image.png")
    pair("clean.jpg", {"as found": gpuops.overlay_labels(image, found), "cleaned": cleaned})
    films = {"drifting": "films/drifting.tif", "aligned": "steady/drifting.tif"}
    pair("drift.jpg", {title: tifffile.imread(path).mean(axis=0) for title, path in films.items()})
    nir, index = tifffile.imread("scenes/fields.tif")[1], tifffile.imread("index/fields.tif")
    bands = {"near infrared": np.where(nir < 0, np.nan, nir), "index": index}
    pair("index.jpg", bands, cmap=matplotlib.colormaps["YlGn"].with_extremes(bad="black"))
    labels = zarr.open("beads.zarr/0")[:].max(axis=0)
    hues = matplotlib.colormaps["tab20"](labels % 20)[..., :3] * (labels > 0)[..., None]
    pair("volume.jpg", {"the brightest along Z": stack.max(axis=0), "labels": hues})
    coins = {"coins": "photos/coins.png", "chosen pulses": "pulses/coins.png"}
    pair("pulses.jpg", {title: Image.open(path) for title, path in coins.items()})


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        follow_recipes()
        recipes()
    results()
    lulu_examples()
