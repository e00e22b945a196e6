"""Draws docs/figures. The LULU pictures come from running the code in lulu.md."""

import re
from pathlib import Path

import skimage.data
from matplotlib.figure import Figure

import gpuops

DOCS = Path(__file__).parent


def save(figure, name, dpi=85):
    figure.savefig(DOCS / "figures" / name, dpi=dpi, pil_kwargs={"quality": 82, "optimize": True})


def show(axis, title, image):
    axis.imshow(image, cmap="gray")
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


if __name__ == "__main__":
    results()
    lulu_examples()
